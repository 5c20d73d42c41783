"""The audit log: a line of JSON for each request that got key. It is told key IDs, and never keys.

A line is written before its keys leave the pool, so no crash of the daemon loses one.
"""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from qkdpost.common.errors import KeyRefused, StoreError
from qkdpost.common.files import os_errors

FOLDER = "audit"  # in the state folder
FILES = 8  # rotation drops the oldest, and so an eighth of the log
FIELDS = {"time", "action", "client", "serial", "peer", "via", "bits", "key_ids"}


class AuditLog:
    """For one thread at a time."""

    def __init__(self, state_dir: Path, max_bytes: int) -> None:
        self._folder, self._max_bytes = state_dir / FOLDER, max_bytes
        with os_errors(f"cannot open the audit log in {self._folder}", StoreError):
            self._folder.mkdir(mode=0o700, exist_ok=True)
            self._number = max((int(path.stem) for path in _files(self._folder)), default=1)
            self._file = self._open(self._number)
            size = os.fstat(self._file).st_size
            self._is_torn = size > 0 and os.pread(self._file, 1, size - 1) != b"\n"

    def write(self, **fields: object) -> None:
        line = json.dumps({"time": datetime.now(UTC).isoformat(timespec="milliseconds"), **fields}).encode() + b"\n"
        try:
            facts = os.fstat(self._file)
            if not facts.st_nlink or facts.st_size + len(line) > self._max_bytes // FILES:  # deleted, or full
                self._rotate()
            if self._is_torn:
                line = b"\n" + line
            self._is_torn = True
            while line:
                line = line[os.write(self._file, line) :]
            self._is_torn = False
        except OSError as error:
            raise KeyRefused(f"the daemon cannot write its audit log ({error.strerror}), so it gives no key") from None

    def close(self) -> None:
        os.close(self._file)
        self._file = -1

    def _open(self, number: int) -> int:
        return os.open(self._folder / f"{number:08}.jsonl", os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o600)

    def _rotate(self) -> None:
        self._folder.mkdir(mode=0o700, exist_ok=True)
        room = self._max_bytes - self._max_bytes // FILES
        for path in reversed(_files(self._folder)):
            if (room := room - path.stat().st_size) < 0:
                path.unlink()
        full, self._file = self._file, self._open(self._number + 1)
        self._number, self._is_torn = self._number + 1, False
        os.close(full)


def read_audit_log(state_dir: Path, on_damage: Callable[[Path, int], None]) -> Iterator[dict[str, Any]]:
    """Oldest first. The daemon may be running. `on_damage` gets the file and number of each line that is skipped."""
    with os_errors(f"cannot read the audit log in {state_dir / FOLDER}", StoreError):
        if state_dir / FOLDER not in state_dir.iterdir():
            return  # the daemon has never run
        for path in _files(state_dir / FOLDER):
            with suppress(FileNotFoundError), path.open("rb") as file:  # it may be rotated away meanwhile
                for number, line in enumerate(file, start=1):
                    if entry := _entry(line):
                        yield entry
                    elif line.endswith(b"\n") and line.strip():
                        on_damage(path, number)


def _entry(line: bytes) -> dict[str, Any] | None:
    try:
        entry = json.loads(line)
    except ValueError:
        return None
    return entry if isinstance(entry, dict) and entry.keys() >= FIELDS else None


def _files(folder: Path) -> list[Path]:
    paths = [path for path in folder.iterdir() if path.suffix == ".jsonl" and path.stem.isdecimal()]
    return sorted(paths, key=lambda path: int(path.stem))
