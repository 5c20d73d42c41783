"""A feed on disk, for input that arrives while the daemon runs.

Each piece is a file, named by its position. It is written and flushed first, and exists from the moment that the
database lists it, with its checksum. So after a crash, a file that is not listed is either unacknowledged or used, and
is erased in both cases.
"""

import asyncio
import os
import struct
import zlib
from bisect import bisect_right
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import structlog

from qkdpost.common.files import erase_file
from qkdpost.common.ingest.database import InputDamaged, InputDatabase
from qkdpost.common.ingest.feed import Feed, Piece
from qkdpost.common.kernels.bits import Bits, word_count
from qkdpost.common.records.chunks import Chunk, Dense, Records, Sparse, TimeTags, cut, record_count, size_bytes
from qkdpost.common.records.source import InputStatus
from qkdpost.common.site.names import RecordKind

T = TypeVar("T")
log = structlog.get_logger()

PIECE_BYTES = 2**22  # a piece that is partly used is written again without that part, so pieces stay small
DISK_BLOCK_BYTES = 4096  # what the smallest file takes; counting it also bounds the number of files
HEADER = struct.Struct("<BB6xQQ")  # the form, the number of columns, the number of records, the first pulse
SIFTED, DENSE, SPARSE, TIME_TAGS = range(4)


class Entry(NamedTuple):
    position: int
    stop: int
    run: int
    bytes: int
    checksum: int


