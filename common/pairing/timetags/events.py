"""From one side's raw clicks to events whose times do not tell which detector fired. Both sides do this alike."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.pairing import _events
from qkdpost.common.records.chunks import Records, TimeTags
from qkdpost.common.records.squash import squash
from qkdpost.common.site.inputs import TimeTagSettings

Delays = tuple[int, ...]  # in ps, by detector number: 2 * in_z + bit

DETECTORS = ("X0", "X1", "Z0", "Z1")
NO_DELAYS: Delays = (0, 0, 0, 0)
SEVERAL = 4  # the detector number of a multi-click

DITHER_STEPS = 0.75  # its deviation, in lattice steps; this leaves a ripple of 2 exp(-2 pi^2 0.75^2) = 3e-5
DITHER_REACH = 5  # deviations; the table of 2^16 values ends at 4.3
MIN_STEP_PS = 128  # covers the lattices that rounding to picoseconds hides, such as 78.125 ps
MAX_STEP_PS = 20_000  # anything coarser is the light's rhythm, not the tagger's
MAX_DEAD_TIME_PS = 10**8  # twice that of a slow InGaAs detector
MEASURED_CLICKS = 2**20  # the shortest gap among these overstates the dead time by a few clicks' worth
MIN_GAPS = 32  # so many do not share a factor by chance

_FIRED = np.arange(16)[:, None] >> np.arange(4) & 1
_NUMBERS = np.where(_FIRED.sum(1) == 1, _FIRED.argmax(1), SEVERAL)


@dataclass(frozen=True)
class EventRules:
    """How clicks become events, so that their times do not tell the detector."""

    delays_ps: Delays
    dither_ps: int  # the deviation of secret Gaussian noise, which hides each channel's lattice of times
    merge_ps: int  # clicks this soon after an event's first are part of it
    guard_ps: int  # an event needs this long without a click before it, so that no detector was dead

    @property
    def margin_ps(self) -> int:
        """How far from an event the raw clicks can lie that decide about it."""
        return max(map(abs, self.delays_ps)) + DITHER_REACH * self.dither_ps + max(self.guard_ps, self.merge_ps)


class TaggerProperties:
    """The dead time and the lattice, as the first clicks show them. The settings can only raise either."""

    def __init__(self, settings: TimeTagSettings) -> None:
        self._least_dead_time_ps = round(1000 * (settings.dead_time_ns or 0))
        self._least_step_ps = max(settings.resolution_ps or 0, MIN_STEP_PS)
        self._shortest_gaps_ps: dict[int, int] = {}
        self._steps_ps: dict[int, int] = {}
        self._clicks = 0

    def measure(self, tags: TimeTags) -> None:
        if self._clicks >= MEASURED_CLICKS:
            return
        self._clicks += len(tags.times_ps)
        for detector in range(len(DETECTORS)):
            gaps_ps = np.diff(np.sort(tags.times_ps[tags.detectors >> detector & 1 == 1], kind="stable"))
            if len(gaps_ps := gaps_ps[gaps_ps > 0]):
                known_ps = self._shortest_gaps_ps.get(detector, MAX_DEAD_TIME_PS)
                self._shortest_gaps_ps[detector] = min(known_ps, int(gaps_ps.min()))
            if len(gaps_ps) >= MIN_GAPS:
                self._steps_ps[detector] = int(np.gcd.reduce(gaps_ps[:1024], initial=self._steps_ps.get(detector, 0)))

    @property
    def step_ps(self) -> int:
        return max(self._least_step_ps, min(max(self._steps_ps.values(), default=0), MAX_STEP_PS))

    @property
    def dead_time_ps(self) -> int:
        return max(self._least_dead_time_ps, max(self._shortest_gaps_ps.values(), default=MAX_DEAD_TIME_PS))

    def rules(self, delays_ps: Delays, window_ps: int) -> EventRules:
        # Jitter blurs the end of the dead time by about a window.
        return EventRules(delays_ps, round(DITHER_STEPS * self.step_ps), window_ps, self.dead_time_ps + window_ps)

    def counters(self) -> dict[str, int]:
        """The dead time is rounded, as it is the gap between two real clicks."""
        return {"dead_time_ns": round(self.dead_time_ps / 1000), "resolution_ps": self.step_ps} if self._clicks else {}


def events_in(tags: TimeTags, start_ps: int, stop_ps: int, rules: EventRules) -> TimeTags:
    """The events, in order, among all raw clicks from `start_ps` to `stop_ps`.

    Those within the margin of either end are left out. So no click counts in two stretches, and none is judged
    without its neighbours.
    """
    keys, masks = np.empty_like(tags.times_ps), np.empty_like(tags.detectors)
    delays_ps, dithers_ps = delays_by_mask(rules.delays_ps), _dithers_ps(rules.dither_ps)
    noise = os.urandom(2 * len(keys))
    _events.keys_into(tags.times_ps.data, tags.detectors.data, noise, delays_ps.data, dithers_ps.data, keys.data)
    keys.sort(kind="stable")  # nearly in order already, which this kind of sort exploits
    times_ps = keys[: _events.events_into(keys.data, rules.merge_ps, rules.guard_ps, masks.data)]
    first, stop = times_ps.searchsorted([start_ps + rules.margin_ps, stop_ps - rules.margin_ps])
    return TimeTags(times_ps[first:stop], masks[first:stop])


def delays_by_mask(delays_ps: Delays) -> NDArray[np.int64]:
    """Where a tagger gives one time for several detectors, their mean."""
    means_ps: NDArray[np.int64] = _FIRED @ np.array(delays_ps) // np.maximum(_FIRED.sum(1), 1)
    return means_ps


def detector_numbers(masks: NDArray[np.uint8]) -> NDArray[np.int64]:
    return _NUMBERS.take(masks)


def records_of(masks: NDArray[np.uint8]) -> Records:
    return squash(masks, Bits.random(len(masks)), Bits.random(len(masks)))


@lru_cache(maxsize=4)
def _dithers_ps(deviation_ps: int) -> NDArray[np.int32]:
    """Equally likely values of a Gaussian."""
    quantiles: NDArray[np.float64] = ndtri((np.arange(2**16) + 0.5) / 2**16)
    return np.rint(deviation_ps * quantiles).astype(np.int32)
