"""One recorded file as a daemon's whole input. It is read where it lies, and goes on after a restart."""

import hashlib
from collections.abc import Iterator

from qkdpost.common.errors import InputError
from qkdpost.common.formats import Recording
from qkdpost.common.ingest.database import InputDatabase
from qkdpost.common.ingest.expected import Expected
from qkdpost.common.ingest.file_feed import FileFeed
from qkdpost.common.ingest.fingerprints import Memory, fingerprint
from qkdpost.common.ingest.intake import finest_tier, log_left_out
from qkdpost.common.ingest.known_files import FileCheck
from qkdpost.common.ingest.other_links import SKIPPED, OtherLinks, skipped_note
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.records.chunks import Chunk, Sparse, cut, record_count
from qkdpost.common.records.order import beyond, breaks, span, stretches
from qkdpost.common.site.layout import Layout

# Sites have stored a hash of these, so the set must stay as it is. `FileCheck` notices other filters.
IDENTIFYING_FIELDS = {
    "format",
    "columns",
    "detectors",
    "bases",
    "intensities",
    "invert_bob",
    "time_unit",
    "reference_period_ps",
}


def open_recorded(
    recording: Recording, layout: Layout, expected: Expected, database: InputDatabase, others: OtherLinks
) -> tuple[FileFeed, int]:
    """The feed, and its first run. Another file than last time, or the same one changed, follows all earlier input."""
    states = [(facts.st_size, facts.st_mtime_ns) for facts in (path.stat() for path in recording.paths)]
    identity = hashlib.sha256(f"{states} {layout.model_dump_json(include=IDENTIFYING_FIELDS)}".encode()).hexdigest()
    with database.transaction():
        if database.get("file", "") != identity:
            database.set(file=identity, file_position=database.get("stop", 0), file_skipped=0)
        first = database.get("file_position", 0)
    if database.get("stop", 0) == first:
        others.check_age(recording.name, max(changed_ns for _, changed_ns in states))
    start = _UsedStart(recording, expected, database, others, first)

    def chunks() -> Iterator[tuple[int, Chunk]]:
        FileCheck(recording, layout).admit(database, Memory(database), others)
        yield from _unrepeated(start.rest(), recording.name, expected, database, others, first)

    return FileFeed(recording.kind, chunks(), database, first, start.notes, start.counters), first


class _UsedStart:
    """The part at the start of the file that another link took. It may have stopped early, or the file has grown."""

    def __init__(
        self, recording: Recording, expected: Expected, database: InputDatabase, others: OtherLinks, first: int
    ) -> None:
        self._recording = recording
        self._expected = expected
        self._database = database
        self._others = others
        self._first = first
        self._count = database.get("file_skipped", 0)

    def rest(self) -> Iterator[tuple[int, Chunk]]:
        chunks = _in_runs(self._recording, self._expected, self._first)
        # Positions count from the end of the used part, so that stays where it is once records have passed.
        if self._others.known and self._database.get("stop", 0) == self._first:
            self._measure()
        log_left_out(self._skipped())
        passed = 0
        for run, chunk in chunks:
            count = record_count(chunk)
            if passed + count > self._count:
                yield run, cut(chunk, max(0, self._count - passed), count)
            passed += count
        log_left_out(self._recording.left_out())
        if self._count and self._count >= passed:
            raise InputError(f"{self._recording.name}: an earlier link took its records, and they give key only once")

    def notes(self) -> list[str]:
        return self._others.warnings + self._skipped() + self._recording.left_out()

    def counters(self) -> dict[str, int]:
        return {SKIPPED: self._count}

    def _skipped(self) -> list[str]:
        return [skipped_note(self._recording.name, self._count)] if self._count else []

    def _measure(self) -> None:
        self._count, tail, last_run, doubt = 0, Bits.zeros(0), None, None
        for run, chunk in _in_runs(self._recording, self._expected, self._first):
            opens, count = run != last_run, record_count(chunk)
            found = fingerprint(chunk, tail, finest_tier(chunk, self._expected), opens)
            used, doubt = self._others.took(found, count, opens, doubt)
            self._count, tail, last_run = self._count + used, found.tail, run
            if used < count:
                break
        with self._database.transaction():
            self._database.set(file_skipped=self._count)


def _in_runs(recording: Recording, expected: Expected, first_run: int) -> Iterator[tuple[int, Chunk]]:
    run, last = first_run, None
    for chunk in recording.chunks():
        try:
            expected.check_source(recording.has_intensities)
            parts = list(stretches(expected.checked(chunk)))
        except InputError as error:
            raise InputError(f"{recording.name}: {error}") from None
        for stretch in parts:
            first, newest = span(stretch)
            if last is not None and breaks(stretch, last, first):
                run, last = run + 1, None
            if last is not None and expected.kind != "time-tags":
                stretch = beyond(stretch, last - isinstance(stretch, Sparse))  # a double click may have two rows
            last = newest if last is None else max(last, newest)
            if record_count(stretch):
                yield run, stretch


def _unrepeated(
    chunks: Iterator[tuple[int, Chunk]],
    name: str,
    expected: Expected,
    database: InputDatabase,
    others: OtherLinks,
    position: int,
) -> Iterator[tuple[int, Chunk]]:
    """Ends at the first records that were read before. Those before the database's `stop` have passed already."""
    memory, tail, first = Memory(database), Bits.zeros(0), position
    for run, chunk in chunks:
        count, passed = record_count(chunk), max(0, database.get("stop", 0) - position)
        if passed < count:
            found = fingerprint(cut(chunk, passed, count), tail, finest_tier(chunk, expected), position == first)
            which = "its records" if position == first else f"the records after the first {position - first:,}"
            if memory.recognizes(found):
                what = f"themselves after {found.period:,}" if found.period else "records that were read before"
                raise InputError(f"{name}: {which} repeat {what}, and a repetition gives no secret key")
            with others.excluded() as note, database.transaction():
                if others.took(found, count, opens=False, doubt=0)[0]:
                    raise InputError(f"{name}: another link took {which}, and they give key only once")
                database.set(stop=position + count)
                note(memory.save(found))
            memory.add(found)
            tail = found.tail
        position += count
        yield run, chunk
