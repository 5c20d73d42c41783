"""Binary files of bits: one byte a bit, eight bits a byte, and our own frames of dense pulses."""

import struct
from collections.abc import Iterator

import numpy as np

from qkdpost.common.errors import InputError
from qkdpost.common.formats.origin import Origin
from qkdpost.common.formats.recording import Reading, Recording
from qkdpost.common.kernels.bits import Bits, byte_count
from qkdpost.common.records.chunks import Chunk, Dense, Records
from qkdpost.common.site.layout import Layout

PULSES_MAGIC = b"QKDPULS1"
FRAME_HEADER = struct.Struct("<8sQII")  # the magic, the first pulse, the number of pulses, the number of intensities
MAX_FRAME_PULSES = 2**26  # a frame is held whole: 32 MiB at most


def open_bytes(origin: Origin, layout: Layout) -> Recording:
    def read(reading: Reading) -> Iterator[Chunk]:
        first = 0
        for block in origin.blocks():
            values = np.frombuffer(block, np.uint8)
            if values.max(initial=0) > 1:
                place = first + int(np.argmax(values > 1))
                raise InputError(f"{origin.name}, byte {place:,}: with one byte a bit, each must be 0 or 1")
            yield Dense(first, Records(Bits.from_array(values), None))
            first += values.size

    return Recording(origin.name, "bytes", "sifted", read)


def open_packed_bits(origin: Origin, layout: Layout) -> Recording:
    def read(reading: Reading) -> Iterator[Chunk]:
        first = 0
        for block in origin.blocks():
            yield Dense(first, Records(Bits.from_array(np.unpackbits(np.frombuffer(block, np.uint8))), None))
            first += 8 * len(block)

    notes = ["every byte is taken as eight bits, the most significant first"]
    guess = "the format packed-bits is a guess, as no header confirms it; if every byte is key, name the format"
    return Recording(origin.name, "packed-bits", "sifted", read, notes=notes, caveats=[] if layout.format else [guess])


def open_packed_pulses(origin: Origin, layout: Layout) -> Recording:
    _, _, levels = _frame_header(origin.head, origin.name, 0)

    def read(reading: Reading) -> Iterator[Chunk]:
        pending, offset = bytearray(), 0
        for block in origin.blocks():
            pending += block
            while len(pending) >= FRAME_HEADER.size:
                first, count, frame_levels = _frame_header(pending, origin.name, offset)
                if frame_levels != levels:
                    raise InputError(f"{origin.name}, byte {offset:,}: the number of intensities changes here")
                size = FRAME_HEADER.size + byte_count(count) * (4 if levels else 2)
                if len(pending) < size:
                    break
                records = _frame(pending[FRAME_HEADER.size : size], count, levels)
                if levels and sum(mask.count() for mask in records.intensities) != count:
                    raise InputError(f"{origin.name}, frame at byte {offset:,}: an intensity is not below {levels}")
                yield Dense(first, records)
                del pending[:size]
                offset += size
        if pending:
            raise InputError(f"{origin.name} is cut off: it ends within the frame at byte {offset:,}")

    return Recording(origin.name, "packed-pulses", "pulses", read, numbered=True, has_intensities=bool(levels))


def _frame_header(data: bytes | bytearray, name: str, offset: int) -> tuple[int, int, int]:
    if len(data) < FRAME_HEADER.size:
        raise InputError(f"{name} is cut off: it ends within its first header")
    magic, first, count, levels = FRAME_HEADER.unpack_from(data)
    if magic != PULSES_MAGIC:
        raise InputError(f"{name}, byte {offset:,}: a frame should start here, with {PULSES_MAGIC.decode()}")
    if count > MAX_FRAME_PULSES or first + count > 2**63 or levels not in (0, 2, 3):
        raise InputError(
            f"{name}, byte {offset:,}: this header is absurd; a frame has up to {MAX_FRAME_PULSES:,} pulses, "
            "numbered below 2^63, and 0, 2 or 3 intensities"
        )
    return first, count, levels


def _frame(data: bytearray, count: int, levels: int) -> Records:
    size, view = byte_count(count), memoryview(data)
    planes = [Bits.from_bytes(view[index * size : (index + 1) * size], count) for index in range(4 if levels else 2)]
    if not levels:
        return Records(planes[0], planes[1])
    low, high = planes[2:]
    return Records(planes[0], planes[1], (~(low | high), low & ~high, high & ~low)[:levels])


def pack_frames(chunk: Dense) -> Iterator[bytes]:
    records = chunk.records
    assert records.in_z is not None
    planes = [records.bits, records.in_z]
    if records.intensities:
        planes += [*records.intensities[1:], Bits.zeros(len(records))][:2]
    for start in range(0, len(records), MAX_FRAME_PULSES):
        count = min(MAX_FRAME_PULSES, len(records) - start)
        yield FRAME_HEADER.pack(PULSES_MAGIC, chunk.first_pulse + start, count, len(records.intensities))
        for plane in planes:
            yield plane[start : start + count].to_bytes()
