"""Copies what is readable in pool.sqlite into a new file, which takes its place. The caller holds the folder's lock.

    1. Write NEW, and sync it.
    2. Give the old file the second name OLD.
    3. Rename NEW to pool.sqlite. This is the commit.
    4. Overwrite OLD, and remove it.

After a crash at any point, pool.sqlite is the old file or the new one, and `erase_leftovers` removes the other.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path

from qkdpost.common.pool import file_format
from qkdpost.common.pool.database import DATABASE, JOURNAL, overwrite, write_database
from qkdpost.common.pool.file_format import COPIES, REPORT, Contents, Record, Row, verified
from qkdpost.common.pool.sqlite_pages import Pages
from qkdpost.common.pool.state import PoolState

NEW, OLD = f"{DATABASE}.new", f"{DATABASE}.old"
ROOT_PAGES = {1: (3, 4), 2: (2, 3)}  # of `chunks` and `reports`, by format


class ReadableRows:
    """The rows of a file whose checksums hold."""

    def __init__(self, file: int, version: int) -> None:
        self._pages = Pages(file)
        self._places: dict[int, int] = {}  # each row of `chunks`, and its page
        self.reports: dict[int, bytes] = {}
        ambiguous = set()
        for number in self._pages.in_use(ROOT_PAGES[version]):
            for row_id, blob in self._pages.rows(number):
                if verified(row_id, blob) is not None:
                    if self._places.setdefault(row_id, number) != number:
                        ambiguous.add(row_id)
                elif verified(REPORT, blob) is not None:
                    self.reports[row_id] = blob
        for row_id in ambiguous:  # nothing tells which of the two is the newer
            del self._places[row_id]

    def read_row(self, row_id: int) -> bytes | None:
        return dict(self._pages.rows(self._places[row_id])).get(row_id) if row_id in self._places else None

    def lose_missing_chunks(self, state: PoolState) -> None:
        for chunk_id in list(file_format.expected_chunks(state, 0, file_format.END_ID)):
            if chunk_id not in self._places:
                lane, start, stop = file_format.place_of(chunk_id)
                state.lose(lane, max(start, file_format.first_expected(state, lane)), stop)

    def chunks(self, state: PoolState) -> Iterator[Row]:
        """Without any bit that the state has given up."""
        for chunk_id in sorted(filter(file_format.is_chunk, self._places)):
            data, live = file_format.parse_chunk(chunk_id, self.read_row(chunk_id)) or (0, 0)
            lane, start, stop = file_format.place_of(chunk_id)
            held = state.lanes[lane].intact(start, stop)
            if live := live & sum(mask for span in held for _, mask in file_format.chunk_masks(lane, *span)):
                yield chunk_id, file_format.chunk_blob(chunk_id, data & live, live)


def rebuild(folder: Path, contents: Contents, rows: ReadableRows) -> None:
    """The chunks that are missing become gaps in `contents`."""
    rows.lose_missing_chunks(contents.state)
    contents.state.generation += 1
    try:
        chunks = chain(contents_rows(contents), rows.chunks(contents.state))
        write_database(folder / NEW, chunks, sorted(rows.reports.items()))
        os.link(folder / DATABASE, folder / OLD)
        _sync_folder(folder)
        (folder / NEW).rename(folder / DATABASE)
    finally:
        erase_leftovers(folder)


def contents_rows(contents: Contents) -> list[Row]:
    records = {
        Record.STATE: contents.state.model_dump_json().encode(),
        Record.SECRETS: file_format.secrets_record(contents),
    }
    return [
        row for record in Record for copy in COPIES for row in file_format.record_rows(record, copy, records[record])
    ]


def erase_leftovers(folder: Path) -> None:
    for path in (folder / NEW, folder / OLD):
        if path.exists():
            _sync_folder(folder)  # or a power cut could undo the rename, and bring back a file of zeros
            if path.samefile(folder / DATABASE):
                path.unlink()
            else:
                _erase(path)


def erase_database(folder: Path) -> None:
    """Overwrites and removes every file that may hold the pool's key."""
    for name in (DATABASE, JOURNAL, NEW, OLD):
        with suppress(FileNotFoundError):
            _erase(folder / name)


def _erase(path: Path) -> None:
    """The name goes last, so that the next start finishes what a crash cuts short."""
    with path.open("r+b", buffering=0) as file:
        overwrite(file.fileno())
    path.unlink()


def _sync_folder(folder: Path) -> None:
    file = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(file)
    finally:
        os.close(file)
