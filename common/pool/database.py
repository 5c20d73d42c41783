"""The connection to pool.sqlite: how it is locked and synced, and what SQLite's errors mean.

Erased bits must leave the disk. So there is no write-ahead log, which would keep old pages, and freed pages are zeroed.
The journal holds the old pages of a transaction. It keeps its blocks, and is overwritten after each commit.
"""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from qkdpost.common.errors import StoreError
from qkdpost.common.pool.file_format import APPLICATION_ID, FORMAT_VERSION, PAGE_BYTES, TABLES, Row

DATABASE = "pool.sqlite"
JOURNAL = f"{DATABASE}-journal"
JOURNAL_BYTES_KEPT = 2**16  # enough for a delivery; a journal that need not grow is quicker to sync
ZEROS = memoryview(bytes(2**20))

SETTINGS = "PRAGMA fullfsync = ON; PRAGMA secure_delete = ON; PRAGMA temp_store = MEMORY; PRAGMA cell_size_check = ON;"
# SQLite errors that say nothing against the file itself.
ENVIRONMENT_CODES = (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_NOMEM)

sync_data = getattr(os, "fdatasync", os.fsync)


class Damaged(StoreError):
    """The file cannot be trusted as it is, and must be rebuilt."""

    def __init__(self, folder: Path, sign: str) -> None:
        super().__init__(f"the key pool in {folder} is damaged ({sign}); check the disk")
        self.sign = sign


class Database:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        # Closing any descriptor of the file would drop SQLite's lock, so this one lives as long as the connection.
        self.file = os.open(folder / DATABASE, os.O_RDONLY)
        self.sql = sqlite3.connect(folder / DATABASE, timeout=0, isolation_level=None, check_same_thread=False)
        self.sql.text_factory = bytes  # or else an error would quote a blob that damage has turned into text

    def close(self) -> None:
        self.sql.close()
        os.close(self.file)

    @property
    def version(self) -> int:
        return int.from_bytes(os.pread(self.file, 4, 60), "big")

    @property
    def is_ours(self) -> bool:
        return int.from_bytes(os.pread(self.file, 4, 68), "big") == APPLICATION_ID

    def start(self) -> None:
        """Undoes a transaction that a crash cut short, and takes SQLite's lock, which every release respects."""
        try:
            with named_errors(self.folder):
                self.sql.executescript("PRAGMA locking_mode = EXCLUSIVE; PRAGMA schema_version")
                self.check_header()
                self.sql.executescript(
                    f"{SETTINGS} PRAGMA journal_mode = PERSIST; PRAGMA journal_size_limit = -1;"
                    "PRAGMA synchronous = FULL; BEGIN EXCLUSIVE; COMMIT"
                )
        except Damaged:
            self.overwrite_journal(after_crash=True)
            raise
        self.overwrite_journal(after_crash=True)

    def check_tables(self) -> None:
        found = self.sql.execute("SELECT rootpage, sql FROM sqlite_master ORDER BY rootpage").fetchall()
        if self.version != FORMAT_VERSION or found != list(enumerate(map(str.encode, TABLES.values()), start=2)):
            raise Damaged(self.folder, "its tables are not those of its format")

    def read_row(self, row_id: int) -> object:
        row = self.sql.execute("SELECT data FROM chunks WHERE id = ?", (row_id,)).fetchone()
        return row[0] if row else None

    def insert_row(self, row_id: int, blob: bytes) -> None:
        self.sql.execute("INSERT INTO chunks VALUES (?, ?)", (row_id, blob))

    def update_row(self, row_id: int, blob: bytes) -> bool:
        """Whether there was such a row."""
        return self.sql.execute("UPDATE chunks SET data = ? WHERE id = ?", (blob, row_id)).rowcount > 0

    def delete_row(self, row_id: int) -> bool:
        """Whether there was such a row."""
        return self.sql.execute("DELETE FROM chunks WHERE id = ?", (row_id,)).rowcount > 0

    def overwrite_journal(self, after_crash: bool = False) -> None:
        """Between transactions. A journal whose header is not zeroed has yet to be rolled back, and stays."""
        with suppress(FileNotFoundError), (self.folder / JOURNAL).open("r+b", buffering=0) as journal:
            if journal.read(1) == b"\0":
                if after_crash:  # the zeroed header is the commit, and must reach the disk first
                    sync_data(journal.fileno())
                if overwrite(journal.fileno()) > JOURNAL_BYTES_KEPT:
                    journal.truncate(0)

    def forget_cached(self, start: int, size: int) -> bool:
        """Has these bytes read from the disk itself next time. Returns whether the file goes on after them."""
        self.sql.execute("PRAGMA shrink_memory")
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(self.file, start, size, os.POSIX_FADV_DONTNEED)
        return start + size < os.fstat(self.file).st_size

    def check_header(self) -> None:
        """SQLite believes these fields, and with a wrong one would refuse to write, or write over live pages."""
        header = os.pread(self.file, 100, 0)
        expected = {
            16: PAGE_BYTES.to_bytes(2, "big") + b"\1\1",  # and a rollback journal
            28: (os.fstat(self.file).st_size // PAGE_BYTES).to_bytes(4, "big"),
            52: bytes(4),  # no auto-vacuum
        }
        if not self.is_ours or not all(header.startswith(value, offset) for offset, value in expected.items()):
            raise Damaged(self.folder, "its header is wrong")


def write_database(path: Path, chunks: Iterable[Row], reports: Iterable[Row]) -> None:
    """Makes a new file, and syncs it. A crash leaves a part of it."""
    path.touch(mode=0o600, exist_ok=False)
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.executescript(
            f"PRAGMA page_size = {PAGE_BYTES}; PRAGMA auto_vacuum = NONE; PRAGMA journal_mode = OFF; {SETTINGS}"
            f"PRAGMA synchronous = FULL; BEGIN; PRAGMA application_id = {APPLICATION_ID};"
            f"PRAGMA user_version = {FORMAT_VERSION}; {';'.join(TABLES.values())}"
        )
        db.executemany("INSERT INTO chunks VALUES (?, ?)", chunks)
        db.executemany("INSERT INTO reports VALUES (?, ?)", reports)
        db.execute("COMMIT")


def overwrite(file: int) -> int:
    """With zeros, durably. Returns the file's size."""
    size, position = os.fstat(file).st_size, 0
    while position < size:
        position += os.pwrite(file, ZEROS[: size - position], position)
    sync_data(file)
    return size


@contextmanager
def named_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except UnicodeDecodeError:  # SQLite's message quoted a damaged schema
        raise Damaged(folder, "its schema is not text") from None
    except (sqlite3.Error, OSError) as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_BUSY or isinstance(error, BlockingIOError):
            raise StoreError(f"another daemon is using the key pool in {folder}; stop it first") from None
        if code == sqlite3.SQLITE_FULL:
            raise StoreError(f"the disk that holds {folder} is full; free some space") from None
        if isinstance(error, sqlite3.Error) and code and code not in ENVIRONMENT_CODES:
            raise Damaged(folder, f"SQLite says {error.sqlite_errorname}") from None
        raise StoreError(f"cannot use the key pool in {folder}: {error}") from None
