"""Binary files that we do not read. Their bytes can pass for packed bits, and a header must never become key."""

import re
import struct
import zlib
from itertools import product
from typing import IO, Literal

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import InputError
from qkdpost.common.formats.origin import Origin

_SWABIAN = "a Swabian .ttbin file, which only the vendor's FileReader reads; save its times and channels as .npz or CSV"
_PICKLE = "a pickle, which is never loaded; save its arrays as .npz or CSV"
MAGIC = {
    rb"\x1f\x8b\x08": "compressed with gzip; unpack it",
    rb"BZh[1-9]": "compressed with bzip2; unpack it",
    rb"\xfd7zXZ": "compressed with xz; unpack it",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it",
    rb"\x04\x22\x4d\x18": "compressed with LZ4; unpack it",
    rb"7z\xbc\xaf": "a 7-Zip archive; unpack it",
    rb"Rar!": "a RAR archive; unpack it",
    rb".{257}ustar[\0 ]": "a tar archive; unpack it",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet or another Office file; save it as CSV",
    rb"\x89HDF": "an HDF5 file; save its arrays as .npz or CSV",
    rb"MATLAB": "a MATLAB file; save its arrays as CSV",
    rb"PAR1": "a Parquet file; save it as CSV",
    rb"ARROW1": "an Arrow file; save it as CSV",
    rb"SQLite format 3\0": "an SQLite database; save its table as CSV",
    rb"TDSm": "a LabVIEW TDMS file; save its channels as CSV",
    rb"root\0": "a ROOT file; save its tree as .npz or CSV",
    rb"\x80[\x04\x05]\x95|\x80[\x02\x03]cnumpy": _PICKLE,
    rb"SITT(?![ -~]{4})": _SWABIAN,
    rb"PQHISTO": "a PicoQuant histogram, which has no single events; record in T2 mode",
    rb"(?:Pico|Hydra|Time)Harp[ 0-9]*\0": "in one of PicoQuant's older formats; convert it to PTU",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"%PDF": "a document",
}
_QCRYPTO = {1: "raw events", 2: "times and bases", 3: "packed bits", 4: "a sifting reply", 7: "a final key"}
_QCRYPTO_HEADER = struct.Struct("<5I")  # the tag, the epoch, a count, and two fields that depend on the type
_EXTENDED_EPOCH = 0x100

_ORDERS: tuple[Literal["little", "big"], ...] = ("little", "big")
_COUNTED_BITS = (8, 1, 2)  # a length counts bytes, bits, or states
MAX_BLOCKS = 64  # so many short blocks in a row are no accident
SHORT_BLOCK_BYTES = 2**20
COUNT_PLACES = range(0, 16, 4)
MAX_HEADER_BYTES = 64
MAX_COUNT_CHANCE = 2**-24  # bits that are mostly zeros often spell a small number
# From any one start, independent bits look so much like a header with probability 2^-20 (Ville's inequality).
EVIDENCE_BITS = 20
PADDING_BYTES = 8  # the last word may be filled up with zeros
MAX_FRAME_BYTES = 4096 + MAX_HEADER_BYTES
COMPARED_FRAMES = 16
MIN_ZLIB_BYTES = 64  # other bytes fail to inflate much sooner

_BYTES = np.arange(256)
_LETTERS = (ord(" ") <= _BYTES) & (ord("~") >= _BYTES) | (ord("\n") == _BYTES)
# How often headers have each byte: those made of small numbers and tags, and those made of text.
_HEADER_MODELS = (
    0.45 * (_BYTES == 0) + 0.1 * (_BYTES < 8) / 8 + 0.25 * _LETTERS / _LETTERS.sum() + 0.2 / 256,
    0.99 * _LETTERS / _LETTERS.sum() + 0.01 / 256,
)


def refuse_known_formats(origin: Origin) -> None:
    """Says what the file is, and what to do with it, if its bytes or its name show that."""
    what = next((what for magic, what in MAGIC.items() if re.match(magic, origin.head, re.DOTALL)), _qcrypto(origin))
    if origin.name.casefold().endswith(".ttbin"):
        what = _SWABIAN
    elif re.match(rb"\x80[\x02-\x05]", origin.head) and origin.tail().endswith(b"."):
        what = _PICKLE
    elif _inflates(origin.head):
        what = "compressed with zlib; unpack it"
    if what:
        raise InputError(f"{origin.name} is {what}")


def _inflates(head: bytes) -> bool:
    try:
        return len(zlib.decompressobj().decompress(head, len(head))) >= MIN_ZLIB_BYTES
    except zlib.error:
        return False


