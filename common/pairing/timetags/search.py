"""Finding the coincidence peak with no lock: a wide scan by Fourier transform, then ever finer histograms.

In a stretch of T seconds and bins of b, the peak stands s sqrt(T / b) deviations above the accidentals, where s is the
share of the clicks that are paired. It stays within a bin only if the rate is right to b / T, so rates are tried in
such steps.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import pdtrc

from qkdpost.common.pairing.timetags.clock import Clock, Places, Times, neighbours

MIN_SCAN_BINS = 2**18  # in Bob's stretch; a share of 2% then stands 10 deviations high, less what binning loses
MAX_SCAN_BINS = 2**20
SCAN_WORK = 2**25  # bins times rates, up to which a scan takes finer bins; setting it up counts as eight rates
SLOW_BINS = 512  # changes of the count rate that last longer than this are filtered out
SURE_DEVIATIONS = 6.5  # noise hardly ever reaches this, so such a candidate is checked at once
CANDIDATES = 12  # the highest of the rest are checked at the end

JUDGING_BIN_PS = 64_000  # two of them hold most of a peak that unknown delays have split
FALSE_PEAK_CHANCE = 1e-14  # for one pair of bins; a search picks from about 1e9 of them
DELAY_REACH_PS = 250_000  # delays within 100 ns of each other on each side stay inside this
FINEST_BIN_PS = 500
MAX_PAIRS = 2**18  # in one histogram; Bob's clicks are thinned to keep to it


@dataclass(frozen=True)
class FoundPeak:
    clock: Clock  # right to about a judging bin
    pairs: float
    deviations: float


def scan(alice: Times, bob: Times, guess: Clock, max_rate: float) -> FoundPeak | None:
    """Tries Bob's stretch at every place along Alice's, at all rates up to `max_rate`, the guessed one first."""
    if len(alice) < 2 or len(bob) < 2:
        return None
    start_ps, span_ps, alice_span_ps = int(bob[0]), int(bob[-1] - bob[0]) + 1, int(alice[-1] - alice[0]) + 1
    bins = MAX_SCAN_BINS
    while bins > MIN_SCAN_BINS and bins * (1 + alice_span_ps / span_ps) * (8 + 2 * max_rate * bins) > SCAN_WORK:
        bins //= 2
    bin_ps, size, hop = max(span_ps // (bins - 1) + 1, JUDGING_BIN_PS), 4 * bins, 3 * bins

    origins_ps = range(int(alice[0]) - span_ps, int(alice[-1]), hop * bin_ps)
    spectra = []
    for origin_ps in origins_ps:
        first, stop = np.searchsorted(alice, [origin_ps, origin_ps + size * bin_ps])
        spectra.append(_spectrum((alice[first:stop] - origin_ps) // bin_ps, size))
    noise = math.sqrt(len(bob) * len(alice) * bin_ps / alice_span_ps)

    def checked(clock: Clock) -> FoundPeak | None:
        return confirm(alice, bob, clock, 2 * bin_ps, 1 / bins)

    steps = round(max_rate * bins)
    candidates: list[tuple[float, Clock]] = []
    for rate in sorted(np.arange(-steps, steps + 1) / bins, key=lambda rate: abs(rate - guess.rate)):
        pattern = _spectrum(((bob - start_ps) * ((1 + rate) / bin_ps)).astype(np.int64), size).conj()
        for origin_ps, spectrum in zip(origins_ps, spectra, strict=True):
            heights = fft.irfft(spectrum * pattern, size, overwrite_x=True)[:hop]
            lag = int(heights.argmax())
            clock = Clock(start_ps, origin_ps + lag * bin_ps - start_ps, float(rate))
            if heights[lag] < SURE_DEVIATIONS * noise:
                candidates.append((float(heights[lag]), clock))
            elif found := checked(clock):
                return found
    candidates.sort(key=lambda candidate: -candidate[0])
    return next(filter(None, (checked(clock) for _, clock in candidates[:CANDIDATES])), None)


def confirm(alice: Times, bob: Times, clock: Clock, reach_ps: int, rate_error: float) -> FoundPeak | None:
    """The peak within `reach_ps` and `rate_error` of the clock, if it is too high to be chance."""
    span_ps = int(bob[-1] - bob[0]) + 1
    while True:
        smear_ps = round(rate_error * span_ps)
        bin_ps = max(reach_ps // 16, smear_ps // 12, JUDGING_BIN_PS)
        reach_ps = max(reach_ps, 16 * bin_ps) + smear_ps // 2
        _, his, residuals_ps, thinning = some_neighbours(alice, bob, clock, reach_ps)
        middle_ps = int(bob[0]) + span_ps // 2
        rate, (counts,) = _best_rate(bob[his] - middle_ps, residuals_ps, reach_ps, bin_ps, rate_error, span_ps)
        best = int(counts.argmax())
        clock = clock.adjusted(middle_ps, (best + 1) * bin_ps - reach_ps, rate)
        if bin_ps == JUDGING_BIN_PS:
            break
        reach_ps, rate_error = 2 * bin_ps, 2 * bin_ps / span_ps
    height = int(counts[best])
    accidentals = max(float(np.median(counts)), (len(his) - height + 1) * bin_ps / (reach_ps - bin_ps))
    if not height or pdtrc(height - 1, accidentals) > FALSE_PEAK_CHANCE:
        return None
    return FoundPeak(clock, (height - accidentals) * thinning, (height - accidentals) / math.sqrt(accidentals))


def refine_rate(
    times_ps: Times, residuals_ps: Times, groups: NDArray[np.int64] | None, span_ps: int
) -> tuple[float, NDArray[np.int64]]:
    """What the rate of a found peak lacks, and the residuals once it is right. Each group may have a peak of its own.

    The times count from the middle of the stretch, and the residuals lie within DELAY_REACH_PS.
    """
    lacking, rate_error, bin_ps = 0.0, 4 * JUDGING_BIN_PS / span_ps, JUDGING_BIN_PS // 8
    while True:
        rate, _ = _best_rate(times_ps, residuals_ps, DELAY_REACH_PS, bin_ps, rate_error, span_ps, groups)
        lacking, residuals_ps = lacking + rate, residuals_ps - (rate * times_ps).astype(np.int64)
        if bin_ps <= FINEST_BIN_PS:
            return lacking, residuals_ps
        rate_error, bin_ps = 2 * bin_ps / span_ps, bin_ps // 4


def some_neighbours(alice: Times, bob: Times, clock: Clock, reach_ps: int) -> tuple[Places, Places, Times, int]:
    """As `neighbours`, for one in so many of Bob's clicks that there are about MAX_PAIRS at most; and that number."""
    first, stop = np.searchsorted(alice, [clock.alice_ps(int(bob[0])), clock.alice_ps(int(bob[-1]))])
    thinning = 1 + len(bob) * int(stop - first) * 2 * reach_ps // (int(bob[-1] - bob[0]) + 1) // MAX_PAIRS
    hers, his, residuals_ps = neighbours(alice, np.ascontiguousarray(bob[::thinning]), clock, reach_ps)
    return hers, his * thinning, residuals_ps, thinning


