"""A watched folder. Its files are read in the order of their names, each once it is complete."""

import asyncio
import fcntl
import hashlib
import os
import re
import signal
import stat
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn

import numpy as np
import structlog
from pydantic import BaseModel

from qkdpost.common.errors import InputError, StoreError, printable
from qkdpost.common.files import erase_file
from qkdpost.common.formats import open_records
from qkdpost.common.formats.simulated import is_marked
from qkdpost.common.ingest.database import InputDatabase
from qkdpost.common.ingest.intake import FILE, Intake
from qkdpost.common.ingest.known_files import FileCheck
from qkdpost.common.records.chunks import Chunk, Dense, Sparse
from qkdpost.common.records.source import InputStatus
from qkdpost.common.site.inputs import FolderInput

log = structlog.get_logger()

POLL_SECONDS = 0.25
FILE_SECONDS = 2e-4  # added to the pause for each file, so that watching a crowded folder stays cheap
RETRY_SECONDS = 10  # after a fault of our own disk
DRAFT_ENDINGS = (".tmp", ".part", ".partial", ".filepart", "~")
HEAD_BYTES = 2**16  # a file that still begins with these has grown, and is read on; far too many to guess from a hash


@dataclass
class _WatchedFile:
    state: tuple[int, int]  # the size, and the time of the last change
    since: float
    origin: str
    refused: bool = False


class _Numbering(BaseModel):
    """Where the numbers stand, for files that have none of their own and go on from one another."""

    name: str = ""
    newest_origin: str = ""
    newest_first_pulse: int = 0
    next_pulse: int = 0

    def first_pulse(self, name: str, origin: str) -> int:
        if origin == self.newest_origin:
            return self.newest_first_pulse
        return self.next_pulse if name == self.name else 0


