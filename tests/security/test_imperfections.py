import math
import random
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.security.analysis import MixedBases, PerBasis
from qkdpost.common.security.bias import ones_by_stretch, percent_in_stretches, percent_in_string, sizes_by_stretch
from qkdpost.common.security.binomial import least_successes, most_successes, most_trials
from qkdpost.common.security.budget import DEFAULT_EPSILON, Budget, TraceBudget
from qkdpost.common.security.counts import Counts, entropy
from qkdpost.common.security.decoy import decoy_length
from qkdpost.common.security.hardware import IDEAL, Hardware, IdealBasis, Splitter
from qkdpost.common.security.photons import Laser, photon_bounds
from qkdpost.common.site.imperfections import Imperfections

BUDGET = Budget(DEFAULT_EPSILON)

# The inputs and the results of these blocks were computed apart from the product.
SMALL = {
    "laser": ((0.5, 0.15, 0.0), (0.6, 0.3, 0.1)),
    "tallies": ((336793, 50655, 22), (37421, 5628, 2), (3434, 540, 11), (382, 60, 1)),
    "seen": {"detections": 688835, "multi_clicks": 282, "pulses": 200_000_000},
    "leak": 35878,
}
PASSIVE = {
    "laser": ((0.5, 0.15, 0.0), (0.7, 0.2, 0.1)),
    "tallies": ((8487553, 729534, 540), (105158, 9113, 60), (86728, 7825, 270), (1257, 150, 30)),
    "seen": {"detections": 11385119, "multi_clicks": 7539, "pulses": 3_000_000_000, "cross": (4382, 487)},
    "leak": 853678,
}
ONE_DECOY = {
    "laser": ((0.5, 0.15), (0.7, 0.3)),
    "tallies": ((8487175, 1094138), (104780, 13508), (86539, 11656), (1068, 144)),
    "seen": {"detections": 11828782, "multi_clicks": 4907, "pulses": 3_000_000_000},
    "leak": 884634,
}
ACTIVE = {"efficiency_ratio": 0.95, "excess_dark_probability": 1e-6, "detectors": 2, "alice_p_x": 0.75}
RANGES = {"intensities_low": (0.49, 0.147, 0), "intensities_high": (0.51, 0.153, 1e-4)}
EVERYTHING = RANGES | {
    "efficiency_ratio": 0.95,
    "excess_dark_probability": 1.5e-6,
    "splitter_x_share": 0.9,
    "alice_p_x": 0.9,
}


def decoy_inputs(block, declared):
    imperfections = Imperfections(**declared)
    hardware = imperfections.hardware(**block["seen"])
    counts = Counts.by_intensity(map(Counts, *block["tallies"]), block["leak"], hardware=hardware)
    return imperfections.laser(*block["laser"]), counts


def length_of(laser, counts):
    return decoy_length(laser, "strict", counts, 1e-10, 1e-15)


@pytest.mark.parametrize(
    ("block", "declared", "photons", "phase_errors", "key_bits"),
    [
        (SMALL, {}, (20, 222735, 21410, 443), 7144, 141082),
        (SMALL, ACTIVE, (20, 222623, 21368, 443), 8732, 120390),
        (SMALL, RANGES, (0, 202204, 19166, 443), 7632, 119241),
        (PASSIVE, EVERYTHING, (670, 4954594, 51782, 1437), 392708, 1839006),
        (
            ONE_DECOY,
            {"efficiency_ratio": 0.9, "detectors": 2, "intensity_tolerance": 0.01},
            (0, 5294146, 56415, 1212),
            281394,
            2309936,
        ),
    ],
)
def test_decoy_vectors(block, declared, photons, phase_errors, key_bits):
    length = length_of(*decoy_inputs(block, declared))
    found = length.photons
    assert (int(found.s_x0), int(found.s_x1), int(found.s_z1), math.ceil(found.v_z1)) == photons
    key_singles = length.receiver.x.bits if length.receiver else int(found.s_x1)
    assert length.phase_error_rate_x == phase_errors / key_singles
    assert length.key_bits == key_bits


