"""A side's records, and the bounded pieces in which hardware gives them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.kernels.sifting import select

Stamps = NDArray[np.uint64]


@dataclass(frozen=True)
class Records:
    """One side's bit and basis for each of some pulses or detections."""

    bits: Bits
    in_z: Bits | None  # 1 where the basis is Z; None for a key that was sifted already, and whose bases are lost
    intensities: tuple[Bits, ...] = ()  # on a decoy link, Alice's mask for each intensity, the strongest first
    several: Bits | None = None  # 1 where several detectors fired; None if that happened nowhere
    both_arms: Bits | None = None  # 1 where those were of both bases

    def __len__(self) -> int:
        return len(self.bits)

    def where(self, mask: Bits) -> Records:
        in_z, several, both_arms = (
            None if flags is None else select(flags, mask) for flags in (self.in_z, self.several, self.both_arms)
        )
        intensities = tuple(select(each, mask) for each in self.intensities)
        return Records(select(self.bits, mask), in_z, intensities, several, both_arms)

    @staticmethod
    def join(parts: Sequence[Records]) -> Records:
        parts = [part for part in parts if len(part)] or parts[:1]

        def joined(column: list[Bits | None]) -> Bits | None:
            if all(flags is None for flags in column):
                return None
            return Bits.join(flags or Bits.zeros(len(part)) for flags, part in zip(column, parts, strict=True))

        return Records(
            bits=Bits.join(part.bits for part in parts),
            in_z=joined([part.in_z for part in parts]),
            intensities=tuple(map(Bits.join, zip(*(part.intensities for part in parts), strict=True))),
            several=joined([part.several for part in parts]),
            both_arms=joined([part.both_arms for part in parts]),
        )


@dataclass(frozen=True, repr=False)
class Dense:
    """A record for every pulse from `first_pulse` on. Bits that were sifted already come like this, with no bases."""

    first_pulse: int
    records: Records


@dataclass(frozen=True, repr=False)
class Sparse:
    """Records by pulse number, in the hardware's order: Bob's clicks, or those pulses that Alice wrote down."""

    pulses: NDArray[np.uint64]
    detectors: NDArray[np.uint8]  # a non-zero mask of squash.X0, X1, Z0 and Z1; for Alice, the one state that she sent
    intensities: NDArray[np.uint8] | None = None  # 0 for the strongest
    sifted: bool = field(default=False, kw_only=True)  # bits with no bases, as X0 and X1, of some of a table's rows


@dataclass(frozen=True, repr=False)
class TimeTags:
    """Clicks by one tagger's own clock. The times may step backwards by a little."""

    times_ps: NDArray[np.int64]
    detectors: NDArray[np.uint8]  # as in Sparse


Chunk = Dense | Sparse | TimeTags


def record_count(chunk: Chunk) -> int:
    return len(chunk.records) if isinstance(chunk, Dense) else len(chunk.detectors)


def size_bytes(chunk: Chunk) -> int:
    if isinstance(chunk, Dense):
        columns = (chunk.records.bits, chunk.records.in_z, *chunk.records.intensities)
        return sum(column.words.nbytes for column in columns if column is not None)
    return len(chunk.detectors) * (10 if isinstance(chunk, Sparse) and chunk.intensities is not None else 9)


def cut(chunk: Chunk, start: int, stop: int) -> Chunk:
    """The records from `start` to `stop`, counted within the chunk."""
    if start == 0 and stop >= record_count(chunk):
        return chunk
    span = slice(start, stop)
    match chunk:
        case Dense(first_pulse, records):
            in_z = None if records.in_z is None else records.in_z[span]
            intensities = tuple(each[span] for each in records.intensities)
            return Dense(first_pulse + start, Records(records.bits[span], in_z, intensities))
        case Sparse(pulses, detectors, levels):
            return Sparse(pulses[span], detectors[span], None if levels is None else levels[span])
        case TimeTags(times_ps, detectors):
            return TimeTags(times_ps[span], detectors[span])
