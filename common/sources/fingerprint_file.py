"""A file that holds the fingerprints of several links, and that several daemons may use at once.

It has copies of the rows of their ledgers. Adding a row loses nothing of an earlier copy, so files can be merged in any
order and any number of times.
"""

import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from common.errors import StoreError
from common.files import is_visible_file
from common.sources.fingerprints import SPACINGS, TIER_ROWS, TIER_SHIFT

FORMAT_VERSION = 1
LINKS_KEPT = 4  # of those that have filled a tier; of smaller ones, as many as fit in their place
LOCK_SECONDS = 20  # another daemon holds the lock while it stores one chunk
ALL_ROWS = "SELECT * FROM fingerprints"
TABLES = (
    "CREATE TABLE fingerprints (link TEXT, id INTEGER, tier INTEGER, data BLOB, PRIMARY KEY (link, id))",
    "CREATE TABLE last_writer (link TEXT)",
    "INSERT INTO last_writer VALUES ('')",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


class Row(NamedTuple):
    link: str  # a later link's name sorts after an earlier one's
    id: int
    tier: int
    data: bytes


class FingerprintFile:
    """An open one, within a transaction."""

    def __init__(self, db: sqlite3.Connection, path: Path) -> None:
        self._db = db
        self._path = path

    def rows(self) -> list[Row]:
        return [Row(*row) for row in self._run(ALL_ROWS)]

    def last_writer(self) -> str:
        return str(self._run("SELECT link FROM last_writer")[0][0])

    def add(self, rows: Iterable[Row]) -> None:
        grown = set()
        for row in rows:
            query = "SELECT data FROM fingerprints WHERE link = ? AND id = ?"
            held = b"".join(data for (data,) in self._run(query, (row.link, row.id)))
            if held.startswith(row.data):
                continue
            data = row.data
            if not data.startswith(held):  # the ledger went back, as after a crash, and has filled the row anew
                data = np.union1d(np.frombuffer(held, np.uint64), np.frombuffer(data, np.uint64)).tobytes()
            self._run("REPLACE INTO fingerprints VALUES (?, ?, ?, ?)", row._replace(data=data))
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

    def _run(self, statement: str, values: Sequence[object] = ()) -> list[Any]:
        with _named_errors(self._path):
            return self._db.execute(statement, values).fetchall()


def read_rows(path: Path) -> list[Row]:
    """There are none if the file is missing. One that is there must be readable."""
    if not is_visible_file(path):
        return []
    try:
        with closing(connect(path, LOCK_SECONDS)) as db:
            return [Row(*row) for row in db.execute(ALL_ROWS)] if _has_tables(db, path) else []
    except sqlite3.Error as error:
        raise StoreError(
            f"cannot read {path}, which says what input earlier links have used: {error}; give it to this user, or "
            "if it is damaged, remove it together with all input that an earlier link may have read"
        ) from None


@contextmanager
def locked(path: Path) -> Iterator[FingerprintFile]:
    """Makes the file if it is missing, and keeps other writers out. What is not committed is undone."""
    with ExitStack() as stack:
        with _named_errors(path):
            if not path.exists():
                os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600))
            db = stack.enter_context(closing(connect(path, LOCK_SECONDS)))
            db.executescript("PRAGMA synchronous = EXTRA; BEGIN IMMEDIATE")
            if not _has_tables(db, path):
                for statement in TABLES:
                    db.execute(statement)
        yield FingerprintFile(db, path)


@contextmanager
def _named_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise StoreError(f"cannot note the used input in {path}: {cause}") from None


def connect(path: Path, wait_seconds: float) -> sqlite3.Connection:
    """To a database that exists. It is writable if it can be, since reading may have to undo a write that crashed."""
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode=rw", wait_seconds, isolation_level=None, uri=True)


def _has_tables(db: sqlite3.Connection, path: Path) -> bool:
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if version not in (0, FORMAT_VERSION):
        raise StoreError(f"{path} has format {version}, not {FORMAT_VERSION}; use the qkdpost that wrote it")
    return bool(version)
