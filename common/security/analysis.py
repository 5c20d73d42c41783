"""From a block's counts to the length l of its key, for single photons and entangled pairs."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol

from qkdpost.common.errors import InputError
from qkdpost.common.security.binomial import most_trials
from qkdpost.common.security.budget import Budget, TraceBudget, zeta_of
from qkdpost.common.security.counts import (
    ROUNDING_SHARE,
    Bound,
    Counts,
    KeyLength,
    check_bound,
    empty_basis_reason,
    entropy,
    leak_reason,
)
from qkdpost.common.security.hardware import IdealReceiver
from qkdpost.common.security.receiver import estimate_count, ideal_phase_error_rate, ideal_receiver
from qkdpost.common.security.sampling import published_phase_rate, strict_phase_errors


class Analysis(Hashable, Protocol):
    """A security proof, reduced to what the daemons need of it."""

    @property
    def assumptions(self) -> str:
        """What the proof takes for granted, in one sentence."""

    def key_length(self, counts: Counts) -> KeyLength: ...


def phase_error_rate(bound: Bound, sample_bits: int, sample_errors: int, other_bits: int, epsilon: float) -> float:
    """A bound on the phase error rate of `other_bits` > 0 bits, from the errors of the other basis."""
    if bound == "published":
        return published_phase_rate(sample_bits, sample_errors, other_bits, epsilon)
    return strict_phase_errors(sample_bits, sample_errors, other_bits, epsilon) / other_bits


def secret_fraction(bound: Bound, phase_rate: float) -> float:
    """1 - H(e_p), the share of a basis that is left by `Finite:PAkey`.

    The paper counts phase error patterns only for e_p < 1/3. The count 2^(n H(e_p)) holds up to 1/2 all the same.
    """
    if bound == "published" and phase_rate >= 1 / 3:
        return 0.0
    return 1 - entropy(phase_rate)


@dataclass(frozen=True)
class PerBasis:
    """The paper's main analysis: the errors of each basis bound the phase errors of the other."""

    budget: Budget
    bound: Bound = "strict"

    def __post_init__(self) -> None:
        check_bound(self.bound)

    @property
    def assumptions(self) -> str:
        return (
            "The source emits single photons or entangled pairs, the bases were chosen at random, and the chance of "
            "a detection does not depend on the basis."
        )

    def key_length(self, counts: Counts) -> KeyLength:
        if counts.n_x + counts.n_z and not (counts.n_x and counts.n_z):
            return KeyLength(0, empty_basis_reason(counts), 0.0, None, None)
        if counts.kept_bits and not counts.hardware.is_ideal:
            ideal, epsilon = _ideal_receiver_and_epsilon(self.budget, counts)
            x, z, changed = ideal.x, ideal.z, ideal.changed
            rate_x = ideal_phase_error_rate(x, z, counts.errors_z, changed, epsilon) if counts.keep_x else None
            rate_z = ideal_phase_error_rate(z, x, counts.errors_x, changed, epsilon) if counts.keep_z else None
            return _imperfect_length(self.budget, counts, ideal, rate_x, rate_z)

        def rate(keep: bool, bits: int, sample_bits: int, sample_errors: int) -> float | None:
            if not (keep and bits):
                return None
            # `Finite:PhFail`. Shares in proportion to the bits are close to the best, and blind to the errors.
            epsilon = self.budget.phase * (bits / counts.kept_bits)
            return phase_error_rate(self.bound, sample_bits, sample_errors, bits, epsilon)

        rate_x = rate(counts.keep_x, counts.n_x, counts.n_z, counts.errors_z)
        rate_z = rate(counts.keep_z, counts.n_z, counts.n_x, counts.errors_x)
        return _length(self.budget, self.bound, counts, rate_x, rate_z)


