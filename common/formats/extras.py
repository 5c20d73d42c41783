"""Whether a column that is left out may bear on the key, by its name, its cells, or the errors in its rows.

Such a column is watched as the rows pass, and a block of rows is handed on only if it raised no doubt.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import InputError
from qkdpost.common.formats import vocabulary
from qkdpost.common.formats.cells import NUMBER, Block, Column
from qkdpost.common.formats.flags import Flag, without_flagged
from qkdpost.common.formats.recording import Reading
from qkdpost.common.records.chernoff import surprise_nats
from qkdpost.common.records.squash import X0, X1, Z0, Z1

BASIS, INTENSITY, FLAG = "a basis", "an intensity", "a flag for rows that make no key"
ANY = "a basis, an intensity or a flag"
FEW_VALUES = 16
BINS = 8  # for a column of many numbers
TELLING_ROWS = 64  # in fewer, a counter looks like a flag
SWITCHING_SHARE = 0.01  # of the rows; a choice made for each pulse changes more often, and a setting less
DEPENDENCE_NATS = math.log(1e11)  # a false alarm once in 1e6 files, with 1e5 tests in each
_CASES = 2**10  # of what the used columns say of a row: two masks of detectors, and an intensity

# Searched for in a name's words. A vague name counts only if the column has a few values.
_PLAIN_NAMES = {
    BASIS: r"bas[ei]s\b|\bbas[ei]s",
    INTENSITY: r"intensit|decoy|vacuum|\bmu\b|mean ?photon|photon ?num|\bn(um)? ?photon|pulse ?(type|kind|class)",
    FLAG: r"disclos|reveal|sacrific|publish|announc|leak|\bpublic\b",
}
_VAGUE_NAMES = {
    BASIS: r"\bbase\b|angle|hwp|plate|polari[sz]|phase|setting",
    INTENSITY: r"signal|level|amplitude|attenuat|photon|\b(type|kind|class)\b",
    FLAG: r"click|detect(ed|ion)|lost|\bmiss|test|sampl|check|estimat|valid|keep|kept|discard|reject|\bused?\b|flag",
}
_COUNTERS = r"run|block|frame|batch|trial|epoch|session|count|temp|time|second|minute|hour|day"
_FLAG_CELLS = (
    r"disclos|reveal|sacrific|publi|test|sampl|check|estimat|click|detect|lost|miss|invalid|discard|dummy|sync"
)
_BASIS_CELLS = {word for word in (*vocabulary.BASES, *vocabulary.STATES) if not word.isdigit()}
_ANGLES = {0, 22.5, 45, 67.5, 90, 135, 180, 270}
_HOW_TO_USE = {
    BASIS: "basis={0} (or alice_basis, bob_basis) if it is one",
    INTENSITY: "intensity={0} if it is one",
    FLAG: "keep={0}:CELL to keep only the rows with that cell",
    ANY: "basis={0} or intensity={0} if it is one, keep={0}:CELL to keep only the rows with that cell",
}

Groups = NDArray[np.integer]


def _suggested(name: str, patterns: Mapping[str, str]) -> str | None:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]+", " ", name).casefold().replace("μ", "mu")
    return next((what for what, pattern in patterns.items() if re.search(pattern, spaced)), None)


def _question(doubt: str, what: str, title: str) -> str:
    """It quotes no cell, as the column could hold secret bits."""
    return (
        f"is not read, but {doubt}; say what it is with --map, or in the layout: {_HOW_TO_USE[what].format(title)}, "
        f"or ignore={title} if it does not bear on the key"
    )


def _suggested_by_cells(words: Collection[str], switching: bool) -> str | None:
    """`words` are two or more."""
    present = set(words) - vocabulary.NOTHING.keys()
    if present <= _BASIS_CELLS and len(present) > 1:
        return BASIS
    if any(re.search(_FLAG_CELLS, word) for word in words):
        return FLAG
    if present <= vocabulary.YES | vocabulary.NO | {"x"}:
        return ANY
    if not switching:
        return None
    if present <= {*vocabulary.INTENSITIES, "mu", "nu", "strong", "weak", "high", "low"}:
        return INTENSITY
    if len(present) > 4 or not all(map(NUMBER.fullmatch, present)):
        return None
    numbers = set(map(float, present))
    if numbers <= _ANGLES:
        return BASIS
    return ANY if numbers <= {0, 1, 2, 3, 4} or all(0 <= number <= 1 for number in numbers) else None


class Extra:
    """One such column. Its rows are put in groups: by their cell, or by its size if there are many numbers."""

    def __init__(self, title: str, sample: Sequence[str]) -> None:
        self.title = title
        self.plain_name = _suggested(title, _PLAIN_NAMES)
        self._vague_name = _suggested(title, _VAGUE_NAMES)
        self._counts_something = bool(_suggested(title, {ANY: _COUNTERS}))
        self._words: dict[str, int] = {}
        self._edges: NDArray[np.float64] | None = None
        self._rows = np.zeros((_CASES, FEW_VALUES), np.int64)
        self._switches = self._latest_group = 0
        self.has_groups = len(set(sample)) <= FEW_VALUES
        numbers = [float(word) for word in sample if NUMBER.fullmatch(word)]
        if not self.has_groups and any(later < earlier for earlier, later in pairwise(numbers)):
            self.has_groups, self._edges = True, 1e6 * np.quantile(numbers, np.arange(1, BINS) / BINS)

    @property
    def has_few_values(self) -> bool:
        return self.has_groups and self._edges is None

    def add(self, column: Column, cases: Groups) -> None:
        if self._edges is not None:
            groups: Groups = self._edges.searchsorted(column.rough_numbers())
        else:
            try:
                groups = column.translated(self._group, "")
            except InputError:  # it has many values after all
                self.has_groups = False
                return
        self._switches += int(np.count_nonzero(np.diff(groups, prepend=self._latest_group)))
        self._latest_group = int(groups[-1])
        self._rows += np.bincount(cases * FEW_VALUES + groups, minlength=self._rows.size).reshape(self._rows.shape)

    def _group(self, word: str) -> int | None:
        if len(self._words) < FEW_VALUES:
            self._words.setdefault(word, len(self._words))
        return self._words.get(word)

    def doubt(self, roles: Collection[str]) -> tuple[str, str] | None:
        """Why the column may matter, and as what. `roles` are those of BASIS and INTENSITY that the table has."""
        if self.plain_name and (self.plain_name not in roles or not self.has_few_values):
            return f"its name suggests {self.plain_name}", self.plain_name
        if INTENSITY not in roles and any(re.search("signal|decoy|vacuum", word) for word in self._words):
            return f"its cells suggest {INTENSITY}", INTENSITY
        if not self.has_groups or np.count_nonzero(self._rows, axis=1).max() < 2:
            return None  # the used columns say all that it says, as with a constant, `bases_match` or `error`
        if self.plain_name:
            return f"its name suggests {self.plain_name}", self.plain_name
        if self.has_few_values and (rows := int(self._rows.sum())) >= TELLING_ROWS:
            what = _suggested_by_cells(self._words, self._switches > SWITCHING_SHARE * rows)
            if self._vague_name and (what or not self._counts_something):
                return f"its name suggests {self._vague_name}", self._vague_name
            if what and not self._counts_something:
                return f"its cells suggest {what}", what
        return self._dependence()

    def _dependence(self) -> tuple[str, str] | None:
        """Each group's errors are held against those of all rows."""
        hers, his = np.arange(_CASES) >> 4 & 15, np.arange(_CASES) & 15
        single = (np.bitwise_count(hers) == 1) & (np.bitwise_count(his) == 1)
        errors = self._rows[single & np.isin(hers ^ his, [X0 | X1, Z0 | Z1])].sum(axis=0)
        sifted = self._rows[single & (hers == his)].sum(axis=0) + errors
        errors, sifted = errors[sifted > 0], sifted[sifted > 0]
        for wrong, count in zip(errors.tolist(), sifted.tolist(), strict=True):
            if surprise_nats(wrong, count, rate := errors.sum() / sifted.sum()) > DEPENDENCE_NATS:
                rates = f"{wrong / count:.1%} in some rows, and {rate:.1%} in all"
                return f"the errors depend on it ({rates})", ANY
        return None


