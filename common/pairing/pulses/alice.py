"""Alice's records of the pulses that clicked. The others stream past, and are dropped as they do."""

import asyncio
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from pydantic import BaseModel

from qkdpost.common.errors import BlockAborted, PeerFault
from qkdpost.common.ingest.feed import Feed, Piece
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.pairing.feed_source import FeedSource
from qkdpost.common.pairing.pulses.probe import FOUND, NOT_FOUND, RunHeader, agrees
from qkdpost.common.records.chunks import Sparse, Stamps, size_bytes
from qkdpost.common.records.clicks import NO_CLICKS, double_clicks, joined, lookup, squashed
from qkdpost.common.records.loops import LoopCheck
from qkdpost.common.records.order import MAX_PULSE, count_through, picked, span
from qkdpost.common.records.shares import PhaseTally, SentTally, ShareCheck
from qkdpost.common.records.source import AliceSource, Match
from qkdpost.common.records.squash import UNDETECTED

DEFAULT_PATIENCE_SECONDS = 600
RESTART_LAG_SECONDS = 2  # how long after Bob's new run hers may turn up, when she has another that is not his
LATE_SECONDS = 5  # a shorter wait is not worth a word in the status
DROP_BYTES = 2**24  # each drop is a write to disk
MAX_MISSES_WHILE_FULL = 8  # then what fills the spool is taken to be stale
MAX_PROBED_STRETCHES = 32


class PairedRuns(BaseModel):
    """Which run of hers goes with which of Bob's. It is stored as her note in the feed."""

    bob_run: tuple[int, int] | None = None  # with its offset; None once she has lost it
    run: int = -1
    probed: list[tuple[int, int, int]] = []
    """The newest run, and the first and last pulse, of probes that failed. Saying so told a little of those pulses."""


@dataclass(repr=False)
class _Lookup:
    """The records of some pulses in one run, gathered piece by piece."""

    run: int
    pulses: Stamps
    passed: int = 0  # how many of the pulses the run has reached
    parts: list[Sparse] = field(default_factory=list)

    @property
    def done(self) -> bool:
        return self.passed == len(self.pulses)

    def take(self, piece: Piece) -> None:
        first, last = span(piece.chunk)
        start, self.passed = np.searchsorted(self.pulses, np.array([first, last + 1], np.uint64)).tolist()
        if start < self.passed:
            own = lookup(piece.chunk, self.pulses[start : self.passed])
            if own.detectors.max(initial=0) >= UNDETECTED:  # Bob's record of such a pulse is a filler
                own = picked(own, own.detectors < UNDETECTED)
            self.parts.append(own)


