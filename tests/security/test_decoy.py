import math
import random
from dataclasses import astuple, replace

import mpmath
import pytest

from qkdpost.common.errors import InputError
from qkdpost.common.planning.forecast import Forecast, Forecaster
from qkdpost.common.security.budget import DEFAULT_EPSILON, Budget, zeta_of
from qkdpost.common.security.counts import Counts, entropy
from qkdpost.common.security.decoy import Decoy, decoy_length
from qkdpost.common.security.photons import Laser, shortfall
from qkdpost.common.security.sampling import strict_phase_errors

BUDGET = Budget(DEFAULT_EPSILON)
BOUNDS = ["strict", "published"]


def counts(n_x, n_z, m_x, m_z, leaked_bits=0):
    return Counts.by_intensity(map(Counts, n_x, n_z, m_x, m_z), leaked_bits)


TWO = (0.5, 0.15, 0.0002), (0.7, 0.2, 0.1)
TWO_COUNTS = counts((8251693, 711332, 565), (256973, 22152, 18), (198658, 17185, 57), (6187, 535, 2), 1703225)
# The example of adomasbaliuka/formal-qkd.
ONE = (0.51, 0.15), (0.7, 0.3)
ONE_COUNTS = counts((8875913, 1124087), (165048, 20902), (185856, 26055), (3456, 484), 1776924)
LINKS = [(TWO, TWO_COUNTS), (ONE, ONE_COUNTS)]


def cost(bits, error_rate):
    return 1.16 * bits * entropy(error_rate) + 2000


def test_the_printed_formulas():
    assert decoy_length(Laser(*TWO), "published", TWO_COUNTS, 1e-9, 1e-15).key_bits == 562_597
    assert decoy_length(Laser(*ONE), "published", ONE_COUNTS, 1e-9, 1e-15).key_bits == 1_464_719


@pytest.mark.parametrize(("laser", "seen"), LINKS)
def test_the_strict_length_is_that_of_the_proof(laser, seen):
    length = decoy_length(Laser(*laser), "strict", seen, 1e-9)
    s_x0, s_x1, s_z1, v_z1 = astuple(length.photons)
    epsilon_ph = (0.29e-9 / 2) ** 2 / (1 if laser is TWO else seen.n_x + 1)
    rate = strict_phase_errors(int(s_z1), math.ceil(v_z1), int(s_x1), epsilon_ph) / int(s_x1)
    overhead = 2 * math.log2(1 / 0.02e-9) + (len(laser[0]) + 1) * math.log2(seen.n_x + 1)
    assert length.key_bits == int(int(s_x0) + int(s_x1) * (1 - entropy(rate)) - overhead) - seen.leaked_bits > 0


@pytest.mark.parametrize("epsilon", [1e-40, DEFAULT_EPSILON, 1e-7, 0.5])
def test_the_block_stays_within_its_zeta(epsilon):
    budget = Budget(epsilon)
    length = Decoy(budget, "strict", Laser(*TWO)).key_length(TWO_COUNTS)
    assert 0.999 * zeta_of(epsilon) < zeta_of(length.epsilon + budget.tags) + length.zeta <= zeta_of(epsilon)


def test_the_shortfall_is_safe_and_tight():
    rng = random.Random(1)
    for _ in range(400):
        total = int(10 ** rng.uniform(0, 15))
        few = int(total ** rng.random())
        count, log_inverse = rng.choice([few, max(1, total - few)]), rng.uniform(1, 140)
        gap = shortfall(count, total, log_inverse)
        assert gap <= math.sqrt(total / 2 * log_inverse) * (1 + 1e-9)
        if gap < count * (1 - 1e-6):
            with mpmath.workdps(50):
                mean, rest = count - mpmath.mpf(gap), total - count
                divergence = count * mpmath.log(count / mean) + (rest and rest * mpmath.log(rest / (total - mean)))
            assert log_inverse - 1e-6 < divergence < log_inverse * 1.0001


