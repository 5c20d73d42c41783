"""Dense and sparse records in one form, from which the protocol's records are made."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.records.chunks import Chunk, Dense, Records, Sparse, Stamps
from qkdpost.common.records.order import merged, picked
from qkdpost.common.records.squash import squash

NO_CLICKS = Sparse(np.empty(0, np.uint64), np.empty(0, np.uint8))


def as_sparse(chunk: Chunk) -> Sparse:
    if isinstance(chunk, Dense):
        return lookup(chunk, np.arange(chunk.first_pulse, chunk.first_pulse + len(chunk.records), dtype=np.uint64))
    assert isinstance(chunk, Sparse)
    return chunk


def lookup(chunk: Chunk, pulses: Stamps) -> Sparse:
    """The chunk's records of these pulses, all of which lie within its span. Sifted bits count as X."""
    if isinstance(chunk, Sparse):
        indices = np.searchsorted(chunk.pulses, pulses)
        return picked(chunk, indices[chunk.pulses[indices] == pulses])
    assert isinstance(chunk, Dense)
    indices = (pulses - np.uint64(chunk.first_pulse)).view(np.int64)
    bytes_at, shifts, records = indices >> 3, indices.astype(np.uint8) & 7, chunk.records

    def column(bits: Bits) -> NDArray[np.uint8]:
        return np.asarray(bits.words.view(np.uint8).take(bytes_at) >> shifts & 1, np.uint8)

    states = column(records.bits) if records.in_z is None else column(records.bits) + 2 * column(records.in_z)
    levels = np.zeros(len(pulses), np.uint8)
    for level, mask in enumerate(records.intensities[1:], 1):
        levels += level * column(mask)
    return Sparse(pulses, np.uint8(1) << states, levels if records.intensities else None)


def joined(parts: Sequence[Sparse]) -> Sparse:
    if not parts:
        return NO_CLICKS
    levels = [part.intensities for part in parts if part.intensities is not None]
    pulses, detectors = np.concatenate([p.pulses for p in parts]), np.concatenate([p.detectors for p in parts])
    return merged(Sparse(pulses, detectors, np.concatenate(levels) if levels else None))


def double_clicks(clicks: Sparse) -> int:
    return int(np.count_nonzero(clicks.detectors & (clicks.detectors - 1)))


def squashed(clicks: Sparse, sifted: bool = False, intensities: int = 0) -> Records:
    count = len(clicks.pulses)
    records = squash(clicks.detectors, Bits.random(count), Bits.random(count))
    levels = NO_CLICKS.detectors if clicks.intensities is None else clicks.intensities
    masks = tuple(Bits.from_array(levels == level) for level in range(intensities))
    return replace(records, in_z=None if sifted else records.in_z, intensities=masks)