def _spectrum(places: NDArray[np.int64], size: int) -> NDArray[np.complex64]:
    spectrum: NDArray[np.complex64] = fft.rfft(np.bincount(places, minlength=size).astype(np.float32), size)
    spectrum[: size // SLOW_BINS] = 0
    return spectrum


def _best_rate(
    times_ps: Times,
    residuals_ps: Times,
    reach_ps: int,
    bin_ps: int,
    rate_error: float,
    span_ps: int,
    groups: NDArray[np.int64] | None = None,
) -> tuple[float, NDArray[np.int64]]:
    """The rate that makes the groups' peaks highest, and then each group's count in every two neighbouring bins."""
    bins = 2 * reach_ps // bin_ps + 1
    rows = 1 if groups is None else int(groups.max(initial=0)) + 1
    unmoved, moves = (residuals_ps + reach_ps) / bin_ps + 1, times_ps / bin_ps

    def counted(rate: float) -> NDArray[np.int64]:
        places = (unmoved - rate * moves).astype(np.int64).clip(0, bins + 1)  # the outermost bins take the overflow
        if groups is not None:
            places += groups * (bins + 2)
        counts = np.bincount(places, minlength=rows * (bins + 2)).reshape(rows, -1)
        return counts[:, 1:-2] + counts[:, 2:-1]

    steps = math.ceil(rate_error * span_ps / bin_ps)
    rates = np.arange(-steps, steps + 1) * (bin_ps / span_ps)
    heights = np.array([counted(rate).max(axis=1).sum() for rate in rates])
    # A peak narrower than its two bins is equally high at several rates; the true one lies in their middle.
    near_top = rates[heights >= heights.max() - (heights.max() - heights.min()) / 20]
    rate = float(near_top[len(near_top) // 2])
    return rate, counted(rate)
