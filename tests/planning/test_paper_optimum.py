import math

import pytest

from qkdpost.common.errors import InputError
from qkdpost.common.planning.paper_optimum import optimize


def test_the_papers_example():
    best = optimize(1e7, 0.04, 1e-7, 1, "published")
    assert round(best.net_bits / 1e6, 2) == 4.41
    assert round(best.p_x, 2) == 0.96
    assert round(best.asymptotic_bits / 1e6, 2) == 5.15
    assert round(best.zeta, 5) == 4.5e-4
    assert (best.theta_x, best.theta_z) == pytest.approx((0.0099, 0.0082), abs=2e-4)
    assert 0.99e-7 < best.epsilon <= 1e-7
    assert best.k_3 == 2 * best.k_bs + best.k_ev + best.k_pa + best.t_oe == pytest.approx(259, abs=7)
    assert best.net_bits == best.key_bits - best.parity_bits - (best.k_3 - best.t_oe)


def test_the_strict_bound_costs_little():
    strict, published = (optimize(1e7, 0.04, 1e-7, 1, bound).net_bits for bound in ("strict", "published"))
    assert 0.997 * published < strict < published


def test_the_papers_figures_on_bias():
    def at(detections, p_x=None):
        return optimize(detections, 0.04, 1e-7, 1, "published", p_x)

    assert at(1e6).net_bits > 1.5 * at(1e6, 0.5).net_bits
    assert at(1e12).p_x > 0.995
    shortest = next(best for best in map(at, range(2000, 20_000, 500)) if best.net_bits)
    assert shortest.p_x < 0.52


@pytest.mark.parametrize("bound", ["strict", "published"])
@pytest.mark.parametrize(
    ("detections", "qber", "reason"),
    [(1, 0.0, "too few"), (1000, 0.04, "too few"), (1e7, 0.12, "no block"), (1e7, 0.5, "no block"), (1e6, 0.0, "")],
)
def test_edges(detections, qber, reason, bound):
    best = optimize(detections, qber, bound=bound)
    assert reason in best.reason
    assert (best.net_bits == 0) == bool(reason)
    assert all(math.isfinite(value) and value >= 0 for value in vars(best).values() if not isinstance(value, str))


@pytest.mark.parametrize(
    "bad", [{"detections": 0}, {"qber": 4}, {"qber": math.nan}, {"epsilon": 1}, {"efficiency": 0.9}, {"p_x": 2}]
)
def test_bad_input_is_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        optimize(**{"detections": 1e6, "qber": 0.04} | bad)
