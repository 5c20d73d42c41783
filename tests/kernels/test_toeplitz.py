import sys

import numpy as np
import pytest
from galois import GF2
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import fftconvolve

from qkdpost.common.kernels import cpu, reference
from qkdpost.common.kernels.bits import Bits, word_count
from qkdpost.common.kernels.toeplitz import toeplitz_hash


def random_case(n, l, seed=0):
    rng = np.random.default_rng([n, l, seed])
    return (Bits(rng.integers(0, 2**64, word_count(size), np.uint64), size) for size in (n, n + l - 1))


@given(st.integers(1, 700) | st.sampled_from([1, 63, 64, 65, 128, 129]), st.data())
def test_the_hash_is_the_matrix_product(instruction_set, n, data):
    l = data.draw(st.integers(1, n) | st.just(n))
    bits, seed = random_case(n, l, data.draw(st.integers(0, 2**32)))
    assert toeplitz_hash(bits, seed, l) == reference.toeplitz_hash(bits, seed, l)


# The shortest block has 2048 bits.
@pytest.mark.parametrize(
    ("n", "l"),
    [(2, 1), (100, 37), (2047, 2047), (2048, 2048), (2049, 2049), (4097, 1), (5000, 4999), (100_003, 61_001)],
)
@pytest.mark.skipif(sys.version_info >= (3, 14), reason="randextract needs Python 3.13 or older")
def test_the_hash_equals_randextract(instruction_set, n, l):
    from randextract import ToeplitzHashing

    bits, seed = random_case(n, l)
    expected = ToeplitzHashing(n, l).extract(GF2(bits.to_array()), GF2(seed.to_array()))
    assert toeplitz_hash(bits, seed, l) == Bits.from_array(np.asarray(expected))


def hashes_on_every_set(bits, seed, l, threads):
    try:
        for name in cpu.AVAILABLE:
            cpu.use(name)
            yield toeplitz_hash(bits, seed, l, threads)
    finally:
        cpu.use("auto")


def diagonals(seed, n):
    """T[i][j] is bit i - j + n - 1 of these."""
    return Bits.join([seed[len(seed) - n + 1 :], seed[: len(seed) - n + 1]])


@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from([-65, -64, -1, 0, 1, 63, 64]), st.integers(-1, 1))
def test_sizes_around_whole_blocks(blocks, other_blocks, n_offset, l_offset):
    n = 2048 * max(blocks, other_blocks) + n_offset
    check_against_convolution(n, min(n, 2048 * min(blocks, other_blocks) + l_offset), threads=1)


@pytest.mark.parametrize(
    ("n", "l", "threads"),
    [(2**18, 2**18, 1), (2**19 + 1, 2**18 - 1, 2), (700_001, 3, 3), (1_000_000, 999_999, 1000), (2_500_009, 10**6, 2)],
)
def test_long_inputs_on_several_threads(n, l, threads):
    check_against_convolution(n, l, threads)


def check_against_convolution(n, l, threads):
    bits, seed = random_case(n, l)
    sums = fftconvolve(diagonals(seed, n).to_array().astype(float), bits.to_array().astype(float), "valid")
    assert np.abs(sums - np.rint(sums)).max() < 1e-3
    expected = Bits.from_array(np.rint(sums).astype(np.int64) % 2)
    assert all(result == expected for result in hashes_on_every_set(bits, seed, l, threads))


def test_a_block_of_1e8_bits():
    """Too long for a convolution, so the output is checked by the parities of random runs of rows that cover it."""
    n, l = 10**8 + 7, 5 * 10**7 + 3
    bits, seed = random_case(n, l)
    result = toeplitz_hash(bits, seed, l, threads=2)
    backwards = Bits.from_array(bits.to_array()[::-1])
    running = np.bitwise_xor.accumulate(Bits.join([Bits.zeros(1), diagonals(seed, n)]).to_array())
    running = Bits.from_array(running.view(bool))
    cuts = [0, *np.random.default_rng(0).integers(1, l, 30).tolist(), l]
    # The sum of the rows before row i is running[i : i + n] + running[:n], read backwards.
    parities = {(result[:i].count() + (running[i : i + n] & backwards).count()) % 2 for i in cuts}
    assert len(parities) == 1


@pytest.mark.parametrize(
    ("n", "seed_bits", "l", "threads", "complaint"),
    [
        (10, 9, 0, 1, "cannot hash"),
        (10, 20, 11, 1, "cannot hash"),
        (0, 0, 1, 1, "cannot hash"),
        (10, 15, 5, 1, "seed of 14 bits"),
        (10, 14, 5, 0, "one thread"),
    ],
)
def test_wrong_sizes_are_refused(n, seed_bits, l, threads, complaint):
    with pytest.raises(ValueError, match=complaint):
        toeplitz_hash(Bits.zeros(n), Bits.zeros(seed_bits), l, threads)