def _qcrypto(origin: Origin) -> str | None:
    """By remotecrypto/filespec.txt of qcrypto. A tag alone could be a small time, so the other fields must fit too."""
    if len(origin.head) < _QCRYPTO_HEADER.size:
        return None
    tag, _, count, width, base_bits = _QCRYPTO_HEADER.unpack_from(origin.head)
    kind = tag & ~_EXTENDED_EPOCH
    if kind not in _QCRYPTO or not origin.head.translate(None, b"\0\1"):
        return None
    if kind == 7:
        fits = 0 < count < 2**16 and origin.size() in (None, 16 + (width + 31) // 32 * 4)
    elif kind == 3:
        fits = count < 2**28 and 0 < width <= 8
    else:
        fits = count < 2**28 and base_bits <= 8 and (width == 49 if kind == 1 else 0 < width <= 32)
    what = f"a qcrypto epoch file of type {kind}, with {_QCRYPTO[kind]} behind a header"
    return f"{what}; save its records alone, as text or .npz" if fits else None


def refuse_length_prefixes(origin: Origin) -> None:
    if (size := origin.size()) is None:
        return
    with origin.open() as file:
        for width, order, bits in product((8, 4), _ORDERS, _COUNTED_BITS):
            if _blocks_fit(file, size, width, order, bits):
                raise InputError(
                    f"{origin.name} is made of blocks, each behind its length in {width} bytes ({order}-endian); "
                    "a length is no key, so save the records alone, as text or .npz"
                )


def _blocks_fit(file: IO[bytes], size: int, width: int, order: Literal["little", "big"], bits: int) -> bool:
    at = 0
    for _ in range(MAX_BLOCKS):
        file.seek(at)
        length = int.from_bytes(file.read(width), order)
        at += width + (length * bits + 7) // 8
        if not length or at >= size:
            return bool(length) and at == size
    return at < MAX_BLOCKS * SHORT_BLOCK_BYTES


def header_sign(origin: Origin) -> str | None:
    """What suggests an unknown header among bytes that are otherwise like independent bits."""
    data = np.frombuffer(origin.head[:-PADDING_BYTES], np.uint8)
    share, ones = np.bitwise_count(data).mean() / 8, np.bitwise_count(_BYTES)
    as_bits = share**ones * (1 - share) ** (8 - ones)
    if size := origin.size():
        for at, order, bits in product(COUNT_PLACES, _ORDERS, _COUNTED_BITS):
            field = data[at : at + 4]
            header_bytes = size - (int.from_bytes(field.tobytes(), order) * bits + 7) // 8
            fits = header_bytes == 0 or at + 4 <= header_bytes <= MAX_HEADER_BYTES
            if fits and as_bits[field].prod() < MAX_COUNT_CHANCE:
                return f"the number at byte {at} gives its length"
    tail = np.frombuffer(origin.tail()[:-PADDING_BYTES], np.uint8)
    for model in _HEADER_MODELS:
        evidence = np.log2(model / as_bits)
        if evidence[data].cumsum().max() > EVIDENCE_BITS:
            return "its first bytes look like a header"
        if end := _end_of_evidence(evidence[data]):
            return f"the bytes before byte {end:,} look like a header or padding"
        if tail.size and _end_of_evidence(evidence[tail]):
            return "bytes near its end look like a trailer or padding"
    if stride := _frame_bytes(data, as_bits):
        return f"a byte comes again every {stride:,} bytes, as in the headers of frames or in bits that repeat"
    return None


def _end_of_evidence(evidence_bits: NDArray[np.float64]) -> int | None:
    """Where a stretch of bytes ends that is unlike independent bits, wherever it starts."""
    sums = evidence_bits.cumsum()
    from_any_start = sums - np.minimum.accumulate(sums)
    return int(from_any_start.argmax()) + 1 if from_any_start.max() > EVIDENCE_BITS + np.log2(sums.size) else None


def _frame_bytes(data: NDArray[np.uint8], as_bits: NDArray[np.float64]) -> int | None:
    """The least stride at which some byte is constant. `as_bits` has the chance of each byte among independent bits."""
    chance = 2.0**-EVIDENCE_BITS / (as_bits.size * MAX_FRAME_BYTES**2)  # for each value, stride and place
    for stride in range(2, min(MAX_FRAME_BYTES, data.size // 4) + 1):
        count = min(COMPARED_FRAMES, data.size // stride)
        frames = data[-count * stride :].reshape(count, stride)  # the file may start with another header
        constant = frames[0, (frames == frames[0]).all(axis=0)]
        if constant.size and as_bits[constant].min() ** count < chance:
            return stride
    return None
