import math

import mpmath
import pytest

from qkdpost.common.errors import InputError
from qkdpost.common.security.budget import DEFAULT_EPSILON, Budget, epsilon_of, forgery_probability, zeta_of

EPSILONS = [1e-40, 3e-33, DEFAULT_EPSILON, 1e-7, 2**-10 / 0.002, 0.01, 0.5]


@pytest.mark.parametrize("zeta", [1e-19, 1e-10, 4.5e-4, 0.8])
def test_epsilon_and_zeta_convert_without_cancellation(zeta):
    with mpmath.workdps(80):
        exact = float(1 - mpmath.sqrt(1 - mpmath.mpf(zeta) ** 2))
    assert math.isclose(epsilon_of(zeta), exact, rel_tol=1e-15)
    assert math.isclose(zeta_of(exact), zeta, rel_tol=1e-15)


@pytest.mark.parametrize("epsilon", EPSILONS)
def test_the_parts_fill_the_budget(epsilon):
    budget = Budget(epsilon)
    assert 0.001 * epsilon <= 2.0**-budget.t_oe <= 0.002 * epsilon
    assert 0.999999 * epsilon < budget.phase + 2.0**-budget.t_oe + budget.tags <= epsilon


@pytest.mark.parametrize("epsilon", EPSILONS)
@pytest.mark.parametrize("hashed_bits", [0, 1, 10**6, 10**12])
def test_a_tag_is_the_shortest_that_fits(epsilon, hashed_bits):
    budget = Budget(epsilon)
    k = budget.tag_bits(hashed_bits)
    assert k % 8 == 0 and k >= 48
    assert forgery_probability(hashed_bits, k) == hashed_bits * 2 / 2**k <= budget.tags
    assert k == 48 or forgery_probability(hashed_bits, k - 8) > budget.tags


@pytest.mark.parametrize("epsilon", [0, -1, 9e-41, 0.51, math.nan, math.inf])
def test_epsilon_out_of_range_is_refused(epsilon):
    with pytest.raises(InputError, match="epsilon"):
        Budget(epsilon)
