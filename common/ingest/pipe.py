"""A named pipe, or standard input. What one writer sends, from opening to closing, is read like one file."""

import asyncio
import io
import os
import select
import stat
import sys
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, NoReturn, cast

from qkdpost.common.errors import InputError, StoreError, Unreachable
from qkdpost.common.formats import open_stream
from qkdpost.common.formats.simulated import SEARCHED_BYTES, opens_with_mark
from qkdpost.common.ingest.intake import STREAM, Intake
from qkdpost.common.records.source import InputStatus
from qkdpost.common.site.inputs import PipeInput

POLL_SECONDS = 0.1  # how soon a blocked read notices that the daemon stops
LINGER_SECONDS = 0.05  # small writes are gathered, since each chunk costs a write to disk
DRAIN_BYTES = 2**20


class _PipeStream(io.RawIOBase):
    """Blocks like a file, until it is `stopped`."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.head = b""
        self.stopped = False
        self._ended = False

    def read(self, size: int = DRAIN_BYTES) -> bytes:
        data, due = bytearray(), 0.0
        while len(data) < size and not (self._ended or self.stopped) and not (data and time.monotonic() > due):
            # Before its first writer, a named pipe reads as ended. After that, select may miss the end.
            ready = select.select([self.descriptor], [], [], LINGER_SECONDS if data else POLL_SECONDS)[0]
            if ready or (self.head and not os.get_blocking(self.descriptor)):
                with suppress(BlockingIOError):
                    arrived = os.read(self.descriptor, size - len(data))
                    due = due or time.monotonic() + LINGER_SECONDS
                    data += arrived
                    self.head, self._ended = self.head + arrived[: SEARCHED_BYTES - len(self.head)], not arrived
        return bytes(data)

    def drain(self) -> None:
        while self.read():
            pass


class PipeReader(InputStatus):
    def __init__(self, settings: PipeInput, intake: Intake) -> None:
        self._path = settings.path
        self._name = str(settings.path or "standard input")
        self._layout = settings.layout
        self._intake = intake
        self._streams_read = 0
        self._descriptor = _open_fifo(settings.path) if settings.path else os.dup(sys.stdin.fileno())

    def counters(self) -> dict[str, int]:
        return {"streams_read": self._streams_read}

    async def run(self) -> NoReturn:
        while True:
            stream = _PipeStream(self._descriptor)
            try:
                await self._take(stream)
            finally:
                stream.stopped = True
            if stream.head:
                self._streams_read += 1
            if self._path is None:
                self._trouble = "standard input has ended"
                await asyncio.Event().wait()
            else:  # opened before it is closed, so that the next writer never finds it without a reader
                self._descriptor = _open_fifo(self._path)
                os.close(stream.descriptor)

    async def _take(self, stream: _PipeStream) -> None:
        required = self._intake.required
        try:
            file = cast(IO[bytes], stream)
            recording = await asyncio.to_thread(open_stream, file, self._name, required.party, self._layout)
            required.check_mark(opens_with_mark(stream.head))
            await self._intake.put_all(recording, recording.chunks(), STREAM + uuid.uuid4().hex)
        except (InputError, StoreError) as error:
            if stream.head:
                reason = str(error) if self._name in str(error) else f"{self._name}: {error}"
                self._intake.refuse(f"{reason}; the rest is dropped until the writer closes the pipe")
            await asyncio.to_thread(stream.drain)


def write_pipe(path: Path, blocks: Iterable[bytes]) -> None:
    """The other end, for a daemon that is running."""
    try:
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_NONBLOCK), "wb") as pipe:
            if not stat.S_ISFIFO(os.fstat(pipe.fileno()).st_mode):
                raise InputError(f"{path} is not a named pipe")
            os.set_blocking(pipe.fileno(), True)
            pipe.writelines(blocks)
    except OSError as error:
        raise Unreachable(f"no daemon reads the pipe {path}; check that it runs ({error.strerror})") from None


def _open_fifo(path: Path) -> int:
    try:
        with suppress(FileExistsError):
            os.mkfifo(path, 0o600)
        if not stat.S_ISFIFO(path.stat().st_mode):
            raise InputError(f'{path} is not a named pipe; remove it, or read it with input.kind = "file"')
        return os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except OSError as error:
        raise InputError(f"cannot open the pipe {path}: {error.strerror}") from None
