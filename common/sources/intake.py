"""The one door to the spool. It checks each chunk, finds its run, and drops what was taken in before.

    the counter               content is new      content is known
    goes on, or skips ahead   same run            dropped
    steps back by under half  same run, from the first record that is past all earlier ones
    falls further, or leaps   a new run           dropped, but for new records past the end of the run

After known content, small pieces are dropped until so many records have passed unrecognized that they must be new.
"""

import asyncio
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import structlog
from pydantic import BaseModel

from common.errors import printable
from common.kernels.bits import Bits
from common.party import Party
from common.sources.chunks import Chunk, Dense, Sparse, TimeTags
from common.sources.expected import Expected
from common.sources.feed import cut, record_count
from common.sources.fingerprints import COARSE, FINE, Fingerprints, Memory, fingerprint
from common.sources.ledger import Ledger
from common.sources.order import beyond, breaks, span, stretches
from common.sources.readers.recording import Recording
from common.sources.spool import Spool

log = structlog.get_logger()

DOUBT_SPACINGS = 32  # known input this long has no fingerprint with a chance of about e^-32
COARSE_PULSES = 2**20  # Alice's dense chunks of this size get coarse fingerprints; Bob's clicks always get fine ones
FILE, STREAM = "file ", "stream "  # how the name of an origin begins
STREAMS_KEPT = 100
COUNTERS = ("received_records", "repeated_records", "restarts", "gaps", "missing_pulses", "refusals")


class Progress(BaseModel):
    run: int = 0  # is named by its first position
    last: int | None = None  # the highest pulse number or time that the run has
    latest: int | None = None  # the last that arrived, whether it was kept or not
    doubt: int = 0  # records that must still pass unrecognized
    counts: Counter[str] = Counter()


@dataclass(repr=False)
class _Change:
    """What one chunk does, until it is durable."""

    progress: Progress
    tail: Bits
    kept: list[tuple[int, Chunk]] = field(default_factory=list)
    fingerprints: list[Fingerprints] = field(default_factory=list)


