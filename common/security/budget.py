"""The failure probability ε of one block, and how it is shared among the steps that can fail."""

import math
from dataclasses import dataclass

from qkdpost.common.errors import InputError

MIN_EPSILON = 1e-40
MAX_EPSILON = 0.5
# However lax ε is, a forger should not succeed by persistence.
MIN_TAG_BITS = 48

# Phase error estimation gets nearly all: only there does a smaller share cost more than a few bits (`Opt:Opt3k`).
_PHASE_SHARE = 0.99
_AMPLIFICATION_SHARE = 0.002
# Left unspent, so that the parts add up to no more than ε in floating point too.
_ROUNDING_SHARE = 1e-12

# With time tags: the share of ζ for the bound on what the times tell, and of ε for the rest. sqrt(0.8) is below 0.9.
_TIMING_SHARE = 0.05
_BESIDE_TIMING_SHARE = 0.8

# The split of ε_sec. The estimates of counts get most, because they cost the most key.
_TRACE_ESTIMATES_SHARE = 0.7
_TRACE_PHASE_SHARE = 0.29
_TRACE_AMPLIFICATION_SHARE = 0.01
# The one-sided estimates that the photon numbers rest on: 12 with two decoys, 10 with one.
PHOTON_ESTIMATES = 12


def zeta_of(epsilon: float) -> float:
    """The trace distance ζ = sqrt(ε(2 - ε)) of a key that fails with probability ε (the paper's Lemma 1)."""
    if not 0 <= epsilon <= 1:
        raise InputError(f"epsilon is a probability, from 0 to 1, not {epsilon}")
    return math.sqrt(epsilon * (2 - epsilon))


def epsilon_of(zeta: float) -> float:
    """The inverse of `zeta_of`: 1 - sqrt(1 - ζ²), in a form that does not cancel."""
    if not 0 <= zeta <= 1:
        raise InputError(f"zeta is a trace distance, from 0 to 1, not {zeta}")
    return zeta * zeta / (1 + math.sqrt(1 - zeta * zeta))


DEFAULT_ZETA = 1e-10
DEFAULT_EPSILON = epsilon_of(DEFAULT_ZETA)


def target_epsilon(epsilon: float | None, zeta: float | None) -> float:
    """The ε of a user who may set either, or neither."""
    if epsilon is not None and zeta is not None:
        raise InputError("set either zeta or epsilon, not both")
    if zeta is not None:
        return epsilon_of(zeta)
    return DEFAULT_EPSILON if epsilon is None else epsilon


def forgery_probability(hashed_bits: int, tag_bits: int) -> float:
    """Krawczyk's bound (`Authen:Thm9`). It is linear in the length, so `hashed_bits` may total many messages."""
    return min(1.0, hashed_bits * 2.0 ** (1 - tag_bits))


@dataclass(frozen=True)
class Budget:
    """A split of ε that is fixed before any data is seen: `phase` + 2^-`t_oe` + `tags` <= `epsilon`."""

    epsilon: float

    def __post_init__(self) -> None:
        if not MIN_EPSILON <= self.epsilon <= MAX_EPSILON:
            raise InputError(
                f"epsilon must be from {MIN_EPSILON:g} to {MAX_EPSILON:g} (zeta from {zeta_of(MIN_EPSILON):.2g} to "
                f"{zeta_of(MAX_EPSILON):.2g}), not {self.epsilon:g}"
            )

    @property
    def phase(self) -> float:
        """ε_ph, for phase error estimation in both bases together."""
        return _PHASE_SHARE * self.epsilon

    @property
    def t_oe(self) -> int:
        """The bits given up so that privacy amplification fails with probability 2^-t_oe at most."""
        return math.ceil(-math.log2(_AMPLIFICATION_SHARE * self.epsilon))

    @property
    def tags(self) -> float:
        """What is left for all the message tags and verification tags of a block."""
        return self.epsilon * (1 - _ROUNDING_SHARE) - self.phase - 2.0**-self.t_oe

    @property
    def tags_zeta(self) -> float:
        """Or what they may add to ζ as it is: by how much leaving them out of ε lowers ζ."""
        return zeta_of(self.epsilon * (1 - _ROUNDING_SHARE)) - zeta_of(self.epsilon - self.tags)

    @property
    def epsilon_sec(self) -> float:
        """What the tags leave of the block's ζ, for a proof in terms of trace distance."""
        return zeta_of(self.epsilon) * (1 - _ROUNDING_SHARE) - zeta_of(self.tags)

    @property
    def timing(self) -> float:
        """The chance that time tags tell more than is taken off l. It adds to ζ as it is."""
        return _TIMING_SHARE * zeta_of(self.epsilon)

    @property
    def beside_timing(self) -> "Budget":
        """What that leaves for the analysis."""
        return Budget(max(MIN_EPSILON, _BESIDE_TIMING_SHARE * self.epsilon))

    def tag_bits(self, hashed_bits: int) -> int:
        """The shortest tag, in whole bytes, with which a block may hash this many bits in all."""
        tag_bits = MIN_TAG_BITS
        while forgery_probability(hashed_bits, tag_bits) > self.tags:
            tag_bits += 8
        return tag_bits


@dataclass(frozen=True)
class TraceBudget:
    """The split for decoy states and imperfect hardware: ε_sec = (all estimates) + 2 sqrt(ε_ph) + 2^(-t/2) / 2."""

    epsilon_sec: float

    def estimate(self, receiver_estimates: int) -> float:
        """The failure probability of each one-sided estimate."""
        return _TRACE_ESTIMATES_SHARE * self.epsilon_sec / (PHOTON_ESTIMATES + receiver_estimates)

    @property
    def phase(self) -> float:
        """ε_ph."""
        return (_TRACE_PHASE_SHARE * self.epsilon_sec / 2) ** 2

    @property
    def t(self) -> float:
        """The bits given up to privacy amplification."""
        return -2 * math.log2(2 * _TRACE_AMPLIFICATION_SHARE * self.epsilon_sec)
