"""Blocks on imperfect hardware: both sides find the same, and the key pays for it."""

from pathlib import Path

import numpy as np
import pytest

from qkdpost.common.errors import InputError
from qkdpost.common.protocol.terms import Terms
from qkdpost.common.records.squash import X1, Z0, Z1
from qkdpost.common.security.analysis import PerBasis
from qkdpost.common.security.budget import Budget, zeta_of
from qkdpost.common.security.counts import Counts, entropy
from qkdpost.common.security.hardware import Hardware
from qkdpost.common.simulation import single_photons as simulator
from qkdpost.common.site.config_file import parse_settings
from tests.protocol.test_edges import PUBLISHED_BITS, one_block
from tests.protocol.world import SETTINGS

LASER = {"source": "decoy", "intensities": [0.5, 0.15, 0.001], "intensity_probabilities": [0.6, 0.3, 0.1]}


def block(imperfections=None, security=None, **link):
    security = {"imperfections": imperfections or {}} | (security or {})
    link = {"p_x": 0.5, "error_rate_x": 0.01, "error_rate_z": 0.01} | link
    report = one_block(security=security, blocks={"detections": 100_000}, input=link)
    if report.outcome == "key":
        clear_bits = report.parity_bits * (not report.parities_encrypted)
        lost_bits = report.sifted_bits - report.disclosed_bits - clear_bits - report.key_bits
        assert sum(each.paid_bits for each in report.rests_on) == lost_bits
        assert report.zeta <= zeta_of(1e-4)
    return report, {each.item: each for each in report.rests_on}


def length_for(report, hardware):
    counts = Counts(report.n_x, report.n_z, report.errors_x, report.errors_z, hardware=hardware)
    return PerBasis(Budget(1e-4)).key_length(counts).key_bits


@pytest.fixture
def send_ones(monkeypatch):
    """Sets how often Alice sends a one, as a function of the pulse and of whether its basis is Z."""

    def set_share(share):
        def prepare(link, pulses, p_x):
            _, in_z = fair(link, pulses, p_x)
            return (simulator.pulse_hash(link, pulses) & np.uint64(2**16 - 1)) < 2**16 * share(pulses, in_z), in_z

        monkeypatch.setattr(simulator, "prepare", prepare)

    fair = simulator.prepare
    return set_share


@pytest.mark.parametrize("parities", ["encrypted", "clear"])
def test_ideal_hardware_pays_for_phase_errors_and_a_few_bits(parities):
    report, items = block(security={"parities": parities})
    assert [item for item, each in items.items() if each.paid_bits] == ["phase errors", "published findings"]
    assert items["published findings"].paid_bits == PUBLISHED_BITS
    assert (items["detector efficiencies"].status, items["share of ones"].status) == ("assumed", "tested")
    assert report.warnings == []


def test_a_declared_ratio_is_paid_with_the_multiple_clicks_that_were_counted():
    report, items = block({"efficiency_ratio": 0.9}, double_click_probability=0.002)
    multi_clicks = int(items["multiple clicks"].detail.split()[0])
    assert multi_clicks == pytest.approx(200, rel=0.3)
    hardware = Hardware(receiver_ratio=0.9, detections=100_000, multi_clicks=multi_clicks)
    assert report.key_bits == length_for(report, hardware) - PUBLISHED_BITS - 17  # and Bob's count
    assert items["detector efficiencies"].status == "declared" and report.warnings == []


@pytest.mark.parametrize(
    "share",
    [
        lambda pulses, in_z: 0.4,
        lambda pulses, in_z: np.where(in_z, 0.4, 0.6),
        lambda pulses, in_z: np.where(pulses >> np.uint64(18) & np.uint64(1), 0.4, 0.6),
    ],
    ids=["steady", "opposite in the bases", "changing"],
)
def test_biased_bits_are_paid_for_undeclared(send_ones, share):
    send_ones(share)
    report, items = block(transmittance=0.1)
    ratio = float(items["share of ones"].detail.split()[-1])
    assert 0.62 <= ratio <= 0.78  # 0.4 / 0.6, and the doubt of a short block
    assert 0 < report.key_bits < length_for(report, Hardware(receiver_ratio=ratio, detections=100_000))
    assert "bits for the share of ones" in report.warnings[0]


def test_the_lower_of_the_declared_and_the_seen_ratio_counts(send_ones):
    send_ones(lambda pulses, in_z: 0.45)
    assert block({"efficiency_ratio": 0.75})[1]["share of ones"].paid_bits == 0
    assert block({"efficiency_ratio": 0.95})[1]["share of ones"].paid_bits > 3000


def test_bits_too_biased_for_key_are_named_and_cost_no_parities(send_ones):
    send_ones(lambda pulses, in_z: 0.11)
    report, _ = block({"multi_click_share": 0.004})
    assert "go to the share of ones (the sifted bits show an efficiency ratio of 0.1" in report.reason
    assert (report.outcome, report.parity_bits) == ("aborted", 0)


def test_a_limit_that_an_imperfection_lowers_is_not_blamed_on_noise_alone():
    report, _ = block({"efficiency_ratio": 0.3}, error_rate_x=0.06, error_rate_z=0.06)
    assert report.reason.endswith("bears fewer errors because it pays for an efficiency ratio of 0.3")


