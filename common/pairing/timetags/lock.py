"""Alice's lock on Bob's clock: where his time lies on her timeline, and where to search once she has lost it."""

import asyncio
from dataclasses import dataclass

import numpy as np

from qkdpost.common.pairing.timetags import search
from qkdpost.common.pairing.timetags.clock import PS_PER_SECOND, Clock, Times
from qkdpost.common.pairing.timetags.messages import FIRST_BATCH_PS, TICK_PS
from qkdpost.common.pairing.timetags.timeline import Timeline
from qkdpost.common.pairing.timetags.tracking import Track
from qkdpost.common.records.chunks import Stamps, TimeTags

# A stretch is the unit of work. It is short enough for one straight line, and long enough to show the peak.
MIN_STRETCH_PS = FIRST_BATCH_PS
MAX_STRETCH_PS = 4 * PS_PER_SECOND
STRETCH_PAIRS = 250
STRETCH_DEVIATIONS = 14

# Tracking measures the offset once in each segment of a stretch.
MIN_SEGMENT_PS = PS_PER_SECOND // 40  # a frequency that moves by 0.1 ppm a second bends the line by 8 ps in this time
SEGMENT_PAIRS = 30  # at least; so many place a knot to a fifth of the peak's deviation
COASTING_SEGMENTS = 4  # without a knot, before the lock counts as lost

# After a short outage the peak is still near the old line.
NEAR_REACH_PS = 20_000_000
NEAR_RATE = 1e-6
TRACK_MARGIN_PS = 2_000_000  # covers what the rate can change within a stretch, and the detectors' delays

# Otherwise a scan looks each way from it, the further the longer the peak has been missing.
FIRST_REACH_PS = 11 * PS_PER_SECOND // 10
WIDENING = 4
MAX_REACH_PS = 30 * PS_PER_SECOND
MAX_REACH_SPANS = 32  # of the scanned stretch; the work and the memory grow with this
SCAN_SPAN_PS = 2 * PS_PER_SECOND  # at most
MAX_SCAN_PAUSE_PS = 10 * PS_PER_SECOND
LOOK_AHEAD_SECONDS = 2  # how long a scan waits for her clicks beyond the guess


@dataclass(frozen=True, repr=False)
class Stretch:
    """Some of Bob's events, and Alice's raw clicks around them. Each side's times count from an origin of its own."""

    bob: Times
    alice: TimeTags
    alice_start_ps: int
    alice_stop_ps: int
    clock: Clock
    origins_ps: tuple[int, int]  # his and hers
    rough: bool  # the clock comes from a search, and is too coarse to track with


