"""Signs, in a block's raw data, that the hardware is not what the proof assumes.

A healthy error rate says nothing about these: bits that repeat agree on both sides, and Eve knows them too.
The sentences reach logs, so they say something of the bits only where the block makes no key.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from numpy import fft
from numpy.typing import ArrayLike, NDArray

from qkdpost.common.errors import BlockAborted
from qkdpost.common.kernels.bits import WORD_BITS, Bits
from qkdpost.common.records.chernoff import surprise_nats

REFUSAL_NATS = math.log(1e22)  # each test refuses good bits with a chance below 1e-22, and a block takes under 30
WARNING_SIGMAS = 6  # about one false warning in 5e8
FAIR_BIAS = 0.05  # good bits may have 45% to 55% ones
ONE_VALUED_SHARE = 0.1  # where Alice sends one value only, Bob sees the other as often as he errs
UNEQUAL_ERRORS_RATIO = 1.25  # a large block resolves smaller differences, which every real link has

WINDOWS = 3  # at the start, the middle and the end
WINDOW_BITS = 2**15  # every period up to half of this is tried in each window
PROBE_BITS = 2**12  # longer periods show where a stretch of this length comes again, anywhere in the block
PROBE_STRIDE_WORDS = 8  # which leaves a probe 8 chances of an exact match of 32 bits
MAX_CANDIDATES = 4


def check_bits(bases: Mapping[str, Bits]) -> None:
    """Raises BlockAborted for bits that cannot be secret. The key "" is for unknown bases."""
    for basis, bits in bases.items():
        if not len(bits):
            continue
        subject = f"the bits of basis {basis}" if basis else "the bits"
        ones = bits.count()
        if _one_valued(min(ones, len(bits) - ones), len(bits)):
            raise BlockAborted(
                f"{subject} have one value only, or nearly: this is a three-state protocol, a dead detector or a wrong "
                "detector map, and the proof covers none of them"
            )
        if period := _short_period(bits) or _long_period(bits):
            raise BlockAborted(
                f"{subject} repeat with a period of {period:,}, so they are not secret, whatever their error rate; "
                "drive the source with fresh random numbers, and look for records that were saved twice"
            )


def _one_valued(rarer: int, count: int) -> bool:
    """By Chernoff's bound, against the most biased of good sources."""
    if rarer / count > ONE_VALUED_SHARE:
        return False
    return surprise_nats(rarer, count, 0.5 - FAIR_BIAS) > REFUSAL_NATS


def _chance_covariance(pairs: ArrayLike, tries: int) -> NDArray[np.float64]:
    """What the mean of s[i] s[i + lag], with s = ±1, stays below for independent bits, in all of `tries` tries.

    Each bit is in two products, so they split into two independent sets, and Hoeffding's bound holds with half the
    pairs (Janson 2004, theorem 2.1): P(excess > t) <= exp(-pairs t² / 4).
    """
    excess = 2 * np.sqrt((REFUSAL_NATS + math.log(tries)) / np.asarray(pairs))
    return np.asarray((2 * FAIR_BIAS) ** 2 + excess)


