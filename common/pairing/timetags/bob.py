"""Bob's side of a time-tag link. He makes events of his clicks, and names their times; Alice does the searching."""

import asyncio

import numpy as np

from qkdpost.common.ingest.feed import Feed
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.pairing.feed_source import FeedSource
from qkdpost.common.pairing.timetags.clock import PS_PER_SECOND
from qkdpost.common.pairing.timetags.events import TaggerProperties, events_in, records_of
from qkdpost.common.pairing.timetags.messages import TICK_PS, Announcement, BatchRequest, probe_places
from qkdpost.common.pairing.timetags.timeline import Timeline
from qkdpost.common.records.chunks import TimeTags
from qkdpost.common.records.source import Batch, BobSource
from qkdpost.common.site.inputs import TimeTagSettings

STRETCH_CLICKS = 2**17  # at a time, so that the arrays stay in the cache
FIRST_STRETCH_PS = PS_PER_SECOND // 20
IDLE_SECONDS = 3  # when the input pauses for so long, a batch leaves as it is


class TimeTagBob(FeedSource, BobSource):
    """A stamp is a time on his timeline, which takes up at the first stamp that he is asked for."""

    def __init__(self, feed: Feed, settings: TimeTagSettings, live: bool) -> None:
        super().__init__(feed, "events", "coincidences")
        self._live = live
        self._tagger = TaggerProperties(settings)
        self._request = BatchRequest()
        self._timeline: Timeline | None = None
        self._stretch_ps = FIRST_STRETCH_PS
        self._offered: tuple[int, int] | None = None  # the last batch's last stamp, and where its raw clicks end

    async def read(self, first_stamp: int, limit: int, p_x: float) -> Batch:
        await self.erase(first_stamp)
        if self._timeline is None or self._timeline.used_ps < (first_stamp - 1) * TICK_PS:
            self._timeline = Timeline(self._feed, first_stamp * TICK_PS)
        timeline, request = self._timeline, self._request
        stamps, masks, count = [np.zeros(0, np.uint64)], [np.zeros(0, np.uint8)], 0
        start_ps = end_ps = timeline.used_ps
        flowing = True
        while count < limit and (not count or (flowing and start_ps < end_ps)):
            if timeline.ended and start_ps >= timeline.horizon_ps:
                break
            start_ps = timeline.next_click_ps(start_ps) // TICK_PS * TICK_PS
            if not count:
                timeline.discard_before(start_ps)
                end_ps = start_ps + request.batch_ps
            elif start_ps >= end_ps:
                break
            stop_ps = min(start_ps + self._stretch_ps, end_ps)
            # What the batch holds so far stays until it is erased, so that a cancelled call loses nothing.
            flowing = await timeline.cover(start_ps, stop_ps, start_ps - timeline.used_ps, IDLE_SECONDS)
            if not timeline.ended:
                stop_ps = min(stop_ps, timeline.horizon_ps)
            if stop_ps <= start_ps:
                continue
            tags = timeline.between(start_ps, stop_ps, start_ps)
            full_ps = (stop_ps - start_ps) * STRETCH_CLICKS // (len(tags.detectors) + 1)
            self._stretch_ps = min(max(min(full_ps, 4 * self._stretch_ps), PS_PER_SECOND // 1000), request.batch_ps)
            events, used_ps = await asyncio.to_thread(self._events, tags, stop_ps - start_ps, limit - count)
            stamps.append((events.times_ps // TICK_PS + start_ps // TICK_PS).view(np.uint64))
            masks.append(events.detectors)
            count += len(events.detectors)
            start_ps += -(-used_ps // TICK_PS) * TICK_PS

        all_stamps, all_masks = np.concatenate(stamps), np.concatenate(masks)
        final = timeline.ended and start_ps >= timeline.horizon_ps
        newest_ps = await timeline.newest_ps() if self._live and count else None
        waiting_ps = None if newest_ps is None else min(max(newest_ps - int(all_stamps[-1]) * TICK_PS, 0), 2**62)
        probes = all_masks[probe_places(request.calibrating, request.probe_stride)]
        announced = Announcement(
            request.calibrating, final, request.delays_ps, waiting_ps, probes, request.probe_stride
        )
        records = await asyncio.to_thread(records_of, all_masks)
        self._offered = (int(all_stamps[-1]), start_ps) if count else None
        return Batch(all_stamps, records, final, announced.to_bytes())

    async def erase(self, next_stamp: int) -> None:
        """The batch has not left yet. So if a crash comes first, its clicks can safely be read again."""
        if self._timeline and self._offered and next_stamp > self._offered[0]:
            self._timeline.discard_before(self._offered[1])
            await self._timeline.commit()
            self._offered = None

    async def hear(self, batch: Batch, kept: Bits, timing: bytes) -> None:
        self._request = BatchRequest.from_bytes(timing)
        self._counts["events"] += len(kept)
        self._counts["coincidences"] += kept.count()

    def counters(self) -> dict[str, int]:
        late = {"late_clicks": self._timeline.late_clicks if self._timeline else 0}
        return super().counters() | late | self._tagger.counters()

    def _events(self, tags: TimeTags, span_ps: int, limit: int) -> tuple[TimeTags, int]:
        """Up to `limit` events, and the time before which all their raw clicks lie."""
        self._tagger.measure(tags)
        rules = self._tagger.rules(self._request.delays_ps, self._request.window_ps)
        events = events_in(tags, 0, span_ps, rules)
        if len(events.detectors) <= limit:
            return events, span_ps
        used_ps = int(events.times_ps[limit - 1]) + rules.margin_ps + 1
        return TimeTags(events.times_ps[:limit], events.detectors[:limit]), used_ps
