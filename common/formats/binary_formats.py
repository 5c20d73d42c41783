"""Which binary format a file's first bytes fit: by a magic number, or else by the records themselves."""

import math

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.formats import arrays, packed, picoquant, s_fifteen, taggers
from qkdpost.common.site.names import Format

MAGIC: dict[bytes, Format] = {
    arrays.NPY_MAGIC: "npy",
    arrays.ZIP_MAGIC: "npz",
    packed.PULSES_MAGIC: "packed-pulses",
    picoquant.PTU_MAGIC: "ptu",
    taggers.QUTAG_MAGIC: "qutag",
}
MIN_RECORDS = 16  # fewer could rise by chance
MIN_PACKED_BYTES = 512
MIN_PACKED_SHARE = 0.04  # of the rarer bit; below it, a file is more likely a sparse list of something else
MAX_MEAN_GAP = 2**42  # in picoseconds or ticks: some seconds


def format_by_magic(head: bytes) -> Format | None:
    return next((format for magic, format in MAGIC.items() if head.startswith(magic)), None)


def fitting_formats(head: bytes) -> list[Format]:
    words = np.frombuffer(head, "<u8", len(head) // 8)
    pairs = words[: words.size // 2 * 2].reshape(-1, 2)
    if not head.translate(None, b"\0\1"):
        # Bits saved as wider integers are zeros and ones too, but leave most places in a word at zero.
        wide = words.size >= MIN_RECORDS and words.any() and not any(head[1::2])
        return [] if wide else ["bytes"]
    swabian = np.frombuffer(head, taggers.SWABIAN_RECORD, len(pairs))
    tags = swabian[swabian["type"] == 0]
    small = (tags["channel"] != 0) & (tags["channel"] > -1000) & (tags["channel"] < 1000)
    if 2 * tags.size > swabian.size and _mostly(small) and _rising(tags["time"]):
        return ["swabian"]
    swapped = s_fifteen.swap_halves(words)
    formats: dict[Format, bool] = {
        "s15-a1": _rising(words, s_fifteen.TIME_SHIFT) and _single_bit_share(words) > 0.6,
        "s15-a1x": _rising(swapped, s_fifteen.TIME_SHIFT) and _single_bit_share(swapped) > 0.6,
        "id900": _rising(words) and _single_bit_share(words) < 0.7 and int(words.max()) < 2**63,
        "id900-indexed": len(pairs) >= MIN_RECORDS
        and not _rising(words)
        and _mostly(pairs[1:, 1] - pairs[:-1, 1] < 2**32)
        and _mostly((pairs[1:, 0] > pairs[:-1, 0]) | (pairs[1:, 1] > pairs[:-1, 1]))
        and 2**8 < int(pairs[:, 0].max()) < 2**60,
        "packed-bits": looks_packed(head),
    }
    return [format for format, fits in formats.items() if fits]


def _mostly(flags: NDArray[np.bool]) -> bool:
    return int(np.count_nonzero(flags)) > 0.9 * flags.size


def _rising(times: NDArray[np.integer], shift: int = 0) -> bool:
    """Over several records, since neighbours can be out of order."""
    gaps = (times[4:] - times[:-4]).astype(np.int64) >> shift
    return times.size >= MIN_RECORDS and _mostly((gaps > 0) & (gaps < 4 * MAX_MEAN_GAP))


def _single_bit_share(words: NDArray[np.uint64]) -> float:
    """Nearly all of S-Fifteen's words have one of their low four bits set, and a quarter of plain times."""
    return float(np.mean(np.bitwise_count(words & np.uint64(15)) == 1))


def looks_packed(head: bytes) -> bool:
    """Whether all places in a byte and a word have one share of ones. Numbers and text leave some nearly constant."""
    if len(head) < MIN_PACKED_BYTES:
        return False
    bits = np.unpackbits(np.frombuffer(head, np.uint8, len(head) // 8 * 8))
    share = int(np.count_nonzero(bits)) / bits.size
    spread = math.sqrt(share * (1 - share))
    return min(share, 1 - share) > MIN_PACKED_SHARE and all(
        np.abs(places.mean(axis=0) - share).max() < spread * (0.12 + 5 / math.sqrt(len(places)))
        for places in (bits.reshape(-1, 8), bits.reshape(-1, 64))
    )
