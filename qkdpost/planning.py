"""The bounds and the planner, for a script or a notebook. docs/planning.md has examples.

A value out of range raises a ValueError that names it.
"""

from collections.abc import Iterable, Sequence

from common.errors import InputError
from common.planning.experiment import Experiment, Plan
from common.planning.plan import plan
from common.security.analysis import PerBasis
from common.security.budget import DEFAULT_ZETA, Budget, target_epsilon
from common.security.counts import Bound, Counts, KeyLength
from common.security.decoy import DecoyLength, decoy_length
from common.security.photons import Laser

__all__ = ["DecoyLength", "Experiment", "KeyLength", "Plan", "decoy_key_length", "key_length", "plan", "sweep"]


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
    bound: Bound = "strict",
) -> KeyLength:
    """l for a block of single photons or entangled pairs, from its sifted bits and errors. Both bases make key.

    `leaked_bits` are parities that were sent in the clear; encrypted ones are paid for out of l. Give `epsilon` or
    `zeta`; the default is ζ = 1e-10.
    """
    analysis = PerBasis(Budget(target_epsilon(epsilon, zeta)), bound)
    return analysis.key_length(Counts(n_x, n_z, errors_x, errors_z, leaked_bits=leaked_bits))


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
) -> DecoyLength:
    """l for a block of laser pulses with one decoy or two, in the notation of Lim et al.

    Each sequence has an entry for each intensity, the strongest first: the mean photon number `mu`, its probability
    `p`, and the sifted bits n and errors m in the key basis X and the test basis Z. `leak_ec` is all that
    reconciliation made public. `eps_sec` is a trace distance. `eps_cor` charges for a verification hash in the clear.
    """
    laser = Laser(tuple(mu), tuple(p))
    for name, counts in (("n_x", n_x), ("m_x", m_x), ("n_z", n_z), ("m_z", m_z)):
        if len(counts) != len(mu):
            raise InputError(f"{name} needs a count for each of the {len(mu)} intensities, and has {len(counts)}")
    block = Counts.by_intensity(map(Counts, n_x, n_z, m_x, m_z), leak_ec)
    return decoy_length(laser, bound, block, eps_sec, eps_cor)
