"""Columns that say which rows of a table make no key: those without a click, and those that were disclosed."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.formats.cells import Block, label
from qkdpost.common.formats.recording import DISCLOSED, NO_CLICK, NOT_KEPT
from qkdpost.common.formats.roles import ANY_PARTY, PARTIES, squeezed
from qkdpost.common.formats.vocabulary import NO, NOTHING, YES

# Only names that leave no doubt. A column such as `valid` may have been set by comparing the bits, and hide errors.
_CLICK = "click(?:ed)?|detected|detection|fired|hit"
_NAMES = [  # the name, the answer that leaves a row out, and what such rows are
    (_CLICK, NO, NO_CLICK),
    (f"(?:no|not|un)(?:{_CLICK})|lost|missed", YES, NO_CLICK),
    ("disclosed|revealed|published|public|sacrificed|sampled|test(?:ed|round)?", YES, DISCLOSED),
]
_WHOLE_NAME = f"({ANY_PARTY})?(?:is|was|has)?(?:{{}})(?:flag|mask)?({ANY_PARTY})?"


@dataclass(frozen=True)
class Flag:
    index: int
    leaves_out: Callable[[str], bool | None]  # by a cell's label; None for one that is no answer
    what: str
    is_bobs_click: bool = False

    def rows_left_out(self, block: Block) -> NDArray[np.bool]:
        return block.column(self.index).translated(self.leaves_out, "where a flag, 0 or 1, should be").view(np.bool)


def kept_cells(index: int, cells: Sequence[object]) -> Flag:
    kept = set(map(label, cells))
    return Flag(index, lambda word: word not in kept, NOT_KEPT)


def named_flag(index: int, name: str, sample: Sequence[str]) -> Flag | None:
    """A flag says no with 0 or with a blank, not with both: blanks, 0 and 1 could be the disclosed bits themselves."""
    no = NOTHING.keys() if NOTHING.keys() & set(sample) else NO
    if not set(sample) <= YES | set(no):
        return None
    if squeezed(name) == "test" and len(set(sample)) < 2:
        return None  # it may number the runs
    for pattern, answer, what in _NAMES:
        if found := re.fullmatch(_WHOLE_NAME.format(pattern), squeezed(name)):
            meanings = dict.fromkeys(YES, answer is YES) | dict.fromkeys(no, answer is NO)
            hers = re.fullmatch(PARTIES["alice"], found[1] or found[2] or "")
            return Flag(index, meanings.get, what, what == NO_CLICK and not hers)
    return None


def without_flagged(block: Block, flags: Sequence[Flag], counts: Counter[str]) -> Block:
    """Nothing else is read of a flagged row, as it may hold any filler."""
    kept = np.ones(block.rows.size, np.bool)
    for flag in flags:
        out = flag.rows_left_out(block)
        counts[flag.what] += int(np.count_nonzero(out & kept))
        kept &= ~out
    return block.where(kept)