def test_the_sampling_bound_is_worst_at_the_fewest_bits_and_the_most_errors():
    rng = random.Random(2)
    for _ in range(200):
        bits, other = rng.randrange(2, 3000), rng.randrange(1, 3000)
        errors = int(bits * rng.random() ** 3)
        bound = strict_phase_errors(bits, errors, other, 1e-6)
        assert strict_phase_errors(bits + 1, errors, other, 1e-6) <= bound
        assert strict_phase_errors(bits, errors + 1, other, 1e-6) >= bound


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize(("laser", "seen"), LINKS)
def test_zero_errors_give_a_number(laser, seen, bound):
    quiet = Counts.by_intensity(Counts(each.n_x, each.n_z, 0, 0) for each in seen.intensities)
    length = Decoy(BUDGET, bound, Laser(*laser)).key_length(quiet)
    assert 0.98 * length.photons.s_x1 < length.key_bits < length.photons.s_x1


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize(
    ("seen", "reason"),
    [
        (counts(*[(0, 0, 0)] * 4), "X basis is empty"),
        (counts((10**6, 10**5, 9), *[(0, 0, 0)] * 3), "Z basis is empty"),
        (counts((40, 4, 0), (40, 4, 0), (0, 0, 0), (0, 0, 0)), "too short"),
        (counts(*[(10**7, 10**5, 0)] * 2, *[(10**5, 10**3, 0)] * 2), "several photons"),
        (counts(*[(10**7, 10**7, 0)] * 2, *[(10**5, 10**5, 0)] * 2), "cross"),
        (counts(*[(10**7, 10**6, 10**4)] * 2, (0, 0, 0), (0, 0, 5000)), "cross"),
        (counts(*[(10**7, 9 * 10**5, 0)] * 2, *[(5 * 10**6, 450_000, 0)] * 2), "too many errors"),
        (replace(TWO_COUNTS, leaked_bits=9 * 10**6), "in the clear"),
        (replace(TWO_COUNTS, keep_x=False), "not kept"),
    ],
)
def test_no_key_has_a_reason(seen, reason, bound):
    length = Decoy(BUDGET, bound, Laser(*TWO)).key_length(seen)
    assert length.key_bits == 0
    assert reason in length.reason


@pytest.mark.parametrize("bound", BOUNDS)
def test_any_counts_give_a_length_or_a_reason(bound):
    rng = random.Random(3)
    for _ in range(500):
        laser = rng.choice([TWO, ONE])
        bits = [[int(10 ** rng.uniform(-1, 12)) for _ in laser[0]] for _ in "xz"]
        seen = counts(*bits, *([int(n * rng.random() ** 6) for n in basis] for basis in bits))
        length = Decoy(Budget(10 ** -rng.uniform(0.31, 39)), bound, Laser(*laser)).key_length(seen)
        assert 0 <= length.key_bits <= seen.n_x
        assert bool(length.reason) == (length.key_bits == 0)


@pytest.mark.parametrize(
    ("intensities", "probabilities", "named"),
    [
        ((), (), "three intensities"),
        ((0.5, 0.1), (1.0,), "2 probabilities"),
        ((0.1, 0.5), (0.5, 0.5), "strongest comes first"),
        ((0.5, 0.0), (0.5, 0.5), "above 0"),
        ((0.5, 0.3, 0.2), (0.5, 0.3, 0.2), "other two together"),
        ((math.nan, 0.1), (0.5, 0.5), "mean photon numbers"),
        ((0.5, 0.1), (0.5, 0.6), "add up to 1"),
        ((0.5, 0.1), (1.0, 0.0), "above 0"),
        ((0.5, 0.1), (math.nan, 0.5), "add up to 1"),
    ],
)
def test_bad_intensities_are_named(intensities, probabilities, named):
    with pytest.raises(InputError, match=named):
        Decoy(BUDGET, "strict", Laser(intensities, probabilities))


def test_counts_must_fit_the_intensities():
    with pytest.raises(InputError, match="counts for 2"):
        Decoy(BUDGET, "strict", Laser(*TWO)).key_length(ONE_COUNTS)
    with pytest.raises(InputError, match="adds up to"):
        replace(TWO_COUNTS, errors_z=0)


@pytest.mark.parametrize(("laser", "seen"), LINKS)
def test_the_forecast_keeps_x_or_nothing(laser, seen):
    analysis, rate = Decoy(BUDGET, "strict", Laser(*laser)), seen.errors_x / seen.n_x
    sizes = [(each.n_x, each.n_z) for each in seen.intensities]
    ahead = Forecaster(analysis, cost).forecast(seen.n_x, seen.n_z, rate, sizes)
    assert (ahead.keep_x, ahead.keep_z) == (True, False)
    net_bits = analysis.key_length(replace(seen, leaked_bits=0)).key_bits - cost(seen.n_x, rate)
    assert ahead.net_bits == pytest.approx(net_bits, rel=0.1)
    assert rate < ahead.hopeless_error_rate < 0.06
    split = [(10**7, 10**6), (10**5, 10**4), (0, 0)][: len(sizes)]
    assert Forecaster(analysis, cost).forecast(10_100_000, 1_010_000, rate, split) == Forecast(False, False, 0.0, 0.0)


@pytest.mark.parametrize("laser", [TWO, ONE])
def test_the_best_bias_and_the_shortest_block(laser):
    link = Forecaster(Decoy(BUDGET, "strict", Laser(*laser)), cost)
    scan = max(link.forecast(1000 * p**2, 1000 * (100 - p) ** 2, 0.02).net_bits for p in range(70, 96))
    assert link.best_bias(10**7, 0.02)[1] == pytest.approx(scan, rel=0.005)
    needed = link.detections_needed(0.02)
    assert link.best_bias(needed, 0.02)[1] > 0 == link.best_bias(int(0.9 * needed), 0.02)[1]