class Lock:
    def __init__(self, timeline: Timeline, max_rate: float) -> None:
        """The first guess is that both streams start together."""
        self.timeline = timeline
        self.clock = Clock(timeline.used_ps)
        self.held = False
        self.lost_ps = 0  # how much of Bob's time has been searched in vain
        self.pairs_per_second = 1.0
        self._max_rate = max_rate
        self._stretch_ps = MIN_STRETCH_PS
        self._next_scan_ps = 0  # as `lost_ps`

    @property
    def segment_ps(self) -> int:
        return max(MIN_SEGMENT_PS, round(SEGMENT_PAIRS / self.pairs_per_second * PS_PER_SECOND))

    async def next_stretch(self, stamps: Stamps) -> tuple[int, Stretch | None]:
        """How many of these stamps come next, and their stretch, if the peak is there."""
        start_ps, count = int(stamps[0]) * TICK_PS, _count_within(stamps, self._stretch_ps)
        if start_ps - self.clock.at_ps > COASTING_SEGMENTS * self.segment_ps:
            self.held = False
        found = self.held or await self._look_near(stamps[:count])
        if not found and await self._scan(stamps):
            count = _count_within(stamps, self._stretch_ps)
            found = await self._look_near(stamps[:count])
        if found:
            return count, await self._stretch(stamps[:count], TRACK_MARGIN_PS)
        self.lost_ps += int(stamps[count - 1] - stamps[0]) * TICK_PS
        return count, None

    def advance(self, stretch: Stretch, track: Track) -> None:
        """Her clicks of a stretch that was tracked are used up, whether they were paired or not."""
        bob_origin_ps, alice_origin_ps = stretch.origins_ps
        self.timeline.discard_before(alice_origin_ps + stretch.alice_stop_ps)
        self.clock = track.clock.counted_from(-bob_origin_ps, -alice_origin_ps)
        if track.seen_ps:
            # A peak that shows in a small part of a stretch, as an outage ends, gives too rough a rate to coast on.
            self.held = self.held or 2 * track.seen_ps > int(stretch.bob[-1])
            self.lost_ps = self._next_scan_ps = 0
        else:
            self.lost_ps += int(stretch.bob[-1])

    async def align_newest(self, bob_newest_ps: int) -> None:
        """A last resort for live streams that began far apart: the newest clicks on both sides are of one moment."""
        newest_ps = await self.timeline.newest_ps() if self.lost_ps > MAX_REACH_PS // 2 else None
        if newest_ps is not None and abs(newest_ps - self.clock.alice_ps(bob_newest_ps)) > MAX_REACH_PS:
            self.clock = Clock(bob_newest_ps, newest_ps - bob_newest_ps, self.clock.rate)

    async def _stretch(self, stamps: Stamps, margin_ps: int, reach_ps: int = 0) -> Stretch:
        """She waits for her clicks within the margin, and takes those within the reach as far as they have come."""
        bob = (stamps - stamps[0]).view(np.int64) * TICK_PS
        bob_origin_ps = int(stamps[0]) * TICK_PS
        origin_ps = self.clock.alice_ps(bob_origin_ps)
        clock = self.clock.counted_from(bob_origin_ps, origin_ps)
        start_ps, stop_ps = -margin_ps, clock.alice_ps(int(bob[-1])) + margin_ps
        await self.timeline.cover(origin_ps + start_ps, origin_ps + stop_ps, 0 if self.held else MAX_REACH_PS)
        if reach_ps:
            start_ps, stop_ps = start_ps - reach_ps, stop_ps + reach_ps
            await self.timeline.look_ahead(origin_ps + stop_ps, LOOK_AHEAD_SECONDS)
        start_ps = min(max(start_ps, self.timeline.used_ps - origin_ps), stop_ps)
        alice = self.timeline.between(origin_ps + start_ps, origin_ps + stop_ps, origin_ps)
        return Stretch(bob, alice, start_ps, stop_ps, clock, (bob_origin_ps, origin_ps), rough=not self.held)

    async def _look_near(self, stamps: Stamps) -> bool:
        stretch = await self._stretch(stamps, 2 * NEAR_REACH_PS)
        found = await asyncio.to_thread(
            lambda: search.confirm(_sorted(stretch), stretch.bob, stretch.clock, NEAR_REACH_PS, NEAR_RATE)
        )
        return self._adopt(stretch, found)

    async def _scan(self, stamps: Stamps) -> bool:
        if self.lost_ps < self._next_scan_ps:
            return False
        stamps = stamps[: _count_within(stamps, SCAN_SPAN_PS if self.lost_ps else 2 * MIN_STRETCH_PS)]
        span_ps = int(stamps[-1] - stamps[0]) * TICK_PS
        if span_ps < MIN_STRETCH_PS // 4:
            return False
        reach_ps = FIRST_REACH_PS + (WIDENING * self.lost_ps if span_ps > 2 * MIN_STRETCH_PS else 0)
        stretch = await self._stretch(stamps, 0, min(reach_ps, MAX_REACH_PS, MAX_REACH_SPANS * span_ps))
        found = await asyncio.to_thread(
            lambda: search.scan(_sorted(stretch), stretch.bob, stretch.clock, self._max_rate)
        )
        self._next_scan_ps = self.lost_ps + min(max(span_ps * 3 // 4, self.lost_ps // 4), MAX_SCAN_PAUSE_PS)
        if found:
            share = max(STRETCH_PAIRS / found.pairs, (STRETCH_DEVIATIONS / found.deviations) ** 2)
            self._stretch_ps = min(max(round(share * span_ps), MIN_STRETCH_PS), MAX_STRETCH_PS)
        return self._adopt(stretch, found)

    def _adopt(self, stretch: Stretch, found: search.FoundPeak | None) -> bool:
        if found:
            self.clock = found.clock.counted_from(-stretch.origins_ps[0], -stretch.origins_ps[1])
            self.pairs_per_second = found.pairs * PS_PER_SECOND / (int(stretch.bob[-1]) + 1)
        return found is not None


def _count_within(stamps: Stamps, span_ps: int) -> int:
    """A short remainder is taken along."""
    ticks = span_ps // TICK_PS
    if stamps[-1] - stamps[0] <= ticks * 3 // 2:
        return len(stamps)
    return int(np.searchsorted(stamps, stamps[0] + np.uint64(ticks)))


def _sorted(stretch: Stretch) -> Times:
    return np.sort(stretch.alice.times_ps, kind="stable")