@pytest.mark.parametrize(
    ("block", "declared", "x", "z", "changed", "published_bits"),
    [
        (SMALL, ACTIVE, (175, 0, 210533), (92, 0, 19906), 82, 1655.4476),
        (PASSIVE, EVERYTHING, (4641, 26441, 4670915), (695, 559, 45862), 1767, 33813.2062),
    ],
)
def test_the_ideal_receivers_of_the_vectors(block, declared, x, z, changed, published_bits):
    receiver = length_of(*decoy_inputs(block, declared)).receiver
    assert (receiver.x, receiver.z, receiver.changed) == (IdealBasis(*x), IdealBasis(*z), changed)
    assert receiver.published_bits == pytest.approx(published_bits)


def test_the_entangled_vector():
    hardware = Imperfections(efficiency_ratio=0.9025).hardware(1_000_000, 200)
    length = PerBasis(BUDGET).key_length(Counts(250_000, 250_000, 6250, 6250, leaked_bits=94_000, hardware=hardware))
    # The vector has all of 1e-10 for its ε_sec, and a block leaves a tenth of that to its tags.
    assert length.receiver.changed == pytest.approx(114, abs=1)
    assert length.receiver.x.bits == length.receiver.z.bits == pytest.approx(224_494, abs=5)
    assert length.key_bits == pytest.approx(256_265, abs=60)
    assert length.zeta == BUDGET.epsilon_sec


def at_most(successes, trials, chance):
    """Pr{Bin(trials, chance) <= successes}, exactly."""
    yes, no = chance.numerator, chance.denominator - chance.numerator
    ways = sum(math.comb(trials, k) * yes**k * no ** (trials - k) for k in range(min(successes, trials) + 1))
    return Fraction(ways, chance.denominator**trials)


@pytest.mark.parametrize("epsilon", [0.3, 2e-3, 4e-12, 1e-30])
@pytest.mark.parametrize("chance", [Fraction(1, 1000), Fraction(2, 11), Fraction(1, 2), Fraction(19, 20)])
def test_binomial_tails_are_those_of_rational_arithmetic(chance, epsilon):
    for trials in (1, 7, 60, 300):
        most = most_successes(trials, float(chance), epsilon)
        assert 1 - at_most(most, trials, chance) <= epsilon < 1 - at_most(most - 1, trials, chance)
        least = least_successes(trials, float(chance), epsilon)
        assert at_most(least - 1, trials, chance) <= epsilon < at_most(least, trials, chance)
    for successes in (0, 1, 20) if chance > 0.1 else ():
        trials = most_trials(successes, float(chance), epsilon, 10**6)
        assert at_most(successes, trials + 1, chance) <= epsilon < at_most(successes, trials, chance)


def test_binomial_tails_at_their_edges():
    assert [most_successes(*case, 1e-9) for case in ((0, 0.5), (9, 0), (9, 1), (9, 1.5))] == [0, 0, 9, 9]
    assert [least_successes(*case, 1e-9) for case in ((0, 0.5), (9, 0), (9, 1))] == [0, 0, 9]
    assert [most_trials(*case, 1e-9, 50) for case in ((5, 1), (5, 0), (40, 0.5), (60, 0.5))] == [5, 50, 50, 50]


@pytest.mark.parametrize(("either", "both"), [(30, 0), (200, 0), (200, 15), (60, 100)])
def test_unrecorded_bases_underrate_the_phase_errors_no_more_often_than_epsilon(either, both):
    """The basis makes each of `either` errors a bit error or a phase error. The others are both."""
    analysis, bits = MixedBases(Budget(0.01)), 1000
    misses = 0
    for bit_errors in range(either + 1):
        rate = analysis.key_length(Counts(bits, 0, both + bit_errors, 0)).phase_error_rate_x
        misses += math.comb(either, bit_errors) * (both + either - bit_errors > round(rate * bits))
    assert misses / 2**either <= analysis.budget.phase
    assert both or misses / 2**either > analysis.budget.phase / 3


