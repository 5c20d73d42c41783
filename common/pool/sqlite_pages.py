"""Reads rows from the pages of an SQLite file that SQLite itself may refuse. See sqlite.org/fileformat2.html.

It knows tables of an integer key and one blob. What it gives may be damaged, so each row needs a checksum.
"""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress

from qkdpost.common.pool.file_format import PAGE_BYTES, Row

INTERIOR, LEAF = 5, 13  # the first byte of a table's pages


class Pages:
    def __init__(self, file: int) -> None:
        self._file = file
        self._numbers = range(2, os.fstat(file).st_size // PAGE_BYTES + 1)  # the first holds the header and schema
        self._header = self._read(1)
        self.free_count = _number(self._header, 36)

    def in_use(self, roots: Iterable[int]) -> list[int]:
        """Never a free page: a transaction that was rolled back may have left whole rows on one.

        The list of free pages and the trees each tell which these are, so either may be damaged.
        """
        reached, free = self._reached_from(roots), self._free()
        if free is None or free & reached:
            return sorted(reached)
        return [number for number in self._numbers if number not in free]

    def free_pages_are_empty(self, start: int, stop: int) -> bool:
        """Those at these places in their list. False too if that list is broken."""
        if (trunks := self._trunks()) is None:
            return False
        for page in trunks.values():
            entries = _entries(page)
            for at in entries[max(0, start) : max(0, stop)]:
                if (number := _number(page, at)) not in self._numbers or self._read(number) != bytes(PAGE_BYTES):
                    return False
            start, stop = start - len(entries), stop - len(entries)
        return True

    def rows(self, number: int) -> Iterator[Row]:
        page = self._read(number)
        if page[0] == LEAF:
            for offset in _cell_offsets(page, 8):
                with suppress(IndexError):
                    yield self._row(page, offset)

    def _row(self, page: bytes, offset: int) -> Row:
        size, offset = _varint(page, offset)
        row_id, offset = _varint(page, offset)
        usable = PAGE_BYTES - self._header[20]
        most, least = usable - 35, (usable - 12) * 32 // 255 - 23
        local = size if size <= most else least + (size - least) % (usable - 4)
        local = local if local <= most else least
        payload, seen = page[offset : offset + local], set()
        following = _number(page, offset + local) if local < size else 0
        while len(payload) < size and following in self._numbers and following not in seen:
            seen.add(following)
            overflow = self._read(following)
            payload, following = payload + overflow[4:usable], _number(overflow, 0)
        return row_id, payload[payload[0] : size]

    def _reached_from(self, roots: Iterable[int]) -> set[int]:
        reached, waiting = set(), list(roots)
        while waiting:
            number = waiting.pop()
            if (
                number in self._numbers
                and number not in reached
                and (page := self._read(number))[0] in (INTERIOR, LEAF)
            ):
                reached.add(number)
                if page[0] == INTERIOR:
                    waiting += [_number(page, offset) for offset in (8, *_cell_offsets(page, 12))]
        return reached

    def _free(self) -> set[int] | None:
        """None if their list contradicts itself."""
        if (trunks := self._trunks()) is None:
            return None
        free = [*trunks, *(_number(page, at) for page in trunks.values() for at in _entries(page))]
        is_whole = len(free) == len(set(free)) and all(number in self._numbers for number in free)
        return set(free) if is_whole else None

    def _trunks(self) -> dict[int, bytes] | None:
        """The free pages that list the others. None unless together they are as many as the header says."""
        trunks: dict[int, bytes] = {}
        number = _number(self._header, 32)
        while number in self._numbers and number not in trunks:
            trunks[number] = self._read(number)
            number = _number(trunks[number], 0)
        count = sum(1 + _number(page, 4) for page in trunks.values())
        return trunks if number == 0 and count == self.free_count else None

    def _read(self, number: int) -> bytes:
        try:
            return os.pread(self._file, PAGE_BYTES, (number - 1) * PAGE_BYTES).ljust(PAGE_BYTES, b"\0")
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            return bytes(PAGE_BYTES)  # a bad sector


def _number(page: bytes, offset: int, size: int = 4) -> int:
    return int.from_bytes(page[offset : offset + size], "big")


def _entries(trunk: bytes) -> range:
    return range(8, PAGE_BYTES, 4)[: _number(trunk, 4)]


def _cell_offsets(page: bytes, start: int) -> list[int]:
    offsets = (_number(page, at, 2) for at in range(start, PAGE_BYTES, 2)[: _number(page, 3, 2)])
    return [offset for offset in dict.fromkeys(offsets) if offset > start]


def _varint(page: bytes, offset: int) -> tuple[int, int]:
    """Its value, and the offset after it. Ours never need the ninth byte."""
    value = 0
    for at in range(offset, offset + 8):
        value = value << 7 | page[at] & 0x7F
        if page[at] < 0x80:
            break
    return value, at + 1
