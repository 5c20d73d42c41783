"""A packed string of bits that will not print."""

from __future__ import annotations

import hmac
import os
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

WORD_BITS = 64
# Made once: tags and pads are so short that making these would take longer than the work on them.
_WORD = np.dtype(np.uint64)
_SHIFTS = [np.uint64(bits) for bits in range(WORD_BITS)]
_LOW_BITS = [np.uint64((1 << bits) - 1) for bits in range(WORD_BITS)]


def word_count(bits: int) -> int:
    return -(-bits // WORD_BITS)


def byte_count(bits: int) -> int:
    return -(-bits // 8)


class Bits:
    """Bit i is bit i % 64 of `words[i // 64]`, and so bit i % 8 of byte i // 8. Bits past the end are zero.

    Treat a value as immutable. Raw bits, pads and keys all travel as this type, so its repr gives the length alone.
    """

    __slots__ = ("_length", "words")

    def __init__(self, words: NDArray[np.uint64], length: int) -> None:
        """Takes ownership of `words`, and clears what lies past `length`."""
        if length < 0 or words.dtype != _WORD or words.shape != (word_count(length),):
            raise ValueError(f"{length} bits need {word_count(length)} words of 64 bits")
        if length % WORD_BITS:
            words[-1] &= _LOW_BITS[length % WORD_BITS]
        self.words = words
        self._length = length

    @classmethod
    def zeros(cls, length: int) -> Bits:
        return cls(np.zeros(word_count(length), np.uint64), length)

    @classmethod
    def random(cls, length: int) -> Bits:
        """Fresh bits from the operating system."""
        return cls.from_bytes(os.urandom(byte_count(length)), length)

    @classmethod
    def from_bytes(cls, data: bytes | bytearray | memoryview, length: int | None = None) -> Bits:
        length = 8 * len(data) if length is None else length
        if length < 0 or len(data) != byte_count(length):
            raise ValueError(f"{length} bits take {byte_count(length)} bytes, not {len(data)}")
        words = np.zeros(word_count(length), np.uint64)
        words.view(np.uint8)[: len(data)] = np.frombuffer(data, np.uint8)
        return cls(words, length)

    @classmethod
    def from_array(cls, values: ArrayLike) -> Bits:
        """One bit for each value: 1 where it is not zero."""
        flags = np.asarray(values, dtype=bool)
        return cls.from_bytes(np.packbits(flags, bitorder="little").data, flags.size)

    @classmethod
    def join(cls, parts: Iterable[Bits]) -> Bits:
        parts = list(parts)
        length = sum(map(len, parts))
        words = np.zeros(word_count(length) + 1, np.uint64)
        position = 0
        for part in parts:
            first, shift = divmod(position, WORD_BITS)
            words[first : first + part.words.size] |= part.words << _SHIFTS[shift]
            if shift:
                words[first + 1 : first + 1 + part.words.size] |= part.words >> _SHIFTS[WORD_BITS - shift]
            position += len(part)
        return cls(words[:-1], length)

    @property
    def data(self) -> memoryview:
        """The bytes, without a copy."""
        return self.words.view(np.uint8)[: byte_count(self._length)].data

    def to_bytes(self) -> bytes:
        return self.data.tobytes()

    def to_array(self) -> NDArray[np.uint8]:
        """One byte a bit."""
        return np.unpackbits(self.words.view(np.uint8), count=self._length, bitorder="little")

    def count(self) -> int:
        """The number of ones."""
        return int(np.bitwise_count(self.words).sum(dtype=np.int64))

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, span: slice) -> Bits:
        start, stop, step = span.indices(self._length)
        if step != 1:
            raise ValueError("a slice of bits takes no step")
        length = max(0, stop - start)
        first, shift = divmod(start, WORD_BITS)
        words = self.words[first : first + word_count(length)] >> _SHIFTS[shift]
        if shift:
            carried = self.words[first + 1 : first + 1 + words.size]
            words[: carried.size] |= carried << _SHIFTS[WORD_BITS - shift]
        return Bits(words, length)

    def __xor__(self, other: Bits) -> Bits:
        return Bits(self.words ^ self._same_length(other).words, self._length)

    def __and__(self, other: Bits) -> Bits:
        return Bits(self.words & self._same_length(other).words, self._length)

    def __or__(self, other: Bits) -> Bits:
        return Bits(self.words | self._same_length(other).words, self._length)

    def __invert__(self) -> Bits:
        return Bits(~self.words, self._length)

    def __eq__(self, other: object) -> bool:
        """Takes the same time wherever the two differ."""
        if not isinstance(other, Bits):
            return NotImplemented
        return len(self) == len(other) and hmac.compare_digest(self.to_bytes(), other.to_bytes())

    def __repr__(self) -> str:
        return f"<{self._length} bits>"

    def _same_length(self, other: Bits) -> Bits:
        if len(other) != self._length:
            raise ValueError(f"cannot combine {self._length} bits with {len(other)}")
        return other
