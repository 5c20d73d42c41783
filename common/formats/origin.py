"""Where the bytes come from: a file, which can be read again and again, or a stream, which passes once."""

import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from qkdpost.common.errors import InputError

HEAD_BYTES = 2**16  # what a format is worked out from
BLOCK_BYTES = 2**20  # large enough to hide Python's overhead, and small enough to stay in the cache


class Origin:
    def __init__(self, name: str, path: Path | None, stream: IO[bytes] | None = None) -> None:
        self.name = name
        self.path = path
        self.head = b""
        self.ended = False  # the head is all there is
        self._stream = stream

    @classmethod
    def of_file(cls, path: Path) -> "Origin":
        origin = cls(str(path), path)
        with origin.open() as file:
            origin.head = file.read(HEAD_BYTES)
            origin.ended = not file.read(1)
        return origin

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        if self.path is None:
            raise InputError(f"{self.name}: this format cannot be read from a pipe; save it as a file")
        with self._reading():
            if not stat.S_ISREG(self.path.stat().st_mode):
                raise InputError(f"{self.name} is not a regular file; save the records as one")
            with self.path.open("rb") as file:
                yield file

    def size(self) -> int | None:
        """In bytes. None for a stream."""
        if self.path is None:
            return None
        with self._reading():
            return self.path.stat().st_size

    def tail(self) -> bytes:
        """As many bytes from the end as the head has from the start. Empty for a stream."""
        if (size := self.size()) is None:
            return b""
        with self.open() as file:
            file.seek(max(0, size - HEAD_BYTES))
            return file.read(HEAD_BYTES)

    def extend_head(self) -> None:
        """Waits for a stream's next bytes."""
        arrived = self._arrived(HEAD_BYTES - len(self.head))
        self.head += arrived
        self.ended = not arrived

    def blocks(self) -> Iterator[bytes]:
        """All the bytes, from the start."""
        if self.path is not None:
            with self.open() as file:
                yield from iter(lambda: file.read(BLOCK_BYTES), b"")
            return
        yield self.head
        if not self.ended:
            yield from iter(lambda: self._arrived(BLOCK_BYTES), b"")

    def _arrived(self, limit: int) -> bytes:
        assert self._stream is not None
        with self._reading():
            # A buffered stream's `read` would wait for all of `limit`.
            return bytes(getattr(self._stream, "read1", self._stream.read)(limit))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror or error}") from None


def whole_records(blocks: Iterable[bytes], name: str, record_bytes: int, header_bytes: int = 0) -> Iterator[bytes]:
    """The bytes after the header, cut only between records."""
    rest, total = b"", 0
    for block in blocks:
        data = rest + block[max(0, header_bytes - total) :]
        total += len(block)
        end = len(data) - len(data) % record_bytes
        rest = data[end:]
        if end:
            yield data[:end]
    if total < header_bytes:
        raise InputError(f"{name} is cut off: it ends within its header of {header_bytes} bytes")
    if rest:
        raise InputError(
            f"{name} is cut off: the record at byte {total - len(rest):,} has {len(rest)} of {record_bytes} bytes"
        )
