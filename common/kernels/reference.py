"""What each kernel computes, written to be read and not to be fast. The tests hold the C equal to this.

A polynomial over GF(2) is an integer, whose bit i is the coefficient of x^i.
"""

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.kernels.tag import field_modulus


def matrix_product(matrix: NDArray[np.uint8], bits: Bits) -> Bits:
    return Bits.from_array(matrix.astype(np.int64) @ bits.to_array() % 2)


def toeplitz_matrix(seed: Bits, n: int, l: int) -> NDArray[np.uint8]:
    i, j = np.indices((l, n))
    matrix: NDArray[np.uint8] = seed.to_array()[(i - j) % (n + l - 1)]
    return matrix


def toeplitz_hash(bits: Bits, seed: Bits, output_bits: int) -> Bits:
    return matrix_product(toeplitz_matrix(seed, len(bits), output_bits), bits)


def field_product(a: int, b: int, k: int) -> int:
    product, modulus = 0, field_modulus(k)
    for i in reversed(range(k)):
        product = product << 1 ^ (a if b >> i & 1 else 0)
        if product >> k:
            product ^= modulus
    return product


def minimal_polynomial(element: int, k: int) -> int:
    """The polynomial of least degree with this root in GF(2^k): the first linear relation among its powers."""
    evaluated: dict[int, tuple[int, int]] = {}  # a polynomial and its value at the element, by the value's length
    monomial, power = 1, 1
    while True:
        polynomial, value = monomial, power
        while earlier := evaluated.get(value.bit_length()):
            polynomial, value = polynomial ^ earlier[0], value ^ earlier[1]
        if value == 0:
            return polynomial
        evaluated[value.bit_length()] = polynomial, value
        monomial, power = monomial << 1, field_product(power, element, k)


def lfsr_toeplitz_matrix(secret: Bits, message_bits: int) -> NDArray[np.uint8]:
    """Column j is the register after j steps. (With its rows reversed, the matrix is constant along each diagonal.)"""
    k = len(secret) // 2
    element, state = (int.from_bytes(half.to_bytes(), "little") for half in (secret[:k], secret[k:]))
    feedback = minimal_polynomial(element, k)
    sequence = []
    for _ in range(message_bits + k):
        sequence.append(state & 1)
        state = state >> 1 | (state & feedback).bit_count() % 2 << (k - 1)
    return np.array([sequence[i : i + message_bits] for i in range(k)], np.uint8)


def lfsr_toeplitz_hash(secret: Bits, message: bytes) -> Bits:
    return matrix_product(lfsr_toeplitz_matrix(secret, 8 * len(message)), Bits.from_bytes(message))


def select(bits: Bits, mask: Bits) -> Bits:
    return Bits.from_array(bits.to_array()[mask.to_array() == 1])


def decode_stamps(data: bytes) -> list[int]:
    """Reads well-formed data only. A gap is the number of values skipped before a stamp."""
    rest = memoryview(data)

    def take(size: int) -> int:
        nonlocal rest
        field, rest = rest[:size], rest[size:]
        return int.from_bytes(field, "little")

    count = take(8)
    gaps: list[int] = []
    while group := min(1024, count - len(gaps)):
        low_bits = take(1)
        if low_bits == 255:
            gaps += [0] * group
            continue
        unary_bytes = take(2)
        remainders, unary = take((group * low_bits + 7) // 8), take(unary_bytes)
        for i, zeros in enumerate(f"{unary:b}"[::-1].split("1")[:group]):
            quotient = len(zeros) if len(zeros) < 16 else take(8)
            gaps.append(quotient << low_bits | (remainders >> i * low_bits) % 2**low_bits)
    stamps = [-1]
    for gap in gaps:
        stamps.append(stamps[-1] + 1 + gap)
    return stamps[1:]
