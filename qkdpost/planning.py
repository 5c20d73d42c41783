"""The bounds and the planner, for a script or a notebook. docs/planning.md has examples.

A value out of range raises a ValueError that names it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal

from qkdpost.common.errors import InputError
from qkdpost.common.planning.experiment import Experiment, Plan
from qkdpost.common.planning.measured import UnsiftedCounts
from qkdpost.common.planning.plan import plan
from qkdpost.common.security.analysis import PerBasis
from qkdpost.common.security.budget import DEFAULT_ZETA, Budget, target_epsilon
from qkdpost.common.security.counts import Bound, Counts, KeyLength
from qkdpost.common.security.decoy import MIN_EPSILON_SEC, DecoyLength, decoy_length
from qkdpost.common.site.imperfections import Imperfections

_NONE_DECLARED = Imperfections()


def sweep(experiment: Experiment, name: str, values: Iterable[float]) -> list[Plan]:
    """A plan for each value of one field of the experiment. `pandas.DataFrame` takes the list as it is."""
    return [plan(experiment.changed(**{name: value})) for value in values]


def key_length(
    n_x: int,
    n_z: int,
    errors_x: int,
    errors_z: int,
    *,
    leaked_bits: int = 0,
    epsilon: float | None = None,
    zeta: float | None = None,
    eps_cor: float | None = None,
    bound: Bound = "strict",
    key_basis: Literal["both", "X", "Z"] = "both",
    imperfections: Imperfections = _NONE_DECLARED,
    detections: int | None = None,
    multi_clicks: int | None = None,
    pulses: int | None = None,
    cross_x: int | None = None,
    cross_z: int | None = None,
) -> KeyLength:
    """l for a block of single photons or entangled pairs, from its sifted bits and errors.

    `leaked_bits` are parities that were sent in the clear; encrypted ones are paid for out of l. Give `epsilon` or
    `zeta`; the default is ζ = 1e-10. `eps_cor` charges for a verification hash in the clear.

    `imperfections` need the `detections` before sifting. Unequal efficiencies and a biased source also need the
    `multi_clicks` among them, and unequal dark counts the `pulses` sent. A biased splitter needs `cross_x` and
    `cross_z`: the detections in which both arms fired, by Alice's basis.
    """
    if key_basis not in ("both", "X", "Z"):
        raise InputError(f"key_basis must be 'both', 'X' or 'Z', not {key_basis!r}")
    if eps_cor is not None and not MIN_EPSILON_SEC <= eps_cor < 1:
        raise InputError(f"eps_cor must be from {MIN_EPSILON_SEC:g} to below 1, not {eps_cor}")
    imperfections = Imperfections.model_validate(imperfections)
    imperfections.check_fits(False, bound)
    block = Counts(n_x, n_z, errors_x, errors_z, key_basis != "Z", key_basis != "X", leaked_bits)
    unsifted = UnsiftedCounts(detections, multi_clicks, pulses, cross_x, cross_z)
    hardware = unsifted.hardware(imperfections, block.n_x + block.n_z)
    hash_bits = math.ceil(math.log2(2 / eps_cor)) if eps_cor else 0
    analysis = PerBasis(Budget(target_epsilon(epsilon, zeta)), bound)
    block = replace(block, leaked_bits=block.leaked_bits + hash_bits)
    length = analysis.key_length(replace(block, hardware=hardware))
    if length.reason:
        length = replace(length, reason=_reason(length, analysis.key_length(block)))
    return replace(length, zeta=length.zeta + (eps_cor or 0))


def decoy_key_length(
    mu: Sequence[float],
    p: Sequence[float],
    n_x: Sequence[int],
    m_x: Sequence[int],
    n_z: Sequence[int],
    m_z: Sequence[int],
    *,
    leak_ec: int = 0,
    eps_sec: float = DEFAULT_ZETA,
    eps_cor: float | None = None,
    bound: Bound = "strict",
    key_basis: Literal["X", "Z"] = "X",
    imperfections: Imperfections = _NONE_DECLARED,
    detections: int | None = None,
    multi_clicks: int | None = None,
    pulses: int | None = None,
    cross_x: int | None = None,
    cross_z: int | None = None,
) -> DecoyLength:
    """l for a block of laser pulses with one decoy or two, in the notation of Lim et al.

    Each sequence has an entry for each intensity, the strongest first: the mean photon number `mu`, its probability
    `p`, and the sifted bits n and errors m in X and in Z. The `key_basis` makes the key, and the other was disclosed.
    `leak_ec` is all that reconciliation made public. `eps_sec` is a trace distance. `eps_cor`, `imperfections` and
    the counts after it are as in `key_length`.
    """
    if key_basis not in ("X", "Z"):
        raise InputError(f"a laser's key_basis must be 'X' or 'Z', not {key_basis!r}: the other one is disclosed")
    imperfections = Imperfections.model_validate(imperfections)
    imperfections.check_fits(True, bound)
    laser = imperfections.laser(mu, p)
    for name, counts in (("n_x", n_x), ("m_x", m_x), ("n_z", n_z), ("m_z", m_z)):
        if len(counts) != len(mu):
            raise InputError(f"{name} needs a count for each of the {len(mu)} intensities, and has {len(counts)}")
    block = Counts.by_intensity(map(Counts, n_x, n_z, m_x, m_z), leak_ec, key_basis == "X")
    unsifted = UnsiftedCounts(detections, multi_clicks, pulses, cross_x, cross_z)
    hardware = unsifted.hardware(imperfections, block.n_x + block.n_z)
    length = decoy_length(laser, bound, replace(block, hardware=hardware), eps_sec, eps_cor)
    if not length.reason:
        return length
    ideal = decoy_length(_NONE_DECLARED.laser(mu, p), bound, block, eps_sec, eps_cor)
    return replace(length, reason=_reason(length, ideal))


def _reason(length: KeyLength, ideal: KeyLength) -> str:
    """Why a block has no key, given what its counts would give with ideal hardware."""
    if ideal.key_bits:
        return f"the imperfections cost all of the {ideal.key_bits:,} bits that ideal hardware would give"
    return length.reason
