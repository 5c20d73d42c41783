"""What a site remembers about its input: one SQLite file, and one thread that does all of the input's disk work.

It holds no records. Those are in files of their own, which can be overwritten once they are used.
"""

import asyncio
import sqlite3
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from qkdpost.common.errors import StoreError

T = TypeVar("T")

FORMAT_VERSION = 1  # of the tables, and of the spool's files
FOLDER = "input"  # within the pool's
DATABASE = "input.sqlite"
SCHEMA = f"""
    BEGIN;
    CREATE TABLE facts (name TEXT PRIMARY KEY, value NOT NULL) WITHOUT ROWID;
    CREATE TABLE pieces (position INTEGER PRIMARY KEY, stop INTEGER, run INTEGER, bytes INTEGER, checksum INTEGER);
    CREATE TABLE fingerprints (id INTEGER PRIMARY KEY, tier INTEGER, data BLOB);
    CREATE TABLE origins (name TEXT PRIMARY KEY, taken INTEGER, done INTEGER);
    PRAGMA user_version = {FORMAT_VERSION};
    COMMIT;
"""
DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class InputDamaged(StoreError):
    """It is not known which input was used, so none may be."""

    def __init__(self, folder: Path) -> None:
        super().__init__(
            f"{folder / DATABASE}, which says what input was used, is damaged; the pool still gives its key, but to "
            "make more, start a new link with `qkdpost init`, on new input"
        )


class InputDatabase:
    """Opening it locks out every other process."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        with self._named_errors():
            folder.mkdir(mode=0o700, exist_ok=True)
            folder.chmod(0o700)
            (folder / DATABASE).touch(mode=0o600)
            self.sql = sqlite3.connect(folder / DATABASE, timeout=0, isolation_level=None, check_same_thread=False)
            try:
                self._check()
            except BaseException:
                self.sql.close()
                raise
        self._thread = ThreadPoolExecutor(1, "input")

    def close(self) -> None:
        self._thread.shutdown()
        self.sql.close()

    def get(self, name: str, default: T) -> T:
        with self._named_errors():
            row = self.sql.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()
        if row is not None and not isinstance(row[0], type(default)):
            raise InputDamaged(self.folder)
        return default if row is None else row[0]

    def set(self, **facts: int | str | bytes) -> None:
        self.sql.executemany("REPLACE INTO facts VALUES (?, ?)", facts.items())

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._named_errors(), self.sql:
            self.sql.execute("BEGIN")
            yield

    async def run(self, work: Callable[..., T], *args: Any) -> T:
        """Does the work in its turn, and to the end even if the caller is cancelled."""

        def named() -> T:
            with self._named_errors():
                return work(*args)

        return await asyncio.shield(asyncio.get_running_loop().run_in_executor(self._thread, named))

    def _check(self) -> None:
        self.sql.executescript("PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = FULL; BEGIN EXCLUSIVE; COMMIT")
        (version,) = self.sql.execute("PRAGMA user_version").fetchone()
        if version == 0:
            self.sql.executescript(SCHEMA)
        elif version != FORMAT_VERSION:
            raise StoreError(f"{self.folder} has format {version}, not {FORMAT_VERSION}; use the qkdpost that wrote it")
        if not all(f"{sql};" in SCHEMA for (sql,) in self.sql.execute("SELECT sql FROM sqlite_master") if sql):
            raise InputDamaged(self.folder)

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except UnicodeDecodeError:
            raise InputDamaged(self.folder) from None
        except (OSError, sqlite3.Error) as error:
            # An OperationalError with no code is about text that is not UTF-8.
            code = getattr(error, "sqlite_errorcode", None)
            if code in DAMAGE_CODES or (code is None and isinstance(error, sqlite3.OperationalError)):
                raise InputDamaged(self.folder) from None
            cause = error.strerror if isinstance(error, OSError) else error
            raise StoreError(f"cannot use the input's state in {self.folder}: {cause}") from None
