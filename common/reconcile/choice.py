"""What each method is expected to cost, its sample included, and so which one `auto` takes."""

from dataclasses import dataclass
from typing import Literal

from qkdpost.common.reconcile.cascade import tuning as cascade
from qkdpost.common.reconcile.interface import Method
from qkdpost.common.reconcile.ldpc import tuning as ldpc
from qkdpost.common.reconcile.portable_math import entropy
from qkdpost.common.reconcile.sample import first_sample_parities, segment_sample_parities

# A second of waiting for the peer counts as much as this share of the least parities that could do.
WAITING_SHARE_PER_SECOND = 0.02


@dataclass(frozen=True)
class ExpectedCost:
    method: Method
    parity_bits: int
    round_trips: int


def round_trip_price_bits(bits: int, error_rate: float, tag_bits: int, round_trip_ms: int) -> float:
    return 2 * tag_bits + bits * entropy(min(error_rate, 0.5)) * WAITING_SHARE_PER_SECOND * round_trip_ms / 1000


def expected_cost(
    bits: int,
    error_rate: float,
    method: Method | Literal["auto"],
    tag_bits: int,
    round_trip_ms: int = 0,
    max_round_trips: int | None = None,
) -> ExpectedCost:
    """The mean cost of reconciling, with the sample. For "auto", that of the method that it would take."""
    if not bits:
        return ExpectedCost("cascade" if method == "auto" else method, 0, 0)
    error_rate = min(error_rate, 0.5)
    price_bits = round_trip_price_bits(bits, error_rate, tag_bits, round_trip_ms)
    sample_bits, sample_trips = first_sample_parities(bits), 1
    if segment_parities := sum(segment_sample_parities((bits,), error_rate, tag_bits)):
        sample_bits, sample_trips = sample_bits + segment_parities, 2
    trips_left = None if max_round_trips is None else max_round_trips - sample_trips
    costs: dict[Method, tuple[int, int]] = {}
    if method != "cascade":
        costs["ldpc"] = ldpc.expected_cost(bits, error_rate)
    if method != "ldpc":
        parities, trips = cascade.expected_cost(bits, error_rate, price_bits, trips_left)
        if method == "cascade" or trips_left is None or trips <= round(cascade.ROUND_TRIP_MARGIN * trips_left):
            costs["cascade"] = parities, trips
    cheapest = min(costs, key=lambda name: costs[name][0] + price_bits * costs[name][1])
    parities, trips = costs[cheapest]
    return ExpectedCost(cheapest, sample_bits + parities, sample_trips + trips)
