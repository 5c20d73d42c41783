"""What every analysis takes and gives: a block's counts, and the length l of its key."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, get_args

from qkdpost.common.errors import InputError
from qkdpost.common.security.budget import zeta_of
from qkdpost.common.security.hardware import IDEAL, Hardware, IdealReceiver

Bound = Literal["strict", "published"]

# Far beyond any block, and small enough for a double to hold every count exactly.
MAX_COUNT = 10**15
# l is lowered by this share of the bits before it is rounded down, which outweighs the rounding of the entropies.
ROUNDING_SHARE = 1e-14

_TALLIES = ("n_x", "n_z", "errors_x", "errors_z")


def entropy(rate: float) -> float:
    """The binary entropy H, held at 1 from a rate of 1/2 on: a worse bound must never give more key."""
    if rate <= 0:
        return 0.0
    if rate >= 0.5:
        return 1.0
    return -(rate * math.log(rate) + (1 - rate) * math.log1p(-rate)) / math.log(2)


def checked_count(name: str, value: int) -> int:
    """The count as a Python integer: products of numpy's would overflow."""
    try:
        count = operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be a whole number, not {value!r}") from None
    if not 0 <= count <= MAX_COUNT:
        raise InputError(f"{name} must be from 0 to {MAX_COUNT:.0e}, not {count}")
    return count


def check_bound(bound: Bound) -> None:
    if bound not in get_args(Bound):
        raise InputError(f"the bound must be 'strict' or 'published', not {bound!r}")


@dataclass(frozen=True)
class Counts:
    """What a verified block showed.

    A basis that is kept goes into the hash; one that is not was disclosed and serves the estimate only. That choice
    must be made before the errors are known. `leaked_bits` counts what reconciliation made public: the parities
    that were sent in the clear and, on a decoy link, Bob's answers.
    """

    n_x: int
    n_z: int
    errors_x: int
    errors_z: int
    keep_x: bool = True
    keep_z: bool = True
    leaked_bits: int = 0
    intensities: tuple[Counts, ...] = ()
    """On a decoy link, the bits and errors of each intensity, the strongest first."""
    hardware: Hardware = IDEAL

    def __post_init__(self) -> None:
        for name in (*_TALLIES, "leaked_bits"):
            object.__setattr__(self, name, checked_count(name, getattr(self, name)))
        for basis, bits, errors in (("x", self.n_x, self.errors_x), ("z", self.n_z, self.errors_z)):
            if errors > bits:
                raise InputError(f"errors_{basis} is {errors}, more than the {bits} bits of n_{basis}")
        for name in _TALLIES:
            total = sum(getattr(each, name) for each in self.intensities)
            if self.intensities and total != getattr(self, name):
                raise InputError(f"{name} is {getattr(self, name)}, but that of the intensities adds up to {total}")

    @classmethod
    def by_intensity(
        cls, intensities: Iterable[Counts], leaked_bits: int = 0, keep_x: bool = True, hardware: Hardware = IDEAL
    ) -> Counts:
        """The counts of a decoy block, which keeps one basis and discloses the other."""
        parts = tuple(intensities)
        n_x, n_z, errors_x, errors_z = (sum(getattr(each, name) for each in parts) for name in _TALLIES)
        return cls(n_x, n_z, errors_x, errors_z, keep_x, not keep_x, leaked_bits, parts, hardware)

    def swapped(self) -> Counts:
        """With the names X and Z exchanged."""
        return replace(
            self,
            n_x=self.n_z,
            n_z=self.n_x,
            errors_x=self.errors_z,
            errors_z=self.errors_x,
            keep_x=self.keep_z,
            keep_z=self.keep_x,
            intensities=tuple(each.swapped() for each in self.intensities),
            hardware=self.hardware.swapped(),
        )

    @property
    def kept_bits(self) -> int:
        return (self.n_x if self.keep_x else 0) + (self.n_z if self.keep_z else 0)


@dataclass(frozen=True)
class KeyLength:
    key_bits: int
    """l."""
    reason: str
    """Why l is 0; empty if it is not."""
    epsilon: float
    """ε_ph + 2^-t_oe, without the tags' share. 0 where the proof gives a trace distance only."""
    phase_error_rate_x: float | None
    """The bound on the phase error rate of the X bits, e_bz + θ_z; None if they are not hashed."""
    phase_error_rate_z: float | None
    """The same for the Z bits, e_bx + θ_x."""
    zeta: float = 0.0
    """The trace distance ζ from a perfect key, without the tags' share."""
    receiver: IdealReceiver | None = None
    """What imperfect hardware leaves of the detections; None if it is ideal."""

    def zeta_with(self, forgery_probability: float) -> float:
        """ζ with the tags. Their probability joins ε under the root, and the rest of ζ adds as it is."""
        return zeta_of(self.epsilon + forgery_probability) + self.zeta - zeta_of(self.epsilon)


def empty_basis_reason(counts: Counts) -> str:
    empty, other = ("Z", "X") if counts.n_x else ("X", "Z")
    return f"the {empty} basis is empty, so nothing bounds the phase errors of the {other} basis"


def leak_reason(leaked_bits: int, secret_bits: int) -> str:
    return f"the {leaked_bits:,} bits sent in the clear to reconcile use up the block's {secret_bits:,} secret bits"
