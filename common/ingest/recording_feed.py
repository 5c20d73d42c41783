"""One recorded file as a daemon's whole input. It is read where it lies, and goes on after a restart."""

import hashlib
from collections.abc import Iterator

from qkdpost.common.errors import InputError
from qkdpost.common.formats import Recording
from qkdpost.common.ingest.database import InputDatabase
from qkdpost.common.ingest.file_feed import FileFeed
from qkdpost.common.ingest.fingerprints import OwnFingerprints, finest_tier, fingerprint
from qkdpost.common.ingest.intake import log_left_out
from qkdpost.common.ingest.known_files import FileCheck
from qkdpost.common.ingest.other_links import SKIPPED, OtherLinks, skipped_note
from qkdpost.common.ingest.requirements import Requirements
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


class RecordingFeed(FileFeed):
    """Another file than last time, or the same one changed, follows all earlier input."""

    def __init__(
        self, recording: Recording, layout: Layout, required: Requirements, database: InputDatabase, others: OtherLinks
    ) -> None:
        self._recording = recording
        self._required = required
        self._others = others
        states = [(facts.st_size, facts.st_mtime_ns) for facts in (path.stat() for path in recording.paths)]
        identity = hashlib.sha256(f"{states} {layout.model_dump_json(include=IDENTIFYING_FIELDS)}".encode()).hexdigest()
        with database.transaction():
            if database.get("file", "") != identity:
                database.set(file=identity, file_position=database.get("stop", 0), file_skipped=0)
            self.first = database.get("file_position", 0)  # it names the file's first run too
        if database.get("stop", 0) == self.first:
            others.check_age(recording.name, max(changed_ns for _, changed_ns in states))
        self._skipped = database.get("file_skipped", 0)  # records at the file's start that another link took
        super().__init__(recording.kind, self._new_chunks(layout, database), database, self.first)

    def counters(self) -> dict[str, int]:
        return {SKIPPED: self._skipped}

    def notes(self) -> list[str]:
        return self._others.warnings + self._skipped_notes() + self._recording.left_out()

    def _skipped_notes(self) -> list[str]:
        return [skipped_note(self._recording.name, self._skipped)] if self._skipped else []

    def _new_chunks(self, layout: Layout, database: InputDatabase) -> Iterator[tuple[int, Chunk]]:
        """Ends at the first records that were read before. Those before the database's `stop` have passed already."""
        name, first, own = self._recording.name, self.first, OwnFingerprints(database)
        FileCheck(self._recording, layout, self._required).admit(database, own, self._others)
        # Positions count from the end of the skipped part, so that stays where it is once records have passed.
        if self._others.known and database.get("stop", 0) == first:
            self._skipped = self._count_used_by_others()
            with database.transaction():
                database.set(file_skipped=self._skipped)
        position, tail = first, Bits.zeros(0)
        for run, chunk in self._after_skipped():
            count, passed = record_count(chunk), max(0, database.get("stop", 0) - position)
            if passed < count:
                tier = finest_tier(chunk, self._required)
                found = fingerprint(cut(chunk, passed, count), tail, tier, is_start=position == first)
                which = "its records" if position == first else f"the records after the first {position - first:,}"
                if own.recognizes(found):
                    what = f"themselves after {found.period:,}" if found.period else "records that were read before"
                    raise InputError(f"{name}: {which} repeat {what}, and a repetition gives no secret key")
                with self._others.locked_lists() as commit_lists, database.transaction():
                    if self._others.spacing_of(found.hashes):
                        raise InputError(f"{name}: another link took {which}, and they give key only once")
                    database.set(stop=position + count)
                    commit_lists(own.save(found))
                own.add(found)
                tail = found.tail
            position += count
            yield run, chunk

    def _count_used_by_others(self) -> int:
        """That may be less than the whole file: the other link stopped early, or the file has grown."""
        total, tail, last_run, suspect = 0, Bits.zeros(0), None, None
        for run, chunk in self._in_runs():
            is_start, count = run != last_run, record_count(chunk)
            found = fingerprint(chunk, tail, finest_tier(chunk, self._required), is_start)
            used, suspect = self._others.count_used(found, count, is_start, suspect)
            total, tail, last_run = total + used, found.tail, run
            if used < count:
                break
        return total

    def _after_skipped(self) -> Iterator[tuple[int, Chunk]]:
        log_left_out(self._skipped_notes())
        passed = 0
        for run, chunk in self._in_runs():
            count = record_count(chunk)
            if passed + count > self._skipped:
                yield run, cut(chunk, max(0, self._skipped - passed), count)
            passed += count
        log_left_out(self._recording.left_out())
        if self._skipped and self._skipped >= passed:
            raise InputError(f"{self._recording.name}: an earlier link took its records, and they give key only once")

    def _in_runs(self) -> Iterator[tuple[int, Chunk]]:
        run, last = self.first, None
        for chunk in self._recording.chunks():
            try:
                self._required.check_source(self._recording.has_intensities)
                parts = list(stretches(self._required.checked(chunk)))
            except InputError as error:
                raise InputError(f"{self._recording.name}: {error}") from None
            for stretch in parts:
                first, newest = span(stretch)
                if last is not None and breaks(stretch, last, first):
                    run, last = run + 1, None
                if last is not None and self.kind != "time-tags":
                    # A double click may have two rows.
                    stretch = beyond(stretch, last - 1 if isinstance(stretch, Sparse) else last)
                last = newest if last is None else max(last, newest)
                if record_count(stretch):
                    yield run, stretch