@dataclass(frozen=True)
class MixedBases:
    """The paper's appendix on mixed bases, for a sifted key whose bases were not recorded. All bits count as X.

    `alpha` is the protocol's ratio of phase error probability to bit error probability: 1 for BB84.
    """

    budget: Budget
    bound: Bound = "strict"
    alpha: float = 1.0

    def __post_init__(self) -> None:
        check_bound(self.bound)
        if not 1 <= self.alpha < math.inf:
            raise InputError(f"alpha must be at least 1 (it is 1 for BB84), not {self.alpha}")

    @property
    def assumptions(self) -> str:
        return (
            "The source emits single photons or entangled pairs, both bases were equally likely, and a phase error "
            f"is {'as' if self.alpha == 1 else f'{self.alpha:g} times as'} likely as a bit error."
        )

    def key_length(self, counts: Counts) -> KeyLength:
        if counts.n_z:
            raise InputError(f"with mixed bases all bits are counted in n_x, so n_z must be 0, not {counts.n_z}")
        if not counts.kept_bits:
            return _length(self.budget, self.bound, counts, None, None)
        if counts.hardware.is_ideal:
            rate = self._phase_error_rate(self.bound, counts.n_x, counts.errors_x, self.budget.phase)
            return _length(self.budget, self.bound, counts, rate, None)
        ideal, epsilon = _ideal_receiver_and_epsilon(self.budget, counts)
        errors = min(counts.n_x, counts.errors_x + ideal.changed)
        # All phase errors of the block may lie in the bits that are left.
        phase_errors = counts.n_x * self._phase_error_rate("strict", counts.n_x, errors, epsilon)
        return _imperfect_length(self.budget, counts, ideal, min(1.0, phase_errors / max(ideal.x.bits, 1)), None)

    def _phase_error_rate(self, bound: Bound, bits: int, errors: int, epsilon: float) -> float:
        if bound == "strict" and self.alpha == 1:
            # A fair coin, the basis, makes each error of the channel a bit error or a phase error.
            return (most_trials(errors, 0.5, epsilon, errors + bits) - errors) / bits
        # The print multiplies `eqn-Azuma-bit` by `eqn-Azuma-phase`: 4 exp(-n δ²). Their sum is 4 exp(-n δ²/2).
        factor = 2 if bound == "strict" else 1
        delta = math.sqrt(factor * math.log(4 / epsilon) / bits)
        return min(1.0, self.alpha * errors / bits + (1 + self.alpha) * delta)


def _length(budget: Budget, bound: Bound, counts: Counts, rate_x: float | None, rate_z: float | None) -> KeyLength:
    """`Finite:PAkey`, less the parities that were sent in the clear."""
    bases = [(bits, rate) for bits, rate in ((counts.n_x, rate_x), (counts.n_z, rate_z)) if rate is not None]
    if not bases:
        reason = "no basis is kept for the key" if counts.n_x + counts.n_z else "the block has no sifted bits"
        return KeyLength(0, reason, 0.0, None, None)
    secret = sum(bits * secret_fraction(bound, rate) for bits, rate in bases)
    secret_bits = math.floor(secret - ROUNDING_SHARE * counts.kept_bits) - budget.t_oe
    epsilon = budget.phase + 2.0**-budget.t_oe
    return KeyLength(*_less_leak(counts, secret_bits, bases), epsilon, rate_x, rate_z, zeta_of(epsilon))


def _ideal_receiver_and_epsilon(budget: Budget, counts: Counts) -> tuple[IdealReceiver, float]:
    """The ideal receiver, and the ε_ph of one kept basis."""
    split = TraceBudget(budget.epsilon_sec)
    singles, errors = (counts.n_x, counts.n_z), (counts.errors_x, counts.errors_z)
    ideal = ideal_receiver(counts, singles, errors, 1, split.estimate(estimate_count(counts.hardware)))
    # d depends on the data, so the sampling bound must hold for every value that it can take.
    values = max(counts.hardware.detections, counts.kept_bits) + 1
    kept_bases = 2 if counts.keep_x and counts.keep_z and counts.n_z else 1
    return ideal, split.phase / values / kept_bases


def _imperfect_length(
    budget: Budget, counts: Counts, ideal: IdealReceiver, rate_x: float | None, rate_z: float | None
) -> KeyLength:
    """l by the uncertainty relation, as for decoy states: the paper's own sum has no place for what Eve is given."""
    split = TraceBudget(budget.epsilon_sec)
    bases = [(bits, rate) for bits, rate in ((ideal.x.bits, rate_x), (ideal.z.bits, rate_z)) if rate is not None]
    secret = sum(bits * (1 - entropy(rate)) for bits, rate in bases) - ROUNDING_SHARE * counts.kept_bits
    announced_bits = 3 * math.log2(counts.kept_bits + 1)  # the errors of each basis, and the size of the leak
    secret_bits = math.floor(secret - ideal.published_bits - split.t - announced_bits)
    return KeyLength(*_less_leak(counts, secret_bits, bases), 0.0, rate_x, rate_z, split.epsilon_sec, ideal)


def _less_leak(counts: Counts, secret_bits: int, bases: list[tuple[int, float]]) -> tuple[int, str]:
    """l, and the reason if it is 0."""
    if secret_bits > counts.leaked_bits:
        return secret_bits - counts.leaked_bits, ""
    if secret_bits > 0:
        return 0, leak_reason(counts.leaked_bits, secret_bits)
    return 0, (
        f"the phase error rate may be as high as {min(rate for _, rate in bases):.1%}, which leaves no secret "
        f"key in {counts.kept_bits:,} bits: the block is too short or has too many errors"
    )
