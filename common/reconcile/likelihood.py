"""What the parities that differ say about the error rate."""

from collections.abc import Sequence
from typing import NamedTuple

from qkdpost.common.reconcile.portable_math import log2, odd_chance, power

# A rate is ruled out when the best fit is 2^17 times as likely: a false alarm about once in a million.
RULED_OUT_BITS = 17


class ParityCount(NamedTuple):
    """Of so many parities, each of `width` positions drawn at random, `odd` differed."""

    width: int
    parities: int
    odd: int


def best_fit(counts: Sequence[ParityCount]) -> float:
    """The likeliest error rate. A sample without errors shows only that they are rare, so it counts as half of one."""
    if not any(count.odd for count in counts):
        return 0.5 / (1 + sum(count.width * count.parities for count in counts))
    low, high = 0.0, 1.0
    while high - low > high / 256:  # Look for where the slope of the log-likelihood changes sign.
        rate, slope = (low + high) / 2, 0.0
        for width, parities, odd in counts:
            steepness = power(1 - 2 * rate, width - 1)
            chance = (1 - steepness * (1 - 2 * rate)) / 2
            slope += width * steepness * (odd - parities * chance) / (chance * (1 - chance))
        low, high = (rate, high) if slope > 0 else (low, rate)
    return (low + high) / 2


def evidence_bits(counts: Sequence[ParityCount], fit: float, other_rate: float) -> float:
    """log2 of how much more likely the counts are at `fit` than at `other_rate`."""
    return _surprise_bits(counts, other_rate) - _surprise_bits(counts, fit)


def least_plausible_rate(counts: Sequence[ParityCount], fit: float) -> float:
    """A rate that the true one is all but sure to exceed."""
    low, high = 0.0, fit
    for _ in range(8):
        rate = (low + high) / 2
        low, high = (rate, high) if evidence_bits(counts, fit, rate) > RULED_OUT_BITS else (low, rate)
    return low


def _surprise_bits(counts: Sequence[ParityCount], rate: float) -> float:
    total = 0.0
    for width, parities, odd in counts:
        chance = min(max(odd_chance(rate, width), 1e-12), 1 - 1e-12)
        total -= odd * log2(chance) + (parities - odd) * log2(1 - chance)
    return total
