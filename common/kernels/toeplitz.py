"""Toeplitz hashing, for privacy amplification. `reference.toeplitz_matrix` is its definition."""

import numpy as np

from qkdpost.common.kernels import _toeplitz, cpu
from qkdpost.common.kernels.bits import Bits, word_count


def toeplitz_hash(bits: Bits, seed: Bits, output_bits: int, threads: int = 1) -> Bits:
    """T times the n bits, exactly, where T has l = `output_bits` rows and T[i][j] = seed[(i - j) mod (n + l - 1)]."""
    n, l = len(bits), output_bits
    if not 1 <= l <= n:
        raise ValueError(f"cannot hash {n} bits to {l}: the output takes from one bit to as many as the input")
    if len(seed) != n + l - 1:
        raise ValueError(f"hashing {n} bits to {l} takes a seed of {n + l - 1} bits, not {len(seed)}")
    if threads < 1:
        raise ValueError(f"hashing takes at least one thread, not {threads}")
    words = np.empty(word_count(l), np.uint64)
    _toeplitz.multiply_into(cpu.current(), bits.words.data, n, seed.words.data, words.data, l, threads)
    return Bits(words, l)
