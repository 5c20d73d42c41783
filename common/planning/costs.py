"""What a block costs the pool. The daemons and the planner both count with this."""

import math
from dataclasses import dataclass
from typing import Literal

from qkdpost.common.reconcile.choice import expected_cost
from qkdpost.common.reconcile.interface import Method
from qkdpost.common.security.budget import Budget

BATCH_CLICKS = 2**21  # in one message of the key sift: 16 MiB of stamps in memory
# Ready 2, Bases 2, Strategy, Verification and its hash, Verdict, Seed, Deposit and its hash, Stored.
# A long block's Bases and Seed come in pieces, whose few more tags are not worth forecasting.
FIXED_TAGS = 12

# About three times what a block really hashes. Time taggers name some 50 clicks for each that has a partner.
HASHED_BITS_PER_DETECTION = 80
HASHED_BITS_PER_COINCIDENCE = 8000
HASHED_BITS_FIXED = 2**20
HASHED_BITS_FOR_LOCKING = 2**28


def tag_length(budget: Budget, detections: int, time_tags: bool = False) -> int:
    """k, for blocks of up to this size. What a block really hashed is checked against ε before it is committed."""
    if time_tags:
        return budget.tag_bits(HASHED_BITS_PER_COINCIDENCE * detections + HASHED_BITS_FOR_LOCKING)
    return budget.tag_bits(HASHED_BITS_PER_DETECTION * detections + HASHED_BITS_FIXED)


@dataclass(frozen=True)
class Costs:
    """A `forecast.CostFunction`: parities and all tags. Clear parities cost the same, as they come off l."""

    tag_bits: int
    method: Method | Literal["auto"] = "auto"
    round_trip_ms: int = 0
    max_round_trips: int | None = None

    def __call__(self, bits: int, error_rate: float) -> float:
        return sum(self.parities_and_tags(bits, error_rate))

    def parities_and_tags(self, bits: int, error_rate: float) -> tuple[int, int]:
        expected = expected_cost(bits, error_rate, self.method, self.tag_bits, self.round_trip_ms, self.max_round_trips)
        tags = FIXED_TAGS + 2 * math.ceil(bits / BATCH_CLICKS) + 2 * expected.round_trips
        return expected.parity_bits, tags * self.tag_bits
