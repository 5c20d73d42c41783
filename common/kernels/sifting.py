"""Keeping the bits that survive a sift, and naming the pulses that clicked in few bytes."""

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.kernels import _sifting, cpu
from qkdpost.common.kernels.bits import Bits, word_count

_COUNT_BYTES = 8
_GROUP_STAMPS = 1024  # as in c/sifting/sifting.h; a group takes at least one byte


def select(bits: Bits, mask: Bits) -> Bits:
    """The bits where `mask` is 1, in order."""
    if len(bits) != len(mask):
        raise ValueError(f"cannot select from {len(bits)} bits with a mask of {len(mask)}")
    count = mask.count()
    words = np.empty(word_count(count), np.uint64)
    _sifting.select_into(cpu.current(), bits.words.data, mask.words.data, words.data)
    return Bits(words, count)


def encode_stamps(stamps: NDArray[np.uint64]) -> bytes:
    """Compresses pulse numbers or times. Raises ValueError unless they increase strictly and stay below 2^63."""
    if stamps.dtype != np.uint64 or stamps.ndim != 1:
        raise ValueError(f"stamps must be a vector of uint64, not {stamps.dtype} of shape {stamps.shape}")
    return _sifting.encode(cpu.current(), np.require(stamps, requirements=["C", "ALIGNED"]).data)


def decode_stamps(data: bytes, max_count: int) -> NDArray[np.uint64]:
    """At most `max_count` strictly increasing stamps below 2^63, or ValueError, whatever `data` holds."""
    count = int.from_bytes(data[:_COUNT_BYTES], "little")
    groups = memoryview(data)[_COUNT_BYTES:]
    if len(data) < _COUNT_BYTES or count > _GROUP_STAMPS * len(groups):
        raise ValueError("the encoded stamps are malformed: they end early")
    if count > max_count:
        raise ValueError(f"{count} stamps are encoded, but at most {max_count} are allowed")
    stamps = np.empty(count, np.uint64)
    _sifting.decode_into(cpu.current(), groups, stamps.data)
    return stamps
