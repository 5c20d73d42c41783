"""Alice's estimate of all eight detectors' delays, and her tests for a change in them.

A pair from her detector k and his detector j has the residual a[k] - b[j], less the corrections in use. Only probes,
which never make key, enter the estimate, because Bob's half of it is public. For the same reason only probes may
decide what is kept: `drifts` looks at nothing else. `jumps` sees the detectors of pairs that could make key, and so may
do nothing but abort the block that they belong to.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.pairing.timetags.clock import Times
from qkdpost.common.pairing.timetags.events import DETECTORS, NO_DELAYS, SEVERAL, Delays
from qkdpost.common.pairing.timetags.peak import CORE
from qkdpost.common.pairing.timetags.tracking import centre_of

Numbers = NDArray[np.int64]  # detector numbers

ROUGH_WIDTH_PS = 3000  # about the peak of avalanche diodes; a wider or a narrower one is found too, less exactly
REMEMBERED_PROBES = 2**15  # older ones fade, so that the estimate follows a slow drift
ALARM_DEVIATIONS = 5.5  # chance raises a false alarm in one check in some millions
DRIFT_DEVIATIONS = 3.5  # a false alarm, in one check in 350, costs only a calibration
RECENT_PROBES = 2**10  # enough to show a drift of a third of the peak's deviation
TOLERATED_SHIFT = 0.1  # of the peak's deviation
TOLERATED_SWING = 0.25  # of a detector's share of the pairs; one of Bob's that leaves the window takes a third

# One row for each (k, j), one column for each of a[0..3] and b[0..3].
_DESIGN = np.hstack([np.repeat(np.eye(4), 4, axis=0), -np.tile(np.eye(4), (4, 1))])
# X0 against X1, Z0 against Z1, and X against Z. What all four share is the clocks' doing.
_CONTRASTS = np.array([[1, -1, 0, 0], [0, 0, 1, -1], [0.5, 0.5, -0.5, -0.5]])


@dataclass(frozen=True, repr=False)
class PairSample:
    """Clicks near each other: how late hers is, and the two detectors. His is SEVERAL, too, where it is not known."""

    residuals_ps: Times
    hers: Numbers
    his: Numbers

    @staticmethod
    def join(parts: list[PairSample]) -> PairSample:
        rows = [(part.residuals_ps, part.hers, part.his) for part in parts] or [(np.zeros(0, np.int64),) * 3]
        return PairSample(*map(np.concatenate, zip(*rows, strict=True)))

    def where(self, mask: NDArray[np.bool_]) -> PairSample:
        return PairSample(self.residuals_ps[mask], self.hers[mask], self.his[mask])

    def core(self, deviation_ps: float) -> PairSample:
        return self.where((np.abs(self.residuals_ps) <= CORE * deviation_ps) & (self.hers != SEVERAL))

    def probes(self) -> PairSample:
        return self.where((self.hers != SEVERAL) & (self.his != SEVERAL))

    def moved(self, change_ps: NDArray[np.int64]) -> PairSample:
        """These probes, had the eight corrections been larger by so much."""
        return PairSample(self.residuals_ps - change_ps[self.hers] + change_ps[4 + self.his], self.hers, self.his)


def rough_delays(probes: PairSample) -> NDArray[np.int64]:
    """Eight corrections that pile the sixteen peaks on zero. The detector with the clearest peak is placed first."""
    change_ps = np.zeros(8, np.int64)
    members = np.stack([probes.hers, 4 + probes.his])
    placed = [int(np.bincount(probes.hers, minlength=1).argmax())]
    while len(placed) < 8:
        residuals_ps, options = probes.moved(change_ps).residuals_ps, []
        for detector in set(range(8)) - set(placed):
            side = detector // 4
            known_ps = residuals_ps[(members[side] == detector) & np.isin(members[1 - side], placed)]
            centre_ps = centre_of(known_ps, ROUGH_WIDTH_PS)
            height = np.count_nonzero(np.abs(known_ps - centre_ps) <= ROUGH_WIDTH_PS // 2)
            options.append((height, detector, -centre_ps if side else centre_ps))
        _, detector, change_ps[detector] = max(options)
        placed.append(detector)
    return change_ps


def pairs_by_detector(probes: PairSample, deviation_ps: float) -> NDArray[np.float64]:
    """For each of the eight, how many true pairs it surely had."""
    distances = np.abs(probes.residuals_ps) / (CORE * deviation_ps)
    core, sides = (
        np.bincount(np.concatenate([probes.hers[part], 4 + probes.his[part]]), minlength=8)
        for part in (distances <= 1, (distances > 1) & (distances <= 2))
    )
    sure: NDArray[np.float64] = core - sides - 3 * np.sqrt(2 * sides)
    return sure


def detector_name(number: int) -> str:
    """Of the eight."""
    return f"{('Alice', 'Bob')[number // 4]}'s detector {DETECTORS[number % 4]}"


class DelayEstimate:
    def __init__(self, alice: Delays = NO_DELAYS, bob: Delays = NO_DELAYS) -> None:
        self._delays_ps = np.array([*alice, *bob], np.int64)
        self._probes = np.zeros(16)
        self._probe_sums_ps = np.zeros(16)  # of the residuals without any correction
        self._pairs = np.zeros(4)  # earlier probes and all the block's pairs so far, by her detector
        self._expected_ps = np.zeros(4)  # their mean residuals, under today's corrections
        self._recent = np.zeros(16)  # the latest probes
        self._recent_sums_ps = np.zeros(16)  # of their residuals without any correction

    @property
    def alice(self) -> Delays:
        return tuple(self._delays_ps[:4].tolist())

    @property
    def bob(self) -> Delays:
        return tuple(self._delays_ps[4:].tolist())

    @property
    def probes(self) -> float:
        """How many the fit rests on."""
        return float(self._probes.sum())

    def forget_pairs(self) -> None:
        """Keeps only the probes, so that the fate of a block says nothing of the key before it."""
        self._pairs, self._expected_ps = self._probes.reshape(4, 4).sum(1), np.zeros(4)

    def drifts(self, probes: PairSample, deviation_ps: float) -> bool:
        """Adds these to the latest probes, and says whether the fit has fallen behind those, on either side."""
        probes = probes.core(deviation_ps)
        cells = 4 * probes.hers + probes.his
        counts, applied_ps = np.bincount(cells, minlength=16), _DESIGN @ self._delays_ps
        fading = min(1, max(RECENT_PROBES - len(cells), 0) / max(self._recent.sum(), 1))
        self._recent = fading * self._recent + counts
        self._recent_sums_ps *= fading
        self._recent_sums_ps += np.bincount(cells, probes.residuals_ps, 16) + counts * applied_ps
        sums_ps = self._recent_sums_ps - self._recent * applied_ps
        for side in (0, 1):
            recent, fitted = (np.maximum(each.reshape(4, 4).sum(side), 1) for each in (self._recent, self._probes))
            shifts = np.abs(_CONTRASTS @ (sums_ps.reshape(4, 4).sum(side) / recent)) / deviation_ps
            errors = np.sqrt(_CONTRASTS**2 @ (1 / recent + 1 / fitted))
            if (shifts > np.maximum(TOLERATED_SHIFT, DRIFT_DEVIATIONS * errors)).any():
                return True
        return False

    def learn(self, sample: PairSample, deviation_ps: float) -> NDArray[np.int64]:
        """Fits the delays to all probes so far, by least squares. Returns how they changed."""
        core = sample.core(deviation_ps)
        probes = core.probes()
        cells = 4 * probes.hers + probes.his
        counts, applied_ps = np.bincount(cells, minlength=16), _DESIGN @ self._delays_ps
        fading = min(1, REMEMBERED_PROBES / max(self._probes.sum(), 1))
        self._probes = fading * self._probes + counts
        self._probe_sums_ps *= fading
        self._probe_sums_ps += np.bincount(cells, probes.residuals_ps, 16) + counts * applied_ps
        weights = np.sqrt(self._probes)
        means_ps = self._probe_sums_ps / np.maximum(self._probes, 1e-9) - applied_ps
        fit_ps, *_ = np.linalg.lstsq(_DESIGN * weights[:, None], means_ps * weights, 1e-6)
        change_ps: NDArray[np.int64] = np.rint(fit_ps).astype(np.int64)
        self._delays_ps += change_ps

        sums_ps = self._pairs * self._expected_ps + np.bincount(core.hers, core.residuals_ps, 4)
        self._pairs += np.bincount(core.hers, minlength=4)
        partners = self._probes.reshape(4, 4) / np.maximum(self._probes.reshape(4, 4).sum(1, keepdims=True), 1e-9)
        self._expected_ps = sums_ps / np.maximum(self._pairs, 1) - change_ps[:4] + partners @ change_ps[4:]
        return change_ps

    def jumps(self, sample: PairSample, deviation_ps: float) -> bool:
        """Whether a delay or a detector's share has changed by more than is tolerated, and more than by chance.

        A change of one of Bob's delays shows, halved, in its partner among her detectors.
        """
        core = sample.core(deviation_ps)
        counts = np.bincount(core.hers, minlength=4)
        if not (total := counts.sum()):
            return False
        means_ps = np.bincount(core.hers, core.residuals_ps, 4) / np.maximum(counts, 1)
        shifts = np.abs(_CONTRASTS @ (means_ps - self._expected_ps)) / deviation_ps
        shift_errors = np.sqrt(_CONTRASTS**2 @ (1 / np.maximum(counts, 1) + 1 / self._pairs))
        shares = self._pairs / self._pairs.sum()
        swings = np.abs(counts / total - shares)
        swing_errors = np.sqrt(shares * (1 - shares) * (1 / total + 1 / self._pairs.sum())) + 1 / total
        shifted = shifts > np.maximum(TOLERATED_SHIFT, ALARM_DEVIATIONS * shift_errors)
        swung = swings > np.maximum(TOLERATED_SWING * shares, ALARM_DEVIATIONS * swing_errors)
        return bool(shifted.any() or swung.any())
