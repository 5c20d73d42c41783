"""What the cells of a table mean. Every word here is spelled as `cells.label` spells it."""

import re
from collections.abc import Collection, Mapping

from qkdpost.common.formats.cells import NUMBER, label
from qkdpost.common.formats.recording import DETECTORS, MASKS
from qkdpost.common.records.squash import X0, X1, Z0, Z1
from qkdpost.common.site.layout import Layout

IN_X, IN_Z = X0 | X1, Z0 | Z1
NOTHING = dict.fromkeys(["", "nan", "na", "n/a", "none", "null", "-1", "?", "lost", "no click", "no_click"], 0)
BASES = {
    **dict.fromkeys(["z", "0", "r", "+", "hv", "h/v", "rect", "rectilinear"], IN_Z),
    **dict.fromkeys(["x", "1", "d", "×", "da", "d/a", "ad", "pm", "diag", "diagonal"], IN_X),
}
# Without its basis, a bit leaves two detectors possible.
BITS = {"0": MASKS["0"], "1": MASKS["1"], "both": MASKS["both"], "double": MASKS["both"]}
STATES = {"h": Z0, "v": Z1, "d": X0, "a": X1, "p": X0, "m": X1} | {
    label(name): mask for name, mask in DETECTORS.items()
}
SIGNS = {"+": X0, "-": X1}
INTENSITY_WORDS = {"signal": 0, "decoy": 1, "vacuum": 2}
INTENSITIES = {"0": 0, "1": 1, "2": 2, "s": 0, "d": 1, "v": 2} | INTENSITY_WORDS
YES, NO = {"1", "yes", "y", "t"}, {"0", "no", "n", "f"}


def is_word(word: str, layout: Layout) -> bool:
    """Whether a row of records could have this cell."""
    own = map(label, [*layout.detectors, *layout.bases, *layout.intensities])
    known = any(word in words for words in (NOTHING, BASES, BITS, STATES, SIGNS, INTENSITIES))
    return known or bool(NUMBER.fullmatch(word)) or word in own


def bases(layout: Layout, one_is_z: bool = False) -> dict[str, int]:
    own = {label(word): IN_Z if basis == "Z" else IN_X for word, basis in layout.bases.items()}
    return own or (BASES | {"1": IN_Z, "0": IN_X} if one_is_z else BASES)


def intensities(layout: Layout) -> dict[str, int]:
    return {label(word): level for level, word in enumerate(layout.intensities)} or INTENSITIES


def bits(layout: Layout) -> dict[str, int]:
    """A layout that maps channels to detectors says nothing of a column of bits."""
    own = {label(word): MASKS[detector] for word, detector in layout.detectors.items()}
    applies = own and not set(layout.detectors.values()) & set(DETECTORS)
    return NOTHING | {"-": 0} | (own if applies else BITS)


def states(layout: Layout, first_number: int, with_basis: bool, seen: Collection[str]) -> dict[str, int]:
    """The layout's map replaces the default numbers if it has a number, and the default letters if it has a letter."""
    numbers = {str(first_number + index): mask for index, mask in enumerate(DETECTORS.values())}
    if with_basis and not first_number:
        numbers |= BITS
    # A dash is also how people write "no click", so it is a state only where X has no other names.
    spelled_otherwise = any(word.isdigit() or STATES.get(word, 0) & IN_X for word in seen)
    letters = STATES | ({} if spelled_otherwise else SIGNS)
    own = {label(word): MASKS[detector] for word, detector in layout.detectors.items()}
    numeric = {bool(NUMBER.fullmatch(word)) for word, mask in own.items() if mask}
    return NOTHING | ({} if True in numeric else numbers) | ({} if False in numeric else letters) | own


def mask_of(word: str, meanings: Mapping[str, int]) -> int | None:
    """A double click is written as HV, H+V or 1+2."""
    if word in meanings:
        return meanings[word]
    parts = list(word) if word.isalpha() else [part.strip() for part in re.split(r"[+|&]", word)]
    masks = [meanings.get(part, 0) for part in parts]
    return sum(masks) if set(masks) <= set(DETECTORS.values()) and len(set(masks)) == len(masks) else None
