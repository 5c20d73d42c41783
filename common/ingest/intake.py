"""All live input passes through here: it checks each chunk, finds its run, and drops what was taken in before.

    the counter               content is new      content is known
    goes on, or skips ahead   same run            dropped
    steps back by under half  same run, from the first record that is past all earlier ones
    falls further, or leaps   a new run           dropped, but for new records past the end of the run

After known content, small pieces are dropped until so many records have passed unrecognized that they must be new.

What another link took goes through the same steps, and is left out last. So runs and numbers come out as they do at a
peer that knows nothing of that link.
"""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import structlog
from pydantic import BaseModel, Field

from qkdpost.common.errors import printable
from qkdpost.common.formats.recording import Recording
from qkdpost.common.ingest.database import InputDatabase
from qkdpost.common.ingest.fingerprints import SUSPECT_SPACINGS, Fingerprints, OwnFingerprints, finest_tier, fingerprint
from qkdpost.common.ingest.known_files import FileCheck
from qkdpost.common.ingest.other_links import SKIPPED, OtherLinks, skipped_note
from qkdpost.common.ingest.requirements import Requirements
from qkdpost.common.ingest.spool import Spool
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.records.chunks import Chunk, Dense, Sparse, TimeTags, cut, record_count
from qkdpost.common.records.order import beyond, breaks, span, stretches
from qkdpost.common.records.source import InputStatus

log = structlog.get_logger()

FILE, STREAM = "file ", "stream "  # how the name of an origin begins
STREAMS_KEPT = 100
SKIPPED_NAMES_KEPT = 20
COUNTERS = ("received_records", "repeated_records", SKIPPED, "restarts", "gaps", "missing_pulses", "refusals")


class Progress(BaseModel):
    run: int = 0  # is named by its first position
    last: int | None = None  # the highest pulse number or time that the run has
    latest: int | None = None  # the last that arrived, whether it was kept or not
    suspect: int = Field(0, alias="doubt")  # records that must still pass unrecognized
    link_suspect: int | None = Field(None, alias="link_doubt")  # the same, after input that another link took
    counts: Counter[str] = Counter()
    skipped: dict[str, int] = {}  # the latest files or streams with records that another link took, and how many


@dataclass(repr=False)
class _Change:
    """What one chunk does, until it is durable."""

    progress: Progress
    tail: Bits
    kept: list[tuple[int, Chunk]] = field(default_factory=list)
    fingerprints: list[Fingerprints] = field(default_factory=list)


