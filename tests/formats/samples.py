"""Made-up records, and one plain form in which any two sets of them can be compared."""

import io
import struct

import numpy as np

from qkdpost.common.formats.writers import WRITTEN_FORMATS
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.records.chunks import Dense, Records, Sparse, TimeTags, cut

KINDS = {"sifted": "sifted", "dense": "pulses", "decoy": "pulses", "clicks": "pulses", "tags": "time-tags"}
CASES = [
    (format, what)
    for format, kinds in WRITTEN_FORMATS.items()
    for what, kind in KINDS.items()
    if kind in kinds and (format, what) != ("packed-pulses", "clicks")
]


def made_up(what, count, seed):
    """In two chunks. The times are whole ticks of every tagger."""
    rng = np.random.default_rng(seed)
    bits, in_z = (Bits.from_array(rng.integers(0, 2, count)) for _ in range(2))
    masks = np.where(rng.random(count) < 0.05, rng.integers(1, 16, count), 1 << rng.integers(0, 4, count))
    stamps = rng.integers(0, 2**40) + rng.integers(1, 10**5, count).cumsum()
    levels = rng.integers(0, 3, count)
    chunk = {
        "sifted": Dense(0, Records(bits, None)),
        "dense": Dense(int(stamps[0]), Records(bits, in_z)),
        "decoy": Dense(0, Records(bits, in_z, tuple(Bits.from_array(levels == level) for level in range(3)))),
        "clicks": Sparse(stamps.astype(np.uint64), masks.astype(np.uint8)),
        "tags": TimeTags(125 * stamps, masks.astype(np.uint8)),
    }[what]
    return [cut(chunk, 0, count // 3), cut(chunk, count // 3, count)]


def events(chunks):
    """(pulse or time, mask, intensity); the bit stands for the mask if there are no bases, and tags are single."""
    found = []
    for chunk in chunks:
        if isinstance(chunk, TimeTags):
            pairs = zip(chunk.times_ps.tolist(), chunk.detectors.tolist(), strict=True)
            found = sorted(found + [(time, bit, None) for time, mask in pairs for bit in (1, 2, 4, 8) if mask & bit])
            continue
        if isinstance(chunk, Sparse):
            pulses, masks, levels = chunk.pulses.tolist(), chunk.detectors, chunk.intensities
        else:
            records = chunk.records
            pulses, masks = range(chunk.first_pulse, chunk.first_pulse + len(records)), records.bits.to_array()
            if records.in_z is not None:
                masks = 1 << (2 * records.in_z.to_array() + masks)
            levels = np.argmax([mask.to_array() for mask in records.intensities], 0) if records.intensities else None
        found += zip(pulses, masks.tolist(), [None] * len(masks) if levels is None else levels.tolist(), strict=True)
    return found


def ptu_file(photons, mode=2, promised=None, device=0x01010004):
    """A T2 file of (time in ps, top seven bits) pairs, by the layout of PicoQuant's file demos."""
    records, overflows = [], 0
    for time, channel in photons:
        if wraps := (time >> 25) - overflows:
            records.append(1 << 31 | 63 << 25 | wraps)
            overflows += wraps
        records.append(channel << 25 | time % 2**25)
    tags = {
        "Measurement_Mode": mode,
        "Measurement_SubMode": 0,
        "TTResultFormat_TTTRRecType": device | mode << 8,
        "TTResultFormat_BitsPerRecord": 32,
        "TTResult_NumberOfRecords": len(records) if promised is None else promised,
    }
    header = b"".join(struct.pack("<32siIq", name.encode(), -1, 0x10000008, value) for name, value in tags.items())
    header += struct.pack("<32siId", b"MeasDesc_GlobalResolution", -1, 0x20000008, 1e-12)
    header += struct.pack("<32siIq", b"Header_End", -1, 0xFFFF0008, 0)
    return b"PQTTTR\0\0" + b"1.0.00\0\0" + header + np.array(records, "<u4").tobytes()


class Trickle(io.RawIOBase):
    """A pipe that gives a few bytes at a time, and cannot seek."""

    def __init__(self, data, step):
        self._data, self._step = io.BytesIO(data), step

    def read(self, size):
        return self._data.read(min(size, self._step))
