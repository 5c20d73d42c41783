import math
import random
from dataclasses import replace

import numpy as np
import pytest

from qkdpost.common.errors import InputError
from qkdpost.common.security.analysis import MixedBases, PerBasis
from qkdpost.common.security.budget import DEFAULT_EPSILON, Budget
from qkdpost.common.security.counts import Counts, entropy
from qkdpost.common.security.sampling import strict_phase_errors

BUDGET = Budget(DEFAULT_EPSILON)
BOUNDS = ["strict", "published"]


def test_each_basis_is_bounded_by_the_errors_of_the_other():
    n_x, n_z = 300_000, 100_000
    p_x = strict_phase_errors(n_z, 5000, n_x, 0.75 * BUDGET.phase)
    p_z = strict_phase_errors(n_x, 3000, n_z, 0.25 * BUDGET.phase)
    length = PerBasis(BUDGET, "strict").key_length(Counts(n_x, n_z, 3000, 5000, leaked_bits=7))
    secret = n_x * (1 - entropy(p_x / n_x)) + n_z * (1 - entropy(p_z / n_z))
    assert length.key_bits == math.floor(secret) - BUDGET.t_oe - 7
    assert (length.phase_error_rate_x, length.phase_error_rate_z) == (p_x / n_x, p_z / n_z)
    assert length.epsilon + BUDGET.tags <= BUDGET.epsilon


def test_a_disclosed_basis_adds_no_key_and_takes_no_epsilon():
    p = strict_phase_errors(100_000, 5000, 300_000, BUDGET.phase)
    length = PerBasis(BUDGET).key_length(Counts(300_000, 100_000, 3000, 5000, keep_z=False))
    assert length.key_bits == math.floor(300_000 * (1 - entropy(p / 300_000))) - BUDGET.t_oe
    assert length.phase_error_rate_z is None


def test_mixed_bases():
    counts = Counts(263_130, 0, 6765, 0)
    strict = MixedBases(BUDGET, "strict").key_length(counts).key_bits
    assert strict == 211_892
    assert 172_813 < MixedBases(BUDGET, "published").key_length(counts).key_bits < strict
    rate = MixedBases(BUDGET, "strict", alpha=1.5).key_length(counts).phase_error_rate_x
    delta = (rate - 1.5 * 6765 / 263_130) / 2.5
    assert math.isclose(4 * math.exp(-263_130 * delta**2 / 2), BUDGET.phase)
    assert "equally likely" in MixedBases(BUDGET).assumptions


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize(
    ("counts", "reason"),
    [
        (Counts(0, 0, 0, 0), "no sifted bits"),
        (Counts(10**6, 0, 0, 0), "Z basis is empty"),
        (Counts(0, 10**6, 0, 0), "X basis is empty"),
        (Counts(1, 1, 0, 0), "too short"),
        (Counts(60, 60, 0, 0), "too short"),
        (Counts(10**6, 10**6, 10**6, 10**6), "too many errors"),
        (Counts(10**6, 10**6, 900_000, 900_000), "too many errors"),
        (Counts(10**6, 10**6, 500_000, 500_000), "too many errors"),
        (Counts(10**6, 10**6, 0, 0, False, False), "no basis is kept"),
        (Counts(10**6, 10**6, 0, 0, leaked_bits=2 * 10**6), "in the clear"),
    ],
)
def test_no_key_has_a_reason(bound, counts, reason):
    length = PerBasis(BUDGET, bound).key_length(counts)
    assert length.key_bits == 0
    assert reason in length.reason


@pytest.mark.parametrize("bound", BOUNDS)
def test_zero_errors_give_nearly_all_bits(bound):
    assert 1_997_000 < PerBasis(BUDGET, bound).key_length(Counts(10**6, 10**6, 0, 0)).key_bits < 1_999_000


def test_only_the_published_bound_stops_at_one_third():
    counts = Counts(10**6, 10**6, 400_000, 400_000)
    assert PerBasis(BUDGET, "published").key_length(counts).key_bits == 0
    assert PerBasis(BUDGET, "strict").key_length(counts).key_bits > 0
    for n in range(1, 150):
        for p in range(n // 2 + 1):
            assert math.log2(sum(math.comb(n, j) for j in range(p + 1))) <= n * entropy(p / n)


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("kind", [PerBasis, MixedBases])
def test_worse_news_never_gives_more_key(kind, bound):
    rng = random.Random(4)
    keys = 0
    for _ in range(300):
        n_x, n_z = (int(10 ** rng.uniform(0, 8)) for _ in range(2))
        n_z *= kind is PerBasis
        errors = [int(n * rng.random() ** 4) for n in (n_x, n_z)]
        counts = Counts(n_x, n_z, *errors, rng.random() < 0.9, rng.random() < 0.7)
        epsilon = 10 ** -rng.uniform(0.31, 39)
        analysis = kind(Budget(epsilon), bound)
        length = analysis.key_length(counts)
        assert 0 <= length.key_bits <= counts.kept_bits
        assert bool(length.reason) == (length.key_bits == 0)
        for worse in (
            replace(counts, errors_x=min(n_x, counts.errors_x + rng.choice([1, 100]))),
            replace(counts, errors_z=min(n_z, counts.errors_z + rng.choice([1, 100]))),
        ):
            assert analysis.key_length(worse).key_bits <= length.key_bits
        assert analysis.key_length(replace(counts, leaked_bits=50)).key_bits == max(0, length.key_bits - 50)
        assert kind(Budget(epsilon / 3), bound).key_length(counts).key_bits <= length.key_bits
        keys += length.key_bits > 0
    assert keys > 50


def test_numpy_counts_do_not_overflow():
    plain = (10**10, 10**10, 10**9, 10**9)
    assert PerBasis(BUDGET).key_length(Counts(*np.array(plain))) == PerBasis(BUDGET).key_length(Counts(*plain))


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: Counts(-1, 0, 0, 0), "n_x"),
        (lambda: Counts(5, 5, 0, 6), "errors_z"),
        (lambda: Counts(5, 5.5, 0, 0), "n_z"),
        (lambda: Counts(5, 5, 0, 0, leaked_bits=-1), "leaked_bits"),
        (lambda: PerBasis(BUDGET, "loose"), "bound"),
        (lambda: MixedBases(BUDGET, "strict", 0.9), "alpha"),
        (lambda: MixedBases(BUDGET).key_length(Counts(5, 5, 0, 0)), "n_z"),
    ],
)
def test_bad_input_is_named(make, named):
    with pytest.raises(InputError, match=named):
        make()
