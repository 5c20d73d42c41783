"""The pool on disk: one SQLite file, in which every change is atomic, durable and checksummed.

Erased bits must leave the folder. So the journal is truncated at each commit (a write-ahead log would keep old
pages), freed pages are zeroed, and each chunk fills a page of its own, so that SQLite never leaves a moved copy of one
in the slack of another.
"""

import os
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from qkdpost.common.errors import StoreError
from qkdpost.common.files import write_private
from qkdpost.common.kernels.bits import Bits, byte_count
from qkdpost.common.pool import migration
from qkdpost.common.pool.secrets import Secrets
from qkdpost.common.pool.state import SHARE, Lane, PoolState
from qkdpost.common.reports import BlockReport

FORMAT_VERSION = 2
APPLICATION_ID = int.from_bytes(b"QKDP", "big")
DATABASE = "pool.sqlite"
GENERATION_FILE = "witness"  # the number of the last transaction; a restored database has a lower one
LINK = "link"  # the link's ID, for commands that run while the daemon holds the lock
IDENTITY_FILE = "seal"  # never written again, so that its inode and change time tell whether the folder was copied

CHUNK_BYTES = 4000  # with a mask of the same size that says which bits are live, just under one page
CHUNK_BITS = 8 * CHUNK_BYTES
REPORTS_KEPT = 1000
MAX_UNWRITTEN_CHUNKS = 64  # the many small deliveries of one transaction change the same few chunks

SCHEMA = f"""
    PRAGMA page_size = 8192;
    PRAGMA application_id = {APPLICATION_ID};
    PRAGMA user_version = {FORMAT_VERSION};
    CREATE TABLE records (name TEXT PRIMARY KEY, data BLOB NOT NULL) WITHOUT ROWID;
    CREATE TABLE chunks (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
    CREATE TABLE reports (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
"""
# SQLite errors that say nothing against the file itself.
ENVIRONMENT_CODES = (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_NOMEM)
CHUNK_INDEX_BITS = 48
LANES = dict(enumerate(Lane, start=1))
FIRST_CHUNK_ID = {lane: number << CHUNK_INDEX_BITS for number, lane in LANES.items()}


class BitsGone(StoreError):
    """Some of the bits asked for were erased, damaged, or never stored."""