class Spool(Feed):
    """It overshoots its capacity by one `store` at most."""

    def __init__(self, database: InputDatabase, kind: RecordKind, capacity_bytes: int) -> None:
        self.kind = kind
        self._database = database
        self._capacity_bytes = capacity_bytes
        self._changed = asyncio.Event()
        self._damaged: set[int] = set()
        self._damaged_records = 0
        self.suppliers: list[InputStatus] = []  # what fills it
        with database.transaction():
            self.start, self.stop, self.note = (
                database.get("start", 0),
                database.get("stop", 0),
                database.get("note", b""),
            )
            self._entries = [Entry(*row) for row in database.sql.execute("SELECT * FROM pieces ORDER BY position")]
            if not all(isinstance(value, int) for entry in self._entries for value in entry):
                raise InputDamaged(database.folder)
            for path in set(database.folder.glob("*.piece")) - {self._path(entry) for entry in self._entries}:
                erase_file(path)
        self._bytes = sum(entry.bytes for entry in self._entries)

    @property
    def full(self) -> bool:
        return self._bytes >= self._capacity_bytes

    async def room(self) -> None:
        while self.full:
            await self._changed.wait()

    async def change(self, work: Callable[..., T], *args: Any) -> T:
        """Does the work on the database's thread, and then wakes all who wait."""
        loop = asyncio.get_running_loop()

        def work_and_wake() -> T:
            try:
                return work(*args)
            finally:
                loop.call_soon_threadsafe(self._wake)

        return await self._database.run(work_and_wake)

    def store(self, chunks: Sequence[tuple[int, Chunk]], also: Callable[[], None]) -> None:
        """Within `change`: adds chunks, each with its run. What `also` writes is committed with them."""
        entries, position = [], self.stop
        for run, chunk in chunks:
            count = record_count(chunk)
            step = max(1, count * PIECE_BYTES // max(1, size_bytes(chunk)))
            for at in range(0, count, step):
                entries.append(self._write(Piece(position + at, run, cut(chunk, at, at + step))))
            position += count
        with self._database.transaction():
            self._list(entries)
            self._database.set(stop=position)
            also()
        self._entries += entries
        self.stop = position
        self._bytes += sum(entry.bytes for entry in entries)

    async def read(self, position: int, wait_seconds: float | None = None) -> Piece | None:
        while True:
            changed = self._changed
            full, stop = self.full, self.stop  # in this order, as the database's thread may be adding a piece
            if position < stop and (piece := await self._database.run(self._read, position)):
                return piece
            if full:
                return None
            with suppress(TimeoutError):
                async with asyncio.timeout(wait_seconds):
                    while self.stop == stop:
                        await changed.wait()
                        changed = self._changed
            if self.stop == stop:
                return None

    async def drop(self, position: int, note: bytes | None = None) -> None:
        await self.change(self._drop, position, note)

    def counters(self) -> dict[str, int]:
        return {
            "spooled_records": self.stop - self.start,
            "spooled_bytes": self._bytes,
            "damaged_records": self._damaged_records,
        } | {name: count for each in self.suppliers for name, count in each.counters().items()}

    def trouble(self) -> str:
        full = "the spool is full, so the sender waits" if self.full else ""
        return "; ".join(filter(None, (*(each.trouble() for each in self.suppliers), self._trouble, full)))

    def notes(self) -> list[str]:
        return [note for each in self.suppliers for note in each.notes()]

    def _wake(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    def _path(self, entry: Entry) -> Path:
        return self._database.folder / f"{entry.position:019}.piece"

    def _write(self, piece: Piece) -> Entry:
        data = _encode(piece.chunk)
        entry = Entry(piece.position, piece.stop, piece.run, max(len(data), DISK_BLOCK_BYTES), zlib.crc32(data))
        with open(self._path(entry), "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        return entry

    def _list(self, entries: Sequence[Entry]) -> None:
        if entries:
            folder = os.open(self._database.folder, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
            self._database.sql.executemany("INSERT INTO pieces VALUES (?, ?, ?, ?, ?)", entries)

    def _first_past(self, position: int) -> int:
        return bisect_right(self._entries, position, key=lambda entry: entry.stop)

    def _read(self, position: int) -> Piece | None:
        for index in range(self._first_past(position), len(self._entries)):
            if piece := self._load(self._entries[index]):
                return piece.since(position)
        return None

    def _load(self, entry: Entry) -> Piece | None:
        with suppress(FileNotFoundError):
            if zlib.crc32(data := self._path(entry).read_bytes()) == entry.checksum:
                return Piece(entry.position, entry.run, _decode(data))
        if entry.position not in self._damaged:
            self._damaged.add(entry.position)
            self._damaged_records += entry.stop - entry.position
            self._trouble = f"{self._path(entry)} is damaged or missing, and its records were skipped; check the disk"
            log.warning("input damaged", reason=self._trouble)
        return None

    def _drop(self, position: int, note: bytes | None) -> None:
        position, note = min(max(position, self.start), self.stop), self.note if note is None else note
        if (position, note) == (self.start, self.note):
            return
        count, rest = self._first_past(position), []
        if count < len(self._entries) and self._entries[count].position < position:
            if piece := self._load(self._entries[count]):
                rest.append(self._write(piece.since(position)))
            count += 1
        with self._database.transaction():
            self._database.sql.execute("DELETE FROM pieces WHERE position < ?", (position,))
            self._list(rest)
            self._database.set(start=position, note=note)
        used, self._entries[:count] = self._entries[:count], rest
        self.start, self.note = position, note
        self._bytes += sum(entry.bytes for entry in rest) - sum(entry.bytes for entry in used)
        for entry in used:
            self._damaged.discard(entry.position)
            with suppress(FileNotFoundError):
                erase_file(self._path(entry))


def _encode(chunk: Chunk) -> bytes:
    columns: list[Any]
    match chunk:
        case Dense(first_pulse, Records(bits, None)):
            form, columns = SIFTED, [bits.words]
        case Dense(first_pulse, Records(bits, Bits() as in_z, intensities)):
            form, columns = DENSE, [each.words for each in (bits, in_z, *intensities)]
        case Sparse(pulses, detectors, levels):
            form, first_pulse, columns = SPARSE, 0, [pulses, detectors, *([] if levels is None else [levels])]
        case TimeTags(times_ps, detectors):
            form, first_pulse, columns = TIME_TAGS, 0, [times_ps, detectors]
    header = HEADER.pack(form, len(columns), record_count(chunk), first_pulse)
    return b"".join([header, *(np.ascontiguousarray(column).data for column in columns)])


def _decode(data: bytes) -> Chunk:
    form, columns, count, first_pulse = HEADER.unpack_from(data)
    if form in (SIFTED, DENSE):
        words = np.frombuffer(data, np.uint64, offset=HEADER.size).reshape(columns, word_count(count))
        bits, *others = (Bits(row.copy(), count) for row in words)
        return Dense(first_pulse, Records(bits, others[0] if others else None, tuple(others[1:])))
    detectors, *levels = np.frombuffer(data, np.uint8, offset=HEADER.size + 8 * count).reshape(-1, count)
    if form == SPARSE:
        return Sparse(np.frombuffer(data, np.uint64, count, HEADER.size), detectors, *levels)
    return TimeTags(np.frombuffer(data, np.int64, count, HEADER.size), detectors)
