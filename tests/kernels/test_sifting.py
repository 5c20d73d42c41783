import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost.common.kernels import cpu, reference
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.kernels.sifting import decode_stamps, encode_stamps, select

seeds = st.integers(0, 2**32)


def geometric_stamps(count, mean_gap, seed=0):
    return np.cumsum(np.random.default_rng(seed).geometric(1 / mean_gap, count), dtype=np.uint64)


def group(low_bits, remainders, unary, *escapes):
    return bytes([low_bits, len(unary), 0]) + remainders + unary + b"".join(e.to_bytes(8, "little") for e in escapes)


def encoded(count, *groups):
    return count.to_bytes(8, "little") + b"".join(groups)


@given(st.integers(0, 700), st.sampled_from([0, 0.03, 0.5, 0.97, 1]), seeds)
def test_select_equals_the_reference(instruction_set, length, density, seed):
    rng = np.random.default_rng(seed)
    bits, mask = Bits.from_array(rng.random(length) < 0.5), Bits.from_array(rng.random(length) < density)
    assert select(bits, mask) == reference.select(bits, mask)


def test_select_needs_equal_lengths():
    with pytest.raises(ValueError, match="mask of 9"):
        select(Bits.zeros(10), Bits.zeros(9))


@given(
    st.sampled_from([0, 1, 2, 5, 1023, 1024, 1025, 2100]), st.integers(0, 48), st.sampled_from([0, 0.002, 0.3]), seeds
)
def test_stamps_survive_and_follow_the_format(instruction_set, count, log_gap, huge_share, seed):
    rng = np.random.default_rng(seed)
    gaps = rng.geometric(2.0**-log_gap, count) + (rng.random(count) < huge_share) * rng.integers(0, 2**51, count)
    stamps = np.cumsum(gaps, dtype=np.uint64) - np.uint64(1)
    data = encode_stamps(stamps)
    assert decode_stamps(data, count).tolist() == reference.decode_stamps(data) == stamps.tolist()
    cpu.use("portable")
    portable = encode_stamps(stamps)
    cpu.use(instruction_set)
    assert data == portable


@given(st.sets(st.integers(0, 2**63 - 1) | st.sampled_from([0, 1, 2**63 - 2, 2**63 - 1])))
def test_extreme_stamps_survive(instruction_set, values):
    assert decode_stamps(encode_stamps(np.array(sorted(values), np.uint64)), len(values)).tolist() == sorted(values)


def test_a_strided_array_is_encoded():
    stamps = geometric_stamps(100, 50)[::3]
    assert np.array_equal(decode_stamps(encode_stamps(stamps), 100), stamps)


@pytest.mark.parametrize("mean_gap", [2, 10, 700, 1000, 1100, 1e9])
def test_the_size_is_near_the_entropy(mean_gap):
    p = 1 / mean_gap
    entropy_bits = -math.log2(p) - (1 - p) * math.log2(1 - p) / p
    assert 8 * len(encode_stamps(geometric_stamps(50_000, mean_gap))) / 50_000 < entropy_bits + 0.17


def test_consecutive_stamps_cost_almost_nothing():
    assert 8 * len(encode_stamps(np.arange(10**15, 10**15 + 100_000, dtype=np.uint64))) < 0.03 * 100_000


@pytest.mark.parametrize("every", [20, 1000])
def test_a_huge_gap_costs_a_few_bytes(every):
    stamps = geometric_stamps(20_000, 1000)
    paused = stamps + (np.arange(stamps.size, dtype=np.uint64) // np.uint64(every) << np.uint64(50))
    assert len(encode_stamps(paused)) <= len(encode_stamps(stamps)) + 12 * stamps.size // every


@pytest.mark.parametrize(
    "values", [[3, 3], [4, 3], [2**63], [1, 2**64 - 1], [2**63 - 1, 0], [*range(1024), 1023], [*range(1500), 7]]
)
def test_disorder_is_refused(instruction_set, values):
    with pytest.raises(ValueError, match="strictly increasing"):
        encode_stamps(np.array(values, np.uint64))


@pytest.mark.parametrize("stamps", [np.arange(4.0), np.arange(4, dtype=np.uint32), np.zeros((1, 1), np.uint64)])
def test_other_arrays_are_refused(stamps):
    with pytest.raises(ValueError, match="vector of uint64"):
        encode_stamps(stamps)


def test_the_count_is_limited():
    with pytest.raises(ValueError, match="at most 99"):
        decode_stamps(encode_stamps(geometric_stamps(100, 9)), 99)


def test_a_message_written_from_the_format_decodes(instruction_set):
    data = encoded(2, group(2, bytes([0b01_11]), bytes([0b10, 0, 0b100]), 100))
    assert decode_stamps(data, 2).tolist() == [1 * 4 + 3, 7 + 1 + 100 * 4 + 1]


MALFORMED = {
    "no count": b"\0" * 7,
    "a count that the bytes cannot hold": encoded(2**60, b"\xff"),
    "a trailing byte": encoded(1, b"\xff\0"),
    "a parameter out of range": encoded(1, group(57, bytes(8), b"\1")),
    "too few quotients": encoded(2, group(0, b"", b"\1")),
    "too many quotients": encoded(1, group(0, b"", b"\3")),
    "no quotients": encoded(1, group(0, b"", b"")),
    "too long a run of quotients": encoded(1, b"\0\xff\xff\1" + bytes(65534)),
    "a spare byte of quotients": encoded(1, group(0, b"", b"\1\0")),
    "a stray bit after the remainders": encoded(1, group(1, b"\2", b"\1")),
    "a quotient past the escape": encoded(1, group(0, b"", b"\0\0\2", 17)),
    "a quotient that overflows a byte": encoded(1, group(0, b"", bytes(32) + b"\1")),
    "a needless escape": encoded(1, group(0, b"", b"\0\0\1", 15)),
    "a gap that overflows": encoded(1, group(8, b"\0", b"\0\0\1", 2**56)),
    "a stamp of 2^63": encoded(2, group(0, b"", b"\0\0\3", 2**63 - 1)),
    "a sum that wraps around": encoded(3, group(0, b"", b"\0\0\1\0\2\0\4", *[2**63 - 1] * 2, 99)),
    "a run that reaches 2^63": encoded(
        1025, encode_stamps(np.arange(2**63 - 1024, 2**63, dtype=np.uint64))[8:], b"\xff"
    ),
}


@pytest.mark.parametrize("fault", MALFORMED)
def test_malformed_data_is_refused(instruction_set, fault):
    with pytest.raises(ValueError, match="malformed"):
        decode_stamps(MALFORMED[fault], 2**62)


def test_damaged_data_is_refused_or_still_increasing(instruction_set):
    stamps = geometric_stamps(1100, 5)
    stamps[500:] += np.uint64(2**62)
    data = encode_stamps(stamps)
    for size in range(len(data)):
        with pytest.raises(ValueError, match="malformed"):
            decode_stamps(data[:size], 2000)
    accepted = 0
    for bit in range(8 * len(data)):
        damaged = bytearray(data)
        damaged[bit // 8] ^= 1 << bit % 8
        try:
            decoded = decode_stamps(bytes(damaged), 2000)
        except ValueError:
            continue
        accepted += 1
        assert decoded.size <= 2000 and np.all(decoded[1:] > decoded[:-1]) and decoded[-1] < 2**63
    assert 0 < accepted < 8 * len(data)
