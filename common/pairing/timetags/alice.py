"""Alice's side of a time-tag link. She locks on Bob's clock, calibrates both sides' delays, and pairs the clicks.

A batch is of one of two kinds. While she has no calibration, every event is a probe and none is kept. After that, she
keeps the coincidences. If the probes among them show a drift, she calibrates again. If the others show a jump, she
aborts the block: to leave out less would select detections by their basis and bit.

What the times still tell is bounded after the basis sift, from the pairs whose bases differ, and is taken off l.
"""

import asyncio
import math
from dataclasses import replace

import numpy as np

from qkdpost.common.errors import BlockAborted
from qkdpost.common.ingest.feed import Feed
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.pairing.feed_source import FeedSource
from qkdpost.common.pairing.timetags import peak
from qkdpost.common.pairing.timetags.clock import PS_PER_SECOND, Places, Times
from qkdpost.common.pairing.timetags.delays import DelayEstimate, PairSample, detector_name, pairs_by_detector
from qkdpost.common.pairing.timetags.events import (
    DITHER_STEPS,
    MIN_STEP_PS,
    NO_DELAYS,
    Delays,
    TaggerProperties,
    delays_by_mask,
    records_of,
)
from qkdpost.common.pairing.timetags.lock import SCAN_SPAN_PS, Lock, Stretch
from qkdpost.common.pairing.timetags.messages import (
    FIRST_BATCH_PS,
    FIRST_WINDOW_PS,
    MAX_BATCH_PS,
    PROBE_STRIDE,
    TICK_PS,
    Announcement,
    BatchRequest,
    probe_places,
)
from qkdpost.common.pairing.timetags.pairs import Masks, Paired, pair, rough_fit
from qkdpost.common.pairing.timetags.timeline import Timeline
from qkdpost.common.pairing.timetags.tracking import REACH, coincidences_of
from qkdpost.common.records.chunks import Records, Stamps
from qkdpost.common.records.source import AliceSource, Match
from qkdpost.common.security.timing import NoBound, Pairs, Peak, leaked_share
from qkdpost.common.site.inputs import TimeTagSettings

CALIBRATION_PAIRS = 150  # for each detector; its delay is then known to a twelfth of the peak's deviation
MAX_CALIBRATION_EVENTS = 2**23
# The key pays for the error of the fit, so probes come more often until it has this many. Each costs a pair, and with
# more a run of 30 s at 4,000 pairs a second would keep under 97% of its pairs.
FIT_PROBES = 1500
MIN_PROBE_STRIDE = 32
BATCH_GROWTH = 4  # long batches save tags, but the first ones improve the calibration most
SHORT_SEARCH_PS = 3 * PS_PER_SECOND // 2  # batches stay short for so long, so that a peak within a second wastes little
REMEMBERED_RESIDUALS = 2**16
ASSUMED_JITTER_SHARE = 0.4  # a detector's least share of the peak's variance, if undeclared; like ones have 0.5
JITTER_TOLERANCE = 1.1  # a short calibration can make the peak seem so much narrower

# A drift too fast for the probes aborts two blocks. From then on she calibrates by the clock, before it gets so far.
CALIBRATIONS_PER_JUMP = 3
MIN_CALIBRATION_INTERVAL_PS = 2 * PS_PER_SECOND
INTERVAL_GROWTH = 1.02  # for each block, as the drift may have ended

# How much of Bob's time may pass without a pair before the block is given up.
PATIENCE_PS = 10 * PS_PER_SECOND  # with no peak, while the block is empty
LONG_PATIENCE_PS = 300 * PS_PER_SECOND

NO_PEAK = (
    "no coincidence peak between the two streams of time tags; check that both sides see the same source at the same "
    "time, and that their clocks differ by less than time_tags.max_frequency_ppm"
)
MOVED = "a detector's delay has moved, so the link calibrates again"
JUMPED = (
    "a detector's delay or its share of the coincidences has jumped, so the times of this block may tell which "
    "detector fired; the link calibrates again"
)