class Store:
    """For one thread at a time. Opening it locks out every other process."""

    state: PoolState
    secret_records: dict[str, bytes]

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._unwritten: dict[int, tuple[int, int]] = {}  # empty outside a transaction
        if not (folder / DATABASE).is_file():
            raise StoreError(f"{folder} holds no key pool; set state_dir to a folder that `qkdpost init` made")
        if not (folder / DATABASE).stat().st_size:
            raise self._damaged("its file is empty")
        with self._named_errors():
            folder.chmod(0o700)
            (folder / DATABASE).chmod(0o600)
            self._db = sqlite3.connect(folder / DATABASE, timeout=0, isolation_level=None, check_same_thread=False)
            try:
                self._check()
            except BaseException:
                self._db.close()
                raise

    @staticmethod
    def create(folder: Path, state: PoolState, secrets: dict[str, bytes]) -> None:
        folder.mkdir(mode=0o700)
        (folder / DATABASE).touch(mode=0o600)
        write_private(folder / LINK, state.link_id.encode())
        state.seal = _folder_identity(folder)
        records = {"state": state.model_dump_json().encode(), **secrets}
        with closing(sqlite3.connect(folder / DATABASE)) as db, db:
            db.executescript(SCHEMA)
            db.executemany("INSERT INTO records VALUES (?, ?)", [(k, _checksummed(k, v)) for k, v in records.items()])

    def close(self) -> None:
        self._db.close()
        os.close(self._generation_file)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All changes made inside, to `state` too, are on disk when it ends, or none is."""
        before, secret_records = self.state.model_dump_json(), self.secret_records
        changes = self._db.total_changes
        with self._named_errors():
            try:
                self._db.execute("BEGIN")
                yield
                self._write_chunks()
                if self._db.total_changes != changes or self.state.model_dump_json() != before:
                    self.state.generation += 1
                    data = _checksummed("state", self.state.model_dump_json().encode())
                    self._db.execute("UPDATE records SET data = ? WHERE name = 'state'", (data,))
                self._commit()
            except BaseException:
                self._unwritten.clear()
                self.state, self.secret_records = PoolState.model_validate_json(before), secret_records
                self._db.rollback()
                raise

    @property
    def secrets(self) -> Secrets:
        return Secrets(self.secret_records, self.state.secrets.generation)

    def write_secrets(self, records: dict[str, bytes]) -> None:
        """In place of all that are there."""
        self._db.execute("DELETE FROM records WHERE name != 'state'")
        self._db.executemany("INSERT INTO records VALUES (?, ?)", [(k, _checksummed(k, v)) for k, v in records.items()])
        self.secret_records = records

    def read(self, lane: Lane, start: int, stop: int) -> Bits:
        bits = self.read_intact(lane, start, stop)
        if len(bits) < stop - start:
            raise BitsGone(f"bits {start} to {stop} of the lane {lane} are not in {self.folder}")
        return bits

    def read_intact(self, lane: Lane, start: int, stop: int) -> Bits:
        """As many of these bits as come before the first that is gone."""
        pieces, skip = [], start % CHUNK_BITS
        for chunk_id, span in _spans(lane, start, stop):
            data, live = self._load(chunk_id)
            pieces.append(data.to_bytes(CHUNK_BYTES, "little"))
            if gone := span & ~live:
                stop = start - skip + (len(pieces) - 1) * CHUNK_BITS + (gone & -gone).bit_length() - 1
                break
        return Bits.from_bytes(b"".join(pieces)[: byte_count(skip + stop - start)])[skip : skip + stop - start]

    def write(self, lane: Lane, start: int, bits: Bits) -> None:
        aligned = Bits.join([Bits.zeros(start % CHUNK_BITS), bits]).to_bytes()
        for index, (chunk_id, span) in enumerate(_spans(lane, start, start + len(bits))):
            data, live = self._load(chunk_id)
            new = int.from_bytes(aligned[index * CHUNK_BYTES : (index + 1) * CHUNK_BYTES], "little")
            self._save(chunk_id, data & ~span | new, live | span)

    def erase(self, lane: Lane, start: int, stop: int) -> int:
        """Returns how many of the bits were still there."""
        erased = 0
        for chunk_id, span in _spans(lane, start, stop):
            data, live = self._load(chunk_id)
            if present := live & span:
                erased += present.bit_count()
                self._save(chunk_id, data ^ data & span, live ^ present)
        return erased

    def add_report(self, report: BlockReport) -> None:
        data = _checksummed("report", report.model_dump_json().encode())
        newest = self._db.execute("INSERT INTO reports (data) VALUES (?)", (data,)).lastrowid
        self._db.execute("DELETE FROM reports WHERE id <= ? - ?", (newest, REPORTS_KEPT))

    def reports(self, limit: int = REPORTS_KEPT) -> list[BlockReport]:
        """The newest, oldest first."""
        with self._named_errors():
            rows = self._db.execute("SELECT data FROM reports ORDER BY id DESC LIMIT ?", (limit,)).fetchall()
        intact = [_verified("report", data) for (data,) in reversed(rows)]
        return [BlockReport.model_validate_json(data) for data in intact if data is not None]

    def _commit(self) -> None:
        self._db.execute("COMMIT")
        # It needs no sync and may fail: a number that lags only notices fewer restores.
        with suppress(OSError):
            os.pwrite(self._generation_file, self.state.generation.to_bytes(8, "big"), 0)

    def _check(self) -> None:
        self._db.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT")
        if self._db.execute("PRAGMA application_id").fetchone() != (APPLICATION_ID,):
            raise self._damaged("it is not a qkdpost store")
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise StoreError(
                f"the key pool in {self.folder} has the newer format {version}, and this qkdpost reads up to "
                f"{FORMAT_VERSION}; upgrade qkdpost"
            )
        self._db.executescript(
            "PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
            "PRAGMA secure_delete = ON; PRAGMA temp_store = MEMORY"
        )
        records = {name: self._checked(name, data) for name, data in self._db.execute("SELECT * FROM records")}
        if "state" not in records:
            raise self._damaged("its state is missing")
        self.state, self.secret_records = PoolState.model_validate_json(records.pop("state")), records
        path = self.folder / GENERATION_FILE
        if path.exists() and int.from_bytes(path.read_bytes(), "big") > self.state.generation:
            raise StoreError(
                f"the key pool in {self.folder} was restored from an older copy, so its pads would repeat; "
                "put the newest copy back, or start a new link with `qkdpost init`, and name each old site in its "
                "input.replaces"
            )
        self._generation_file = os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)
        if version == 1:
            with self.transaction():
                migration.from_format_1(self.state, self.reports())
                self._db.execute("PRAGMA user_version = 2")
        if (identity := _folder_identity(self.folder)) != self.state.seal:
            with self.transaction():
                self.state.seal, self.state.unconfirmed = identity, True

    def _load(self, chunk_id: int) -> tuple[int, int]:
        if chunk_id in self._unwritten:
            return self._unwritten[chunk_id]
        row = self._db.execute("SELECT data FROM chunks WHERE id = ?", (chunk_id,)).fetchone()
        if row and (both := _verified(chunk_id, row[0])) is not None:
            return int.from_bytes(both[:CHUNK_BYTES], "little"), int.from_bytes(both[CHUNK_BYTES:], "little")
        if self._db.in_transaction:
            self._lose(chunk_id, is_missing=not row)
        return 0, 0

    def _lose(self, chunk_id: int, is_missing: bool) -> None:
        """What the state expects in this chunk becomes a gap. One whose keys were all fetched is rightly missing."""
        number, index = divmod(chunk_id, 2**CHUNK_INDEX_BITS)
        lane, start, stop = LANES[number], index * CHUNK_BITS, (index + 1) * CHUNK_BITS
        if is_missing and lane is SHARE[self.state.party.peer]:
            start = max(start, self.state.peer_share_head)
        self.state.lose(lane, start, stop)
        if not is_missing:
            self._save(chunk_id, 0, 0)

    def _save(self, chunk_id: int, data: int, live: int) -> None:
        self._unwritten[chunk_id] = data, live
        if len(self._unwritten) >= MAX_UNWRITTEN_CHUNKS:
            self._write_chunks()

    def _write_chunks(self) -> None:
        for chunk_id, (data, live) in self._unwritten.items():
            if live:
                both = data.to_bytes(CHUNK_BYTES, "little") + live.to_bytes(CHUNK_BYTES, "little")
                self._db.execute(
                    "INSERT INTO chunks VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET data = excluded.data",
                    (chunk_id, _checksummed(chunk_id, both)),
                )
            else:
                self._db.execute("DELETE FROM chunks WHERE id = ?", (chunk_id,))
        self._unwritten.clear()

    def _checked(self, name: str | int, stored: object) -> bytes:
        if (data := _verified(name, stored)) is None:
            raise self._damaged("a checksum fails")
        return data

    def _damaged(self, sign: str) -> StoreError:
        return StoreError(
            f"the key pool in {self.folder} is damaged ({sign}) and was left as it is; an older copy would repeat "
            "pads, so start a new link with `qkdpost init`, and name each old site in its input.replaces"
        )

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                raise StoreError(f"another daemon is using the key pool in {self.folder}; stop it first") from None
            if code == sqlite3.SQLITE_FULL:
                raise StoreError(f"the disk that holds {self.folder} is full; free some space") from None
            if isinstance(error, sqlite3.Error) and code not in ENVIRONMENT_CODES:
                raise self._damaged(str(error)) from None
            raise StoreError(f"cannot use the key pool in {self.folder}: {error}") from None


def _spans(lane: Lane, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Each chunk that holds some of these bits, with a mask of which."""
    while start < stop:
        index, low = divmod(start, CHUNK_BITS)
        high = min(CHUNK_BITS, low + stop - start)
        yield FIRST_CHUNK_ID[lane] + index, (1 << high) - (1 << low)
        start += high - low


def _checksummed(name: str | int, data: bytes) -> bytes:
    return zlib.crc32(data, zlib.crc32(str(name).encode())).to_bytes(4, "big") + data


def _verified(name: str | int, stored: object) -> bytes | None:
    return stored[4:] if isinstance(stored, bytes) and _checksummed(name, stored[4:]) == stored else None


def _folder_identity(folder: Path) -> str:
    if not (folder / IDENTITY_FILE).exists():
        (folder / IDENTITY_FILE).touch(mode=0o600)
    facts = (folder / IDENTITY_FILE).stat()
    return f"{facts.st_ino}:{facts.st_ctime_ns}"
