import numpy as np
import pytest

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.kernels.tag import HashKey, UnusableSecret
from qkdpost.common.link.authentication import MAX_MESSAGE_BYTES, hashed_bits
from qkdpost.common.pool.secrets import TAG_LENGTHS
from qkdpost.common.security.analysis import PerBasis
from qkdpost.common.security.budget import DEFAULT_EPSILON, MAX_EPSILON, MIN_EPSILON, Budget, zeta_of
from qkdpost.common.security.counts import Counts
from qkdpost.common.security.tags import MAX_HASHED_BITS, ShortTags, truncated_forgery_probability
from qkdpost.common.site.settings import MAX_BLOCK_DETECTIONS


def test_no_forgery_succeeds_more_often_than_the_bound_says():
    """Over every key, every difference of two messages, and every difference of their tags."""
    k, t, m = 6, 2, 12
    units = [(1 << bit).to_bytes(2, "little") for bit in range(m)]
    hashes = []
    for secret in range(2 ** (2 * k)):
        try:
            key = HashKey(Bits.from_bytes(secret.to_bytes(2, "little"), 2 * k), t)
        except UnusableSecret:
            continue
        hashes.append([key.hash(unit).to_bytes()[0] for unit in units])
    of_differences = np.zeros((len(hashes), 1), np.uint8)
    for column in np.array(hashes, np.uint8).T:  # the hash is linear
        of_differences = np.hstack([of_differences, of_differences ^ column[:, None]])
    worst = max((of_differences[:, 1:] == value).mean(axis=0).max() for value in range(2**t))
    assert 2**-t < worst <= truncated_forgery_probability(m, k, t) < 0.7


@pytest.mark.parametrize(("epsilon", "bits"), [(MAX_EPSILON, 48), (1e-7, 48), (DEFAULT_EPSILON, 56), (MIN_EPSILON, 88)])
def test_a_block_with_all_its_tags_stays_within_its_targets(epsilon, bits):
    tags = ShortTags.within(Budget(epsilon))
    length = PerBasis(Budget(epsilon)).key_length(Counts(10**6, 10**6, 10**4, 10**4))
    reported_epsilon, zeta = tags.epsilon_and_zeta([length], tags.allowed, 0)
    assert tags.bits == bits in TAG_LENGTHS
    assert zeta_of(length.epsilon) + tags.allowed == pytest.approx(zeta, rel=1e-12, abs=0)
    assert length.epsilon < reported_epsilon <= epsilon
    assert zeta <= zeta_of(epsilon)


def test_nothing_longer_is_hashed_than_the_bound_takes():
    assert max(hashed_bits(b"") + 8 * MAX_MESSAGE_BYTES, MAX_BLOCK_DETECTIONS + 64) <= MAX_HASHED_BITS