class Intake:
    """An origin is a file or a stream. How many of its records are taken is stored in one step with the records."""

    def __init__(self, ledger: Ledger, spool: Spool, expected: Expected) -> None:
        self.expected = expected
        self._ledger = ledger
        self._spool = spool
        self._turn = asyncio.Lock()
        with ledger.transaction():
            self._memory = Memory(ledger)
            self._progress = Progress.model_validate_json(ledger.fact("progress", "{}"))
        self._tail = Bits.zeros(0)
        self._trouble = ""
        self._refusals = 0

    async def put(self, chunk: Chunk, origin: str, offset: int) -> int:
        """Waits for room, and returns how many records it dropped as repeats once the others are durable.

        `offset` records of the origin precede the chunk.
        """
        async with self._turn:
            await self._spool.room()
            return await self._spool.change(self._put, chunk, origin, offset)

    async def put_all(self, chunks: Iterator[Chunk], origin: str, name: str) -> tuple[int, int]:
        """A whole origin, from its start. Returns how many records it has, and how many of them were repeats."""
        count = repeated = 0
        while chunk := await asyncio.to_thread(next, chunks, None):
            repeated += await self.put(chunk, origin, count)
            count += record_count(chunk)
            if repeated:
                self.complain(f"{name} repeats earlier input; that part of it was dropped")
        return count, repeated

    def begin(self, recording: Recording) -> None:
        """From now on, the status names what this file or stream leaves out."""
        self._spool.recording = recording

    async def taken(self, origin: str) -> int:
        return await self._ledger.run(self._taken, origin)

    def refuse(self, reason: str) -> None:
        """Counts input that was turned away, and shows the reason until the next."""
        self._refusals += 1
        self.complain(reason)

    def complain(self, reason: str) -> None:
        if (reason := printable(reason, 1000)) != self._trouble:
            log.warning("input dropped", reason=reason)
        self._trouble = reason

    def counters(self) -> dict[str, int]:
        return {name: self._progress.counts[name] for name in COUNTERS} | {"refusals": self._refusals}

    def trouble(self) -> str:
        return self._trouble

    def _taken(self, origin: str) -> int:
        row = self._ledger.db.execute("SELECT taken FROM origins WHERE name = ?", (origin,)).fetchone()
        return int(row[0]) if row else 0

    def _put(self, chunk: Chunk, origin: str, offset: int) -> int:
        chunk, taken, stop = self.expected.checked(chunk), self._taken(origin), offset + record_count(chunk)
        if stop <= max(taken, offset):
            return 0
        chunk = cut(chunk, max(0, taken - offset), record_count(chunk))
        change = _Change(self._progress.model_copy(deep=True), self._tail)
        progress = change.progress
        if not taken:
            progress.doubt = 0
        progress.counts["received_records"] += record_count(chunk)

        def save() -> None:
            for each in change.fingerprints:
                self._memory.save(each)
            self._ledger.record(progress=progress.model_dump_json())
            self._ledger.db.execute("REPLACE INTO origins VALUES (?, ?, 0)", (origin, stop))
            self._ledger.db.execute(
                "DELETE FROM origins WHERE name IN "
                "(SELECT name FROM origins WHERE name GLOB ? ORDER BY rowid DESC LIMIT -1 OFFSET ?)",
                (f"{STREAM}*", STREAMS_KEPT),
            )

        try:
            for stretch in stretches(chunk):
                self._screen(stretch, change, opens=not taken)
            self._spool.store(change.kept, save)
        except Exception:
            self._memory = Memory(self._ledger)  # or the sender's next try would look like a repeat
            raise
        repeated = progress.counts["repeated_records"] - self._progress.counts["repeated_records"]
        self._progress, self._tail = progress, change.tail
        return repeated

    def _screen(self, stretch: Chunk, change: _Change, opens: bool) -> None:
        progress, count = change.progress, record_count(stretch)
        first, last = span(stretch)
        if progress.latest is not None and breaks(stretch, progress.latest, first):
            progress.doubt = 0
        goes_on, progress.latest = progress.latest == progress.last, last

        if progress.last is None or breaks(stretch, progress.last, first):
            change.tail = Bits.zeros(0)
            if self._is_new(stretch, change, opens=True):
                progress.counts["restarts"] += progress.last is not None
                progress.run, progress.last = self._spool.stop + sum(record_count(c) for _, c in change.kept), last
                change.kept.append((progress.run, stretch))
                return
            if progress.last is None or first > progress.last:
                progress.counts["repeated_records"] += count
                return
            goes_on, change.tail = False, Bits.zeros(0)
        # A double click may have a row in each of two chunks, and time tags overlap a little.
        may_overlap = isinstance(stretch, TimeTags) or (isinstance(stretch, Sparse) and first == progress.last)
        if not (goes_on and may_overlap):
            stretch = beyond(stretch, progress.last)
        if record_count(stretch) and self._is_new(stretch, change, opens):
            if isinstance(stretch, Dense) and (missing := stretch.first_pulse - progress.last - 1):
                progress.counts.update(gaps=1, missing_pulses=missing)
            progress.last = max(progress.last, last)
            change.kept.append((progress.run, stretch))
            count -= record_count(stretch)
        progress.counts["repeated_records"] += count

    def _is_new(self, stretch: Chunk, change: _Change, opens: bool) -> bool:
        found = fingerprint(stretch, change.tail, finest_tier(stretch, self.expected), opens)
        change.tail, progress = found.tail, change.progress
        if spacing := self._memory.recognizes(found):
            progress.doubt = DOUBT_SPACINGS * spacing
            return False
        progress.doubt = max(0, progress.doubt - record_count(stretch))
        if progress.doubt:
            return False
        self._memory.add(found)
        change.fingerprints.append(found)
        return True


def finest_tier(chunk: Chunk, expected: Expected) -> int:
    dense = expected.party is Party.ALICE and expected.kind == "pulses" and isinstance(chunk, Dense)
    return COARSE if dense and record_count(chunk) >= COARSE_PULSES else FINE
