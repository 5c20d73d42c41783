"""One recorded file as a daemon's whole input. It is read where it lies, and goes on after a restart."""

import hashlib
from collections.abc import Iterator

from common.errors import InputError
from common.kernels.bits import Bits
from common.site.layout import Layout
from common.sources.chunks import Chunk, Sparse
from common.sources.expected import Expected
from common.sources.feed import cut, record_count
from common.sources.file_feed import FileFeed
from common.sources.fingerprints import Memory, fingerprint
from common.sources.intake import finest_tier
from common.sources.ledger import Ledger
from common.sources.order import beyond, breaks, span, stretches
from common.sources.readers import Recording


def open_recorded(recording: Recording, layout: Layout, expected: Expected, ledger: Ledger) -> tuple[FileFeed, int]:
    """The feed, and its first run. Another file than last time, or the same one changed, follows all earlier input."""
    states = [(facts.st_size, facts.st_mtime_ns) for facts in (path.stat() for path in recording.paths)]
    identity = hashlib.sha256(f"{states} {layout.model_dump_json()}".encode()).hexdigest()
    with ledger.transaction():
        if ledger.fact("file", "") != identity:
            ledger.record(file=identity, file_position=ledger.fact("stop", 0))
        first = ledger.fact("file_position", 0)
    chunks = _unrepeated(_in_runs(recording, expected, first), recording.name, expected, ledger, first)
    return FileFeed(recording.kind, chunks, ledger, first, recording.left_out), first


def _in_runs(recording: Recording, expected: Expected, first_run: int) -> Iterator[tuple[int, Chunk]]:
    run, last = first_run, None
    for chunk in recording.chunks():
        try:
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
    chunks: Iterator[tuple[int, Chunk]], name: str, expected: Expected, ledger: Ledger, position: int
) -> Iterator[tuple[int, Chunk]]:
    """Ends at the first records that were read before. Those before the ledger's `stop` have passed already."""
    memory, tail, first = Memory(ledger), Bits.zeros(0), position
    for run, chunk in chunks:
        count, passed = record_count(chunk), max(0, ledger.fact("stop", 0) - position)
        if passed < count:
            found = fingerprint(cut(chunk, passed, count), tail, finest_tier(chunk, expected), position == first)
            if memory.recognizes(found):
                what = f"themselves after {found.period:,}" if found.period else "records that were read before"
                which = "its records" if position == first else f"the records after the first {position - first:,}"
                raise InputError(f"{name}: {which} repeat {what}, and a repetition gives no secret key")
            with ledger.transaction():
                memory.save(found)
                ledger.record(stop=position + count)
            memory.add(found)
            tail = found.tail
        position += count
        yield run, chunk
