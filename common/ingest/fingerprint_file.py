"""A file that holds the fingerprints of several links, and that several daemons may use at once.

It has copies of the rows of their databases. Adding a row loses nothing of an earlier copy, so files can be merged in
any order and any number of times.
"""

import os
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qkdpost.common.errors import InputError, StoreError
from qkdpost.common.files import replace_private
from qkdpost.common.ingest.fingerprints import SPACINGS, TIER_ROWS, TIER_SHIFT

FORMAT_VERSION = 1
LINKS_KEPT = 4  # of those that have filled a tier; of smaller ones, as many as fit in their place
LOCK_SECONDS = 20  # another daemon holds the lock while it stores one chunk
DAMAGE = ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_IOERR_SHORT_READ", "SQLITE_ERROR")  # the last: a missing table
SCHEMA = f"""
    CREATE TABLE fingerprints (link TEXT, id INT, tier INT, data BLOB, checksum INT, PRIMARY KEY (link, id));
    CREATE TABLE last_writer AS SELECT '' AS link;
    PRAGMA user_version = {FORMAT_VERSION};
"""


class Row(NamedTuple):
    link: str  # a later link's name sorts after an earlier one's
    id: int
    tier: int
    data: bytes

    def checksum(self) -> int:
        return zlib.crc32(self.data, zlib.crc32(f"{self.link} {self.id} {self.tier}".encode()))


class FingerprintFile:
    """An open one."""

    def __init__(self, db: sqlite3.Connection, path: Path) -> None:
        self._db = db
        self._path = path
        if (version := self._run("PRAGMA user_version")[0][0]) > FORMAT_VERSION:
            raise StoreError(f"{path} has format {version}, not {FORMAT_VERSION}; use the qkdpost that wrote it")

    def rows(self) -> list[Row]:
        if self._run("PRAGMA quick_check") != [("ok",)]:
            raise _damaged(self._path, "its structure is broken")
        return self._select("")

    def last_writer(self) -> str:
        return str(self._run("SELECT max(link) FROM last_writer")[0][0])

    def lock(self) -> None:
        """Keeps other writers out, until `commit`."""
        self._run("PRAGMA synchronous = EXTRA")
        self._run("BEGIN IMMEDIATE")

    def add(self, rows: Iterable[Row]) -> None:
        grown = set()
        for row in rows:
            held = b"".join(each.data for each in self._select("WHERE link = ? AND id = ?", (row.link, row.id)))
            if held.startswith(row.data):
                continue
            if not row.data.startswith(held):  # the database went back, as after a crash, and has filled the row anew
                row = row._replace(data=np.unique(np.frombuffer(held + row.data, np.uint64)).tobytes())
            self._run("REPLACE INTO fingerprints VALUES (?, ?, ?, ?, ?)", (*row, row.checksum()))
            grown.add((row.link, row.tier))
        for link, tier in grown:
            first, stop = tier << TIER_SHIFT, (tier + 1) << TIER_SHIFT
            newest = self._run("SELECT max(id) FROM fingerprints WHERE link = ? AND id < ?", (link, stop))[0][0]
            self._run(
                "DELETE FROM fingerprints WHERE link = ? AND id >= ? AND id < ?", (link, first, newest - TIER_ROWS)
            )

    def forget_oldest_links(self) -> None:
        for tier in range(len(SPACINGS)):
            self._run(
                "DELETE FROM fingerprints WHERE rowid IN "
                "(SELECT rowid FROM fingerprints WHERE tier = ? ORDER BY link DESC, id DESC LIMIT -1 OFFSET ?)",
                (tier, LINKS_KEPT * (TIER_ROWS + 1)),
            )

    def commit(self, writer: str = "") -> None:
        self._run("UPDATE last_writer SET link = ?", (writer,))
        self._run("COMMIT")

    def _select(self, condition: str, values: Sequence[object] = ()) -> list[Row]:
        query = f"SELECT link, id, tier, CAST(ifnull(data, '') AS BLOB), checksum FROM fingerprints {condition}"
        stored = [(Row(*columns), checksum) for *columns, checksum in self._run(query, values)]
        if any(row.checksum() != checksum for row, checksum in stored):
            raise _damaged(self._path, "a checksum is wrong")
        return [row for row, _ in stored]

    def _run(self, statement: str, values: Sequence[object] = ()) -> list[Any]:
        with _named_errors(self._path):
            return self._db.execute(statement, values).fetchall()


def read_rows(path: Path) -> list[Row]:
    """There are none if the file is missing. One that is there must be readable and whole."""
    if not os.access(path, os.F_OK):
        return []
    with _opened(path) as file:
        return file.rows()


@contextmanager
def locked(path: Path) -> Iterator[FingerprintFile]:
    """Makes the file if it is missing, and keeps other writers out. What is not committed is undone."""
    with _named_errors(path):
        if not path.parent.stat().st_mode & 0o222:  # which would not stop root
            raise StoreError(f"{path.parent} is read-only")
        if not path.exists():  # it appears whole, so an empty file is a damaged one
            with closing(sqlite3.connect(":memory:")) as db:
                db.executescript(SCHEMA)
                replace_private(path, db.serialize())
        if path.stat().st_mode & 0o077:
            path.chmod(0o600)
        if path.stat().st_mode & 0o077:
            raise StoreError(f"the file system of {path} cannot keep it from other users")
    with _opened(path) as file:
        file.lock()
        yield file


def connect(path: Path, wait_seconds: float) -> sqlite3.Connection:
    """To a database that exists. It is writable if it can be, since reading may have to undo a write that crashed."""
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode=rw", timeout=wait_seconds, isolation_level=None, uri=True)


@contextmanager
def _opened(path: Path) -> Iterator[FingerprintFile]:
    with _named_errors(path):
        db = connect(path, LOCK_SECONDS)
    with closing(db):
        yield FingerprintFile(db, path)


@contextmanager
def _named_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, InputError, sqlite3.Error, UnicodeError) as error:
        if isinstance(error, UnicodeError) or getattr(error, "sqlite_errorname", "") in DAMAGE:
            raise _damaged(path, "it cannot be read as a database") from None
        cause = error.strerror if isinstance(error, OSError) else error
        raise StoreError(
            f"cannot use {path}, the list of used input: {cause}; this user must be able to read and write it"
        ) from None


def _damaged(path: Path, sign: str) -> StoreError:
    return StoreError(
        f"{path}, the list of used input, is damaged ({sign}); put back a current copy, or remove it together with all "
        "input that any link may have read"
    )