class TimeTagAlice(FeedSource, AliceSource):
    def __init__(self, feed: Feed, settings: TimeTagSettings, error_rate: float, live: bool) -> None:
        super().__init__(feed, "events", "coincidences", "locks", "calibrations", "delay_alarms")
        self._settings = settings
        self._error_rate = error_rate
        self._live = live
        self._tagger = TaggerProperties(settings)
        self._lock: Lock | None = None
        self._request = BatchRequest()
        self._delays = DelayEstimate()
        self._deviation_ps = 0.0
        self._residuals_ps = np.zeros(0, np.int64)
        self._gathered: list[tuple[Stamps, Masks]] = []  # for a calibration
        self._calibrated_ps = 0  # when, by Bob's stamps
        self._interval_ps = math.inf  # between calibrations
        self._has_jumped = False
        self._pairs: list[Pairs] = []  # the block's
        self._unpaired_ps = 0
        self._has_kept = False  # since the last abort

    async def match(self, stamps: Stamps, timing: bytes, p_x: float) -> Match:
        announced = Announcement.from_bytes(timing, len(stamps))
        if self._lock is None:
            timeline = Timeline(self._feed, int(stamps[0]) * TICK_PS)
            self._lock = Lock(timeline, self._settings.max_frequency_ppm * 1e-6)
        lock = self._lock
        if self._live and announced.waiting_ps is not None:
            await lock.align_newest(int(stamps[-1]) * TICK_PS + announced.waiting_ps)

        kept, records = np.zeros(len(stamps), bool), records_of(np.zeros(0, np.uint8))
        if announced.calibrating:
            await self._calibrate(lock, stamps, announced)
        elif not self._request.calibrating and announced.delays_ps == self._request.delays_ps:
            corrections_ps, window_ps = (self._delays.alice, announced.delays_ps), self._request.window_ps
            places, masks, residuals_ps = await self._keep(lock, stamps, announced)
            kept[places], records = True, records_of(masks)
            if len(records):
                hers = _detectors(records)
                self._pairs.append(
                    Pairs(self._peak(window_ps), corrections_ps, (hers, hers), residuals_ps.astype(np.int32))
                )
        await lock.timeline.commit()

        self._counts["events"] += len(stamps)
        self._counts["coincidences"] += len(records)
        if len(records):
            self._has_kept = True
        # Once her recording has ended, the rest of his is no reason to give up what the block has.
        if len(records) or (lock.timeline.used_up and self._has_kept):
            self._unpaired_ps = 0
        else:
            self._unpaired_ps += int(stamps[-1] - stamps[0]) * TICK_PS
        hopeless = announced.final or min(self._unpaired_ps, lock.lost_ps) >= PATIENCE_PS
        if (hopeless and not self._has_kept) or self._unpaired_ps >= LONG_PATIENCE_PS:
            raise self._abort(self._trouble or "the time tags ended before any pair was left over from calibration")
        return Match(Bits.from_array(kept), records, self._request.to_bytes())

    def begin_block(self) -> None:
        self._delays.forget_pairs()
        self._interval_ps *= INTERVAL_GROWTH
        self._pairs = []

    def hear_probes(self, differ: Bits, bits: Bits) -> None:
        """His other bits stay unknown, and are entered as 0."""
        hers = np.concatenate([each.detectors[0] for each in self._pairs])
        his, probes = hers & 2, differ.to_array().view(bool)
        his[probes] ^= 2 + bits.to_array()
        ends = np.cumsum([len(each.residuals_ps) for each in self._pairs])
        self._pairs = [
            replace(each, detectors=(each.detectors[0], part))
            for each, part in zip(self._pairs, np.split(his, ends[:-1]), strict=True)
        ]

    def timing_leak(self, epsilon: float) -> float:
        declared_ps, deviation_ps = self._settings.jitter_ps or 0, min(each.peak.deviation_ps for each in self._pairs)
        if math.sqrt(2) * declared_ps > JITTER_TOLERANCE * deviation_ps:
            raise BlockAborted(
                f"time_tags.jitter_ps is {declared_ps:g}, but two such detectors would make a wider peak than this, "
                f"whose deviation is {deviation_ps:.0f} ps; give the standard deviation of one detector, not its FWHM"
            )
        try:
            return leaked_share(self._pairs, epsilon)
        except NoBound as reason:
            raise BlockAborted(f"what the time tags tell of the key cannot be bounded: {reason}") from None

    def counters(self) -> dict[str, int]:
        counters = super().counters() | self._tagger.counters()
        if self._lock:
            counters["late_clicks"] = self._lock.timeline.late_clicks
        if self._lock and not self._request.calibrating:
            counters["locked"] = int(self._lock.held)
            counters["window_ps"] = self._request.window_ps
            counters["peak_deviation_ps"] = round(self._deviation_ps)
            counters["frequency_difference_ppb"] = round(-1e9 * self._lock.clock.rate)
        return counters

    def trouble(self) -> str:
        return self._feed.trouble() or self._trouble

    def _abort(self, reason: str) -> BlockAborted:
        self._unpaired_ps, self._has_kept = 0, False
        return BlockAborted(reason)

    def _alarm(self) -> None:
        self._counts["delay_alarms"] += 1
        self._trouble, self._request = MOVED, replace(self._request, calibrating=True, batch_ps=FIRST_BATCH_PS)

    def _peak(self, window_ps: int) -> Peak:
        """The dither adds to the jitter, and is certain."""
        dither_ps = DITHER_STEPS * MIN_STEP_PS
        window_ps = min(window_ps, round(2 * REACH * self._deviation_ps))  # no pair lies further out
        if self._settings.jitter_ps is None:
            jitter_ps = max(math.sqrt(ASSUMED_JITTER_SHARE) * self._deviation_ps, dither_ps)
        else:
            jitter_ps = min(math.hypot(self._settings.jitter_ps, dither_ps), self._deviation_ps / math.sqrt(2))
        accidental_share = peak.accidental_share(self._residuals_ps, self._deviation_ps, window_ps)
        return Peak(self._deviation_ps, window_ps, accidental_share, jitter_ps)

    async def _keep(self, lock: Lock, stamps: Stamps, announced: Announcement) -> tuple[Places, Masks, Times]:
        """The places of Bob's events that make key, her detectors in them, and their residuals."""
        probes = np.zeros(len(stamps), np.uint8)
        probes[probe_places(False, announced.probe_stride)] = announced.probes
        places, masks, samples, seen_ps, at = [np.zeros(0, np.int64)], [np.zeros(0, np.uint8)], [], 0, 0
        residuals = [np.zeros(0, np.int64)]
        while at < len(stamps):
            count, stretch = await lock.next_stretch(stamps[at:])
            if stretch:
                paired = await self._pair(lock, stretch, probes[at : at + count])
                hers, his, residuals_ps = coincidences_of(paired.track, self._request.window_ps)
                # A click of hers that lies near a probe counts among the probes, so it makes no key either.
                shown = paired.track.hers[(at + paired.track.his + 1) % announced.probe_stride == 0]
                secret = ~np.isin(hers, shown)
                places.append(at + his[secret])
                masks.append(paired.her_masks[hers[secret]])
                residuals.append(residuals_ps[secret])
                samples.append(paired.sample)
                seen_ps += paired.track.seen_ps
            at += count

        self._trouble = "" if lock.held else NO_PEAK
        if samples:
            sample, age_ps = PairSample.join(samples), int(stamps[-1]) * TICK_PS - self._calibrated_ps
            if self._delays.jumps(sample, self._deviation_ps):
                if self._has_jumped:
                    self._interval_ps = max(age_ps / CALIBRATIONS_PER_JUMP, MIN_CALIBRATION_INTERVAL_PS)
                self._has_jumped = True  # once is no reason to expect another
                self._alarm()
                await lock.timeline.commit()
                raise self._abort(JUMPED)
            drifts = self._delays.drifts(sample.probes(), self._deviation_ps)
            self._delays.learn(sample, self._deviation_ps)
            self._update_request(lock, sample, seen_ps)
            if drifts:
                self._alarm()
            elif (left_ps := self._interval_ps - age_ps) < FIRST_BATCH_PS:
                self._request = replace(self._request, calibrating=True, batch_ps=FIRST_BATCH_PS)
            elif left_ps < self._request.batch_ps:
                self._request = replace(self._request, batch_ps=round(left_ps))
        return np.concatenate(places), np.concatenate(masks), np.concatenate(residuals)

    async def _calibrate(self, lock: Lock, stamps: Stamps, announced: Announcement) -> None:
        """Collects probes until they span the time that she asked for, and then calibrates on them."""
        if not self._request.calibrating or announced.delays_ps != self._request.delays_ps:  # one side has restarted
            self._request, self._gathered = BatchRequest(delays_ps=announced.delays_ps), []
        self._gathered.append((stamps, announced.probes))
        span_ps = int(stamps[-1] - self._gathered[0][0][0]) * TICK_PS
        events = sum(len(each) for each, _ in self._gathered)
        if span_ps < 0.8 * self._request.batch_ps and events < MAX_CALIBRATION_EVENTS and not announced.final:
            return
        stamps, probes = map(np.concatenate, zip(*self._gathered, strict=True))
        self._gathered = []
        sample, seen_ps = await self._sample_probes(lock, stamps, probes, announced.delays_ps)
        if not seen_ps:
            batch_ps = FIRST_BATCH_PS if lock.lost_ps < SHORT_SEARCH_PS else SCAN_SPAN_PS
            self._trouble, self._request = NO_PEAK, replace(self._request, batch_ps=batch_ps)
            return

        pairs = pairs_by_detector(sample.probes(), self._deviation_ps)
        if pairs.min() < CALIBRATION_PAIRS:
            needed_ps = seen_ps * min(1.5 * CALIBRATION_PAIRS / max(pairs.min(), 1), BATCH_GROWTH**2)
            self._request = replace(self._request, batch_ps=round(min(max(needed_ps, FIRST_BATCH_PS), MAX_BATCH_PS)))
            self._trouble = (
                f"{detector_name(int(pairs.argmin()))} has too few coincidences to calibrate its delay: "
                f"{max(pairs.min(), 0):.0f} of {CALIBRATION_PAIRS} in {seen_ps / PS_PER_SECOND:.2g} s"
            )
            return
        change_ps = self._delays.learn(sample.probes(), self._deviation_ps)
        self._counts["calibrations"] += 1
        self._calibrated_ps = int(stamps[-1]) * TICK_PS
        self._trouble, self._residuals_ps = "", self._residuals_ps[:0]
        self._request = replace(self._request, batch_ps=FIRST_BATCH_PS)
        self._update_request(lock, sample.probes().moved(change_ps), seen_ps)

    async def _sample_probes(
        self, lock: Lock, stamps: Stamps, probes: Masks, applied_ps: Delays
    ) -> tuple[PairSample, int]:
        """Fits the first stretch that has the peak roughly, and tracks from there. Also says how long it was seen."""
        lock.held, lacking_ps = False, None
        samples: list[PairSample] = []
        seen_ps = at = 0
        while at < len(stamps):
            count, stretch = await lock.next_stretch(stamps[at:])
            masks, at = probes[at : at + count], at + count
            if stretch is None:
                continue
            if not seen_ps or lacking_ps is None:
                self._tagger.measure(stretch.alice)
                rules = self._tagger.rules(NO_DELAYS, FIRST_WINDOW_PS)
                found = await asyncio.to_thread(rough_fit, stretch, masks, rules)
                self._delays = DelayEstimate(found.alice_ps, tuple(np.add(applied_ps, found.bob_ps).tolist()))
                self._deviation_ps, lacking_ps = found.deviation_ps, delays_by_mask(found.bob_ps)
                stretch, samples = replace(stretch, clock=found.clock, rough=False), []
                self._counts["locks"] += 1
            # She knows his detectors here, so she can make the corrections that he has yet to learn.
            corrected_ps = stretch.bob - lacking_ps[masks]
            order = np.argsort(corrected_ps, kind="stable")
            paired = await self._pair(lock, replace(stretch, bob=corrected_ps[order]), masks[order])
            samples.append(paired.sample)
            seen_ps += paired.track.seen_ps
        return PairSample.join(samples), seen_ps

    async def _pair(self, lock: Lock, stretch: Stretch, probes: Masks) -> Paired:
        def work() -> Paired:
            self._tagger.measure(stretch.alice)
            rules = self._tagger.rules(self._delays.alice, self._request.window_ps)
            return pair(stretch, probes, rules, self._deviation_ps, lock.segment_ps)

        paired = await asyncio.to_thread(work)
        lock.advance(stretch, paired.track)
        if stretch.rough and lock.held:
            self._counts["locks"] += 1
        return paired

    def _update_request(self, lock: Lock, sample: PairSample, seen_ps: int) -> None:
        """Takes the peak's shape from the latest residuals, and sets the next batch's window by it."""
        if seen_ps:
            true_pairs = max(peak.pairs_in(sample.residuals_ps, self._deviation_ps), 1)
            lock.pairs_per_second = true_pairs * PS_PER_SECOND / seen_ps
        self._residuals_ps = np.append(self._residuals_ps, sample.residuals_ps)[-REMEMBERED_RESIDUALS:]
        self._deviation_ps = peak.deviation_of(self._residuals_ps, self._deviation_ps)
        window_ps = self._settings.window_ps or peak.best_window_ps(
            self._residuals_ps, self._deviation_ps, self._error_rate
        )
        batch_ps = min(BATCH_GROWTH * self._request.batch_ps, MAX_BATCH_PS)
        pairs, missing = lock.pairs_per_second * batch_ps / PS_PER_SECOND, FIT_PROBES - self._delays.probes
        stride = min(max(round(pairs / missing), MIN_PROBE_STRIDE), PROBE_STRIDE) if missing >= 1 else PROBE_STRIDE
        self._request = BatchRequest(False, self._delays.bob, window_ps, batch_ps, stride)


def _detectors(records: Records) -> Masks:
    """Numbered 2 * in_z + bit, with the coins of the multi-clicks."""
    assert records.in_z is not None
    return 2 * records.in_z.to_array() + records.bits.to_array()