class FolderReader(InputStatus):
    def __init__(self, settings: FolderInput, intake: Intake, database: InputDatabase) -> None:
        self._settings = settings
        self._intake = intake
        self._database = database
        self._numbering = _Numbering.model_validate_json(database.get("series", "{}"))
        self._files: dict[Path, _WatchedFile] = {}
        self._files_read = 0

    def counters(self) -> dict[str, int]:
        return {"files_read": self._files_read}

    async def run(self) -> NoReturn:
        while True:
            try:
                await self._read_new_files()
            except OSError as error:
                self._trouble = f"cannot read {error.filename or self._settings.path}: {error.strerror}"
            except StoreError as error:
                self._trouble = str(error)
                await asyncio.sleep(RETRY_SECONDS)
            await asyncio.sleep(POLL_SECONDS + FILE_SECONDS * len(self._files))

    async def _read_new_files(self) -> None:
        self._files = await asyncio.to_thread(self._scan)
        finished = await self._database.run(self._finished)
        now, trouble, refused_names = time.monotonic(), "", set()
        for path, file in self._files.items():
            if finished.get(file.origin) == file.state[0]:
                continue
            if _name_without_digits(path) in refused_names:
                trouble = f"{path} goes on from a file that was refused, and waits until that is mended"
                continue
            if not file.refused:
                if now - file.since < self._settings.settle_seconds or _is_being_written(path):
                    trouble = f"{path} is still being written"
                    break
                self._trouble = ""
                try:
                    await self._take(path, file)
                except (InputError, OSError) as error:
                    file.refused = True
                    self._intake.refuse(str(error) if str(path) in str(error) else f"{path}: {error}")
            if file.refused and self._settings.continued:
                refused_names.add(_name_without_digits(path))
        self._trouble = printable(trouble)

    async def _take(self, path: Path, file: _WatchedFile) -> None:
        required, origin, numbering = self._intake.required, file.origin, self._numbering
        required.check_mark(is_marked(path))
        recording = await asyncio.to_thread(open_records, path, required.party, self._settings.layout)
        self._intake.others.check_age(str(path), file.state[1])
        await self._intake.admit(await asyncio.to_thread(FileCheck, recording, self._settings.layout, required))
        continued = self._settings.continued and not recording.numbered and recording.kind != "time-tags"
        first = numbering.first_pulse(_name_without_digits(path), origin) if continued else 0
        chunks = (_renumbered(chunk, first) for chunk in recording.chunks())
        count, repeated = await self._intake.put_all(recording, chunks, origin)
        if continued and repeated < count:
            stop = first + count + recording.skipped_rows()
            numbering = _Numbering(
                name=_name_without_digits(path), newest_origin=origin, newest_first_pulse=first, next_pulse=stop
            )
        await self._database.run(self._finish, file, numbering)
        self._files_read += 1
        log.info("read a file", file=printable(path.name), records=count)
        if self._settings.delete and self._state(path) == file.state:
            await asyncio.to_thread(self._delete, path)

    def _finished(self) -> dict[str, int]:
        """The size that each file had when it was read to its end, or 0. Files that are gone are forgotten."""
        db, present = self._database.sql, {file.origin for file in self._files.values()}
        with self._database.transaction():
            sizes = dict(db.execute("SELECT name, done FROM origins WHERE name GLOB ?", (f"{FILE}*",)))
            db.executemany("DELETE FROM origins WHERE name = ?", zip(sizes.keys() - present))
        return sizes

    def _finish(self, file: _WatchedFile, numbering: _Numbering) -> None:
        with self._database.transaction():
            self._database.sql.execute(
                "INSERT INTO origins VALUES (?, 0, ?) ON CONFLICT (name) DO UPDATE SET done = excluded.done",
                (file.origin, file.state[0]),
            )
            self._database.set(series=numbering.model_dump_json())
        self._numbering = numbering

    def _scan(self) -> dict[Path, _WatchedFile]:
        files = {}
        for path in sorted(self._settings.path.iterdir(), key=_by_name):
            if path.name.startswith(".") or path.name.endswith(DRAFT_ENDINGS) or not path.match(self._settings.pattern):
                continue
            with suppress(FileNotFoundError):
                if (state := self._state(path))[0]:
                    file = self._files.get(path)
                    if file is None or file.state != state:
                        file = _WatchedFile(state, time.monotonic(), _origin(path, state))
                    files[path] = file
        return files

    def _parts(self, path: Path) -> list[Path]:
        """An ID900's recording is a folder, with a file for each channel."""
        return (
            list(path.iterdir()) if path.is_dir() and str(self._settings.layout.format).startswith("id900") else [path]
        )

    def _state(self, path: Path) -> tuple[int, int]:
        facts = [each for part in self._parts(path) if stat.S_ISREG((each := part.stat()).st_mode)]
        return sum(each.st_size for each in facts), max((each.st_mtime_ns for each in facts), default=0)

    def _delete(self, path: Path) -> None:
        """What has another name as well is not overwritten."""
        for part in [path] if path.is_symlink() else self._parts(path):
            if part.is_symlink() or part.stat().st_nlink > 1:
                part.unlink()
            else:
                erase_file(part)
        if path.is_dir():
            path.rmdir()


def make_folder(path: Path) -> None:
    try:
        path.mkdir(mode=0o700, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot watch the folder {path}: {error.strerror}") from None


def _by_name(path: Path) -> list[str]:
    """run9 comes before run10."""
    return [part.zfill(32) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)]


def _name_without_digits(path: Path) -> str:
    return printable(re.sub(r"\d+", "", path.name))


def _renumbered(chunk: Chunk, first: int) -> Chunk:
    if isinstance(chunk, Dense):
        return replace(chunk, first_pulse=first + chunk.first_pulse)
    return replace(chunk, pulses=chunk.pulses + np.uint64(first)) if isinstance(chunk, Sparse) else chunk


def _origin(path: Path, state: tuple[int, int]) -> str:
    head = b""
    with suppress(OSError), path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    content = head if len(head) == HEAD_BYTES else repr(state).encode()
    return FILE + hashlib.sha256(os.fsencode(path.name) + b"/" + content).hexdigest()[:16]


def _is_being_written(path: Path) -> bool:
    """Linux refuses a read lease on a file that is open for writing. It can tell only of our user's local files."""
    if sys.platform == "linux":
        with suppress(OSError), path.open("rb") as file:
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # which is ignored; a writer would bring on SIGIO
            try:
                fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            except BlockingIOError:
                return True
    return False
