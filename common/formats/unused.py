"""Whether a column that is left out may bear on the key, by its name, its cells, or the errors in its rows.

Such a column is checked as the rows pass, and a block of rows is handed on only if it raised no question.
"""

import math
from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import InputError
from qkdpost.common.formats.cells import Column
from qkdpost.common.formats.hints import ANY, BASIS, FLAG, INTENSITY, NameHints, familiar_cells, plain_cells
from qkdpost.common.formats.roles import numbers_in
from qkdpost.common.formats.table import OtherArray
from qkdpost.common.formats.vocabulary import IN_X, IN_Z, NO, NOTHING, YES
from qkdpost.common.records.chernoff import surprise_nats

FEW_VALUES = 16
BINS = 8  # for a column of many numbers
MIN_JUDGED_ROWS = 64  # in fewer, a counter looks like a flag
SWITCHING_SHARE = 0.01  # of the rows; a choice made for each pulse changes more often, and a setting less
LONE_ROWS = 8  # so many that differ from both their neighbours show a rare choice
DEPENDENCE_NATS = math.log(1e11)  # a false alarm once in 1e6 files, with 1e5 tests in each

# A row's case is what the used columns say of it: 256 × its intensity + 16 × Alice's mask + Bob's.
_CASES = 2**10
_HERS, _HIS = np.arange(_CASES) >> 4 & 15, np.arange(_CASES) & 15
_SINGLE = (np.bitwise_count(_HERS) == 1) & (np.bitwise_count(_HIS) == 1)
_RIGHT, _WRONG = _SINGLE & (_HERS == _HIS), _SINGLE & np.isin(_HERS ^ _HIS, [IN_X, IN_Z])
_FOR_KEY = _RIGHT | (_HERS == 0) & (_HIS != 0)  # a table of one party has its mask in Bob's place

Groups = NDArray[np.integer]


