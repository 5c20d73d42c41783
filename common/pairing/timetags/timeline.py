"""One side's feed as one unbroken line of time, which is read by time and not by position.

When the tagger's counter starts again, the new run is joined on where the old one ended. To the other side that looks
like a jump of the offset. Times on the line are Python integers, since they outgrow 64 bits in 106 days; arrays count
from an origin that the caller names.
"""

import time
from collections import deque
from dataclasses import dataclass

import numpy as np

from qkdpost.common.errors import InputError
from qkdpost.common.ingest.feed import Feed, Piece
from qkdpost.common.pairing.timetags.clock import PS_PER_SECOND
from qkdpost.common.records.chunks import TimeTags

DISORDER_PS = PS_PER_SECOND // 100  # a click may come this much later than its turn; one that is later still is lost
MAX_GAP_PS = 3600 * PS_PER_SECOND  # a longer silence is cut out, so that a wild time cannot use up the stamps
SLICE_CLICKS = 2**14
MAX_HELD_CLICKS = 2**25  # 300 MB; only a search far and wide holds so many


@dataclass(frozen=True, repr=False)
class _Slice:
    position: int
    tags: TimeTags
    shift_ps: int  # from the tagger's time to the line's
    earliest_ps: int
    latest_ps: int


class Timeline:
    def __init__(self, feed: Feed, start_ps: int) -> None:
        """The first click that can be used lies at `start_ps`."""
        self._feed = feed
        self._slices: deque[_Slice] = deque()
        self._held = 0
        self._position = self._used_position = feed.start
        self._run: int | None = None
        self._shift_ps = 0
        # The clicks of the first moments may lack neighbours that were dropped before a restart.
        self._latest_ps = start_ps - 3 * DISORDER_PS
        self.used_ps = start_ps
        self.late_clicks = 0

    @property
    def ended(self) -> bool:
        return self._feed.ended and self._position >= self._feed.stop

    @property
    def used_up(self) -> bool:
        return self.ended and not self._slices

    @property
    def horizon_ps(self) -> int:
        """All clicks before this time have been read."""
        return self._latest_ps + 1 if self.ended else self._latest_ps - DISORDER_PS

    async def cover(self, start_ps: int, stop_ps: int, spare_ps: int = 0, wait_seconds: float | None = None) -> bool:
        """Reads up to `stop_ps`, and gives up what lies more than `spare_ps` before `start_ps`.

        False if nothing came for `wait_seconds`.
        """
        while True:
            for until_ps in (start_ps, self._latest_ps + 1):  # the second only if time stands still
                if self._held >= MAX_HELD_CLICKS and self.horizon_ps < stop_ps:
                    self.discard_before(until_ps)
            self.discard_before(min(start_ps - spare_ps, self.horizon_ps))
            if self.horizon_ps >= stop_ps or self.ended:
                return True
            if not await self._extend(wait_seconds) and not self.ended:
                return False

    async def look_ahead(self, until_ps: int, wait_seconds: float) -> None:
        """Reads as far as memory allows, and as input comes within that time."""
        deadline = time.monotonic() + wait_seconds
        while self.horizon_ps < until_ps and self._held < MAX_HELD_CLICKS - 2**20:
            if not await self._extend(max(deadline - time.monotonic(), 0)):
                break

    def next_click_ps(self, start_ps: int) -> int:
        """The first time from `start_ps` on that has a click; the horizon, if none has been read."""
        times_ps = (
            int(each.tags.times_ps[each.tags.times_ps >= start_ps - each.shift_ps].min()) + each.shift_ps
            for each in self._slices
            if each.latest_ps >= start_ps
        )
        return next(times_ps, max(self.horizon_ps, start_ps))

    def between(self, start_ps: int, stop_ps: int, origin_ps: int) -> TimeTags:
        """The unused clicks in that time, in the tagger's order."""
        start_ps, parts = max(start_ps, self.used_ps), []
        for each in self._slices:
            if each.earliest_ps >= stop_ps + DISORDER_PS:
                break
            if each.latest_ps >= start_ps and each.earliest_ps < stop_ps:
                times_ps, detectors = each.tags.times_ps, each.tags.detectors
                if each.earliest_ps < start_ps or each.latest_ps >= stop_ps:
                    inside = (times_ps >= start_ps - each.shift_ps) & (times_ps < stop_ps - each.shift_ps)
                    times_ps, detectors = times_ps[inside], detectors[inside]
                parts.append((times_ps, detectors, each.shift_ps))
        count, at = sum(len(part[1]) for part in parts), 0
        tags = TimeTags(np.empty(count, np.int64), np.empty(count, np.uint8))
        for times_ps, detectors, shift_ps in parts:
            place, at = slice(at, at + len(detectors)), at + len(detectors)
            # The shift may not fit in 64 bits, but the sum does.
            np.add(times_ps, np.uint64((shift_ps - origin_ps) % 2**64).view(np.int64), out=tags.times_ps[place])
            tags.detectors[place] = detectors
        return tags

    def discard_before(self, until_ps: int) -> None:
        """No click before this time is handed out again. `commit` makes that last."""
        self.used_ps = max(self.used_ps, until_ps)
        while self._slices and self._slices[0].latest_ps < self.used_ps:
            first = self._slices.popleft()
            self._held -= len(first.tags.detectors)
            self._used_position = first.position + len(first.tags.detectors)

    async def commit(self) -> None:
        for each in reversed(self._slices):
            if each.earliest_ps < self.used_ps:
                used = np.flatnonzero(each.tags.times_ps < self.used_ps - each.shift_ps)
                self._used_position = each.position + int(used[-1]) + 1
                break
        await self._feed.drop(self._used_position)

    async def newest_ps(self) -> int | None:
        """The time of the last click to arrive, unless a full feed has held the sender back."""
        piece = None if self._feed.full else await self._feed.read(self._feed.stop - 1, 0)
        if piece and piece.run == self._run and isinstance(piece.chunk, TimeTags):
            return int(piece.chunk.times_ps[-1]) + self._shift_ps
        return self._latest_ps if not self._feed.full and self._position >= self._feed.stop else None

    async def _extend(self, wait_seconds: float | None) -> bool:
        while True:
            stop, full = self._feed.stop, self._feed.full
            if piece := await self._feed.read(self._position, wait_seconds):
                self._add(piece)
                return True
            if not (full or self._feed.full):
                return False
            # All that the feed holds is in memory here. Only a crash would now lose it.
            await self._feed.drop(stop if full else self._position)

    def _add(self, piece: Piece) -> None:
        if not isinstance(tags := piece.chunk, TimeTags):
            raise InputError("records without times arrived among the time tags; a link takes one kind of input")
        cuts = np.arange(0, len(tags.detectors), SLICE_CLICKS)
        earliest, latest = np.minimum.reduceat(tags.times_ps, cuts), np.maximum.reduceat(tags.times_ps, cuts)
        if int(latest.max()) - int(earliest.min()) > MAX_GAP_PS:
            jumps = 1 + np.flatnonzero(np.abs(np.diff(tags.times_ps.astype(float))) > MAX_GAP_PS)
            cuts = np.union1d(cuts, jumps)
            earliest, latest = np.minimum.reduceat(tags.times_ps, cuts), np.maximum.reduceat(tags.times_ps, cuts)
        stops = [*cuts[1:].tolist(), len(tags.detectors)]
        for first, stop, earliest_ps, latest_ps in zip(
            cuts.tolist(), stops, earliest.tolist(), latest.tolist(), strict=True
        ):
            if piece.run != self._run or abs(earliest_ps + self._shift_ps - self._latest_ps) > MAX_GAP_PS:
                self._run, self._shift_ps = piece.run, self._latest_ps + 2 * DISORDER_PS - earliest_ps
            part = TimeTags(tags.times_ps[first:stop], tags.detectors[first:stop])
            shift_ps = self._shift_ps
            if self._held and earliest_ps + shift_ps < self.horizon_ps:
                self.late_clicks += int((part.times_ps < self._latest_ps - DISORDER_PS - shift_ps).sum())
            self._slices.append(
                _Slice(piece.position + first, part, shift_ps, earliest_ps + shift_ps, latest_ps + shift_ps)
            )
            self._held += stop - first
            self._latest_ps = max(self._latest_ps, latest_ps + shift_ps)
        self._position = piece.stop
