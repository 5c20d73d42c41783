"""What the share of ones says of the hardware: the ratio of the rarer value to the other, in whole percent.

This proves nothing about the detectors, since Eve can even a bias out. It keeps a bias that is there to be seen from
going unpaid. Each test takes fair bits for biased with a chance below 3e-8, and a block takes under 300.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.kernels.bits import WORD_BITS, Bits

Tallies = NDArray[np.int64]

PERCENT_BITS = 7  # what it costs to publish a whole percent
PHASES = 64 * 9 * 5 * 7
_LONGEST_PERIOD = 64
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
    percent = _percent(ones, sizes)
    while len(sizes) > _COARSENING:
        ones, sizes = _coarsened(ones), _coarsened(sizes)
        percent = min(percent, _percent(ones, sizes))
    return percent


def percent_by_phase(ones: Tallies, sizes: Tallies) -> int:
    """From the same, by the pulse number modulo `PHASES`. A transmitter may take its bits from several generators."""
    periods = [period for period in range(2, _LONGEST_PERIOD + 1) if not PHASES % period]
    return min(_percent(*(each.reshape(-1, period).sum(axis=0) for each in (ones, sizes))) for period in periods)


def _percent(ones: Tallies, sizes: Tallies) -> int:
    """From bits in groups that Eve can tell apart. A bias is the share of ones less the share of zeros."""
    ones, sizes = ones[sizes > 0], sizes[sizes > 0]
    if not (count := len(sizes)):
        return 100
    total, biases = int(sizes.sum()), 2 * ones / sizes - 1
    mean = 2 * int(ones.sum()) / total - 1
    steady = max(0.0, abs(mean) - math.sqrt(2 * _NATS / total))
    worst = float((np.abs(biases) - np.sqrt(2 * (_NATS + math.log(count)) / sizes)).max())
    # A bias that wanders may be too weak for any one group. Chance keeps their χ² below the bound of Laurent and
    # Massart, and the excess is the variance of the bias.
    excess = float((sizes * (biases - mean) ** 2).sum()) - count - 2 * math.sqrt(count * _NATS) - 2 * _NATS
    bias = max(worst, math.sqrt(steady**2 + max(0.0, excess) / total))
    return max(0, math.floor(100 * (1 - bias) / (1 + bias)))


def _coarsened(tallies: Tallies) -> Tallies:
    """The sums of some stretches at a time, along the last axis."""
    return np.add.reduceat(tallies, np.arange(0, tallies.shape[-1], _COARSENING), axis=-1)


def ones_by_stretch(bits: Bits, stretch_bits: int) -> Tallies:
    """`stretch_bits` is a whole number of words. The last stretch may be shorter."""
    starts = np.arange(0, bits.words.size, stretch_bits // WORD_BITS)
    return np.add.reduceat(np.bitwise_count(bits.words), starts, dtype=np.int64)


def sizes_by_stretch(bits: int, stretch_bits: int) -> Tallies:
    return np.minimum(stretch_bits, bits - np.arange(0, bits, stretch_bits))
