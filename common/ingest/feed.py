"""One side's input, in order, as a source sees it. A spool and a plain file are both feeds.

A position counts records, from the first that the site ever took in. Reading uses nothing up, so a source can look
ahead, and can be cancelled and read the same records again. Only `drop` uses them up, and for good:

    position = feed.start
    while piece := await feed.read(position, wait_seconds=5):
        ...                                  # piece.chunk is Dense, Sparse or TimeTags
        position = piece.stop
    await feed.drop(position, note=b"...")   # the next process finds both in feed.start and feed.note

A feed holds a bounded amount. Once it is `full`, nothing more arrives until the source drops something.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from qkdpost.common.records.chunks import Chunk, cut, record_count
from qkdpost.common.records.source import InputStatus
from qkdpost.common.site.names import RecordKind


@dataclass(frozen=True, repr=False)
class Piece:
    position: int
    run: int
    """Grows when the counter or the clock starts again. The two sites count their runs apart, and may differ."""
    chunk: Chunk
    """Never empty. Within a run, pulse numbers never fall, and times step back only by a little."""

    @property
    def stop(self) -> int:
        return self.position + record_count(self.chunk)

    def since(self, position: int) -> Piece:
        if position <= self.position:
            return self
        return Piece(position, self.run, cut(self.chunk, position - self.position, record_count(self.chunk)))


class Feed(InputStatus, ABC):
    kind: RecordKind
    start: int
    """The first position that is not dropped."""
    stop: int
    """The position after the last record that has arrived."""
    note: bytes
    """What the source left with its last `drop`; empty at first. It is kept on disk, so it must hold no raw bit."""
    ended: bool = False
    """Nothing comes after `stop`, ever. Only a file ends."""

    @property
    @abstractmethod
    def full(self) -> bool: ...

    @abstractmethod
    async def read(self, position: int, wait_seconds: float | None = None) -> Piece | None:
        """The next records from `position` on, or from `start` if that is later. Damaged records are skipped.

        None if there are none and the feed is `ended` or `full`, or if none came in `wait_seconds`.
        """

    @abstractmethod
    async def drop(self, position: int, note: bytes | None = None) -> None:
        """Durably gives up all records before `position`, and in the same step replaces the note, if one is given."""
