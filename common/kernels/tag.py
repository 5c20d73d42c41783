"""The LFSR-Toeplitz hash (Krawczyk, 1994). `reference.lfsr_toeplitz_matrix` is its definition."""

from __future__ import annotations

import numpy as np

from qkdpost.common.kernels import _tag, cpu
from qkdpost.common.kernels.bits import Bits, byte_count

MIN_TAG_BITS = 2
MAX_TAG_BITS = 192

# For k = 2, 3, ...: the least r for which x^k + r(x) is irreducible. Both sides must mean the same GF(2^k).
_FIELD_TAILS = (
    3, 3, 3, 5, 3, 3, 27, 3, 9, 5, 9, 27, 33, 3, 43, 9, 9, 39, 9, 5, 3, 33, 27, 9, 27, 39, 3, 5, 3, 9, 141, 75, 27,
    5, 53, 63, 99, 17, 57, 9, 39, 89, 33, 27, 3, 33, 45, 113, 29, 75, 9, 71, 125, 71, 149, 17, 99, 123, 3, 39, 105,
    3, 27, 27, 9, 39, 163, 101, 43, 43, 95, 29, 71, 75, 53, 101, 95, 29, 175, 17, 215, 149, 33, 263, 101, 163, 63,
    105, 45, 237, 101, 5, 99, 119, 111, 65, 153, 75, 101, 195, 105, 189, 27, 17, 99, 175, 83, 53, 83, 149, 57, 45,
    45, 175, 23, 39, 101, 257, 27, 291, 71, 5, 125, 175, 149, 3, 135, 33, 9, 243, 119, 111, 163, 89, 45, 317, 365,
    175, 83, 427, 243, 45, 149, 99, 45, 63, 169, 763, 53, 9, 77, 3, 225, 177, 105, 101, 311, 123, 45, 77, 231, 201,
    495, 603, 99, 65, 95, 353, 77, 63, 3, 293, 125, 65, 189, 45, 389, 23, 9, 195, 243, 401, 349, 267, 413, 225, 101,
    101, 449, 187, 135,
)  # fmt: skip


class UnusableSecret(ValueError):
    """These secret bits make no hash key. Discard them and draw again."""


def field_modulus(k: int) -> int:
    """The public polynomial that defines GF(2^k). Bit i is the coefficient of x^i."""
    if not MIN_TAG_BITS <= k <= MAX_TAG_BITS:
        raise ValueError(f"a tag has {MIN_TAG_BITS} to {MAX_TAG_BITS} bits, not {k}")
    return 1 << k | _FIELD_TAILS[k - MIN_TAG_BITS]


class HashKey:
    """A secret irreducible feedback polynomial of degree k, and a secret non-zero start state.

    Over uniform secrets, the hashes of two messages of m bits differ by any given value with probability at most
    m 2^(1-k). For their first t < k bits it is m 2^(1-k) + 2^(k-t)/(2^k - 1), which is below m 2^(1-t). Trailing zeros
    do not change a hash, and a bare hash reveals the key: the caller must encode the length and add a one-time pad.
    """

    __slots__ = ("_degree", "_key", "tag_bits")

    def __init__(self, secret: Bits, tag_bits: int | None = None) -> None:
        """k bits for an element of GF(2^k), whose minimal polynomial is the feedback, then k for the start state."""
        k, odd = divmod(len(secret), 2)
        if odd:
            raise ValueError(f"a hash key takes an even number of secret bits, not {len(secret)}")
        field_tail = (field_modulus(k) ^ 1 << k).to_bytes(byte_count(k), "little")
        self._degree, self.tag_bits = k, k if tag_bits is None else tag_bits
        if not 0 < self.tag_bits <= k:
            raise ValueError(f"a register of {k} bits gives no tag of {self.tag_bits}")
        self._key = _tag.expand(k, field_tail, secret[:k].to_bytes(), secret[k:].to_bytes())
        if self._key is None:
            raise UnusableSecret("the secret gives a polynomial of short degree or a zero state; draw another")

    @classmethod
    def draw_secret(cls, k: int) -> Bits:
        """2k bits from the operating system, uniform over the usable secrets."""
        while True:
            secret = Bits.random(2 * k)
            try:
                cls(secret)
            except UnusableSecret:
                continue
            return secret

    def hash(self, *parts: bytes | memoryview) -> Bits:
        """The matrix times the parts, joined. Bit j of the message is bit j % 8 of its byte j // 8."""
        whole = Bits(np.frombuffer(_tag.hash(cpu.current(), self._key, parts), np.uint64), self._degree)
        return whole[: self.tag_bits]

    def __repr__(self) -> str:
        return f"<hash key for tags of {self.tag_bits} bits>"