class Watch:
    """`cases` gives, for each row of a block, 256 × its intensity + 16 × Alice's mask + Bob's."""

    def __init__(self, name: str, extras: Mapping[int, Extra], roles: Collection[str], reading: Reading) -> None:
        self._name, self._extras, self._roles, self._reading = name, extras, roles, reading

    def ask_about_arrays(self, arrays: Mapping[str, bool]) -> None:
        """These are no columns. One with many values may list rows, and a single number may show a laser."""
        for title, many in arrays.items():
            what = _suggested(title, _PLAIN_NAMES) or (
                FLAG if many and _suggested(title, _VAGUE_NAMES) == FLAG else None
            )
            if what and what not in self._roles and (many or what == INTENSITY):
                self._reading.ask(
                    f"{self._name}: array '{title}'",
                    f"is not read, but its name suggests {what}; save it with a value for each row, or if it does not "
                    f"bear on the key, say so with --map ignore={title}, or with ignore in the layout",
                )

    def passing(
        self, blocks: Iterable[Block], flags: Sequence[Flag], cases: Callable[[Block], Groups]
    ) -> Iterator[Block]:
        for whole in blocks:
            if watched := {index: extra for index, extra in self._extras.items() if extra.has_groups}:
                block, kept = without_flagged(whole, flags, Counter())
                if kept.any():
                    self._add(watched, block, cases)
            for extra in self._extras.values():
                if found := extra.doubt(self._roles):
                    self._reading.ask(f"{self._name}: column '{extra.title}'", _question(*found, extra.title))
            yield whole

    @staticmethod
    def _add(extras: Mapping[int, Extra], block: Block, cases: Callable[[Block], Groups]) -> None:
        known: Groups = np.zeros(1, np.intp)
        with suppress(InputError):  # the party whose cell is wrong reports it
            known = cases(block)
        for index, extra in extras.items():
            extra.add(block(index), known)
