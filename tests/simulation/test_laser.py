"""The simulated laser, and the decoy bounds against the photon numbers that only it knows."""

import math
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest

from qkdpost.common.errors import InputError
from qkdpost.common.security.budget import DEFAULT_EPSILON, PHOTON_ESTIMATES, Budget
from qkdpost.common.security.counts import Counts
from qkdpost.common.security.decoy import Decoy
from qkdpost.common.security.photons import Laser, photon_bounds
from qkdpost.common.services.inputs import open_input
from qkdpost.common.simulation.laser import LaserAlice, LaserBob
from qkdpost.common.site.config_file import parse_settings
from qkdpost.common.site.inputs import SimulatedLaser

TWO = Laser((0.5, 0.15, 0.0002), (0.6, 0.25, 0.15))
ONE = Laser((0.5, 0.15), (0.6, 0.4))
P_X = 0.6


def line(**figures):
    return SimulatedLaser(**{"kind": "simulated-laser", "distance_km": 50} | figures)


def block(link, laser, detections, first_pulse=0):
    """The counts that the daemons would see; the true s_X0, s_X1, s_Z1 and v_Z1; and the pulses that it took."""
    pieces = LaserBob(link, laser).detections(first_pulse, detections, P_X)
    pulses, bits, in_z, photons = map(np.concatenate, zip(*(vars(each).values() for each in pieces), strict=True))
    alice = LaserAlice(link, laser).records(pulses, P_X)
    x, z = ((in_z == basis) & (alice.in_z.to_array() == basis) for basis in (0, 1))
    wrong = bits != alice.bits.to_array()
    counts = Counts.by_intensity(
        Counts(*(np.count_nonzero(mask.to_array() & part) for part in (x, z, x & wrong, z & wrong)))
        for mask in alice.intensities
    )
    single = photons == 1
    truth = [np.count_nonzero(part) for part in (x & (photons == 0), x & single, z & single, z & single & wrong)]
    return counts, truth, int(pulses[-1]) - first_pulse


def test_the_counts_are_those_of_the_fibre_model():
    counts, _, pulses = block(line(dark_count_probability=1e-4), TWO, 10**6)
    for mu, p, seen in zip(TWO.intensities, TWO.probabilities, counts.intensities, strict=True):
        light = 1 - math.exp(-0.01 * mu)
        clicks = 1 - (1 - 2e-4) * (1 - light)
        detections, errors = 1.04 * clicks, 1e-4 + 0.005 * light + 0.02 * clicks
        expected = [pulses * p * basis**2 * rate for rate in (detections, errors) for basis in (P_X, 1 - P_X)]
        for count, mean in zip(astuple(seen), expected, strict=False):
            assert abs(count - mean) < 4 * math.sqrt(mean)


@pytest.mark.parametrize("laser", [TWO, ONE])
@pytest.mark.parametrize(
    "figures",
    [
        {"dark_count_probability": 1e-4},
        {"splitting_fraction": 0.5},
        {"splitting_fraction": 1},
        {"splitting_fraction": 0.2, "intercept_fraction": 0.3},
    ],
)
def test_the_bounds_hold_for_the_true_photon_numbers(laser, figures):
    """At so large an ε the bounds come close to the truth, and a wrong one would cross it."""
    runs, failures, found = 30, 0, 0
    for seed in range(runs):
        counts, (s_x0, s_x1, s_z1, v_z1), _ = block(line(seed=seed, **figures), laser, 50_000)
        bounds = photon_bounds(laser, "strict", counts, 0.1 / PHOTON_ESTIMATES)
        failures += not (bounds.s_x0 <= s_x0 and bounds.s_x1 <= s_x1 and bounds.s_z1 <= s_z1 and bounds.v_z1 >= v_z1)
        found += (bounds.s_x1 + 20) / (s_x1 + 20)
    assert failures <= 0.1 * runs
    assert found / runs > 0.4


@pytest.mark.parametrize("laser", [TWO, ONE])
def test_splitting_leaves_no_key_at_a_normal_error_rate(laser):
    analysis = Decoy(Budget(DEFAULT_EPSILON), "strict", laser)
    honest, attacked = (block(line(splitting_fraction=part), laser, 10**6)[0] for part in (0, 1))
    assert attacked.errors_x / attacked.n_x == pytest.approx(honest.errors_x / honest.n_x, rel=0.05)
    assert analysis.key_length(honest).key_bits > 80_000
    assert analysis.key_length(attacked).key_bits == 0
    assert "several photons" in analysis.key_length(attacked).reason


def test_intercepting_adds_a_quarter_of_errors():
    counts, _, _ = block(line(intercept_fraction=1, afterpulse_probability=0, misalignment=0), ONE, 10**5)
    assert counts.errors_x / counts.n_x == pytest.approx(0.25, abs=0.01)


def settings(security, **input):
    table = {"party": "bob", "link": {"address": "localhost:1"}, "security": security, "input": input}
    return parse_settings(table | {"service": {"address": "localhost:2", "peer_sae_id": "a"}}, Path(), "config.toml")


DECOY = {"source": "decoy", "intensities": ONE.intensities, "intensity_probabilities": ONE.probabilities}


async def test_the_two_halves_agree():
    site = settings(DECOY, kind="simulated-laser", afterpulse_probability=0, misalignment=0, dark_count_probability=0)
    assert site.simulated
    async with open_input(site) as source:
        batch, again = [await source.bob().read(77, 70_000, P_X) for _ in range(2)]
        alice = (await source.alice().match(batch.stamps, b"", P_X)).records
    assert batch.records == again.records and len(batch.stamps) == 70_000
    assert batch.stamps[0] >= 77 and (np.diff(batch.stamps.astype(np.int64)) > 0).all()
    assert ((alice.bits ^ batch.records.bits) & ~(alice.in_z ^ batch.records.in_z)).count() == 0
    assert alice.intensities[0] == ~alice.intensities[1]


@pytest.mark.parametrize(
    ("security", "kind", "named"),
    [
        ({}, "simulated-laser", "config.toml: input.kind .* go together"),
        (DECOY, "simulated", "go together"),
        ({"source": "decoy"}, "simulated-laser", "security: decoy states need three"),
        (DECOY | {"source": "entangled"}, "simulated", "belong to a laser"),
    ],
)
def test_settings_that_do_not_fit_are_named(security, kind, named):
    with pytest.raises(InputError, match=named):
        settings(security, kind=kind)


def test_a_line_too_dark_to_simulate_is_refused():
    with pytest.raises(InputError, match="lower the loss"):
        LaserBob(line(distance_km=900, dark_count_probability=0), TWO)
