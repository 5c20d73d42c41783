"""A file whose format is understood."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import InputError
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.records.chunks import Chunk, Dense, record_count
from qkdpost.common.records.squash import X0, X1, Z0, Z1
from qkdpost.common.site.names import Format, RecordKind

DETECTORS = {"Z0": Z0, "Z1": Z1, "X0": X0, "X1": X1}  # in the order of H, V, D and A
MASKS = DETECTORS | {"0": X0 | Z0, "1": X1 | Z1, "both": X0 | X1 | Z0 | Z1, "ignore": 0}
NO_CLICK = "rows without a click"
SENT_ONLY = "pulses without a click, which count only as sent"
DISCLOSED = "rows that are flagged as disclosed"
NOT_KEPT = "rows that the layout does not keep"


@dataclass
class Reading:
    """One pass over the records, and what it met beside them."""

    party: Party | None
    inspecting: bool = False  # count every channel and note each question, and refuse neither
    unfiltered: bool = False  # with flagged rows, sync and self-test events: only to recognize a file, never for key
    skipped: Counter[str] = field(default_factory=Counter)
    channels: Counter[str] = field(default_factory=Counter)
    unmapped: set[str] = field(default_factory=set)
    questions: dict[str, str] = field(default_factory=dict)  # by their subject

    def ask(self, subject: str, question: str) -> None:
        """About what may bear on the key. No key is made until the layout answers; `inspect` only notes it."""
        if not self.inspecting:
            raise InputError(f"{subject} {question}")
        self.questions.setdefault(subject, question)


@dataclass
class Recording:
    name: str
    format: Format
    kind: RecordKind
    read: Callable[[Reading], Iterator[Chunk]] = field(repr=False)
    parties: tuple[Party, ...] = ()  # whose records it holds; empty only if neither the file nor the caller says
    numbered: bool = False  # the file gives pulse numbers; otherwise a record's place in it, from 0, is its number
    has_intensities: bool = False
    columns: dict[str, str] = field(default_factory=dict)  # for each role, the column that has it
    flag_columns: tuple[str, ...] = ()  # those that leave rows out
    notes: list[str] = field(default_factory=list)  # what was assumed, for the user to check
    caveats: list[str] = field(default_factory=list)  # what is left out or guessed; every command says it
    party: Party | None = None  # whose records `chunks` gives
    paths: tuple[Path, ...] = ()
    invert_bob: str | None = None
    skipped: Counter[str] = field(default_factory=Counter)  # by the latest `chunks`: dummies, markers and the like

    def chunks(self) -> Iterator[Chunk]:
        """None is empty. Each call starts a file again; a stream can be read once. Raises InputError at a fault."""
        reading = Reading(self.party)
        self.skipped = reading.skipped
        return self.chunks_of(reading)

    def left_out(self) -> list[str]:
        """A sentence for each thing that the latest `chunks` left out or guessed. It may be asked while they run."""
        counted = [f"left out {count:,} {what}" for what, count in dict(self.skipped).items() if count]
        return [f"{self.name}: {sentence}" for sentence in self.caveats + counted]

    def skipped_rows(self) -> int:
        """Those of the latest `chunks` that gave no record, and yet count as pulses."""
        return sum(self.skipped[what] for what in (NO_CLICK, DISCLOSED, NOT_KEPT))

    def chunks_of(self, reading: Reading, with_empty: bool = False) -> Iterator[Chunk]:
        inverted = self.invert_bob if reading.party is Party.BOB else None
        if inverted in ("X", "Z") and self.kind == "sifted":
            raise InputError(f'{self.name} has no bases, so invert_bob = "{inverted}" cannot apply; "both" can')
        for chunk in self.read(reading):
            if with_empty or record_count(chunk):
                yield _inverted(chunk, inverted) if inverted else chunk


def _inverted(chunk: Chunk, bases: str) -> Chunk:
    if isinstance(chunk, Dense):
        bits, in_z = chunk.records.bits, chunk.records.in_z
        flips = ~Bits.zeros(len(bits)) if bases == "both" or in_z is None else in_z if bases == "Z" else ~in_z
        return Dense(chunk.first_pulse, replace(chunk.records, bits=bits ^ flips))
    return replace(chunk, detectors=inverted_masks(chunk.detectors, bases))


def inverted_masks(masks: NDArray[np.uint8], bases: str) -> NDArray[np.uint8]:
    zeros = np.uint8({"X": X0, "Z": Z0, "both": X0 | Z0}[bases])
    ones = zeros << 1
    swapped = masks & ~(zeros | ones) | (masks & zeros) << 1 | (masks & ones) >> 1
    return swapped.astype(np.uint8)
