"""How Cascade trades parities against round trips, and what it is then expected to cost.

Larger blocks waste fewer parities, but hide more errors, which then come to light one after another. So all follows
from one number, the `scale`: the entropy of the errors, in units of the price of a round trip. The constants are fits
to simulated blocks; `benchmarks/reconciliation.py` shows the forecast beside the outcome.
"""

from math import sqrt

from qkdpost.common.reconcile.portable_math import entropy, log2

# Even with no tags to pay for, a round trip takes time.
LEAST_PRICE_BITS = 32
# The share of the allowed round trips that the forecast may take, so that an unlucky block still fits.
ROUND_TRIP_MARGIN = 0.7
# Below this scale the round trips get no fewer.
LEAST_SCALE = 1 / 16


def first_pass_errors(scale: float) -> float:
    """The errors that a block of the first pass should hold."""
    return min(max(1.1 * second_pass_errors(scale), 0.45), 1.0)


def second_pass_errors(scale: float) -> float:
    return min(max(0.135 * sqrt(sqrt(scale)), 0.3), 1.6)


def tuned_price(entropy_bits: float, error_rate: float, price_bits: float, max_round_trips: int | None) -> float:
    """The price of a round trip to tune for: the true one, raised until the round trips fit their limit."""
    price = max(price_bits, LEAST_PRICE_BITS)
    while (
        max_round_trips is not None
        and entropy_bits / price > LEAST_SCALE
        and _round_trips(entropy_bits / price, error_rate) > ROUND_TRIP_MARGIN * max_round_trips
    ):
        price *= 1.25
    return price


def expected_cost(bits: int, error_rate: float, price_bits: float, max_round_trips: int | None) -> tuple[int, int]:
    """The mean parity bits and round trips after the sample."""
    error_rate = max(error_rate, 0.5 / bits)
    entropy_bits = bits * entropy(error_rate)
    price = tuned_price(entropy_bits, error_rate, price_bits, max_round_trips)
    scale = entropy_bits / price
    # Halving wastes a little on each error. Finer cuts waste up to a round trip's price on each level of a search.
    waste_halving = 0.016 * entropy_bits + 0.248 * bits * error_rate / second_pass_errors(scale)
    levels = max(-log2(error_rate) - 3.16, 0)
    waste_cutting = 0.69 * price * (levels * scale / (1 + scale) + log2(1 + scale))
    return round(entropy_bits + waste_halving + waste_cutting), round(_round_trips(scale, error_rate))


def _round_trips(scale: float, error_rate: float) -> float:
    """Generations of searches, times the levels in each, and the start and the end."""
    octaves = log2(1 + scale)
    return 1.07 * second_pass_errors(scale) * octaves * -log2(error_rate) + 0.044 * octaves * octaves + 4.7
