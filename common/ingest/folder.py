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
from qkdpost.common.site.inputs import FolderInput

log = structlog.get_logger()

POLL_SECONDS = 0.25
FILE_SECONDS = 2e-4  # added to the pause for each file, so that watching a crowded folder stays cheap
RETRY_SECONDS = 10  # after a fault of our own disk
DRAFT_ENDINGS = (".tmp", ".part", ".partial", ".filepart", "~")
HEAD_BYTES = 2**16  # a file that still begins with these has grown, and is read on; far too many to guess from a hash


@dataclass
class _Sighting:
    state: tuple[int, int]  # the size, and the time of the last change
    since: float
    origin: str
    refused: bool = False


class _Series(BaseModel):
    """Where the numbers stand, for files that have none of their own and go on from one another."""

    name: str = ""
    newest_origin: str = ""
    newest_first_pulse: int = 0
    next_pulse: int = 0

    def first_pulse(self, name: str, origin: str) -> int:
        return self.newest_first_pulse if origin == self.newest_origin else self.next_pulse * (name == self.name)


class Watcher:
    def __init__(self, settings: FolderInput, intake: Intake, database: InputDatabase) -> None:
        self._settings = settings
        self._intake = intake
        self._database = database
        self._series = _Series.model_validate_json(database.get("series", "{}"))
        self._seen: dict[Path, _Sighting] = {}
        self._files_read = 0
        self._trouble = ""

    def counters(self) -> dict[str, int]:
        return {"files_read": self._files_read}

    def trouble(self) -> str:
        return self._trouble

    async def run(self) -> NoReturn:
        while True:
            try:
                await self._look()
            except OSError as error:
                self._trouble = f"cannot read {error.filename or self._settings.path}: {error.strerror}"
            except StoreError as error:
                self._trouble = str(error)
                await asyncio.sleep(RETRY_SECONDS)
            await asyncio.sleep(POLL_SECONDS + FILE_SECONDS * len(self._seen))

    async def _look(self) -> None:
        self._seen = await asyncio.to_thread(self._scan)
        finished = await self._database.run(self._finished)
        now, trouble, broken_series = time.monotonic(), "", set()
        for path, sighting in self._seen.items():
            if finished.get(sighting.origin) == sighting.state[0]:
                continue
            if _series_of(path) in broken_series:
                trouble = f"{path} goes on from a file that was refused, and waits until that is mended"
                continue
            if not sighting.refused:
                if now - sighting.since < self._settings.settle_seconds or _is_being_written(path):
                    trouble = f"{path} is still being written"
                    break
                self._trouble = ""
                try:
                    await self._take(path, sighting)
                except (InputError, OSError) as error:
                    sighting.refused = True
                    self._intake.refuse(str(error) if str(path) in str(error) else f"{path}: {error}")
            if sighting.refused and self._settings.continued:
                broken_series.add(_series_of(path))
        self._trouble = printable(trouble)

    async def _take(self, path: Path, sighting: _Sighting) -> None:
        expected, origin, series = self._intake.expected, sighting.origin, self._series
        expected.check_mark(is_marked(path))
        recording = await asyncio.to_thread(open_records, path, expected.party, self._settings.layout)
        self._intake.others.check_age(str(path), sighting.state[1])
        await self._intake.admit(await asyncio.to_thread(FileCheck, recording, self._settings.layout))
        continued = self._settings.continued and not recording.numbered and recording.kind != "time-tags"
        first = series.first_pulse(_series_of(path), origin) if continued else 0
        chunks = (_renumbered(chunk, first) for chunk in recording.chunks())
        count, repeated = await self._intake.put_all(recording, chunks, origin)
        if continued and repeated < count:
            stop = first + count + recording.skipped_rows()
            series = _Series(name=_series_of(path), newest_origin=origin, newest_first_pulse=first, next_pulse=stop)
        await self._database.run(self._finish, sighting, series)
        self._files_read += 1
        log.info("read a file", file=printable(path.name), records=count)
        if self._settings.delete and self._state(path) == sighting.state:
            await asyncio.to_thread(self._delete, path)

    def _finished(self) -> dict[str, int]:
        """The size that each file had when it was read to its end, or 0. Files that are gone are forgotten."""
        db, present = self._database.sql, {sighting.origin for sighting in self._seen.values()}
        with self._database.transaction():
            sizes = dict(db.execute("SELECT name, done FROM origins WHERE name GLOB ?", (f"{FILE}*",)))
            db.executemany("DELETE FROM origins WHERE name = ?", zip(sizes.keys() - present))
        return sizes

    def _finish(self, sighting: _Sighting, series: _Series) -> None:
        with self._database.transaction():
            self._database.sql.execute(
                "INSERT INTO origins VALUES (?, 0, ?) ON CONFLICT (name) DO UPDATE SET done = excluded.done",
                (sighting.origin, sighting.state[0]),
            )
            self._database.set(series=series.model_dump_json())
        self._series = series

    def _scan(self) -> dict[Path, _Sighting]:
        seen = {}
        for path in sorted(self._settings.path.iterdir(), key=_by_name):
            if path.name.startswith(".") or path.name.endswith(DRAFT_ENDINGS) or not path.match(self._settings.pattern):
                continue
            with suppress(FileNotFoundError):
                if (state := self._state(path))[0]:
                    known = self._seen.get(path)
                    unchanged = known is not None and known.state == state
                    seen[path] = (
                        known if known and unchanged else _Sighting(state, time.monotonic(), _origin(path, state))
                    )
        return seen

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


def _series_of(path: Path) -> str:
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