class PulseAlice(FeedSource, AliceSource):
    """While she has no input at all she waits, which costs nothing. With some, she waits `patience_seconds` for the
    next record that she needs, and then answers with what she has. `probabilities` are those declared for a laser's
    intensities.
    """

    def __init__(
        self, feed: Feed, probabilities: Sequence[float] = (), patience_seconds: float = DEFAULT_PATIENCE_SECONDS
    ) -> None:
        super().__init__(feed, "double_clicks", "unmatched_clicks", "failed_probes")
        self._intensities = len(probabilities)
        self._loops, self._shares, self._phases = LoopCheck(), ShareCheck(probabilities), PhaseTally()
        self._patience_seconds = patience_seconds
        self._misses = 0
        self._waiting_since = math.inf

    async def match(self, stamps: Stamps, timing: bytes, p_x: float) -> Match:
        if not len(stamps):
            return Match(Bits.zeros(0), squashed(NO_CLICKS, self.kind == "sifted", self._intensities))
        header = RunHeader.decode(timing)
        if not 0 <= int(stamps[0]) - header.offset <= int(stamps[-1]) - header.offset < 2 * MAX_PULSE - 1:
            raise PeerFault("Bob's stamps are not pulse numbers of the run that he names")
        pulses = (stamps.view(np.int64) - header.offset).view(np.uint64)
        paired = PairedRuns.model_validate_json(self._feed.note or "{}")
        if header.opens_file and not await self._feed.read(0, 0) and self._feed.ended and self._feed.trouble():
            raise BlockAborted(self._feed.trouble())
        if paired.bob_run != (header.run, header.offset):
            await self._pair(header, paired)
        own, position = NO_CLICKS, self._feed.start
        tally = SentTally(self._intensities, int(pulses[0]), int(pulses[-1]))
        if paired.bob_run == (header.run, header.offset):
            own, position = await self._stream(pulses, paired, tally)
        await self._feed.drop(position, paired.model_dump_json().encode())
        self._shares.add(tally, len(own.pulses))
        match = await asyncio.to_thread(self._answer, pulses, own, paired)
        await asyncio.to_thread(self._add_to_loop_check, self._loops, stamps, match)
        self._counts["unmatched_clicks"] += len(pulses) - len(match.records)
        return match

    def begin_block(self) -> None:
        self._loops = self._loops.successor()
        self._shares.begin()
        self._phases = PhaseTally()

    async def check_block(self) -> None:
        await asyncio.to_thread(self._loops.check)
        self._shares.check()

    def percent_by_pulse_number(self) -> int:
        return self._phases.percent()

    def source_percent(self) -> int | None:
        return self._shares.source_percent()

    def trouble(self) -> str:
        late = time.monotonic() - self._waiting_since > LATE_SECONDS
        waiting = "Bob has clicks for which Alice's records have not arrived" if late else ""
        return "; ".join(filter(None, (super().trouble(), waiting)))

    @staticmethod
    def _add_to_loop_check(loops: LoopCheck, stamps: Stamps, match: Match) -> None:
        if (records := match.records).in_z is None:
            return  # sifted bits have no pulse numbers, and `check_bits` sees their periods
        columns = {"Alice's bits": records.bits, "Alice's bases": records.in_z}
        for level, mask in enumerate(records.intensities):
            if level or len(records.intensities) != 2:  # of two, each is the other's complement
                columns[f"Alice's choices of intensity {level}"] = mask
        loops.add(stamps if len(records) == len(stamps) else stamps[match.kept.to_array().view(bool)], columns)

    def _answer(self, pulses: Stamps, own: Sparse, paired: PairedRuns) -> Match:
        for _, first, last in paired.probed:
            if len(own.pulses) and first <= own.pulses[-1] and own.pulses[0] <= last:
                own = picked(own, (own.pulses < first) | (own.pulses > last))
        kept = np.full(len(pulses), len(own.pulses) == len(pulses))
        if len(own.pulses) < len(pulses):
            kept[np.searchsorted(pulses, own.pulses)] = True
        self._counts["double_clicks"] += double_clicks(own)
        records = squashed(own, self.kind == "sifted", self._intensities)
        self._phases.add(own.pulses, records)
        return Match(Bits.from_array(kept), records, NOT_FOUND if paired.bob_run is None else FOUND)

    async def _stream(self, pulses: Stamps, paired: PairedRuns, tally: SentTally) -> tuple[Sparse, int]:
        """Her records of these pulses in the paired run, and the position after them."""
        feed, search = self._feed, _Lookup(paired.run, pulses)
        position, held_bytes, deadline = feed.start, 0, None
        self._trouble = ""

        def take(piece: Piece) -> None:
            search.take(piece)
            tally.take(piece.chunk)

        while True:
            # Once done, she still looks for the other row of a double click, if that is there already.
            piece = await (feed.read(position, 0) if search.done else self._read(position, deadline))
            if not piece and feed.full and not search.done:
                await self._make_room(position)
                continue
            if not piece or piece.run > search.run:
                break
            passed, position = search.passed, piece.stop
            if piece.run == search.run:
                await asyncio.to_thread(take, piece)
                if (position := piece.position + count_through(piece.chunk, int(pulses[-1]))) < piece.stop:
                    break
            if deadline is None or search.passed > passed:
                deadline = time.monotonic() + self._patience_seconds
            if (held_bytes := held_bytes + size_bytes(piece.chunk)) >= DROP_BYTES or feed.full:
                await feed.drop(position)
                held_bytes = 0
        if not search.done:
            cause = "records end" if feed.ended else "records stopped coming"
            if piece:
                paired.bob_run, cause = None, "counter started again"
            self._note_trouble(f"Alice's {cause} before Bob's pulse {pulses[search.passed]:,}")
        return joined(search.parts), position

    async def _pair(self, header: RunHeader, paired: PairedRuns) -> None:
        if len(header.probe.pulses):
            run, newest = await self._find(header.probe, paired.run)
        else:
            first = await self._read(self._feed.start, None) if header.opens_file else None
            run, newest = first.run if first else None, -1
        if run is not None:
            paired.bob_run, paired.run, self._misses = (header.run, header.offset), run, 0
            paired.probed = [stretch for stretch in paired.probed if stretch[0] >= run]
            return
        paired.bob_run = None
        self._misses += 1
        self._counts["failed_probes"] += 1
        if newest >= 0:
            paired.probed.append((newest, int(header.probe.pulses[0]), int(header.probe.pulses[-1])))
            if len(paired.probed) > MAX_PROBED_STRETCHES:
                runs, firsts, lasts = zip(*paired.probed[:2], strict=True)
                paired.probed[:2] = [(max(runs), min(firsts), max(lasts))]
        self._note_trouble(
            "Bob's clicks have nothing in common with Alice's records of the same numbers: the two counters are not "
            "aligned, or he sees no light"
            if newest >= 0
            else "Alice has no records of the pulses that Bob names; check that both counters start together"
        )

    async def _find(self, probe: Sparse, former_run: int) -> tuple[int | None, int]:
        """The run that agrees with the probe, and the newest that was compared with it.

        Any run that she holds may be one that Bob has yet to come to, so she drops none unless she must make room.
        """
        feed, search = self._feed, _Lookup(-1, probe.pulses)
        position = former_stop = feed.start
        runs, compared, deadline = 0, -1, None
        while True:
            if not (piece := await self._read(position, deadline)):
                if not feed.full:
                    return None, compared
                if former_stop > feed.start and (search.done or search.run > former_run):
                    await feed.drop(former_stop)
                elif (runs <= 1 and not search.done) or self._misses >= MAX_MISSES_WHILE_FULL:
                    await self._make_room(position)
                    self._misses, deadline = 0, time.monotonic() + self._patience_seconds
                else:
                    return None, compared
                continue
            if piece.run != search.run:
                search = _Lookup(piece.run, probe.pulses)
                if piece.run > former_run:
                    runs += 1
                deadline = time.monotonic() + self._patience_seconds
            position = piece.stop
            if piece.run <= former_run:
                former_stop = position
            if not search.done:
                count = len(search.parts)
                search.take(piece)
                if len(search.parts) > count and len((own := joined(search.parts)).pulses):
                    if agrees(probe, own):
                        return piece.run, compared
                    compared = piece.run
                if search.done and (piece.run > former_run or compared == piece.run):
                    lag_seconds = 0 if self._misses else min(RESTART_LAG_SECONDS, self._patience_seconds)
                    deadline = time.monotonic() + lag_seconds

    async def _make_room(self, position: int) -> None:
        """Drops what she has passed; or all, if nothing but damaged records follow."""
        stop = self._feed.stop
        await self._feed.drop(position if await self._feed.read(position, 0) else stop)

    async def _read(self, position: int, deadline: float | None) -> Piece | None:
        """What has arrived is read even after the deadline, but then she does not wait for more."""
        if piece := await self._feed.read(position, 0):
            return piece
        self._waiting_since = time.monotonic()
        try:
            return await self._feed.read(position, None if deadline is None else deadline - time.monotonic())
        finally:
            self._waiting_since = math.inf
