import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost.common.kernels.bits import Bits

bit_lists = st.integers(0, 200).flatmap(lambda n: st.lists(st.integers(0, 1), min_size=n, max_size=n))


@given(bit_lists, st.integers(0, 210), st.integers(0, 210))
def test_a_slice_equals_the_slice_of_the_list(values, start, stop):
    assert Bits.from_array(values)[start:stop] == Bits.from_array(values[start:stop])


@given(st.lists(bit_lists, max_size=4))
def test_joining_equals_joining_the_lists(parts):
    joined = Bits.join(map(Bits.from_array, parts))
    assert joined.to_array().tolist() == [bit for part in parts for bit in part]


@given(bit_lists)
def test_bytes_and_counts(values):
    bits = Bits.from_array(values)
    assert int.from_bytes(bits.to_bytes(), "little") == sum(bit << i for i, bit in enumerate(values))
    assert Bits.from_bytes(bits.to_bytes(), len(values)) == bits
    assert (bits.count(), (~bits).count()) == (values.count(1), values.count(0))


def test_it_does_not_print_its_bits():
    assert repr(Bits.random(77)) == str(Bits.random(77)) == "<77 bits>"


def test_unequal_lengths_are_refused():
    with pytest.raises(ValueError, match="cannot combine"):
        Bits.zeros(3) ^ Bits.zeros(4)
    with pytest.raises(ValueError, match="take 2 bytes"):
        Bits.from_bytes(b"a", 9)