def _starts(length: int, window: int) -> list[int]:
    return sorted({(length - window) * index // (WINDOWS - 1) for index in range(WINDOWS)})


def _short_period(bits: Bits) -> int | None:
    width = min(len(bits), WINDOW_BITS)
    lags = width // 2
    if not lags:
        return None
    pairs = width - np.arange(1, lags + 1, dtype=np.float32)
    limit = _chance_covariance(pairs, lags)
    size = 3 << (lags - 1).bit_length()  # at least width + lags - 1, and quick to transform
    for start in _starts(len(bits), width):
        signs = 2 * bits[start : start + width].to_array().astype(np.float32) - 1
        spectrum = fft.rfft(signs, size)
        # Taking off the squared mean keeps a strong bias from being named a repetition.
        covariance = fft.irfft(spectrum * spectrum.conj(), size)[1 : lags + 1] / pairs - signs.mean() ** 2
        if (beyond := covariance > limit).any():
            # Multiples of the period correlate as well as the period itself.
            return 1 + int(np.argmax(beyond & (covariance > 0.9 * covariance[beyond].max())))
    return None


def _long_period(bits: Bits) -> int | None:
    if len(bits) <= WINDOW_BITS // 2:
        return None
    for earlier, later in _recurrences(bits):
        if _comes_again(bits, earlier, later - earlier):
            # What was found can be a multiple of the period.
            distance = later - earlier
            periods = (distance // part for part in range(distance // (WINDOW_BITS // 2), 1, -1) if not distance % part)
            return next((period for period in periods if _comes_again(bits, earlier, period)), distance)
    return None


def _comes_again(bits: Bits, start: int, period: int) -> bool:
    width = min(PROBE_BITS // 2, len(bits) - start - period)
    first, second = bits[start : start + width], bits[start + period : start + period + width]
    mean = (first.count() + second.count()) / width - 1
    covariance = 1 - 2 * (first ^ second).count() / width - mean**2
    return bool(covariance > _chance_covariance(width, len(bits) ** 2))


def _recurrences(bits: Bits) -> Iterator[tuple[int, int]]:
    """A few pairs of offsets, the nearest first, at which the same 32 bits stand."""
    starts = _starts(bits.words.size - 1, PROBE_BITS // WORD_BITS)
    words = np.concatenate([np.arange(start, start + PROBE_BITS // WORD_BITS) for start in starts])[:, None]
    shifts = np.arange(WORD_BITS, dtype=np.uint64)
    probes = (bits.words[words] >> shifts | bits.words[words + 1] << (63 - shifts) << 1).astype(np.uint32).ravel()
    samples = bits.words[::PROBE_STRIDE_WORDS].astype(np.uint32)
    # Sorting value and index as one number is several times faster than a search for each sample.
    values = np.concatenate([probes, samples]).astype(np.uint64)
    merged = np.sort(values << 32 | np.arange(values.size, dtype=np.uint64))
    matches = np.flatnonzero(merged[1:] >> 32 == merged[:-1] >> 32)
    probe_offsets = (words * WORD_BITS + np.arange(WORD_BITS)).ravel()
    offsets = np.concatenate([probe_offsets, np.arange(samples.size) * PROBE_STRIDE_WORDS * WORD_BITS])
    one, other = (offsets[merged[matches + step].astype(np.uint32)] for step in (0, 1))
    distances = np.abs(one - other)
    # A true period is met again and again, and a chance match once.
    periods, first_seen, votes = np.unique(distances, return_index=True, return_counts=True)
    ranked = [index for index in np.argsort(votes == 1, kind="stable")[: MAX_CANDIDATES + 1] if periods[index]]
    for index in ranked:
        earlier = int(min(one[first_seen[index]], other[first_seen[index]]))
        yield earlier, earlier + int(periods[index])


def errors_are_unequal(errors_on_zeros: int, zeros: int, errors_on_ones: int, ones: int) -> bool:
    """Whether one bit value errs much more often than the other."""
    errors = errors_on_zeros + errors_on_ones
    if not (zeros and ones and errors):
        return False
    rates = errors_on_zeros / zeros, errors_on_ones / ones
    pooled = errors / (zeros + ones)
    sigma = math.sqrt(pooled * (1 - pooled) * (1 / zeros + 1 / ones))
    return max(rates) - min(rates) > WARNING_SIGMAS * sigma and max(rates) >= UNEQUAL_ERRORS_RATIO * min(rates)


MIN_SAMPLE_BITS = 30  # fewer cannot tell 25% from 50%
# Each name holds up to its error rate. The edges lie between the rates that have a known cause: 25%, 50% and 100%.
_BANDS = [(0.15, "low"), (0.18, "high"), (0.33, "quarter"), (0.39, "high"), (0.61, "half"), (0.8, "high")]


def diagnose(samples: Mapping[str, tuple[int, int]]) -> str:
    """The likely cause of a high error rate, from the (bits, errors) of a disclosed sample of each basis."""
    rates = {basis: errors / bits for basis, (bits, errors) in samples.items() if bits >= MIN_SAMPLE_BITS}
    bands = {basis: next((name for edge, name in _BANDS if rate < edge), "inverted") for basis, rate in rates.items()}
    seen = set(bands.values())
    if seen <= {"low"}:
        return ""
    figures = " and ".join(f"{rate:.0%}" + (f" in {basis}" if basis else "") for basis, rate in rates.items())
    one_of_two = len(samples) > 1 and (len(bands) == 1 or len(seen) > 1)
    if inverted := [basis for basis, band in bands.items() if band == "inverted"]:
        cause = (
            f'basis {inverted[0]} is inverted; swap its detectors in the layout, or set invert_bob = "{inverted[0]}"'
            if one_of_two
            else "the pairs are anticorrelated, or one side's map of detectors to bits is inverted; "
            'set invert_bob = "both" in the layout'
        )
    elif seen == {"half"} and not one_of_two:
        cause = (
            "the records are misaligned, or the sides name the bases the other way round; check that both come from "
            "the same run and count pulses from the same start, and check the bases and detectors in the layout"
        )
    elif "low" in seen or (one_of_two and len(bands) == 1):
        basis = max(rates, key=rates.__getitem__)
        cause = (
            f"basis {basis} is misaligned; adjust its polarization or phase, and check its detectors in the layout. "
            "An eavesdropper who measures in the other basis looks the same"
        )
    elif "quarter" in seen and "half" not in seen:
        cause = (
            "about 25% is what an intercept-resend attack causes; trust the line only once noise, stray light or "
            "misalignment is found to explain it"
        )
    else:
        return ""
    return f"the error rate is about {figures}: {cause}"
