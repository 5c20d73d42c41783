"""A block of a table's column, whether it was text or an array."""

import re
import string
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import InputError, printable
from qkdpost.common.formats import _cells

NUMBER = re.compile(r"[+-]?(?:[0-9]{1,40}(?:[.,][0-9]{0,40})?|[.,][0-9]{1,40})(?:e[+-]?[0-9]{1,2})?")
MAX_QUOTED = 24
ROUNDED_RUN = 12  # so many true counts in a row all end in 0 once in 1e12
_WRONG_WIDTH, _OPEN_QUOTE = 1, 2  # these and the next are as in c/cells/module.c
_EXACT, _NOT_A_NUMBER, _TOO_LARGE, _FRACTION, _PADDED = range(5)

Codes = NDArray[np.integer[Any]]
Place = Callable[[int, int | None], str]  # names a line, and a column by its index, for a message


def label(cell: object) -> str:
    """One spelling for all that mean the same: `1`, `1.0` and `1e0`, or `H` and ` h `."""
    text = (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip().casefold()
    if NUMBER.fullmatch(text):
        return f"{Decimal(text.replace(',', '.')).normalize() + 0:f}"
    return {"true": "1", "false": "0"}.get(text, text)


def _are_letters(characters: Codes) -> NDArray[np.bool]:
    return np.isin(characters, list(string.ascii_letters.encode()), kind="table")


class Column(ABC):
    def __init__(self, place: Callable[[int], str]) -> None:
        self.place = place

    @abstractmethod
    def cell(self, row: int) -> str: ...

    @abstractmethod
    def picked(self, rows: NDArray[np.intp]) -> "Column":
        """These rows alone."""

    @abstractmethod
    def lettered_cells(self) -> set[str]:
        """In lower case, those that start with a letter. There may be any number of them."""

    @cached_property
    @abstractmethod
    def words(self) -> tuple[Codes, dict[int, str]]:
        """A small code for each row, and the label of each code that occurs."""

    @abstractmethod
    def _numbers(self, shift: int) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
        """The values times 10^shift, and for each _EXACT or what is wrong with it."""

    def rough_numbers(self) -> NDArray[np.int64]:
        """In millionths, and arbitrary where a cell is no such number."""
        return self._numbers(6)[0]

    def translated(self, meaning: Callable[[str], int | None], cause: str) -> NDArray[np.uint8]:
        codes, labels = self.words
        meanings = {code: meaning(word) for code, word in labels.items()}
        if unknown := [code for code, value in meanings.items() if value is None]:
            raise self.fault(int(np.isin(codes, unknown).argmax()), cause)
        values = np.zeros(max(meanings) + 1, np.uint8)
        values[list(meanings)] = [value or 0 for value in meanings.values()]
        return values.take(codes)

    def integers(self, what: str, shift: int | None = None, advice: str = "") -> NDArray[np.int64]:
        """Whole numbers; or, with a shift, the whole part of any numbers times 10^shift."""
        values, outcomes = self._numbers(shift or 0)
        if not outcomes.any():
            return values
        causes = {_NOT_A_NUMBER: f"where {what} should be", _TOO_LARGE: f"which is too large for {what}"}
        if shift is None:
            causes[_FRACTION] = f"but {what} must be a whole number{advice}"
        if (faults := np.isin(outcomes, list(causes))).any():
            row = int(faults.argmax())
            raise self.fault(row, causes[outcomes[row]])
        if not shift and (row := outcomes.tobytes().find(bytes([_PADDED]) * ROUNDED_RUN)) >= 0:
            raise self.fault(row, "and more like it that have lost their last digits; save the numbers in full")
        return values

    def fault(self, row: int, cause: str) -> InputError:
        cell = self.cell(row).strip()
        # A cell can be a whole key whose separators were lost.
        hidden = len(cell) > MAX_QUOTED or re.search(r"(?:[01][ \t,;]*){8}", cell)
        shown = f"a cell of {len(cell):,} characters" if hidden else f"'{printable(cell)}'"
        return InputError(f"{self.place(row)}: found {shown if cell else 'an empty cell'} {cause}")


class TextColumn(Column):
    def __init__(self, text: bytes, spans: NDArray[np.uint32], place: Callable[[int], str]) -> None:
        super().__init__(place)
        self._text = text
        self._spans = np.ascontiguousarray(spans)

    def cell(self, row: int) -> str:
        start, end = self._spans[row]
        return self._text[start:end].decode(errors="replace")

    def picked(self, rows: NDArray[np.intp]) -> Column:
        return TextColumn(self._text, self._spans[rows], lambda row: self.place(int(rows[row])))

    def lettered_cells(self) -> set[str]:
        firsts = np.frombuffer(self._text, np.uint8).take(self._spans[:, 0], mode="clip")
        spans = self._spans[_are_letters(firsts)]
        return {self._text[start:end].decode(errors="replace").casefold() for start, end in spans.tolist()}

    @cached_property
    def words(self) -> tuple[Codes, dict[int, str]]:
        codes = np.empty(len(self._spans), np.uint8)
        done, spans = _cells.number_words(self._text, self._spans.data, codes.data)
        if done < codes.size:
            raise self.fault(done, "after 256 other values, where only a few can be; is this the right column?")
        words = np.frombuffer(spans, np.uint32).reshape(-1, 2)
        return codes, {code: label(self._text[start:end]) for code, (start, end) in enumerate(words)}

    def _numbers(self, shift: int) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
        values, outcomes = np.empty(len(self._spans), np.int64), np.empty(len(self._spans), np.uint8)
        _cells.parse_numbers(self._text, self._spans.data, shift, values.data, outcomes.data)
        return values, outcomes


class ArrayColumn(Column):
    def __init__(self, values: NDArray[Any], place: Callable[[int], str]) -> None:
        super().__init__(place)
        self._values = values

    def cell(self, row: int) -> str:
        return self._spelled(self._values[row : row + 1])

    def picked(self, rows: NDArray[np.intp]) -> Column:
        return ArrayColumn(self._values[rows], lambda row: self.place(int(rows[row])))

    def lettered_cells(self) -> set[str]:
        if self._values.dtype.kind not in "SU":
            return set()
        character = "u1" if self._values.dtype.kind == "S" else self._values.dtype.str[0] + "u4"
        firsts = self._values.view(character).reshape(self._values.size, -1)[:, 0]
        return {self.cell(row).casefold() for row in np.flatnonzero(_are_letters(firsts)).tolist()}

    @staticmethod
    def _spelled(value: NDArray[Any]) -> str:
        if value.dtype.kind == "U":
            codec = "utf-32-be" if value.dtype.str[0] == ">" else "utf-32-le"
            return value.tobytes().decode(codec, "replace").rstrip("\0")
        return value[0].decode(errors="replace") if value.dtype.kind == "S" else str(value[0])

    @cached_property
    def words(self) -> tuple[Codes, dict[int, str]]:
        values = self._values
        if values.dtype.kind in "iu" and 0 <= values.min() <= values.max() < 256:
            values = values.astype(np.uint8)
        if values.itemsize == 1:
            codes = values.view(np.uint8)
            present = np.flatnonzero(np.bincount(codes)).astype(np.uint8)
            words = dict(zip(present.tolist(), present.view(values.dtype)[:, None], strict=True))
            return codes, {code: label(self._spelled(word)) for code, word in words.items()}
        distinct = np.unique(values)
        labels = {code: label(self._spelled(word)) for code, word in enumerate(distinct[:, None])}
        return distinct.searchsorted(values), labels

    def _numbers(self, shift: int) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
        values, outcomes = self._values, np.zeros(self._values.size, np.uint8)
        if values.dtype.kind in "iu":
            limit = (2**63 - 1) // 10**shift
            outcomes[(values > limit) | (values < -limit)] = _TOO_LARGE
            return values.astype(np.int64) * 10**shift, outcomes
        if values.dtype.kind != "f":
            cells = [self.cell(row).encode() for row in range(values.size)]
            edges = np.cumsum([0, *map(len, cells)], dtype=np.uint32)
            return TextColumn(b"".join(cells), np.stack([edges[:-1], edges[1:]], 1), self.place)._numbers(shift)
        with np.errstate(all="ignore"):
            scaled = values.astype(np.float64) * 10**shift
            if values.itemsize < 8:
                outcomes[np.spacing(np.abs(values)) > 1] = _PADDED
            outcomes[scaled != np.rint(scaled)] = _FRACTION
            outcomes[np.abs(scaled) >= 2**63] = _TOO_LARGE
            outcomes[np.isnan(scaled)] = _NOT_A_NUMBER
            return np.rint(scaled).astype(np.int64), outcomes


@dataclass(frozen=True, repr=False)
class Block:
    """Some rows of a table. If there are none, no column can be read."""

    rows: NDArray[np.uint64]  # their numbers in the table, from 0
    column: Callable[[int], Column]  # by its index

    def where(self, kept: NDArray[np.bool]) -> "Block":
        if kept.all():
            return self
        places = np.flatnonzero(kept)
        return Block(self.rows[places], lambda index: self.column(index).picked(places))


def split_blocks(blocks: Iterable[tuple[int, bytes]], delimiter: str, width: int, place: Place) -> Iterator[Block]:
    """Leaves out comments and empty rows. The delimiter " " is any blanks."""
    first_row = 0
    for first_line, text in blocks:
        # A row takes at least a byte a cell, and one spare row is for the line that fails.
        capacity = min(text.count(b"\n"), len(text) // width) + 2
        spans, lines = np.empty((capacity, width, 2), np.uint32), np.empty(capacity, np.uint32)
        separator = b"\0" if delimiter == " " else delimiter.encode()
        rows, outcome, line, cells = _cells.split(text, separator, width, spans.data, lines.data)
        if rows:
            column = partial(_text_column, text, spans[:rows], lines[:rows].astype(np.int64) + first_line, place)
            yield Block(np.arange(first_row, first_row + rows, dtype=np.uint64), column)
            first_row += rows
        if outcome:
            cause = f"the row has {cells} {'cell' if cells == 1 else 'cells'}, where the table has {width}"
            if outcome == _OPEN_QUOTE:
                cause = "a quotation mark is not closed on its line"
            if b"\n" not in text and (cells < width or outcome == _OPEN_QUOTE):
                cause += "; the file is cut off"
            raise InputError(f"{place(first_line + line, None)}: {cause}")


def _text_column(text: bytes, spans: NDArray[np.uint32], lines: NDArray[np.int64], place: Place, index: int) -> Column:
    return TextColumn(text, spans[:, index], lambda row: place(int(lines[row]), index))
