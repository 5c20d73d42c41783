"""Bob's clicks, a batch at a time. A batch lies within one run."""

import asyncio
import struct

import numpy as np

from qkdpost.common.errors import BlockAborted
from qkdpost.common.ingest.feed import Feed, Piece
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.pairing.feed_source import FeedSource
from qkdpost.common.pairing.pulses.probe import FOUND, MIN_PROBE_CLICKS, RunHeader
from qkdpost.common.records.chunks import Sparse, cut, record_count
from qkdpost.common.records.clicks import as_sparse, double_clicks, joined, squashed
from qkdpost.common.records.loops import LoopCheck
from qkdpost.common.records.order import count_through, picked, span
from qkdpost.common.records.source import Batch, BobSource

MIN_BATCH_CLICKS = 2**12  # gives several times the key that its two tags cost
BATCH_CLICK_SECONDS = 2**17  # a batch that is not full goes once its clicks times its wait reach this: 65,536 in 2 s
MIN_WAIT_SECONDS = 1
FIRST_BATCH_CLICKS = 2**14  # is lost if Alice lacks its probe; each further try is twice as large
CLICKS_PER_PROBE_CLICK = FIRST_BATCH_CLICKS // MIN_PROBE_CLICKS
MAX_DOUBLINGS = 7
NOTE = struct.Struct("<qq")  # the run, and its offset


class PulseBob(FeedSource, BobSource):
    """`file_run` is the first run of a file that the user has paired with Alice's."""

    def __init__(self, feed: Feed, file_run: int | None = None) -> None:
        super().__init__(feed, "double_clicks", "probe_clicks", "unmatched_clicks", "left_over_clicks")
        self._file_run = self._paired_run = file_run
        self._loops = LoopCheck()
        self._misses = 0
        self._batch_stop = 0
        self._has_answered = False

    async def read(self, first_stamp: int, limit: int, p_x: float) -> Batch:
        while True:
            if not (piece := await self._first_unused(first_stamp)):
                if self._feed.trouble() and not self._has_answered:  # the file was refused from the start
                    self._has_answered = True
                    raise BlockAborted(self._feed.trouble())
                return Batch(np.empty(0, np.uint64), squashed(joined([]), self.kind == "sifted"), final=True)
            probing = piece.run != self._paired_run
            least = MIN_PROBE_CLICKS if probing else 0
            wanted = min(limit, FIRST_BATCH_CLICKS << min(self._misses, MAX_DOUBLINGS)) if probing else limit
            clicks, stop, final = await self._gather(piece, wanted + least, min(wanted, MIN_BATCH_CLICKS) + least)
            count = len(clicks.pulses)
            if count >= min(wanted, MIN_BATCH_CLICKS) + least or (final and not probing):
                break
            self._counts["left_over_clicks"] += count
            if probing:
                self._note_trouble(
                    f"a run of only {count:,} records was dropped, as it would cost more key than it gives; "
                    "if each file goes on where the last one ended, set input.continued = true"
                )
            await self._feed.drop(stop)

        shown = max(least, (count - least) // CLICKS_PER_PROBE_CLICK) if probing else 0
        opens_file = piece.run == self._file_run and not probing
        header = RunHeader(*self._run_and_offset(), opens_file, picked(clicks, slice(shown)))
        clicks, self._batch_stop = picked(clicks, slice(shown, None)), stop
        self._has_answered = True
        self._counts["probe_clicks"] += shown
        self._counts["double_clicks"] += double_clicks(clicks)
        stamps = (clicks.pulses.view(np.int64) + header.offset).view(np.uint64)
        return Batch(stamps, squashed(clicks, self.kind == "sifted"), final, header.encode())

    async def erase(self, next_stamp: int) -> None:
        await self._feed.drop(self._batch_stop)

    async def hear(self, batch: Batch, kept: Bits, timing: bytes) -> None:
        if not len(batch.stamps):
            return
        self._counts["unmatched_clicks"] += len(kept) - kept.count()
        if timing == FOUND:
            self._paired_run, self._misses, self._trouble = self._run_and_offset()[0], 0, ""
        else:
            self._paired_run, self._misses = None, self._misses + 1
            self._note_trouble("Alice has no records that go with these clicks; her status says why")
        if batch.records.in_z is not None:
            await asyncio.to_thread(self._loops.add, batch.stamps, {"Bob's bases": batch.records.in_z})

    def begin_block(self) -> None:
        self._loops = self._loops.successor()

    async def check_block(self) -> None:
        await asyncio.to_thread(self._loops.check)

    def _run_and_offset(self) -> tuple[int, int]:
        return NOTE.unpack(self._feed.note) if self._feed.note else (-1, 0)

    async def _first_unused(self, first_stamp: int) -> Piece | None:
        """A run's offset is durable before any of its stamps is used, so a crash before `erase` repeats no click."""
        feed = self._feed
        while True:
            if not (piece := await feed.read(feed.start)):
                if feed.ended:
                    return None
                await feed.drop(feed.stop)  # it is full, of damaged records only
                continue
            run, offset = self._run_and_offset()
            if piece.run != run:
                await feed.drop(piece.position, NOTE.pack(piece.run, first_stamp - span(piece.chunk)[0]))
                return piece
            if not (used := count_through(piece.chunk, first_stamp - offset - 1)):
                return piece
            await feed.drop(piece.position + used)

    async def _gather(self, first: Piece, wanted: int, least: int) -> tuple[Sparse, int, bool]:
        """The clicks, the position after them, and whether the input ends there. Under `least` only if no more come."""
        feed, clock = self._feed, asyncio.get_running_loop().time
        parts: list[Sparse] = []
        began, count, position, last = clock(), 0, first.position, -1
        piece: Piece | None = first
        while piece and piece.run == first.run:
            other_row = count_through(piece.chunk, last)  # of a double click that is split between two pieces
            if not (taken := min(record_count(piece.chunk), wanted - count + other_row)):
                break
            parts.append(as_sparse(cut(piece.chunk, 0, taken)))
            count, position, last = count + taken - other_row, piece.position + taken, int(parts[-1].pulses[-1])
            wait_seconds = began + max(MIN_WAIT_SECONDS, BATCH_CLICK_SECONDS / count) - clock()
            if count == wanted:
                wait_seconds = 0
            piece = await feed.read(position, None if count < least else wait_seconds)
        return await asyncio.to_thread(joined, parts), position, feed.ended and not piece
