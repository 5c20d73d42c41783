"""How large frames are, how much parity goes out at first, and what that should cost.

Both sides must get the same numbers, so this uses portable arithmetic only. The constants are fits to runs of our own
decoder; a test holds `expected_cost` to what really happens.
"""

from math import ceil, sqrt
from typing import NamedTuple

from qkdpost.common.reconcile.ldpc.code import FRAME_WORD_BITS, LEAST_CORE_ROWS
from qkdpost.common.reconcile.portable_math import entropy, log2, odd_chance

# The decoder's weights cannot tell rarer errors apart.
LEAST_RATE = 1e-4
# From here on a code needs nearly as many parities as there are bits, so the bits themselves are sent.
PLAIN_RATE = 0.22
# Below this a code saves less than the round trips that it risks.
LEAST_CODED_BITS = 512
# A frame holds about this much entropy. More would decode closer to the limit, but spill out of the cache.
FRAME_ENTROPY_BITS = 32_000
MAX_FRAME_BITS = 1 << 19
# The base graph has about this many rows, so one more row is about 1% more parity.
BASE_ROWS = 86
# The decoder is fastest on whole multiples of this.
WIDE_LIFTING = 128
# With less entropy than this, what a probe would save does not pay for its round trip.
LEAST_PROBED_ENTROPY_BITS = 1500


class FrameShape(NamedTuple):
    frames: int
    columns: int
    lifting: int


def clamp(error_rate: float) -> float:
    return min(max(error_rate, LEAST_RATE), 0.5)


def is_plain(bits: int, error_rate: float) -> bool:
    return bits < LEAST_CODED_BITS or error_rate >= PLAIN_RATE


def frame_shape(bits: int, error_rate: float) -> FrameShape:
    entropy_bits = bits * entropy(error_rate)
    frames = max(round(entropy_bits / FRAME_ENTROPY_BITS), ceil(bits / MAX_FRAME_BITS))
    ideal = entropy_bits / frames / BASE_ROWS
    unit = WIDE_LIFTING if ideal > 2 * WIDE_LIFTING else FRAME_WORD_BITS
    lifting = unit * max(1, round(ideal / unit))
    return FrameShape(frames, ceil(bits / (frames * lifting)), lifting)


def is_probed(bits: int, error_rate: float) -> bool:
    return bits * entropy(error_rate) >= LEAST_PROBED_ENTROPY_BITS


def probe_width(bits: int, error_rate: float) -> float:
    """Wide checks serve the decoder best, but only many of them can measure a rate that is higher than we thought."""
    return min(0.3 + 0.08 * log2(1 + bits * error_rate / 100), 0.68) / error_rate


def probe_deviation(checks: int, width: float, error_rate: float) -> float:
    """The standard deviation of the probe's estimate, as a share of the rate."""
    bias = max(1 - 2 * odd_chance(error_rate, round(width)), 1e-9)
    return sqrt((1 - bias * bias) / checks) / (2 * bias * width * error_rate)


def threshold(frame_bits: int, error_rate: float) -> float:
    """The parities with which half of all frames decode, over their entropy."""
    octaves = log2(0.5 / error_rate)
    endless = 1.043 + 0.0013 * octaves * octaves + 0.00004 / error_rate
    return endless + 2.4 / sqrt(50 + frame_bits * entropy(error_rate))


def core_efficiency(bits: int, frames: int, error_rate: float) -> float:
    """The core lies above the threshold: for many frames to decode in half the time, for a short one to save a round
    trip."""
    margin = 0.004 + 0.006 * min(frames - 1, 5) + 80 / (300 + bits * entropy(error_rate))
    return threshold(bits // frames, error_rate) + margin


def expected_cost(bits: int, error_rate: float) -> tuple[int, int]:
    """The mean parity bits and round trips after the sample, if its estimate is within about 20%.

    The price of a tag moves only the size of Bob's later requests, too little to show here.
    """
    error_rate = clamp(error_rate)
    if is_plain(bits, error_rate):
        return bits, 1
    frames = frame_shape(bits, error_rate).frames
    entropy_bits = bits * entropy(error_rate)
    extensions = 0.008 * entropy_bits / frames + (0.5 + 0.15 * log2(0.5 / error_rate)) * sqrt(entropy_bits) + 18
    parities = entropy_bits * core_efficiency(bits, frames, error_rate) + extensions
    round_trips = 3 if is_probed(bits, error_rate) else round(1.2 + entropy_bits / 2400)
    return max(round(parities), LEAST_CORE_ROWS * FRAME_WORD_BITS), round_trips
