import json
from dataclasses import asdict

import numpy as np
import pytest

from qkdpost import Experiment, Imperfections, key_length, plan
from qkdpost.common.planning.clicks import ClickModel
from tests.planning.hardware import clicks

FIXED = {"source": "decoy", "intensities": (0.5, 0.1, 0), "intensity_probabilities": (0.7, 0.2, 0.1), "p_x": 0.7}


@pytest.mark.parametrize("source", [FIXED, {"p_x": 0.7}])
@pytest.mark.parametrize("splitter_x_share", [None, 0.8])
def test_the_model_has_the_clicks_of_a_simulation(source, splitter_x_share):
    line = {"detector_efficiency": 0.4, "afterpulse_probability": 0, "dark_count_probability": 2e-3}
    declared = {"efficiency_ratio": 0.8, "excess_dark_probability": 4e-3, "splitter_x_share": splitter_x_share}
    link = Experiment(**source, **line, **declared)
    laser = link.laser(link.intensities, link.intensity_probabilities) if link.intensities else None
    expected = ClickModel(link).expected(200_000, 0.7, laser)
    alice, bob = clicks(link, link, expected.counts.hardware.pulses, seed=1)
    alice_x, in_x, in_z = alice.detectors < 4, bob.detectors & 3 > 0, bob.detectors > 3
    cross = in_x & in_z
    found = [len(in_x), (np.bitwise_count(bob.detectors) > 1).sum(), (cross & alice_x).sum(), (cross & ~alice_x).sum()]
    found += [(mine & arm).sum() - (mine & cross).sum() / 2 for mine, arm in ((alice_x, in_x), (~alice_x, in_z))]
    counts = expected.counts
    planned = [200_000, counts.hardware.multi_clicks, expected.cross_x, expected.cross_z, counts.n_x, counts.n_z]
    assert np.all(np.abs(np.subtract(found, planned)) <= 4 * np.sqrt(planned)), (found, planned)


def test_a_plan_has_the_key_length_of_its_own_counts():
    declared = {"efficiency_ratio": 0.9, "splitter_x_share": 0.8, "multi_click_share": 1e-3}
    best = plan(Experiment(qber=0.02, p_x=0.75, **declared))
    assert (best.n_x, best.n_z, best.multi_clicks) == (6_000_000, 500_000, 0)
    counts = {name: getattr(best, name) for name in ("detections", "multi_clicks", "cross_x", "cross_z")}
    length = key_length(best.n_x, best.n_z, 120_000, 10_000, imperfections=Imperfections(**declared), **counts)
    assert best.key_bits == length.key_bits


@pytest.mark.parametrize(("link", "mirror"), [({}, {}), ({"source": "one-decoy"}, {"key_basis": "Z"})])
def test_a_link_that_favours_z_is_the_mirror_of_one_that_favours_x(link, mirror):
    x, z = plan(Experiment(**link, splitter_x_share=0.75)), plan(Experiment(**link, **mirror, splitter_x_share=0.25))
    assert x.n_x > 10 * x.n_z and x.net_bits < x.asymptotic_bits
    assert (z.net_bits, z.n_z, 1 - z.p_x, z.theta_x) == pytest.approx((x.net_bits, x.n_x, x.p_x, x.theta_z), rel=1e-3)


def test_the_search_sees_the_imperfections():
    """The best settings for exact intensities give no key if they are only known to 30%."""
    link = Experiment(source="one-decoy", distance_km=50, intensity_tolerance=0.3)
    exact = plan(link.changed(intensity_tolerance=0))
    assert plan(link.changed(intensities=exact.intensities)).net_bits == 0 < plan(link).net_bits


def test_a_hopeless_plan_names_the_imperfections():
    assert "these imperfections" in plan(Experiment(qber=0.03, efficiency_ratio=0.2, p_x=0.5)).reason


def test_a_sweep_over_an_imperfection(run):
    _, swept, _ = run("sweep efficiency-ratio 0.9,1 --qber 0.04 --p-x 0.9 --json")
    poor, ideal = swept["plans"]
    assert ideal["net_bits"] == plan(Experiment(qber=0.04, p_x=0.9)).net_bits
    assert 0.75 < poor["net_bits"] / ideal["net_bits"] < 0.85
    assert poor["pulses"] == pytest.approx(ideal["pulses"] / 0.95)


def test_a_plan_in_words_says_what_to_declare(run):
    status, out, _ = run("plan --excess-dark-probability 1e-6 --alice-p-x 0.9")
    assert status == 0 and "excess_dark_probability = 1e-06, alice_p_x = 0.9" in out and "p_x = 0.9000" in out


@pytest.mark.parametrize(
    "edge", [{"detections": 1, "p_x": 0.9}, {"p_x": 0}, {"qber": 0.01, "distance_km": 400, "p_x": 0.9}]
)
def test_edges_give_a_number_or_a_reason(edge):
    best = plan(Experiment(excess_dark_probability=1e-6, splitter_x_share=0.9, **edge))
    json.dumps(asdict(best), allow_nan=False)
    assert (best.net_bits == 0) == bool(best.reason)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("--efficiency-ratio 0.9 --bound published", "for ideal hardware"),
        ("--intensity-tolerance 0.02", "belong to a laser"),
        ("--key-basis Z", "--key-basis belongs to a laser"),
        ("--p-x 0.9 --alice-p-x 0.8", "--alice-p-x and --p-x"),
        ("--source decoy --intensities-low 0.4,0.1,0 --intensities-high 0.5,0.2,0", "needs fixed intensities"),
        ("--source decoy --intensity-tolerance 0.99", "too wide"),
        ("--splitter-x-share 0.9 --excess-dark-probability 1e-7", "at least --dark-counts"),
        ("--excess-dark-probability 1e-7 --qber 0.01 --distance 1000", "more than 1e+18 pulses"),
    ],
)
def test_bad_input_exits_2_and_is_named(run, options, named):
    status, _, err = run(f"plan {options}")
    assert status == 2 and named in err
