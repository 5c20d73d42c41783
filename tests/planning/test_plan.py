import itertools
import json
import math
from dataclasses import asdict
from pathlib import Path

import pytest

from qkdpost import Experiment, charts, plan, sweep
from qkdpost.common.planning.search import pattern_search

SOURCES = ["single-photon", "decoy", "one-decoy"]


def test_lims_ratio():
    """At 100 km, 1e9 sifted X bits a block give 1.75 times the rate of 1e7, with ε_sec = 1e-15 l."""

    def rate(n_x):
        link = Experiment(source="decoy", distance_km=100, efficiency=1.16, bound="published")
        detections, key_bits = 1.25 * n_x, n_x / 4
        for _ in range(3):
            best = plan(link.changed(detections=detections, zeta=1e-15 * key_bits))
            detections, key_bits = detections * n_x / best.n_x, best.net_bits
        assert best.n_x == pytest.approx(n_x, rel=0.02)
        return best.bits_per_pulse

    assert rate(1e9) / rate(1e7) == pytest.approx(1.75, rel=0.05)


def test_the_papers_figure_of_key_against_bias():
    _, by_p_x = charts.FIGURES["key-by-bias"]().curves
    assert by_p_x.x[0] == 0.5
    assert max(by_p_x.y) > 1.5 * by_p_x.y[0]


def test_no_fixed_laser_beats_the_planned_one():
    link = Experiment(source="one-decoy", distance_km=80, detections=3e6)
    best = plan(link)
    for mu, p in itertools.product([(0.3, 0.1), (0.4, 0.1), (0.5, 0.2)], [(0.6, 0.4), (0.75, 0.25)]):
        fixed = plan(link.changed(intensities=mu, intensity_probabilities=p))
        assert (fixed.intensities, fixed.intensity_probabilities) == (mu, p)
        assert 0 < fixed.bits_per_pulse < 1.005 * best.bits_per_pulse


@pytest.mark.parametrize("source", SOURCES)
def test_the_shortest_block_is_where_the_key_begins(source):
    link = Experiment(source=source, distance_km=50, detections=100)
    none = plan(link)
    assert none.net_bits == 0 and f"{none.shortest_detections:,}" in none.reason
    link = link.changed(intensities=none.intensities, intensity_probabilities=none.intensity_probabilities)
    below, above = sweep(link, "detections", [0.9 * none.shortest_detections, 1.03 * none.shortest_detections])
    assert below.net_bits == 0 < above.net_bits


@pytest.mark.parametrize("source", SOURCES)
def test_the_figures_of_a_plan_agree(source):
    link = Experiment(source=source, loss_db=10, pulses_per_second=1e8)
    best, clear = plan(link), plan(link.changed(parities="clear"))
    assert best.net_bits == best.key_bits - best.parity_bits - best.tag_bits < best.asymptotic_bits
    assert best.bits_per_second == pytest.approx(best.net_bits / best.block_seconds)
    assert best.bits_per_second == pytest.approx(1e8 * best.bits_per_pulse)
    assert best.least_pre_shared_bits < best.pre_shared_bits > 2 * best.parity_bits
    assert clear.key_bits == clear.net_bits + clear.tag_bits
    assert clear.pre_shared_bits < 100_000
    assert plan(link.changed(loss_db=0, distance_km=50)) == best


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(
    "edge",
    [
        {"qber": 0},
        {"qber": 0.5},
        {"detections": 1},
        {"detections": 1e13, "epsilon": 1e-40},
        {"p_x": 1},
        {"distance_km": 1000, "dark_count_probability": 0.1},
        {"detector_efficiency": 1, "afterpulse_probability": 1, "bound": "published"},
    ],
)
def test_edges_give_a_number_or_a_reason(source, edge):
    best = plan(Experiment(source=source, **edge))
    json.dumps(asdict(best), allow_nan=False)
    assert (best.net_bits == 0) == bool(best.reason)
    assert min(best.net_bits, best.key_bits, best.asymptotic_bits) >= 0


@pytest.mark.parametrize(
    ("bad", "named"),
    [
        ({"qber": 4}, "qber"),
        ({"distance_km": math.nan}, "distance_km"),
        ({"distance": 50}, "distance"),
        ({"qber": 0.02, "misalignment": 0.01}, "either it or misalignment"),
        ({"epsilon": 1e-9, "zeta": 1e-9}, "not both"),
        ({"intensities": (0.5, 0.1)}, "no intensities"),
        ({"source": "decoy", "intensities": (0.1, 0.5, 0)}, "strongest comes first"),
    ],
)
def test_bad_input_is_named(bad, named):
    with pytest.raises(ValueError, match=named):
        Experiment(**bad)


def test_the_search_follows_a_slanted_ridge():
    top = pattern_search(
        lambda at: -30 * (at[0] - at[1] - 0.2) ** 2 - (at[0] - 0.9) ** 2 + at[2], (0.1, 0.1, 0.5), 1e-4
    )
    assert top == pytest.approx([0.9, 0.7, 1], abs=0.01)


def test_the_manuals_example_runs(capsys):
    page = (Path(__file__).parents[2] / "docs" / "planning.md").read_text()
    exec(page.split("```python\n")[1].split("```")[0], {})
    assert "802082" in capsys.readouterr().out
