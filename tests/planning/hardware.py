"""The hardware of an experiment, photon by photon and with none of the planner's formulas. It has no afterpulses."""

import numpy as np

from qkdpost import Imperfections
from qkdpost.common.formats import write_records
from qkdpost.common.party import Party
from qkdpost.common.records.chunks import Sparse
from qkdpost.local_link import ample_pre_shared_bits, run_link


def clicks(link, best, pulses, seed):
    """Alice's and Bob's records of those pulses that clicked, at the bias and intensities of `best`."""
    rng = np.random.default_rng(seed)
    eta = link.detector_efficiency * 10 ** (-(link.distance_km * link.attenuation_db_per_km + link.loss_db) / 10)
    mu = np.array(best.intensities or [1.0])
    least_dark = link.dark_count_probability
    most_dark = (link.excess_dark_probability or 0) + least_dark
    if link.has_biased_splitter and link.excess_dark_probability:
        most_dark = link.excess_dark_probability

    # Photons are drawn at the rate of the strongest intensity, and thinned out once Alice has chosen.
    if best.intensities:
        photons = rng.integers(pulses, size=rng.poisson(pulses * eta * mu[0]))
    else:
        photons = np.cumsum(rng.geometric(eta, int(1.1 * pulses * eta)))
        photons = photons[photons < pulses]
    dark_detector = np.repeat(range(4), rng.poisson(pulses * np.array([least_dark, most_dark] * 2)))
    darks = rng.integers(pulses, size=len(dark_detector))
    numbers, owner = np.unique(np.concatenate([photons, darks]), return_inverse=True)
    of_photon = owner[: len(photons)]

    def coins(chance, count):
        return rng.random(count) < chance

    rarer = link.source_ratio or 1
    bit, in_z = coins(rarer / (1 + rarer), len(numbers)), coins(1 - best.p_x, len(numbers))
    level = rng.choice(len(mu), len(numbers), p=best.intensity_probabilities or [1])
    if link.splitter_x_share is None:
        switch = coins(1 - best.p_x, len(numbers))
        arm, dark_counts = switch[of_photon], switch[owner[len(photons) :]] == dark_detector // 2
    else:
        arm, dark_counts = coins(1 - link.splitter_x_share, len(photons)), np.ones(len(darks), bool)
    value = bit[of_photon] ^ coins(np.where(arm == in_z[of_photon], link.misalignment, 0.5), len(photons))
    absorbed = coins(mu[level[of_photon]] / mu[0] * np.where(value, link.efficiency_ratio or 1, 1), len(photons))

    fired = np.concatenate([absorbed, dark_counts])
    masks = np.zeros(len(numbers), np.uint8)
    np.bitwise_or.at(
        masks, owner[fired], (1 << np.concatenate([2 * arm + value, dark_detector])[fired]).astype(np.uint8)
    )
    seen, sent = masks > 0, (1 << (2 * in_z + bit)).astype(np.uint8)
    numbers, levels = numbers[seen].astype(np.uint64), level[seen].astype(np.uint8) if best.intensities else None
    return Sparse(numbers, sent[seen], levels), Sparse(numbers, masks[seen], None)


def run_daemons(link, best, folder, blocks=1, seed=1):
    """The reports of two real daemons that are given such records, and the link's imperfections as settings."""
    declared = link.model_dump(include=set(Imperfections.model_fields), exclude_defaults=True)
    security = {"source": "single-photon", "imperfections": declared | {"alice_p_x": best.p_x}}
    if best.intensities:
        security |= {"source": "decoy", "key_basis": link.key_basis or "X", "intensities": best.intensities}
        security |= {"intensity_probabilities": best.intensity_probabilities}
    tables = {}
    for party, records in zip(Party, clicks(link, best, int(1.02 * blocks * best.pulses), seed), strict=True):
        write_records(folder / f"{party}.npz", "npz", party, [records])
        tables[party] = {
            "security": security,
            "blocks": {"detections": best.detections, "limit": blocks, "expected_error_rate": best.qber},
            "input": {"kind": "file", "path": str(folder / f"{party}.npz"), "simulated": True},
        }
    return run_link(tables, ample_pre_shared_bits(best.detections, 0.05), lambda status: None).blocks
