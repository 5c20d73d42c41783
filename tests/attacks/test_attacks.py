"""The short form of the bench, and checks of its simulator against closed formulas."""

import pytest

from qkdpost.common.security.counts import entropy
from tests.attacks import catalogue
from tests.attacks.bench import distill
from tests.attacks.block import simulate
from tests.attacks.optics import X, Z

SMALL = [
    catalogue.time_shift(0.5, "at random", 1e5),
    catalogue.without_bases(catalogue.time_shift(0.5, "at random", 1e5)),
    catalogue.four_detectors(0.95, 3e6),
    catalogue.photon_splitting(0.25, detections=3e5),
    catalogue.noisy_detector(3e-4, 5e5),
    catalogue.drifting_intensities(0.1, 3e5),
]


@pytest.mark.parametrize("attack", SMALL, ids=lambda attack: attack.name)
def test_the_attack_breaks_the_ideal_bound_and_not_the_declared_one(attack):
    outcome = distill(attack, simulate(attack), attack.true_values)
    assert 0 < outcome.key_bits < outcome.unknown_bits < outcome.uncharged_bits, outcome


def test_a_time_shift_that_the_bits_show_is_paid_for_undeclared():
    attack = catalogue.time_shift(0.5, "always early", 1e5)
    outcome = distill(attack, simulate(attack), {})
    assert 0 < outcome.key_bits < outcome.unknown_bits < outcome.uncharged_bits, outcome


@pytest.mark.parametrize(("pattern", "ones"), [("always early", 1 / 3), ("by turns", 1 / 2), ("at random", 1 / 2)])
def test_a_time_shift_leaves_the_entropy_of_its_ratio(pattern, ones):
    block = simulate(catalogue.without_bases(catalogue.time_shift(0.5, pattern, 5e4)))
    assert block.unknown_bits.sum() == pytest.approx(entropy(1 / 3) * len(block.alice["bit"]))
    assert block.alice["bit"].mean() == pytest.approx(ones, abs=0.01)


def test_bright_light_leaves_only_the_photons_that_were_passed_on():
    block = simulate(catalogue.four_detectors(0.1, 5e4))
    alice, bob = block.alice, block.bob
    bright = bob["x0"] & bob["x1"] & bob["z0"] & bob["z1"]
    for basis, in_file, arm in ((X, 1, bob["x0"] ^ bob["x1"]), (Z, 0, bob["z0"] ^ bob["z1"])):
        chosen = alice["basis"] == in_file
        assert block.unknown_bits[basis] == pytest.approx(arm[chosen].sum())
        assert block.sifted_bits[basis] == arm[chosen].sum() + bright[chosen].sum() / 2 > arm[chosen].sum()


def test_photon_splitting_hides_the_bias_of_the_source():
    block = simulate(catalogue.photon_splitting(0.25, detections=1e5))
    assert block.alice["bit"][block.alice["basis"] == 1].mean() == pytest.approx(0.5, abs=0.01)
    assert block.unknown_bits[X] / block.sifted_bits[X] == pytest.approx(2 / 3 * entropy(0.25), abs=0.01)
