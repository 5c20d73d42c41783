import pickle
from collections import Counter
from itertools import pairwise

import galois
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from qkdpost.common.kernels import reference
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.kernels.tag import MAX_TAG_BITS, MIN_TAG_BITS, HashKey, UnusableSecret, field_modulus


def secret_of(element, state, k):
    return Bits.from_bytes((element | state << k).to_bytes((2 * k + 7) // 8, "little"), 2 * k)


def as_int(bits):
    return int.from_bytes(bits.to_bytes(), "little")


def usable_key(element, state, k):
    try:
        return HashKey(secret_of(element, state, k))
    except UnusableSecret:
        return None


def feedback_of(key):
    """Read from the hash itself. From a state with only its last bit set, each step reveals one more tap."""
    k = key.tag_bits
    sequence = as_int(key.hash(b"\x01")) | as_int(key.hash((1 << k).to_bytes(k // 8 + 1, "little"))) << k
    assert sequence % 2**k == 1 << (k - 1)
    polynomial = 1 << k
    for j in range(k):
        polynomial |= (sequence >> j & polynomial).bit_count() % 2 << (k - 1 - j)
    return polynomial


@settings(max_examples=30)
@given(
    st.sampled_from([2, 3, 63, 64, 65, 127, 128, 129, 191, 192]) | st.integers(2, 192), st.randoms(use_true_random=True)
)
def test_the_hash_is_the_matrix_product_however_the_message_is_cut(instruction_set, k, random):
    element, state = random.getrandbits(k), random.getrandbits(k)
    key = usable_key(element, state, k)
    assume(key)
    message = random.randbytes(random.choice([0, 1, 31, 32, 33, 64, random.randrange(300)]))
    cuts = [0, *sorted(random.randint(0, len(message)) for _ in range(random.randrange(6))), len(message)]
    expected = reference.lfsr_toeplitz_hash(secret_of(element, state, k), message)
    assert key.hash(message) == expected
    assert key.hash(*(memoryview(message)[a:b] for a, b in pairwise(cuts))) == expected


@pytest.mark.parametrize("k", [40, 112, 192])
def test_a_long_message_hashes_like_its_remainder(instruction_set, k):
    rng = np.random.default_rng(k)
    element, state, message = rng.bytes(k // 8), rng.bytes(k // 8), rng.bytes(70_001)
    feedback = reference.minimal_polynomial(int.from_bytes(element, "little"), k)
    overflow = {(multiple := int(galois.Poly.Int(feedback) * galois.Poly.Int(q))) >> k: multiple for q in range(256)}
    remainder = 0
    for byte in reversed(message):
        remainder = remainder << 8 | byte
        remainder ^= overflow[remainder >> k]
    secret = Bits.from_bytes(element + state)
    expected = reference.lfsr_toeplitz_hash(secret, remainder.to_bytes(k // 8, "little"))
    assert HashKey(secret).hash(message[:13], message[13:]) == expected


def test_every_field_modulus_is_irreducible():
    for k in range(MIN_TAG_BITS, MAX_TAG_BITS + 1):
        modulus = galois.Poly.Int(field_modulus(k))
        assert modulus.degree == k and modulus.is_irreducible()


@pytest.mark.parametrize("k", [17, 64, 65, 112, 128, 192])
def test_the_feedback_polynomial_is_irreducible(k):
    element = int.from_bytes(np.random.default_rng(k).bytes(24)) % 2**k
    feedback = feedback_of(usable_key(element, 1 << (k - 1), k))
    assert feedback == reference.minimal_polynomial(element, k)
    assert galois.Poly.Int(feedback).is_irreducible()


@pytest.mark.parametrize("k", [2, 3, 4, 6, 8, 9])
def test_the_feedback_polynomial_is_uniform_over_the_irreducibles(k):
    keys = filter(None, (usable_key(element, 1 << (k - 1), k) for element in range(2**k)))
    irreducible = [p for p in range(2**k, 2 ** (k + 1)) if galois.Poly.Int(p).is_irreducible()]
    assert Counter(map(feedback_of, keys)) == dict.fromkeys(irreducible, k)


@pytest.mark.parametrize(("k", "m"), [(5, 10), (6, 12)])
def test_the_best_forgery_stays_within_the_bound(k, m):
    """The hash is linear and its pad uniform, so a forgery is a change to the message and a change to the tag."""
    keys = list(filter(None, (usable_key(element, state, k) for element in range(2**k) for state in range(2**k))))
    columns = np.array([[as_int(key.hash((1 << j).to_bytes(2, "little"))) for key in keys] for j in range(m)], np.uint8)
    hashes = np.zeros((1, len(keys)), np.uint8)
    for column in columns:
        hashes = np.concatenate([hashes, hashes ^ column])
    assert list(hashes[-1]) == [as_int(key.hash((2**m - 1).to_bytes(2, "little"))) for key in keys]
    best = max(np.bincount(row).max() for row in hashes[1:]) / len(keys)
    assert 2**-k < best <= m * 2 ** (1 - k) < 1


@pytest.mark.parametrize(("element", "state"), [(0, 5), (1, 5), (2, 0)])
@pytest.mark.parametrize("k", [4, 112, 192])
def test_a_short_degree_or_a_zero_state_is_refused(k, element, state):
    with pytest.raises(UnusableSecret):
        HashKey(secret_of(element, state, k))


def test_an_element_of_a_large_subfield_is_refused():
    element = conjugate = 0x1234_5678_9ABC_DEF0_1357_9BDF
    for _ in range(56):
        conjugate = reference.field_product(conjugate, conjugate, 112)
    assert reference.minimal_polynomial(element ^ conjugate, 112).bit_length() == 57
    assert usable_key(element ^ conjugate, 1, 112) is None


@pytest.mark.parametrize("secret_bits", [0, 2, 9, 386])
def test_a_secret_of_the_wrong_length_is_not_worth_drawing_again(secret_bits):
    with pytest.raises(ValueError, match="bits, not") as caught:
        HashKey(~Bits.zeros(secret_bits))
    assert not isinstance(caught.value, UnusableSecret)


def test_drawn_secrets_are_usable():
    assert all(HashKey(HashKey.draw_secret(k)).tag_bits == k for k in [2] * 30 + [112, 192])


def test_a_key_neither_prints_nor_pickles():
    key = HashKey(HashKey.draw_secret(112))
    assert repr(key) == str(key) == "<hash key for tags of 112 bits>"
    with pytest.raises(TypeError):
        pickle.dumps(key)


def test_a_part_must_be_contiguous_bytes():
    key = HashKey(HashKey.draw_secret(64))
    with pytest.raises(TypeError):
        key.hash(b"header", "text")
    with pytest.raises(BufferError):
        key.hash(memoryview(b"abcd")[::2])
