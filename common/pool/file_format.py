"""What the rows of pool.sqlite are. All of this is part of the store's format.

Every row is an ID and a blob that begins with its checksum. Each row of `chunks` fills a page of its own: so SQLite
never leaves a moved copy of one in the slack of another, and a damaged page costs one row. The lowest IDs there hold
two copies of the state and two of the secrets, and the others hold the lanes.
"""

import json
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from io import BytesIO
from itertools import count

from qkdpost.common.pool.state import SHARE, Lane, PoolState

FORMAT_VERSION = 2
APPLICATION_ID = int.from_bytes(b"QKDP", "big")
PAGE_BYTES = 8192
TABLES = {name: f"CREATE TABLE {name} (id INTEGER PRIMARY KEY, data BLOB NOT NULL)" for name in ("chunks", "reports")}
REPORT = "report"  # what a report's checksum is named by, in place of an ID

CHUNK_BYTES = 4000  # with a mask of the same size that says which bits are live, just under one page
CHUNK_BITS = 8 * CHUNK_BYTES
ROW_BYTES = 2 * CHUNK_BYTES
CHUNK_INDEX_BITS = 48
LANES = dict(enumerate(Lane, start=1))
FIRST_CHUNK_ID = {lane: number << CHUNK_INDEX_BITS for number, lane in LANES.items()}
END_ID = 2**63
COPIES = range(2)

Row = tuple[int, bytes]
ReadRow = Callable[[int], object]
"""The blob with this ID, or None."""


class Record(IntEnum):
    STATE = 0
    SECRETS = 1

    def first_id(self, copy: int) -> int:
        return self << 32 | copy << 24


@dataclass
class Contents:
    """All that a pool cannot do without."""

    state: PoolState
    secret_records: dict[str, bytes] = field(repr=False)


def checksummed(name: str | int, data: bytes) -> bytes:
    return zlib.crc32(data, zlib.crc32(str(name).encode())).to_bytes(4, "big") + data


def verified(name: str | int, stored: object) -> bytes | None:
    return stored[4:] if isinstance(stored, bytes) and checksummed(name, stored[4:]) == stored else None


def chunk_blob(chunk_id: int, data: int, live: int) -> bytes:
    return checksummed(chunk_id, data.to_bytes(CHUNK_BYTES, "little") + live.to_bytes(CHUNK_BYTES, "little"))


def parse_chunk(chunk_id: int, stored: object) -> tuple[int, int] | None:
    """Its bits, and the mask of those that are live."""
    if (both := verified(chunk_id, stored)) is None:
        return None
    return int.from_bytes(both[:CHUNK_BYTES], "little"), int.from_bytes(both[CHUNK_BYTES:], "little")


def chunk_masks(lane: Lane, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Each chunk that holds some of these bits, with a mask of which."""
    while start < stop:
        index, low = divmod(start, CHUNK_BITS)
        high = min(CHUNK_BITS, low + stop - start)
        yield FIRST_CHUNK_ID[lane] + index, (1 << high) - (1 << low)
        start += high - low


def place_of(chunk_id: int) -> tuple[Lane, int, int]:
    number, index = divmod(chunk_id, 2**CHUNK_INDEX_BITS)
    return LANES[number], index * CHUNK_BITS, (index + 1) * CHUNK_BITS


def is_chunk(row_id: int) -> bool:
    return row_id >> CHUNK_INDEX_BITS in LANES


def first_expected(state: PoolState, lane: Lane) -> int:
    """From here on, all but the gaps must be on disk. What the peer has handed out may have been fetched."""
    return max(state.lanes[lane].head, state.peer_share_head if lane is SHARE[state.party.peer] else 0)


def expected_chunks(state: PoolState, first_id: int, stop_id: int) -> Iterator[int]:
    """Those of these IDs that must have a row."""
    for lane, base in FIRST_CHUNK_ID.items():
        start = max(first_expected(state, lane), (first_id - base) * CHUNK_BITS)
        for low, high in state.lanes[lane].intact(start, (stop_id - base) * CHUNK_BITS):
            yield from range(base + low // CHUNK_BITS, base + (high - 1) // CHUNK_BITS + 1)


def secrets_record(contents: Contents) -> bytes:
    """It names the transaction that wrote it, as the state does, so that older secrets cannot pass for these."""
    sizes = {name: len(data) for name, data in contents.secret_records.items()}
    head = json.dumps([contents.state.secrets_written, sizes]).encode()
    return head + b"\n" + b"".join(contents.secret_records.values())


def record_rows(record: Record, copy: int, data: bytes) -> list[Row]:
    whole = checksummed(_record_name(record), data)
    framed = len(whole).to_bytes(4, "big") + whole
    pieces = (framed[at : at + ROW_BYTES].ljust(ROW_BYTES, b"\0") for at in range(0, len(framed), ROW_BYTES))
    return [(row_id, checksummed(row_id, piece)) for row_id, piece in enumerate(pieces, record.first_id(copy))]


def read_contents(read_row: ReadRow) -> tuple[Contents | None, bool]:
    """The newest state with its secrets, if both are left, and whether every copy is whole and equal."""
    states, secrets = ([_read_record(read_row, record, copy) for copy in COPIES] for record in Record)
    parsed = [PoolState.model_validate_json(data) for data in set(states) if data]
    if state := max(parsed, key=lambda state: state.generation, default=None):
        for record in map(BytesIO, filter(None, secrets)):
            written, sizes = json.loads(record.readline())
            if written == state.secrets_written:
                contents = Contents(state, {name: record.read(size) for name, size in sizes.items()})
                return contents, len(set(states)) == len(set(secrets)) == 1
    return None, False


def _read_record(read_row: ReadRow, record: Record, copy: int) -> bytes | None:
    framed, row_ids = b"", count(record.first_id(copy))
    while len(framed) < (stop := 4 + int.from_bytes(framed[:4], "big")):
        row_id = next(row_ids)
        if (piece := verified(row_id, read_row(row_id))) is None:
            return None
        framed += piece
    return verified(_record_name(record), framed[4:stop])


def _record_name(record: Record) -> str:
    """With the format in it, which tells a newer format from a flipped bit in the file's header."""
    return f"{FORMAT_VERSION}/{record.value}"