def test_unrecorded_bases_pay_for_unequal_detectors():
    hardware = Hardware(receiver_ratio=0.9, detections=526_260)
    ideal, unequal = (
        MixedBases(BUDGET).key_length(Counts(263_130, 0, 6765, 0, hardware=each)) for each in (IDEAL, hardware)
    )
    assert ideal.key_bits == 211_892
    left = least_successes(263_130, 0.9, TraceBudget(BUDGET.epsilon_sec).estimate(3))
    assert unequal.receiver.x.bits == left
    assert unequal.key_bits == pytest.approx(left * (1 - entropy(ideal.phase_error_rate_x * 263_130 / left)), rel=0.01)


WORSENING = {
    "efficiency_ratio": (1, 0.999, 0.95, 0.8),
    "source_ratio": (1, 0.999, 0.95, 0.8),
    "excess_dark_probability": (0, 1e-8, 1e-6, 3e-6),
    "multi_click_share": (0, 1e-4, 2e-4),
    "intensity_tolerance": (0, 0.001, 0.02, 0.04),
}


@pytest.mark.parametrize("block", [PASSIVE, ONE_DECOY])
@pytest.mark.parametrize("name", WORSENING)
def test_each_imperfection_costs_a_decoy_link_more_as_it_grows(block, name):
    declared = {"efficiency_ratio": 0.95, "alice_p_x": 0.9}
    lengths = [length_of(*decoy_inputs(block, declared | {name: value})).key_bits for value in WORSENING[name]]
    assert lengths == sorted(set(lengths), reverse=True)
    assert lengths[-1] > 0


def test_worse_hardware_never_gives_more_key():
    rng, keys = random.Random(1), 0
    for _ in range(60):
        kind = rng.choice([PerBasis, MixedBases])
        n_x, n_z = int(10 ** rng.uniform(3, 8)), int(10 ** rng.uniform(3, 8)) * (kind is PerBasis)
        detections = 2 * (n_x + n_z)
        cross_x, cross_z = (int(n * rng.uniform(0, 0.002)) for n in (n_x, n_z))
        splitter = Splitter(rng.choice([None, 0.1, 0.7]), cross_x, cross_z, 2 * n_x, 2 * n_z)
        hardware = Hardware(
            receiver_ratio=rng.choice([1, 0.99, 0.7]),
            dark=rng.choice([0, 1e-6]),
            detectors=2,
            splitters=(splitter,) * (kind is PerBasis and rng.random() < 0.5),
            pulses=100 * detections,
            detections=detections,
            multi_clicks=cross_x + cross_z,
        )
        counts = Counts(n_x, n_z, *(int(n * rng.uniform(0, 0.04)) for n in (n_x, n_z)))
        more_cross = tuple(replace(each, cross_x=2 * cross_x, cross_z=2 * cross_z) for each in hardware.splitters)
        worse = (
            replace(hardware, receiver_ratio=0.98 * hardware.receiver_ratio),
            replace(hardware, source_ratio=0.98),
            replace(hardware, dark=hardware.dark + 1e-6),
            replace(hardware, detectors=4),
            replace(hardware, pulses=2 * hardware.pulses),
            replace(hardware, multi_clicks=2 * hardware.multi_clicks),
            replace(hardware, splitters=more_cross),
        )
        ideal, real, *others = (
            kind(BUDGET).key_length(replace(counts, hardware=each)).key_bits for each in (IDEAL, hardware, *worse)
        )
        assert ideal >= real >= max(others)
        keys += min(others) > 0
    assert keys > 30


@pytest.mark.parametrize("declared", [{}, ACTIVE, EVERYTHING])
def test_a_key_from_z_is_that_from_x_with_the_names_exchanged(declared):
    n_x, n_z, m_x, m_z = PASSIVE["tallies"]
    mirrored = PASSIVE | {"tallies": (n_z, n_x, m_z, m_x), "seen": PASSIVE["seen"] | {"cross": (487, 4382)}}
    shares = {name: 1 - declared[name] for name in ("splitter_x_share", "alice_p_x") if name in declared}
    laser, counts = decoy_inputs(mirrored, declared | shares)
    from_x = length_of(*decoy_inputs(PASSIVE, declared))
    from_z = length_of(laser, replace(counts, keep_x=False, keep_z=True))
    assert from_z.key_bits == from_x.key_bits > 0
    assert (from_z.phase_error_rate_x, from_z.phase_error_rate_z) == (None, from_x.phase_error_rate_x)
    assert not declared or (from_z.receiver.z, from_z.receiver.x) == (from_x.receiver.x, from_x.receiver.z)


