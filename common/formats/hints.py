"""What the name or the cells of a column suggest that it holds."""

import re
from collections.abc import Collection, Mapping

from qkdpost.common.formats import vocabulary

BASIS, INTENSITY, FLAG = "a basis", "an intensity", "a flag for rows that make no key"
ANY = "a basis, an intensity or a flag"

# Patterns of whole words. One that ends in $ must be the last word, which says what a thing is: `trigger_rate`.
_PLAIN_NAMES = {
    BASIS: r"\w*bas[ei]s|basis\w*",
    INTENSITY: r"\w*intensit\w*(?! [mnu]? ?w\b)|\w*decoy\w*|vacuum$|mus?|mean ?photon\w*|photon ?num\w*"
    r"|pulse ?(type|kind|class)",
    FLAG: r"\w*(disclos|reveal|sacrific|publish|announc)\w*|leaked|public( bits?)?$",
}
_VAGUE_NAMES = {
    BASIS: r"base|angles?|hwp|\w*plate|polari[sz]\w*|phase|settings?",
    INTENSITY: r"intensity|signal|levels?|amplitude|attenuat\w*|photons?|type|kind|class",
    FLAG: r"click(s|ed)?|detect(ed|ions?)|lost|miss(ed|ing)?|test(s|ed)?|sampl(es?|ed)|check(s|ed)?|estimation"
    r"|(in)?valid|keep|kept|discard(ed)?|reject(ed)?|used?|flags?|mask|sync|trigger|marker|pilot",
}
_YES_KEEPS = r"(valid|ok|good|passed|locked|keep|kept|used|accepted|click(ed)?|detected|(for|in) key)$"
_YES_DROPS = r"(test|sync|trigger|marker|pilot|invalid|discard(ed)?|reject(ed)?|lost|missed)(?! (id|no|nr|number|run))"
_SIFTING = r"(sifted|bas[ei]s (match|agree)\w*|(same|matching) bas[ei]s)$"
_COMPARISON = r"(errors?|match(es|ed)?|mismatch|correct)( (idx|indices))?$|sifted (idx|indices)$"
_MEASUREMENT = (
    r"(temp|temperature|humidity|pressure|drift|efficiency|operator|dark counts?|leakage|per \w+)"
    r"|(times?|timestamps?|rates?|estimate)( ([pnum]?s|[km]? ?hz))?$"
)
_COUNTER = (
    r"(run|block|frame|batch|trial|epoch|session|segment|part|file|repetition|id|no|nr|number|index|count"
    r"|second|minute|hour|day)s?$"
)
_EVE = r"eves?|eavesdropper"

_FLAG_CELLS = (
    r"disclosed|revealed|sacrificed"
    r"|^(test|sync|invalid|trigger|marker|pilot|dummy|discard(ed)?|no.?click)([ _-](round|bit|pulse|event))?$"
)
_BASIS_CELLS = {word for word in (*vocabulary.BASES, *vocabulary.STATES) if not word.isdigit()}
_ANGLES = {"0", "22.5", "45", "67.5", "90", "135", "180", "270"}
_INTENSITY_CELLS = {*vocabulary.INTENSITIES, "mu", "nu", "strong", "weak", "high", "low"}


class NameHints:
    def __init__(self, name: str) -> None:
        self._words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]+", " ", name).casefold().replace("μ", "mu").strip()
        self.is_eves = self._has(_EVE)  # in teaching data; the errors show her without it
        self.is_sifting = self._has(_SIFTING)
        self.is_comparison = self._has(_COMPARISON) and not self.is_sifting  # of the two sides' bits
        self.is_counter = self._has(_COUNTER)
        self.is_measurement = self._has(_MEASUREMENT)
        self.plainly = None if self.is_sifting else self._first(_PLAIN_NAMES)
        self.vaguely = None if self.is_measurement else self._first(_VAGUE_NAMES)
        self.yes_keeps = self.is_sifting or self._has(_YES_KEEPS)
        self.yes_drops = self._has(_YES_DROPS) and not (self.yes_keeps or self.is_measurement)

    def _has(self, pattern: str) -> bool:
        return bool(re.search(rf"\b(?:{pattern})\b", self._words))

    def _first(self, patterns: Mapping[str, str]) -> str | None:
        return next((what for what, pattern in patterns.items() if self._has(pattern)), None)


def plain_cells(words: Collection[str]) -> str | None:
    """One such cell is enough."""
    cells = "\n".join(words)
    if re.search(_FLAG_CELLS, cells, re.MULTILINE):
        return FLAG
    return INTENSITY if re.search("signal|decoy|vacuum", cells) else None


def familiar_cells(words: Collection[str]) -> str | None:
    """`words` are all the cells of a column, and two or more."""
    present = set(words) - vocabulary.NOTHING.keys()
    if len(present) > 1 and (present <= _BASIS_CELLS or present <= _ANGLES):
        return BASIS
    if any(re.fullmatch(_VAGUE_NAMES[FLAG] + "|public|published", word) for word in words):
        return FLAG
    if present <= vocabulary.YES | vocabulary.NO | {"x"}:
        return ANY
    return INTENSITY if present <= _INTENSITY_CELLS and not present <= set("012") else None
