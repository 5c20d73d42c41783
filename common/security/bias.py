"""What the share of ones says of the hardware: the ratio of the rarer value to the other, in whole percent.

This proves nothing about the detectors, since Eve can even a bias out. It keeps a bias that is there to be seen from
going unpaid. Each test takes fair bits for biased with a chance below 3e-8, and a block takes under a hundred.
"""

import math

import numpy as np
from numpy.typing import NDArray

from common.kernels.bits import WORD_BITS, Bits

Tallies = NDArray[np.int64]

PERCENT_BITS = 7  # what it costs to publish a whole percent
_NATS = 18  # of each test; this is 6σ for a single count
_STRETCH_BITS = 256  # the shortest that is tested
_COARSENING = 4  # each test takes stretches so many times as long as the last


def percent_in_string(bits: Bits) -> int:
    """Also looks at how often a bit differs from the one before: dead time and afterpulses show there."""
    changes = bits[1:] ^ bits[:-1]
    return min(
        percent_in_stretches(ones_by_stretch(each, _STRETCH_BITS), sizes_by_stretch(len(each), _STRETCH_BITS))
        for each in (bits, changes)
    )


def percent_in_stretches(ones: Tallies, sizes: Tallies) -> int:
    """From the ones among the bits of each stretch of time. The worst stretch counts, at whatever length shows it."""
    ones, sizes = ones[sizes > 0], sizes[sizes > 0]
    if not len(sizes):
        return 100
    # A bias b is the share of ones less the share of zeros.
    total = int(sizes.sum())
    mean = 2 * int(ones.sum()) / total - 1
    bias = steady = max(0.0, abs(mean) - math.sqrt(2 * _NATS / total))
    while (count := len(sizes)) > 1:
        biases = 2 * ones / sizes - 1
        worst = float((np.abs(biases) - np.sqrt(2 * (_NATS + math.log(count)) / sizes)).max())
        # A bias that wanders may be too weak for any one stretch. Chance keeps their χ² below the bound of Laurent
        # and Massart, and the excess is the variance of the bias.
        excess = float((sizes * (biases - mean) ** 2).sum()) - count - 2 * math.sqrt(count * _NATS) - 2 * _NATS
        bias = max(bias, worst, math.sqrt(steady**2 + max(0.0, excess) / total))
        ones, sizes = coarsened(ones), coarsened(sizes)
    return max(0, math.floor(100 * (1 - bias) / (1 + bias)))


def coarsened(tallies: Tallies) -> Tallies:
    """The sums of some stretches at a time, along the last axis."""
    return np.add.reduceat(tallies, np.arange(0, tallies.shape[-1], _COARSENING), axis=-1)


def ones_by_stretch(bits: Bits, stretch_bits: int) -> Tallies:
    """`stretch_bits` is a whole number of words. The last stretch may be shorter."""
    starts = np.arange(0, bits.words.size, stretch_bits // WORD_BITS)
    return np.add.reduceat(np.bitwise_count(bits.words), starts, dtype=np.int64)


def sizes_by_stretch(bits: int, stretch_bits: int) -> Tallies:
    return np.minimum(stretch_bits, bits - np.arange(0, bits, stretch_bits))
