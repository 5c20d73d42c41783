"""The pool on disk: one SQLite file, in which every change is atomic, durable and checksummed.

Damage is found when it is read. A chunk whose checksum fails becomes a gap, and such a report is dropped. Any other
sign of damage undoes the transaction, and the file is rebuilt.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

import structlog

from qkdpost.common.errors import StoreError
from qkdpost.common.files import write_private
from qkdpost.common.kernels.bits import Bits, byte_count
from qkdpost.common.pool import file_format, opening, rebuild
from qkdpost.common.pool.database import DATABASE, Damaged, Database, named_errors, write_database
from qkdpost.common.pool.file_format import CHUNK_BITS, CHUNK_BYTES, COPIES, REPORT, Contents, Record, chunk_masks
from qkdpost.common.pool.secrets import Secrets
from qkdpost.common.pool.state import Lane, PoolState
from qkdpost.common.pool.state_folder import LINK, StateFolder, folder_identity
from qkdpost.common.reports import BlockReport

T = TypeVar("T")

REPORTS_KEPT = 1000
MAX_UNWRITTEN_CHUNKS = 64  # the many small deliveries of one transaction change the same few chunks

log = structlog.get_logger()


class BitsGone(StoreError):
    """Some of the bits asked for were erased, damaged, or never stored."""


class Chunk(NamedTuple):
    data: int
    live: int  # a mask of the bits that are not erased
    has_row: bool


class Store:
    """For one thread at a time. Opening it locks out every other process."""

    state: PoolState
    secret_records: dict[str, bytes]

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._unwritten: dict[int, Chunk] = {}  # empty outside a transaction
        self._changes_before = 0
        self._database: Database | None = None  # None after a rebuild that failed
        if not (folder / DATABASE).is_file():
            raise StoreError(f"{folder} holds no key pool; set state_dir to a folder that `qkdpost init` made")
        with named_errors(folder), ExitStack() as on_failure:
            folder.chmod(0o700)
            (folder / DATABASE).chmod(0o600)
            self.state_folder = StateFolder(folder)
            on_failure.callback(self.close)
            self._open(None)
            self.state_folder.mend_link_file(self.state.link_id)
            if folder_identity(folder) != self.state.seal:
                self.run(_note_copy)
            on_failure.pop_all()

    @staticmethod
    def create(folder: Path, state: PoolState, secrets: dict[str, bytes]) -> None:
        folder.mkdir(mode=0o700)
        write_private(folder / LINK, state.link_id.encode())
        state.seal = folder_identity(folder)
        write_database(folder / DATABASE, rebuild.contents_rows(Contents(state, secrets)), [])

    def close(self) -> None:
        self._close_database()
        self.state_folder.close()

    @property
    def database(self) -> Database:
        if self._database is None:
            raise StoreError(f"the key pool in {self.folder} is not open")
        return self._database

    @property
    def has_written(self) -> bool:
        """Whether this transaction has changed any row yet."""
        return self.database.sql.total_changes != self._changes_before

    def run(self, change: Callable[["Store"], T]) -> T:
        """In a transaction, and once more if that had the file rebuilt."""
        with suppress(Damaged), self.transaction():
            return change(self)
        with self.transaction():
            return change(self)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All changes made inside, to `state` too, are on disk when it ends, or none is."""
        if self._database is None:
            self._open(Contents(self.state.model_copy(deep=True), self.secret_records))
        try:
            with named_errors(self.folder), self._atomic():
                yield
        except Damaged as damage:
            self._close_database()
            known = Contents(self.state.model_copy(deep=True), self.secret_records)
            opening.rebuild_database(self.folder, self.state_folder, damage.sign, known)
            self._open(known)
            raise

    def committed_state(self) -> PoolState:
        """A copy, which later transactions leave as it is."""
        return PoolState.model_validate_json(self._state_json)

    @property
    def secrets(self) -> Secrets:
        return Secrets(self.secret_records, self.state.secrets.generation)

    def write_secrets(self, records: dict[str, bytes]) -> None:
        """In place of all that are there."""
        self.secret_records, self.state.secrets_written = records, self.state.generation + 1
        self._write_record(Record.SECRETS, file_format.secrets_record(Contents(self.state, records)))

    def read(self, lane: Lane, start: int, stop: int) -> Bits:
        bits = self.read_intact(lane, start, stop)
        if len(bits) < stop - start:
            raise BitsGone(f"bits {start} to {stop} of the lane {lane} are not in {self.folder}")
        return bits

    def read_intact(self, lane: Lane, start: int, stop: int) -> Bits:
        """As many of these bits as come before the first that is gone."""
        pieces, skip = [], start % CHUNK_BITS
        for chunk_id, span in chunk_masks(lane, start, stop):
            data, live, _ = self.load(chunk_id)
            pieces.append(data.to_bytes(CHUNK_BYTES, "little"))
            if gone := span & ~live:
                stop = start - skip + (len(pieces) - 1) * CHUNK_BITS + (gone & -gone).bit_length() - 1
                break
        return Bits.from_bytes(b"".join(pieces)[: byte_count(skip + stop - start)])[skip : skip + stop - start]

    def write(self, lane: Lane, start: int, bits: Bits) -> None:
        aligned = Bits.join([Bits.zeros(start % CHUNK_BITS), bits]).to_bytes()
        for index, (chunk_id, span) in enumerate(chunk_masks(lane, start, start + len(bits))):
            data, live, has_row = self.load(chunk_id)
            new = int.from_bytes(aligned[index * CHUNK_BYTES : (index + 1) * CHUNK_BYTES], "little")
            self._save(chunk_id, Chunk(data & ~span | new, live | span, has_row))

    def erase(self, lane: Lane, start: int, stop: int) -> int:
        """Returns how many of the bits were still there."""
        erased = 0
        for chunk_id, span in chunk_masks(lane, start, stop):
            data, live, has_row = self.load(chunk_id)
            if present := live & span:
                erased += present.bit_count()
                self._save(chunk_id, Chunk(data ^ data & span, live ^ present, has_row))
        return erased

    def load(self, chunk_id: int) -> Chunk:
        """Only within a transaction does it act on damage."""
        if chunk_id in self._unwritten:
            return self._unwritten[chunk_id]
        stored = self.database.read_row(chunk_id)
        if parsed := file_format.parse_chunk(chunk_id, stored):
            return Chunk(*parsed, has_row=True)
        if self.database.sql.in_transaction:
            if stored is not None:
                self._lose(chunk_id)
            elif any(file_format.expected_chunks(self.state, chunk_id, chunk_id + 1)):
                raise Damaged(self.folder, "a chunk is missing")
        return Chunk(0, 0, has_row=False)

    def add_report(self, report: BlockReport) -> None:
        data, sql = file_format.checksummed(REPORT, report.model_dump_json().encode()), self.database.sql
        sql.execute("INSERT INTO reports (data) VALUES (?)", (data,))
        # By count, since the IDs have no checksum.
        oldest = "SELECT id FROM reports ORDER BY id DESC LIMIT -1 OFFSET ?"
        sql.execute(f"DELETE FROM reports WHERE id IN ({oldest})", (REPORTS_KEPT,))

    def reports(self, limit: int = REPORTS_KEPT) -> list[BlockReport]:
        """The newest, oldest first."""
        return [BlockReport.model_validate_json(data) for data in self.intact_reports(limit)]

    def intact_reports(self, limit: int = REPORTS_KEPT) -> list[bytes]:
        """As JSON. Within a transaction, it drops the others."""
        intact, sql = [], self.database.sql
        for row_id, stored in sql.execute("SELECT * FROM reports ORDER BY id DESC LIMIT ?", (limit,)).fetchall():
            if (data := file_format.verified(REPORT, stored)) is not None:
                intact.append(data)
            elif sql.in_transaction:
                if not sql.execute("DELETE FROM reports WHERE id = ?", (row_id,)).rowcount:
                    raise Damaged(self.folder, "a report is out of place")
                log.warning("dropped a damaged block report; check the disk")
        return intact[::-1]

    def _open(self, known: Contents | None) -> None:
        with named_errors(self.folder):
            rebuild.erase_leftovers(self.folder)
            try:
                self._database, contents = opening.open_database(self.folder, self.state_folder)
            except Damaged as damage:
                opening.rebuild_database(self.folder, self.state_folder, damage.sign, known)
                self._database, contents = opening.open_database(self.folder, self.state_folder)
        self.state, self.secret_records = contents.state, contents.secret_records
        self._state_json = self.state.model_dump_json()
        self.state_folder.note_generation(self.state.generation)

    def _close_database(self) -> None:
        if self._database is not None:
            self._database.close()
            self._database = None

    @contextmanager
    def _atomic(self) -> Iterator[None]:
        before, secret_records, sql = self._state_json, self.secret_records, self.database.sql
        self._changes_before = sql.total_changes
        self.database.check_header()
        try:
            sql.execute("BEGIN")
            yield
            self._write_chunks()
            if has_changed := self.has_written or self.state.model_dump_json() != before:
                self.state.generation += 1
                self._state_json = self.state.model_dump_json()
                self._write_record(Record.STATE, self._state_json.encode())
            self._commit()
        except BaseException:
            self._unwritten.clear()
            self._state_json, self.secret_records = before, secret_records
            self.state = self.committed_state()
            sql.rollback()
            raise
        if has_changed:
            self.state_folder.note_generation(self.state.generation)
            try:
                self.database.overwrite_journal()
            except OSError as error:  # The commit stands, and the next one tries again.
                log.error("cannot overwrite erased key in the pool's journal", reason=error.strerror)

    def _commit(self) -> None:
        self.database.sql.execute("COMMIT")

    def _lose(self, chunk_id: int) -> None:
        lane, start, stop = file_format.place_of(chunk_id)
        if not self.database.delete_row(chunk_id):
            raise Damaged(self.folder, "a chunk is out of place")
        self.state.lose(lane, start, stop)
        log.warning("a chunk of the key pool is damaged; check the disk", lane=lane.value, start=start, stop=stop)

    def _save(self, chunk_id: int, chunk: Chunk) -> None:
        self._unwritten[chunk_id] = chunk
        if len(self._unwritten) >= MAX_UNWRITTEN_CHUNKS:
            self._write_chunks()

    def _write_chunks(self) -> None:
        """A row that was read must be found again, or its older self would stay in the file."""
        database = self.database
        for chunk_id, (data, live, has_row) in self._unwritten.items():
            blob = file_format.chunk_blob(chunk_id, data, live) if live else None
            if has_row:
                if not (database.update_row(chunk_id, blob) if blob else database.delete_row(chunk_id)):
                    raise Damaged(self.folder, "a chunk is out of place")
            elif blob:
                database.insert_row(chunk_id, blob)
        self._unwritten.clear()

    def _write_record(self, record: Record, data: bytes) -> None:
        for copy in COPIES:
            rows = file_format.record_rows(record, copy, data)
            for row_id, blob in rows:
                if not self.database.update_row(row_id, blob):
                    if row_id == record.first_id(copy):
                        raise Damaged(self.folder, "a copy of its state or secrets is missing")
                    self.database.insert_row(row_id, blob)
            surplus = record.first_id(copy) + len(rows)
            while self.database.delete_row(surplus):
                surplus += 1


def _note_copy(store: Store) -> None:
    store.state.seal, store.state.unconfirmed = folder_identity(store.folder), True