@pytest.mark.parametrize(
    ("declared", "dark", "status", "words"),
    [
        (None, 0, "assumed", "active"),
        (None, 1e-4, "tested", "a biased passive splitter that is not declared"),
        (0.8, 1e-4, "declared", "sends 0.8 to X"),
        (0.6, 0, "tested", "not the declared 0.6"),
        (0.5, 0, "tested", "not the declared 0.5"),
    ],
)
def test_biased_bases_are_a_biased_splitter_where_the_choice_is_passive(declared, dark, status, words):
    report, items = block({"splitter_x_share": declared}, p_x=0.8, dark_count_probability=dark, transmittance=0.5)
    choice = items["basis choice"]
    assert (report.outcome, choice.status, choice.paid_bits > 0) == ("key", status, status != "assumed")
    assert words in choice.detail


def test_an_even_passive_splitter_costs_nothing():
    _, items = block(dark_count_probability=1e-4, transmittance=0.5)
    assert (items["basis choice"].status, items["basis choice"].paid_bits) == ("tested", 0)


def test_excess_dark_counts_cost_more_the_more_pulses_are_lost():
    near, far = (block({"excess_dark_probability": 1e-5}, transmittance=t)[1]["dark counts"] for t in (0.1, 0.001))
    assert 0 < 3 * near.paid_bits < far.paid_bits
    assert (
        "give each record its true pulse number"
        in block({"excess_dark_probability": 1e-5}, transmittance=0.85)[0].reason
    )


def test_multiple_clicks_that_the_records_lack_are_paid_in_full():
    report, items = block({"multi_click_share": 0.002})
    assert report.key_bits == length_for(report, Hardware(detections=100_000, unrecorded=200)) - PUBLISHED_BITS
    assert items["multiple clicks"].paid_bits > 100_000 * entropy(0.002)


def test_no_excess_dark_counts_is_not_no_dark_counts():
    link = {"p_x": 0.8}
    declared = [{"splitter_x_share": 0.8, "excess_dark_probability": dark} for dark in (None, 0)]
    assert block(declared[0], **link)[0].key_bits == block(declared[1], **link)[0].key_bits > 0


def test_a_noisy_detector_shows_in_bobs_bits_alone_and_is_paid_for(monkeypatch):
    def detect(link, rng, *arguments, real=simulator.detect):
        pulses, clicks = real(link, rng, *arguments)
        return pulses, np.where(rng.random(len(clicks)) < 0.1, np.where(clicks < Z0, X1, Z1), clicks).astype(np.uint8)

    monkeypatch.setattr(simulator, "detect", detect)
    report, items = block()
    assert float(items["share of ones"].detail.split()[-1]) == pytest.approx(0.45 / 0.55, abs=0.06)
    assert items["published findings"].paid_bits == PUBLISHED_BITS + 7
    assert "one bit value errs much more often" in report.warnings[0]


def laser_block(p_x, **security):
    link = {"kind": "simulated-laser", "p_x": p_x, "distance_km": 10}
    return one_block(security=LASER | security, blocks={"detections": 400_000}, input=link)


def test_either_basis_makes_the_key_of_a_decoy_link():
    in_x, in_z, forced = laser_block(0.7), laser_block(0.3), laser_block(0.3, key_basis="X")
    assert (in_x.disclosed_bits, in_z.disclosed_bits, forced.disclosed_bits) == (in_x.n_z, in_z.n_x, forced.n_z)
    assert in_z.key_bits == pytest.approx(in_x.key_bits, rel=0.1)
    assert forced.key_bits < in_z.key_bits / 3


def test_ranges_of_intensities_are_paid_for():
    exact, loose = laser_block(0.7), laser_block(0.7, imperfections={"intensity_tolerance": 0.02})
    (paid,) = (each for each in loose.rests_on if each.item == "intensities")
    assert paid.status == "declared"
    assert exact.key_bits - loose.key_bits == pytest.approx(paid.paid_bits, abs=50) and paid.paid_bits > 1000


def terms(records="pulses", **security):
    table = SETTINGS | {"party": "alice", "security": {"source": "single-photon"} | security}
    return Terms(parse_settings(table, Path(), "the test"), records)


def test_both_sides_must_declare_the_same():
    words = terms(imperfections={"efficiency_ratio": 0.9}).disagreement(terms().stated)
    assert words.endswith("security.imperfections.efficiency_ratio is 0.9 on one side and None on the other")


@pytest.mark.parametrize(
    ("records", "source", "imperfections", "words"),
    [
        ("time-tags", "entangled", {"excess_dark_probability": 1e-6}, "needs a source of numbered pulses"),
        ("pulses", "entangled", {"excess_dark_probability": 1e-6}, "needs a source of numbered pulses"),
        ("sifted", "single-photon", {"splitter_x_share": 0.9}, "chosen equally often"),
        ("sifted", "single-photon", {"alice_p_x": 0.9}, "alice_p_x is 0.9"),
    ],
)
def test_what_no_proof_covers_is_refused(records, source, imperfections, words):
    with pytest.raises(InputError, match=words):
        terms(records, source=source, imperfections=imperfections)
