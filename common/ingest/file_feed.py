"""A feed that reads a recording as it is needed, and leaves it as it is."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from qkdpost.common.errors import InputError
from qkdpost.common.ingest.database import InputDatabase
from qkdpost.common.ingest.feed import Feed, Piece
from qkdpost.common.records.chunks import Chunk, record_count, size_bytes
from qkdpost.common.site.names import RecordKind

WINDOW_BYTES = 2**29  # read and not yet dropped: six seconds of ten million time tags a second


class FileFeed(Feed):
    """`chunks`, each with its run, must be the same in every process, and begin at the position `first`.

    The database remembers how far they are used. With none, nothing is durable, which suits a test. An InputError from
    `chunks` ends the feed, and is its `trouble`.
    """

    def __init__(
        self,
        kind: RecordKind,
        chunks: Iterable[tuple[int, Chunk]],
        database: InputDatabase | None = None,
        first: int = 0,
    ) -> None:
        self.kind = kind
        self.start = max(first, database.get("start", 0)) if database else first
        self.stop = first
        self.note = database.get("note", b"") if database else b""
        self._chunks = iter(chunks)
        self._database = database
        self._window: deque[Piece] = deque()
        self._bytes = 0
        self._busy: asyncio.Future[Any] | None = None

    @property
    def full(self) -> bool:
        return self._bytes >= WINDOW_BYTES

    async def read(self, position: int, wait_seconds: float | None = None) -> Piece | None:
        await self._wait_for_work()
        position = max(position, self.start)
        while position >= self.stop and not (self.ended or self.full):
            await self._run(self._advance)
        return next((piece.since(position) for piece in self._window if piece.stop > position), None)

    async def drop(self, position: int, note: bytes | None = None) -> None:
        await self._wait_for_work()
        await self._run(self._drop, max(min(position, self.stop), self.start), self.note if note is None else note)

    async def _run(self, work: Callable[..., None], *args: Any) -> None:
        self._busy = asyncio.ensure_future((self._database.run if self._database else asyncio.to_thread)(work, *args))
        await asyncio.shield(self._busy)

    async def _wait_for_work(self) -> None:
        """The work of a call that was cancelled still goes on."""
        if self._busy and not self._busy.done():
            await asyncio.wait([self._busy])

    def _advance(self) -> None:
        try:
            run, chunk = next(self._chunks)
        except (StopIteration, InputError) as end:
            self.ended, self._trouble = True, str(end)
            return
        if record_count(chunk):
            piece = Piece(self.stop, run, chunk)
            self.stop = piece.stop
            if piece.stop > self.start:
                self._window.append(piece)
                self._bytes += size_bytes(chunk)

    def _drop(self, position: int, note: bytes) -> None:
        if self._database and (position, note) != (self.start, self.note):
            with self._database.transaction():
                self._database.set(start=position, note=note)
        self.start, self.note = position, note
        while self._window and self._window[0].stop <= position:
            self._bytes -= size_bytes(self._window.popleft().chunk)
