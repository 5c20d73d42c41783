"""An attacked block through the real protocol, and its l beside the bits that Eve does not know."""

from typing import NamedTuple

import numpy as np

from qkdpost.common.security.analysis import MixedBases, PerBasis
from qkdpost.common.security.budget import DEFAULT_EPSILON, Budget
from qkdpost.common.security.counts import Counts
from qkdpost.common.security.decoy import Decoy
from qkdpost.common.security.photons import Laser
from tests.attacks.link import distilled

BUDGET = Budget(DEFAULT_EPSILON)


class Outcome(NamedTuple):
    key_bits: int
    """l. Parities in the clear are added back, since each may tell Eve a bit that she did not know."""
    unknown_bits: float
    """In the bases that were hashed."""
    uncharged_bits: int
    """What the analysis for ideal hardware makes of the same counts, with no leak."""
    reason: str


def distill(attack, block, imperfections):
    report = distilled(block.alice, block.bob, _security(attack, imperfections))
    if not (key_bits := report.key_bits or report.salvaged_bits):
        return Outcome(0, block.unknown_bits.sum(), 0, report.reason)
    sifted = np.array([report.sifted_bits] if report.n_x is None else [report.n_x, report.n_z])
    simulated = block.sifted_bits.sum() if report.n_x is None else block.sifted_bits
    assert np.allclose(sifted, simulated, rtol=0.01), "the daemons have not sifted the block that was simulated"
    keep_x, keep_z = (report.disclosed_bits != bits for bits in (report.n_x, report.n_z))
    return Outcome(
        key_bits + report.parity_bits * (not report.parities_encrypted),
        block.unknown_bits @ (keep_x, keep_z),
        _uncharged_bits(attack.source, report, keep_x, keep_z),
        "",
    )


def _security(attack, imperfections):
    source = attack.source
    laser = {"source": "decoy", "intensities": source.intensities, "intensity_probabilities": source.probabilities}
    kind = laser if source.intensities else {"source": "single-photon"}
    return kind | attack.security | {"imperfections": imperfections}


def _uncharged_bits(source, report, keep_x, keep_z):
    if report.n_x is None:
        return MixedBases(BUDGET).key_length(Counts(report.sifted_bits, 0, report.errors, 0)).key_bits
    each = tuple(Counts(k.n_x, k.n_z, k.errors_x, k.errors_z) for k in report.intensities)
    counts = Counts(report.n_x, report.n_z, report.errors_x, report.errors_z, keep_x, keep_z, intensities=each)
    analysis = Decoy(BUDGET, "strict", Laser(source.intensities, source.probabilities)) if each else PerBasis(BUDGET)
    return analysis.key_length(counts).key_bits
