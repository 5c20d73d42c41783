"""Bob's side of a time-tag link. He disguises his clicks and names their times; Alice does the searching."""

import asyncio

import numpy as np

from qkdpost.common.ingest.feed import Feed
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.pairing.timetags.clock import PS_PER_SECOND
from qkdpost.common.pairing.timetags.events import Tagger, records_of, settle
from qkdpost.common.pairing.timetags.messages import TICK_PS, Advice, Announcement, probe_places
from qkdpost.common.pairing.timetags.timeline import Timeline
from qkdpost.common.records.chunks import TimeTags
from qkdpost.common.records.source import Batch, BobSource
from qkdpost.common.site.inputs import TimeTagSettings

STRETCH_CLICKS = 2**17  # at a time, so that the arrays stay in the cache
FIRST_STRETCH_PS = PS_PER_SECOND // 20
IDLE_SECONDS = 3  # when the input pauses for so long, a batch leaves as it is


class TimeTagBob(BobSource):
    """A stamp is a time on his timeline, which takes up at the first stamp that he is asked for."""

    kind = "time-tags"

    def __init__(self, feed: Feed, settings: TimeTagSettings, live: bool) -> None:
        self._feed = feed
        self._live = live
        self._tagger = Tagger(settings)
        self._advice = Advice()
        self._timeline: Timeline | None = None
        self._stretch_ps = FIRST_STRETCH_PS
        self._offered: tuple[int, int] | None = None  # the last batch's last stamp, and where its raw clicks end
        self._counts = {"events": 0, "coincidences": 0}

    async def read(self, first_stamp: int, limit: int, p_x: float) -> Batch:
        await self.erase(first_stamp)
        if self._timeline is None or self._timeline.used_ps < (first_stamp - 1) * TICK_PS:
            self._timeline = Timeline(self._feed, first_stamp * TICK_PS)
        timeline, advice = self._timeline, self._advice
        stamps, masks, count = [np.zeros(0, np.uint64)], [np.zeros(0, np.uint8)], 0
        start_ps = end_ps = timeline.used_ps
        flowing = True
        while count < limit and (not count or (flowing and start_ps < end_ps)):
            if timeline.ended and start_ps >= timeline.horizon_ps:
                break
            start_ps = timeline.next_click_ps(start_ps) // TICK_PS * TICK_PS
            if not count:
                timeline.give_up(start_ps)
                end_ps = start_ps + advice.batch_ps
            elif start_ps >= end_ps:
                break
            stop_ps = min(start_ps + self._stretch_ps, end_ps)
            # What the batch holds so far stays until it is erased, so that a cancelled call loses nothing.
            flowing = await timeline.cover(start_ps, stop_ps, start_ps - timeline.used_ps, IDLE_SECONDS)
            if (stop_ps := stop_ps if timeline.ended else min(stop_ps, timeline.horizon_ps)) <= start_ps:
                continue
            tags = timeline.between(start_ps, stop_ps, start_ps)
            self._stretch_ps = min(
                4 * self._stretch_ps, (stop_ps - start_ps) * STRETCH_CLICKS // (len(tags.detectors) + 1)
            )
            self._stretch_ps = min(max(self._stretch_ps, PS_PER_SECOND // 1000), advice.batch_ps)
            events, used_ps = await asyncio.to_thread(self._events, tags, stop_ps - start_ps, limit - count)
            stamps.append((events.times_ps // TICK_PS + start_ps // TICK_PS).view(np.uint64))
            masks.append(events.detectors)
            count += len(events.detectors)
            start_ps += -(-used_ps // TICK_PS) * TICK_PS

        all_stamps, all_masks = np.concatenate(stamps), np.concatenate(masks)
        final = timeline.ended and start_ps >= timeline.horizon_ps
        newest_ps = await timeline.newest_ps() if self._live and count else None
        waiting_ps = None if newest_ps is None else min(max(newest_ps - int(all_stamps[-1]) * TICK_PS, 0), 2**62)
        probes = all_masks[probe_places(advice.calibrating, advice.probe_stride)]
        announced = Announcement(advice.calibrating, final, advice.delays_ps, waiting_ps, probes, advice.probe_stride)
        records = await asyncio.to_thread(records_of, all_masks)
        self._offered = (int(all_stamps[-1]), start_ps) if count else None
        return Batch(all_stamps, records, final, announced.to_bytes())

    async def erase(self, next_stamp: int) -> None:
        """The batch has not left yet. So if a crash comes first, its clicks can safely be read again."""
        if self._timeline and self._offered and next_stamp > self._offered[0]:
            self._timeline.give_up(self._offered[1])
            await self._timeline.commit()
            self._offered = None

    async def hear(self, batch: Batch, kept: Bits, timing: bytes) -> None:
        self._advice = Advice.from_bytes(timing)
        self._counts["events"] += len(kept)
        self._counts["coincidences"] += kept.count()

    def counters(self) -> dict[str, int]:
        late = {"late_clicks": self._timeline.late_clicks if self._timeline else 0}
        return self._feed.counters() | self._counts | late | self._tagger.counters()

    def notes(self) -> list[str]:
        return self._feed.notes()

    def trouble(self) -> str:
        return self._feed.trouble()

    def _events(self, tags: TimeTags, span_ps: int, limit: int) -> tuple[TimeTags, int]:
        """Up to `limit` events, and the time before which all their raw clicks lie."""
        self._tagger.measure(tags)
        disguise = self._tagger.disguise(self._advice.delays_ps, self._advice.window_ps)
        events = settle(tags, 0, span_ps, disguise)
        if len(events.detectors) <= limit:
            return events, span_ps
        used_ps = int(events.times_ps[limit - 1]) + disguise.margin_ps + 1
        return TimeTags(events.times_ps[:limit], events.detectors[:limit]), used_ps