@pytest.mark.parametrize("nominal", [SMALL["laser"], ONE_DECOY["laser"]])
def test_photon_bounds_hold_wherever_the_intensities_lie_in_their_ranges(nominal):
    rng, photons = np.random.default_rng(2), np.arange(6)
    factorials = np.array([math.factorial(j) for j in photons])
    intensities, probabilities = map(np.array, nominal)
    laser = Laser(*nominal, tuple(0.95 * intensities), tuple(1.05 * intensities + 1e-3))
    for _ in range(100):
        # Two stretches, each with its own intensities, and with yields that Eve has chosen for them.
        mu = np.where(rng.random((2, len(intensities))) < 0.5, laser.low, laser.high)[..., None]
        sent = 1e13 * probabilities[:, None] * np.exp(-mu) * mu**photons / factorials
        detected = sent * rng.random((2, 1, 6)) ** 4
        wrong = detected * np.where(photons == 0, 0.5, 0.1 * rng.random((2, 1, 6)))
        n, m = (each.sum(axis=(0, 2)).astype(int) for each in (detected, wrong))
        bounds = photon_bounds(laser, "strict", Counts.by_intensity(map(Counts, n, n, m, m)), 1e-10)
        assert bounds.s_x0 <= detected[..., 0].sum()
        assert bounds.s_x1 <= detected[..., 1].sum()
        assert bounds.v_z1 >= wrong[..., 1].sum()


def test_one_decoy_from_a_source_with_one_value_gives_no_key():
    counts = Counts.by_intensity([Counts(10**6, 10**5, 10**4, 10**3)] * 2, hardware=Hardware(source_ratio=0))
    assert decoy_length(Laser((0.4, 0.1), (0.7, 0.3)), "strict", counts, 1e-10).key_bits == 0


def drawn(shares_of_ones, seed=0):
    return np.random.default_rng(seed).random(len(shares_of_ones)) < shares_of_ones


@pytest.mark.parametrize("bits", [0, 1, 2, 255, 257, 5000, 300_000])
def test_fair_bits_show_no_bias(bits):
    assert {percent_in_string(Bits.from_array(drawn(np.full(bits, 0.5), seed))) for seed in range(10)} == {100}


@pytest.mark.parametrize("ones", [0, 0.15, 0.4, 0.48, 0.6, 1])
def test_a_steady_bias_shows_as_its_ratio(ones):
    percent = percent_in_string(Bits.from_array(drawn(np.full(10**6, ones))))
    assert percent == pytest.approx(100 * min(ones, 1 - ones) / max(ones, 1 - ones), abs=1.5)


@pytest.mark.parametrize(("stretch_bits", "swing", "most"), [(2**18, 0.1, 70), (2**10, 0.1, 72), (2**8, 0.02, 96)])
def test_a_bias_that_cancels_over_the_block_still_shows(stretch_bits, swing, most):
    bits = drawn(0.5 + swing * (-1) ** (np.arange(2**20) // stretch_bits))
    assert bits.mean() == pytest.approx(0.5, abs=0.002)
    assert int(100 * (0.5 - swing) / (0.5 + swing)) <= percent_in_string(Bits.from_array(bits)) <= most


def test_bits_that_follow_the_one_before_show_as_biased():
    bits = np.logical_xor.accumulate(drawn(np.full(10**6, 0.6)))
    assert percent_in_string(Bits.from_array(bits)) == pytest.approx(100 * 0.4 / 0.6, abs=1.5)


def test_stretches_are_tallied_to_the_last_bit_and_empty_ones_are_passed_over():
    bits = drawn(np.full(1000, 0.3))
    assert list(sizes_by_stretch(1000, 256)) == [256, 256, 256, 232]
    assert list(ones_by_stretch(Bits.from_array(bits), 256)) == [bits[k : k + 256].sum() for k in range(0, 1000, 256)]
    assert percent_in_stretches(np.array([0, 250_000, 0]), np.array([0, 10**6, 0])) == 33
