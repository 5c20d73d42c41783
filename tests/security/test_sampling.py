import math
import random
from fractions import Fraction

import mpmath
import numpy as np
import pytest

from qkdpost.common.security.sampling import published_phase_rate, strict_phase_errors

# The project's reference vectors, computed apart from this code with 40-digit log-gammas: sample bits, sample errors,
# other bits, ε, the strict bound, e_b + θ of `Random:Pbound`, and the true tail there over ε.
VECTORS = [
    (16000, 640, 9216000, 1e-07, 448165, 0.048377823, 2.14),
    (2500000, 100000, 2500000, 5e-08, 102348, 0.040841912, 17.7),
    (25000000, 1000000, 25000000, 5e-08, 1007394, 0.040251579, 58.5),
    (130000, 3341, 130000, 2e-21, 4145, 0.031842477, 1.81),
    (2000, 20, 100000, 1e-10, 3203, 0.032438971, 0.559),
    (2000, 0, 100000, 1e-10, 1156, 0.013712978, 0.0132),
    (500, 40, 500, 1e-06, 91, 0.185393137, 0.487),
    (100000, 1, 3000, 1e-20, 13, 0.004851605, 0.0139),
]


def precise_tail(n, k, other, p):
    """Pr{K <= k}, by 40-digit log-gammas."""
    with mpmath.workdps(40):

        def log_binomial(a, b):
            return mpmath.loggamma(a + 1) - mpmath.loggamma(b + 1) - mpmath.loggamma(a - b + 1)

        top = mpmath.exp(log_binomial(n, k) + log_binomial(other, p) - log_binomial(n + other, k + p))
        total, term = 0, 1 << 200
        for j in range(k + 1):
            total += term
            term = term * (k - j) * (other - p - j) // ((p + 1 + j) * (n - k + 1 + j))
            if not term:
                break
        return top * total / (1 << 200)


def exact_tail(n, k, other, p):
    ways = sum(math.comb(k + p, j) * math.comb(n + other - k - p, n - j) for j in range(k + 1))
    return Fraction(ways, math.comb(n + other, n))


@pytest.mark.parametrize(("n", "k", "other", "epsilon", "strict", "published", "excess"), VECTORS)
def test_reference_vectors(n, k, other, epsilon, strict, published, excess):
    assert strict_phase_errors(n, k, other, epsilon) == strict
    assert precise_tail(n, k, other, strict) > epsilon >= precise_tail(n, k, other, strict + 1)
    assert published_phase_rate(n, k, other, epsilon) == pytest.approx(published, abs=1e-9)
    assert precise_tail(n, k, other, math.ceil(published * other)) / epsilon == pytest.approx(excess, rel=0.01)


def test_small_cases_equal_exact_fractions():
    rng = random.Random(1)
    for _ in range(1500):
        n, other = rng.randint(0, 120), rng.randint(0, 120)
        k = rng.choice([0, n, rng.randint(0, n), rng.randint(0, n // 8)])
        epsilon = 0.49 * 10 ** -rng.choice([rng.uniform(0, 2), rng.uniform(0, 40)])
        p = strict_phase_errors(n, k, other, epsilon)
        assert exact_tail(n, k, other, p) > epsilon
        assert p == other or exact_tail(n, k, other, p + 1) <= epsilon


def test_large_cases_are_exact():
    rng = random.Random(2)
    cases = [(5 * 10**8, 2 * 10**7, 5 * 10**8, 5e-21), (10**9, 0, 10**9, 1e-40), (3, 1, 10**9, 1e-3)]
    for _ in range(150):
        n, other = (int(10 ** rng.uniform(1, 9)) for _ in range(2))
        cases.append((n, int(n * 10 ** rng.uniform(-5, -0.5)), other, 10 ** -rng.uniform(3, 45)))
    for n, k, other, epsilon in cases:
        p = strict_phase_errors(n, k, other, epsilon)
        assert precise_tail(n, k, other, p) > epsilon * (1 - 1e-7)
        assert p == other or precise_tail(n, k, other, p + 1) <= epsilon


def test_a_truncated_tail_errs_on_the_safe_side():
    n, k, epsilon = 10**11, 4 * 10**9, 1e-3
    p = strict_phase_errors(n, k, n, epsilon)
    assert 0.95 * epsilon < precise_tail(n, k, n, p + 1) <= epsilon


def worst_failure_rate(bound, epsilon, trials=40_000):
    """Eve fixes the number of errors; the bases fall at random. How often is the bound below the truth?"""
    rng = np.random.default_rng(3)
    rates = []
    for n, other, errors in [(200, 200, 30), (50, 3000, 300), (3000, 50, 300), (20_000, 20_000, 1600), (500, 500, 5)]:
        seen, times = np.unique(rng.hypergeometric(errors, n + other - errors, n, trials), return_counts=True)
        failed = [errors - k > bound(n, k, other, epsilon) for k in seen.tolist()]
        rates.append(times[failed].sum() / trials)
    return max(rates)


@pytest.mark.parametrize("epsilon", [0.2, 0.05, 0.01])
def test_the_strict_bound_fails_no_more_often_than_epsilon(epsilon):
    allowed = epsilon + 3 * math.sqrt(epsilon / 40_000)
    assert 0.7 * epsilon < worst_failure_rate(strict_phase_errors, epsilon) <= allowed
    # The same check catches bounds that are a little too hopeful.
    assert worst_failure_rate(lambda *case: strict_phase_errors(*case) - 2, epsilon) > allowed
    assert worst_failure_rate(lambda *case: published_phase_rate(*case) * case[2], epsilon) > allowed
