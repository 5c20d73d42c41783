"""What the planner is asked, and what it answers."""

from dataclasses import dataclass
from typing import Literal, Self

from pydantic import Field, model_validator

from qkdpost.common.planning.search import MAX_DETECTIONS
from qkdpost.common.security.budget import MAX_EPSILON, MIN_EPSILON, target_epsilon
from qkdpost.common.security.counts import Bound
from qkdpost.common.security.photons import Laser
from qkdpost.common.site.imperfections import Imperfections
from qkdpost.common.site.inputs import Fibre
from qkdpost.common.site.section import Number

SourceKind = Literal["single-photon", "decoy", "one-decoy"]
INTENSITY_COUNTS = {"single-photon": 0, "decoy": 3, "one-decoy": 2}

_NOISE = ("dark_count_probability", "afterpulse_probability", "misalignment")


class Experiment(Imperfections, Fibre):
    """A link to plan. The planner chooses `p_x`, `intensities` and `intensity_probabilities` where they are left out.

    The line is described by `distance_km`, `attenuation_db_per_km`, `loss_db` and `detector_efficiency`. Its errors
    come either from `dark_count_probability`, `afterpulse_probability` and `misalignment`, or from a measured `qber`.
    It also has each field of `Imperfections`.
    """

    source: SourceKind = Field("single-photon", description="`single-photon` stands for entangled pairs too.")
    detections: Number = Field(1e7, ge=1, le=MAX_DETECTIONS, description="The size of a block.")
    qber: Number | None = Field(None, ge=0, le=0.5, description="The error rate, in place of the detectors' noise.")
    pulses_per_second: Number = Field(1e9, ge=1e-3, le=1e15, description="Alice's clock.")
    epsilon: Number | None = Field(None, ge=MIN_EPSILON, le=MAX_EPSILON, description="ε of a block.")
    zeta: Number | None = Field(None, ge=1.5e-20, le=0.86, description="Or its ζ. The default is 1e-10.")
    bound: Bound = Field("strict", description="`published` follows the papers' print.")
    reconciliation: Literal["auto", "cascade", "ldpc"] = Field("auto", description="As in the settings.")
    parities: Literal["encrypted", "clear"] = Field("encrypted", description="As in the settings.")
    efficiency: Number | None = Field(
        None, ge=1, le=10, description="Count costs as the papers do, with this f, and not as the daemons do."
    )
    p_x: Number | None = Field(
        None, ge=0, le=1, description="The chance of choosing X: on both sides, or Alice's if Bob has a splitter."
    )
    key_basis: Literal["X", "Z"] | None = Field(None, description="For a laser: the basis that makes the key, or X.")
    intensities: tuple[Number, ...] = Field((), description="Mean photon numbers, the strongest first.")
    intensity_probabilities: tuple[Number, ...] = Field((), description="How often each is sent.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        target_epsilon(self.epsilon, self.zeta)
        if self.qber is not None and (noise := [name for name in _NOISE if name in self.model_fields_set]):
            raise ValueError(f"qber stands for all of the errors; give either it or {noise[0]}")
        count = INTENSITY_COUNTS[self.source]
        for given in (self.intensities, self.intensity_probabilities):
            if len(given) not in (0, count):
                raise ValueError(f"the source {self.source} has {count or 'no'} intensities, not {len(given)}")
        if count:
            Laser(self.intensities or (0.5, 0.1, 0)[:count], self.intensity_probabilities or (1 / count,) * count)
        elif self.key_basis:
            raise ValueError("key_basis belongs to a laser; single photons make key in whichever bases pay")
        return self

    @model_validator(mode="after")
    def _imperfections_fit(self) -> Self:
        self.check_fits(self.source != "single-photon", self.bound)
        if self.alice_p_x is not None and self.p_x not in (None, self.alice_p_x):
            raise ValueError("alice_p_x and p_x both fix Alice's bias; give one of them")
        if self.intensities_low and not self.intensities:
            raise ValueError("intensities_low needs fixed intensities; to have them chosen, give intensity_tolerance")
        if self._greatest_dark < self.dark_count_probability and self.qber is None:
            raise ValueError(
                "behind a biased splitter, excess_dark_probability is the greatest dark count probability, and so at "
                f"least dark_count_probability, which is {self.dark_count_probability:g}"
            )
        return self

    @property
    def _greatest_dark(self) -> float:
        hardware = self.hardware(0)
        return hardware.dark if hardware.dark_is_whole else self.dark_count_probability + hardware.dark

    @property
    def is_as_in_the_papers(self) -> bool:
        """Whether the hardware is ideal, and both sides choose their bases with the same bias."""
        return self.is_ideal and self.splitter_x_share is None

    @property
    def fixed_p_x(self) -> float | None:
        return self.alice_p_x if self.p_x is None else self.p_x

    @property
    def target_epsilon(self) -> float:
        return target_epsilon(self.epsilon, self.zeta)

    @property
    def fibre(self) -> Fibre:
        """With the mean of two detectors: the one described, and one as much worse as the imperfections allow."""
        figures = self.model_dump(include=set(Fibre.model_fields))
        figures["detector_efficiency"] *= (1 + (self.efficiency_ratio or 1)) / 2
        figures["dark_count_probability"] = (self.dark_count_probability + self._greatest_dark) / 2
        if self.qber is not None:
            figures |= dict.fromkeys(_NOISE, 0) | {"misalignment": self.qber}
        return Fibre.model_construct(**figures)

    def changed(self, **changes: object) -> Self:
        """A copy with other values, which are checked."""
        return self.model_validate(self.model_dump(exclude_unset=True) | changes)


@dataclass(frozen=True)
class Plan:
    """The best settings for an experiment, and what an average block then gives."""

    source: SourceKind
    detections: int
    qber: float
    p_x: float
    intensities: tuple[float, ...]
    intensity_probabilities: tuple[float, ...]
    n_x: int
    n_z: int
    theta_x: float
    """The phase error rate of the Z bits is below qber + θ_x. 0 if they are disclosed."""
    theta_z: float
    """The same for the X bits. With a laser, either is for the bits from single photons."""
    key_bits: int
    """l. Parities that are sent in the clear have come off it."""
    parity_bits: int
    tag_bits: int
    net_bits: int
    """What the pool gains from a block."""
    asymptotic_bits: int
    """What as many detections would give as part of an endless block, at the Shannon limit or the given efficiency."""
    bits_per_pulse: float
    bits_per_second: float
    block_seconds: float
    """How long the detections of one block take to arrive."""
    epsilon: float
    zeta: float
    shortest_detections: int | None
    """The shortest block with net key at these intensities, to 1%. None if no block gives any."""
    pre_shared_bits: int | None
    """The pre-shared key with which the first block is of full size. None if there is no net key."""
    least_pre_shared_bits: int | None
    """The least with which the link starts, on short blocks, and grows."""
    reason: str
    """Why there is no net key; empty if there is."""
    pulses: int = 0
    """M, the pulses sent for a block."""
    multi_clicks: int = 0
    """W, the detections in which several detectors fire."""
    cross_x: int = 0
    """Those in which both arms of a passive splitter fire while Alice's basis is X."""
    cross_z: int = 0