class Intake(InputStatus):
    """An origin is a file or a stream. How many of its records are taken is stored in one step with the records."""

    def __init__(self, database: InputDatabase, spool: Spool, required: Requirements, others: OtherLinks) -> None:
        self.required = required
        self.others = others
        self._database = database
        self._spool = spool
        self._turn = asyncio.Lock()
        with database.transaction():
            self._own = OwnFingerprints(database)
            self._progress = Progress.model_validate_json(database.get("progress", "{}"))
        self._tail = Bits.zeros(0)
        self._refusals = 0
        self._left_out: Callable[[], list[str]] = list  # of the latest file or stream

    async def put(self, chunk: Chunk, origin: str, offset: int, name: str = "") -> int:
        """Waits for room, and returns how many records it dropped as used before, once the others are durable.

        `offset` records of the origin precede the chunk. `name` is what the status calls it.
        """
        name = name or f"the {origin}"
        async with self._turn:
            await self._spool.room()
            before = self._progress.counts
            await self._spool.change(self._put, chunk, origin, offset, name)
            added = self._progress.counts - before
        repeated, skipped = added["repeated_records"], added[SKIPPED]
        if repeated or skipped:
            whose = "input that an earlier link took" if skipped else "earlier input"
            self._complain(f"{name} repeats {whose}; that part of it was dropped")
        return repeated + skipped

    async def put_all(self, recording: Recording, chunks: Iterator[Chunk], origin: str) -> tuple[int, int]:
        """A whole origin, from its start. Returns how many records it has, and how many this link had before."""
        self.required.check_source(recording.has_intensities)
        self._left_out = recording.left_out
        count, before = 0, self._progress.counts
        while chunk := await asyncio.to_thread(next, chunks, None):
            await self.put(chunk, origin, count, recording.name)
            count += record_count(chunk)
        log_left_out(recording.left_out())
        return count, (self._progress.counts - before)["repeated_records"]

    async def admit(self, file: FileCheck) -> None:
        await self._database.run(file.admit, self._database, self._own, self.others)

    async def taken(self, origin: str) -> int:
        return await self._database.run(self._taken, origin)

    def refuse(self, reason: str) -> None:
        """Counts input that was turned away, and shows the reason until the next."""
        self._refusals += 1
        self._complain(reason)

    def _complain(self, reason: str) -> None:
        if (reason := printable(reason, 1000)) != self._trouble:
            log.warning("input dropped", reason=reason)
        self._trouble = reason

    def counters(self) -> dict[str, int]:
        return {name: self._progress.counts[name] for name in COUNTERS} | {"refusals": self._refusals}

    def notes(self) -> list[str]:
        skipped = [skipped_note(name, count) for name, count in self._progress.skipped.items()]
        return self.others.warnings + skipped + self._left_out()

    def _taken(self, origin: str) -> int:
        row = self._database.sql.execute("SELECT taken FROM origins WHERE name = ?", (origin,)).fetchone()
        return int(row[0]) if row else 0

    def _put(self, chunk: Chunk, origin: str, offset: int, name: str) -> None:
        chunk, taken, stop = self.required.checked(chunk), self._taken(origin), offset + record_count(chunk)
        if stop <= max(taken, offset):
            return
        chunk = cut(chunk, max(0, taken - offset), record_count(chunk))
        change = _Change(self._progress.model_copy(deep=True), self._tail)
        progress, before = change.progress, self._progress.counts
        if not taken:
            progress.suspect = 0
        progress.counts["received_records"] += record_count(chunk)

        def save() -> None:
            rows = [row for each in change.fingerprints for row in self._own.save(each)]
            self._database.set(progress=progress.model_dump_json(by_alias=True))
            self._database.sql.execute("REPLACE INTO origins VALUES (?, ?, 0)", (origin, stop))
            self._database.sql.execute(
                "DELETE FROM origins WHERE name IN "
                "(SELECT name FROM origins WHERE name GLOB ? ORDER BY rowid DESC LIMIT -1 OFFSET ?)",
                (f"{STREAM}*", STREAMS_KEPT),
            )
            commit_lists(rows)

        try:
            with self.others.locked_lists() as commit_lists:
                for stretch in stretches(chunk):
                    self._add_stretch(stretch, change, is_start=not taken)
                if skipped := progress.counts[SKIPPED] - before[SKIPPED]:
                    name = printable(name)
                    progress.skipped[name] = progress.skipped.pop(name, 0) + skipped
                    progress.skipped = dict(list(progress.skipped.items())[-SKIPPED_NAMES_KEPT:])
                self._spool.store(change.kept, save)
        except Exception:
            self._own = OwnFingerprints(self._database)  # or the sender's next try would look like a repeat
            raise
        self._progress, self._tail = progress, change.tail

    def _add_stretch(self, stretch: Chunk, change: _Change, is_start: bool) -> None:
        progress, count = change.progress, record_count(stretch)
        first, last = span(stretch)
        if progress.latest is not None and breaks(stretch, progress.latest, first):
            progress.suspect = 0
        goes_on, progress.latest = progress.latest == progress.last, last

        if progress.last is None or breaks(stretch, progress.last, first):
            change.tail = Bits.zeros(0)
            if self._is_new(stretch, change, is_start=True):
                if progress.last is not None:
                    progress.counts["restarts"] += 1
                progress.run, progress.last = self._spool.stop + sum(record_count(c) for _, c in change.kept), last
                self._keep(stretch, change, is_start=True)
                return
            if progress.last is None or first > progress.last:
                progress.counts["repeated_records"] += count
                return
            goes_on, change.tail = False, Bits.zeros(0)
        # A double click may have a row in each of two chunks, and time tags overlap a little.
        may_overlap = isinstance(stretch, TimeTags) or (isinstance(stretch, Sparse) and first == progress.last)
        if not (goes_on and may_overlap):
            stretch = beyond(stretch, progress.last)
        if record_count(stretch) and self._is_new(stretch, change, is_start):
            if isinstance(stretch, Dense) and (missing := stretch.first_pulse - progress.last - 1):
                progress.counts.update(gaps=1, missing_pulses=missing)
            progress.last = max(progress.last, last)
            self._keep(stretch, change, is_start)
            count -= record_count(stretch)
        progress.counts["repeated_records"] += count

    def _keep(self, stretch: Chunk, change: _Change, is_start: bool) -> None:
        """After `_is_new`: all of the stretch that no other link took."""
        progress, count = change.progress, record_count(stretch)
        used, progress.link_suspect = self.others.count_used(
            change.fingerprints[-1], count, is_start, progress.link_suspect
        )
        progress.counts[SKIPPED] += used
        if used < count:
            change.kept.append((progress.run, cut(stretch, used, count)))

    def _is_new(self, stretch: Chunk, change: _Change, is_start: bool) -> bool:
        found = fingerprint(stretch, change.tail, finest_tier(stretch, self.required), is_start)
        change.tail, progress = found.tail, change.progress
        if spacing := self._own.recognizes(found):
            progress.suspect = SUSPECT_SPACINGS * spacing
            return False
        progress.suspect = max(0, progress.suspect - record_count(stretch))
        if progress.suspect:
            return False
        self._own.add(found)
        change.fingerprints.append(found)
        return True


def log_left_out(notes: list[str]) -> None:
    for note in notes:
        log.info("input left out", what=printable(note))