class UnusedColumn:
    """One such column. Its rows are put in groups: by their cell, or by its size if there are many numbers.

    `known` has those of BASIS and INTENSITY that the used columns give.
    """

    def __init__(self, title: str, sample: Sequence[str], known: Collection[str], both_parties: bool) -> None:
        self._name, self._known = NameHints(title), known
        # One side's file may say how the comparison with the other's came out. The protocol compares again.
        self._is_outcome = not both_parties and (self._name.is_comparison or (self._name.is_sifting and BASIS in known))
        self._words: dict[str, int] = {}
        self._plain_cells: str | None = None
        self._edges: NDArray[np.float64] | None = None
        self._rows = np.zeros((_CASES, FEW_VALUES), np.int64)
        self._switches = self._lone_rows = 0
        self._latest: Groups = np.zeros(2, np.uint8)
        self._has_groups = len(set(sample)) <= FEW_VALUES
        self._spreads = False  # as widely as the measured intensities of signals and decoys
        numbers = numbers_in(sample)
        if not self._has_groups and any(later < earlier for earlier, later in pairwise(numbers)):
            self._has_groups, self._edges = True, 1e6 * np.quantile(numbers, np.arange(1, BINS) / BINS)
            low, high = np.quantile(np.abs(numbers), [0.05, 0.95])
            self._spreads = bool(2 * low < high)

    @property
    def _has_few_values(self) -> bool:
        return self._has_groups and self._edges is None

    def add(self, column: Column, cases: Groups) -> None:
        if self._has_few_values:
            try:
                self._count(column.translated(self._group, ""), cases)
            except InputError:  # it has many values after all
                self._has_groups = False
        elif self._edges is not None:
            self._count(self._edges.searchsorted(column.rough_numbers()), cases)
        if self._plain_cells != FLAG:
            words = self._words if self._has_few_values else column.lettered_cells()
            self._plain_cells = plain_cells(words) or self._plain_cells

    def _count(self, groups: Groups, cases: Groups) -> None:
        self._rows += np.bincount(cases * FEW_VALUES + groups, minlength=self._rows.size).reshape(self._rows.shape)
        groups = np.append(self._latest, groups)
        switches = groups[1:] != groups[:-1]
        self._switches += int(np.count_nonzero(switches[1:]))
        self._lone_rows += int(np.count_nonzero(switches[1:] & switches[:-1]))
        self._latest = groups[-2:]

    def _group(self, word: str) -> int | None:
        if len(self._words) < FEW_VALUES:
            self._words.setdefault(word, len(self._words))
        return self._words.get(word)

    def reason_to_ask(self) -> str | None:
        """Why the column may matter. It quotes no cell, as the column could hold secret bits."""
        name = self._name
        # The used columns may say all that it says, as with a constant, `bases_match` or `error`.
        adds_nothing = self._has_few_values and np.count_nonzero(self._rows, axis=1).max() < 2
        for source, what in (("name suggests", name.plainly), ("cells suggest", self._plain_cells)):
            if what and not (what in self._known and adds_nothing):
                return f"its {source} {what}"
        if self._is_outcome:
            return None
        if name.vaguely == INTENSITY and self._spreads and INTENSITY not in self._known:
            return f"its name suggests {INTENSITY}"
        rows = int(self._rows.sum())
        if not self._has_few_values or rows < MIN_JUDGED_ROWS:
            return self._dependence()

        switching = self._switches > SWITCHING_SHARE * rows or self._lone_rows >= LONE_ROWS
        numbers_runs = not switching and "2" in self._words and name.vaguely == FLAG  # as `test` may
        if self._flags_key_rows() and not numbers_runs:
            return f"its name suggests {FLAG}"
        if adds_nothing:
            return None
        if name.vaguely and not numbers_runs:
            return f"its name suggests {name.vaguely}"
        what = familiar_cells(self._words)
        if what == ANY and not switching and (name.is_counter or name.is_measurement):
            what = None  # 0 and then 1
        if what:
            return f"its cells suggest {what}"
        if switching and not name.is_measurement:
            return self._dependence() or f"its cells suggest {ANY}, as a few values take turns"
        return self._dependence()

    def _flags_key_rows(self) -> bool:
        """Whether it is named as a flag, and has anything but the harmless answer in rows that would make key."""
        counts = self._rows[_FOR_KEY].sum(axis=0)
        cells = {word for word, group in self._words.items() if counts[group]}
        if self._name.yes_keeps:
            return bool(cells & NO) or len(cells) > 1
        return self._name.yes_drops and (bool(cells & YES) or len(cells - NOTHING.keys()) > 1)

    def _dependence(self) -> str | None:
        """Each group's errors are held against those of all rows."""
        errors = self._rows[_WRONG].sum(axis=0)
        sifted = self._rows[_RIGHT].sum(axis=0) + errors
        errors, sifted = errors[sifted > 0], sifted[sifted > 0]
        for wrong, count in zip(errors.tolist(), sifted.tolist(), strict=True):
            if surprise_nats(wrong, count, rate := errors.sum() / sifted.sum()) > DEPENDENCE_NATS:
                return f"the errors depend on it ({wrong / count:.1%} in some rows, and {rate:.1%} in all)"
        return None


class FlaggedErrors:
    """Rows without a click differ in half their bits at most. A flag whose rows differ in more was set by comparing."""

    def __init__(self) -> None:
        self._rows = np.zeros((2, _CASES), np.int64)  # those that it keeps, and those that it leaves out

    def add(self, left_out: NDArray[np.bool], cases: Groups) -> None:
        places = np.where(left_out, cases + _CASES, cases)
        self._rows += np.bincount(places, minlength=self._rows.size).reshape(self._rows.shape)

    def hides_errors(self) -> bool:
        (kept_right, right), (kept_wrong, wrong) = (self._rows[:, which].sum(axis=1) for which in (_RIGHT, _WRONG))
        if wrong <= right or kept_wrong > kept_right:
            return False
        return surprise_nats(wrong, wrong + right, 0.5) > DEPENDENCE_NATS


def array_hint(title: str, array: OtherArray, rows: int) -> str | None:
    """What it may be. A long one may list rows or be a column of another shape, and a number may show a laser."""
    name, size = NameHints(title), math.prod(array.shape)
    if name.plainly and size > {INTENSITY: 0, FLAG: 1, BASIS: FEW_VALUES}[name.plainly]:
        return name.plainly
    if name.is_measurement or name.is_comparison or size <= 1:
        return None
    if name.vaguely == FLAG:
        return FLAG
    if max(array.shape) <= FEW_VALUES:
        return None
    if any(abs(side - rows) <= 1 + rows // 100 for side in array.shape):
        few_values = any(1 < len(set(sample)) <= FEW_VALUES for sample in array.samples)
        return ANY if few_values or not array.samples else None
    for sample in array.samples:
        if len(set(sample)) == len(sample) and all(word.isdecimal() and int(word) <= rows for word in sample):
            return "a list of rows"
    return None
