"""The key length of decoy-state BB84. docs/decoy.md has the proof.

One basis makes the key, and the other is disclosed. The formulas call the key basis X.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from qkdpost.common.errors import InputError
from qkdpost.common.security.budget import Budget, TraceBudget
from qkdpost.common.security.counts import ROUNDING_SHARE, Bound, Counts, KeyLength, check_bound, entropy, leak_reason
from qkdpost.common.security.hardware import IdealReceiver
from qkdpost.common.security.photons import Laser, PhotonBounds, photon_bounds
from qkdpost.common.security.receiver import estimate_count, ideal_phase_error_rate, ideal_receiver

# The printed proofs split ε_sec into this many equal parts, by the number of intensities.
_PUBLISHED_PARTS = {3: 21, 2: 19}
MIN_EPSILON_SEC = 1e-60


@dataclass(frozen=True, kw_only=True)
class DecoyLength(KeyLength):
    """Its phase error rate is that of the single photons."""

    photons: PhotonBounds
    """With X for the key basis, whichever that is."""


@dataclass(frozen=True)
class Decoy:
    """An attenuated laser with two decoys (three intensities) or one (two). A block's counts name its key basis."""

    budget: Budget
    bound: Bound
    laser: Laser

    @property
    def assumptions(self) -> str:
        intensities = "at exactly the declared intensities" if self.laser.is_exact else "within the declared ranges"
        return (
            f"The source emits laser pulses of random phase {intensities}, each chosen at random with exactly its "
            "declared probability, bases were chosen at random, and the chance of a detection does not depend on the "
            "basis."
        )

    def key_length(self, counts: Counts) -> DecoyLength:
        return decoy_length(self.laser, self.bound, counts, self.budget.epsilon_sec)


class _Secret(NamedTuple):
    photons: PhotonBounds
    phase_error_rate: float
    bits: float
    receiver: IdealReceiver | None = None


def decoy_length(
    laser: Laser, bound: Bound, counts: Counts, epsilon_sec: float, epsilon_cor: float | None = None
) -> DecoyLength:
    """l for a key within trace distance `epsilon_sec` of a secret one.

    `epsilon_cor` is for a verification hash that is sent in the clear, as in the papers. The daemons encrypt theirs.
    """
    check_bound(bound)
    for name, epsilon in (("eps_sec", epsilon_sec), ("eps_cor", epsilon_cor)):
        if epsilon is not None and not MIN_EPSILON_SEC <= epsilon < 1:
            raise InputError(f"{name} must be from {MIN_EPSILON_SEC:g} to below 1, not {epsilon}")
    empty_basis = "Z" if counts.n_x else "X"  # if one is; named before they are swapped
    key_is_z = counts.keep_z and not counts.keep_x
    if key_is_z:
        counts = counts.swapped()
    # The papers have no formula for imperfect hardware.
    as_printed = bound == "published" and counts.hardware.is_ideal and laser.is_exact
    formula = _published if as_printed else _strict
    photons, rate, secret, ideal = formula(laser, counts, epsilon_sec)
    secret_bits = math.floor(secret - (math.log2(2 / epsilon_cor) if epsilon_cor else 0))

    if not counts.n_x or not counts.n_z:
        reason = f"the {empty_basis} basis is empty, and a decoy link needs both"
    elif not counts.keep_x:
        reason = "X is not kept, and neither is Z"
    elif photons.s_x1 < 1 or photons.s_z1 < 1:
        reason = (
            "the counts of the intensities do not show that any single photon arrived: the block is too short, the "
            "intensities are not as declared, or someone lets only pulses of several photons through"
        )
    elif _bounds_cross(photons, counts):
        reason = (
            "the bounds cross: no channel gives these counts at the declared intensities; check the intensities, "
            "their probabilities and their order"
        )
    elif secret_bits <= 0:
        reason = (
            f"only {math.floor(photons.s_x1):,} of {counts.n_x:,} bits are sure to come from single photons, with a "
            f"phase error rate of up to {rate:.1%}, which leaves no secret key: the block is too short or has too "
            "many errors"
        )
    elif secret_bits <= counts.leaked_bits:
        reason = leak_reason(counts.leaked_bits, secret_bits)
    else:
        reason = ""
    key_bits = 0 if reason else secret_bits - counts.leaked_bits
    rate_x, rate_z = (None, rate) if key_is_z else (rate, None)
    if ideal and key_is_z:
        ideal = replace(ideal, x=ideal.z, z=ideal.x)
    return DecoyLength(key_bits, reason, 0.0, rate_x, rate_z, epsilon_sec + (epsilon_cor or 0), ideal, photons=photons)


def _bounds_cross(photons: PhotonBounds, counts: Counts) -> bool:
    return photons.v_z1 < 0 or photons.s_x0 + photons.s_x1 > counts.n_x or photons.s_z1 > counts.n_z


def _strict(laser: Laser, counts: Counts, epsilon_sec: float) -> _Secret:
    split, hardware = TraceBudget(epsilon_sec), counts.hardware
    epsilon = split.estimate(estimate_count(hardware))
    photons = photon_bounds(laser, "strict", counts, epsilon)
    singles, v_z1 = (math.floor(photons.s_x1), math.floor(photons.s_z1)), math.ceil(photons.v_z1)
    ideal = ideal_receiver(counts, singles, (counts.errors_x, max(v_z1, 0)), laser.most_tau(1), epsilon)

    # Where d_X depends on more than the disclosed data, the sampling bound must hold for every value that it can take.
    epsilon_ph = split.phase
    if not (hardware.is_ideal and laser.is_exact):
        epsilon_ph /= max(hardware.detections, counts.n_x) + 1
    elif len(laser.intensities) == 2:
        epsilon_ph /= counts.n_x + 1
    rate = 0.5
    if not _bounds_cross(photons, counts):
        rate = ideal_phase_error_rate(ideal.x, ideal.z, v_z1, ideal.changed, epsilon_ph)

    vacuum_bits = math.floor(photons.s_x0) if hardware.source_ratio == 1 else 0
    # The price of a key of variable length: the errors in X of each intensity, and the size of the leak, are public.
    announced_bits = (len(laser.intensities) + 1) * math.log2(counts.n_x + 1)
    secret = vacuum_bits + ideal.x.bits * (1 - entropy(rate)) - ROUNDING_SHARE * counts.n_x
    secret = secret - split.t - announced_bits - ideal.published_bits
    return _Secret(photons, rate, secret, None if hardware.is_ideal else ideal)


def _published(laser: Laser, counts: Counts, epsilon_sec: float) -> _Secret:
    epsilon = epsilon_sec / _PUBLISHED_PARTS[len(laser.intensities)]
    photons = photon_bounds(laser, "published", counts, epsilon)
    c, d = photons.s_z1, photons.s_x1
    rate = 0.5
    # γ is singular at no errors. One error stands in, as in the single-photon paper.
    if d and (errors := max(photons.v_z1, 1)) < c / 2:
        b = errors / c
        log_term = max(0.0, math.log2((c + d) / (c * d * (1 - b) * b) / epsilon**2))
        rate = min(rate, b + math.sqrt((c + d) * (1 - b) * b / (c * d * math.log(2)) * log_term))
    return _Secret(photons, rate, photons.s_x0 + d * (1 - entropy(rate)) + 6 * math.log2(epsilon))
