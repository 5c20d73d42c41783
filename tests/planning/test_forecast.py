import subprocess
import sys

import pytest

from qkdpost.common.planning.forecast import Forecast, Forecaster
from qkdpost.common.security.analysis import MixedBases, PerBasis
from qkdpost.common.security.budget import DEFAULT_EPSILON, Budget
from qkdpost.common.security.counts import Counts, entropy

PER_BASIS = PerBasis(Budget(DEFAULT_EPSILON))
MIXED = MixedBases(Budget(DEFAULT_EPSILON))


def cost(bits, error_rate):
    return 1.1 * bits * entropy(error_rate) + 2000


def net_bits(n_x, n_z, rate, *keep):
    counts = Counts(n_x, n_z, round(n_x * rate), round(n_z * rate), *keep)
    return PER_BASIS.key_length(counts).key_bits - cost(counts.kept_bits, rate)


def test_the_hopeless_rate_is_where_the_net_key_ends():
    seen = Forecaster(PER_BASIS, cost).forecast(10**6, 10**5, 0.03)
    assert seen.keep_x and seen.keep_z
    assert seen.net_bits == net_bits(10**6, 10**5, 0.03)
    rate = seen.hopeless_error_rate
    assert net_bits(10**6, 10**5, rate - 2e-4) > 0 > net_bits(10**6, 10**5, rate + 2e-4)


def test_a_basis_that_costs_more_than_it_adds_is_disclosed():
    def by_frames(bits, error_rate):
        return cost(-(-bits // 10**6) * 10**6, error_rate)

    seen = Forecaster(PER_BASIS, by_frames).forecast(10**6, 20_000, 0.05)
    assert (seen.keep_x, seen.keep_z, seen.net_bits) == (True, False, net_bits(10**6, 20_000, 0.05, True, False))
    mirrored = Forecaster(PER_BASIS, by_frames).forecast(20_000, 10**6, 0.05)
    assert (mirrored.keep_x, mirrored.keep_z) == (False, True)


def test_a_gloomy_guess_still_keeps_what_could_pay():
    seen = Forecaster(PER_BASIS, cost).forecast(10**7, 10**7, 0.25)
    assert seen.keep_x and seen.keep_z and seen.net_bits < 0
    assert 0.09 < seen.hopeless_error_rate < 0.11


@pytest.mark.parametrize("sizes", [(0, 0), (10**6, 0), (0, 10**6), (500, 500)])
def test_nothing_is_kept_if_nothing_can_pay(sizes):
    assert Forecaster(PER_BASIS, cost).forecast(*sizes, 0.01) == Forecast(False, False, 0.0, 0.0)


def test_mixed_bases_count_sifted_bits():
    seen = Forecaster(MIXED, cost).forecast(263_130, 0, 0.0257)
    assert (seen.keep_x, seen.keep_z) == (True, False)
    assert Forecaster(MIXED, cost).best_bias(263_130, 0.0257) == (0.5, seen.net_bits)
    needed = Forecaster(MIXED, cost).detections_needed(0.0257, None)
    assert Forecaster(MIXED, cost).forecast(needed, 0, 0.0257).net_bits > 0
    assert Forecaster(MIXED, cost).forecast(int(0.97 * needed), 0, 0.0257).net_bits <= 0


@pytest.mark.parametrize(("detections", "rate"), [(50_000, 0.04), (10**6, 0.0), (10**6, 0.08), (10**8, 0.02)])
def test_the_best_bias_is_as_good_as_a_scan(detections, rate):
    scan = max(
        net_bits(round(detections * (p / 200) ** 2), round(detections * (1 - p / 200) ** 2), rate, True, keep_z)
        for p in range(100, 200)
        for keep_z in (True, False)
    )
    assert Forecaster(PER_BASIS, cost).best_bias(detections, rate)[1] == pytest.approx(scan, rel=0.01)


def test_the_shortest_block():
    needed = Forecaster(PER_BASIS, cost).detections_needed(0.04, None)
    assert Forecaster(PER_BASIS, cost).best_bias(needed, 0.04)[1] > 0
    assert Forecaster(PER_BASIS, cost).best_bias(int(0.95 * needed), 0.04) == (0.5, 0.0)
    assert Forecaster(PER_BASIS, cost).detections_needed(0.04, 0.95) > 5 * needed
    assert Forecaster(PER_BASIS, cost).detections_needed(0.12, None) is None
    assert Forecaster(PER_BASIS, cost).detections_needed(0.01, 1.0) is None


def test_the_daemons_path_does_not_import_scipy():
    code = "import sys, qkdpost.common.planning.forecast; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
