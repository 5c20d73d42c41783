"""What a lab declares of its hardware's imperfections, for the daemons, the planner and the key lengths alike."""

import math
from collections.abc import Sequence
from typing import Literal, Self

from pydantic import Field, model_validator

from qkdpost.common.errors import InputError
from qkdpost.common.security.hardware import Hardware, Splitter
from qkdpost.common.security.photons import Laser
from qkdpost.common.site.section import Number, Section

# Where records do not show multiple clicks. An honest link has about so many if one pulse in 500 clicks.
ASSUMED_MULTI_CLICK_SHARE = 5e-4


class Imperfections(Section):
    """Worst cases, with the uncertainty of their measurement: docs/imperfections.md says how to measure each.
    Where one is left out, the key still pays for what the data shows.
    """

    efficiency_ratio: Number | None = Field(
        None,
        gt=0,
        le=1,
        description="r: the least efficiency of a detector over the greatest. For entangled pairs, the product of the "
        "two sides' ratios.",
    )
    excess_dark_probability: Number | None = Field(
        None,
        ge=0,
        le=0.1,
        description="Δ: the greatest dark count probability in a pulse, less the least. Behind a biased splitter, the "
        "greatest itself.",
    )
    detectors: Literal[2, 4] = Field(4, description="g: 2 a side if the basis is chosen actively, 4 if passively.")
    splitter_x_share: Number | None = Field(
        None, gt=0, lt=1, description="For a passive choice of the basis: the share of the light that goes to X."
    )
    source_ratio: Number | None = Field(
        None, gt=0, le=1, description="How often Alice sends the rarer bit over how often the other, before any loss."
    )
    intensity_tolerance: Number | None = Field(
        None, ge=0, lt=1, description="For `decoy`: no pulse is further than this share from its intensity."
    )
    intensities_low: tuple[Number, ...] = Field((), description="Or the least that each intensity ever is.")
    intensities_high: tuple[Number, ...] = Field((), description="And the most.")
    alice_p_x: Number | None = Field(
        None, ge=0, le=1, description="The chance that Alice chooses X. With it, excess dark counts cost less."
    )
    multi_click_share: Number | None = Field(
        None,
        ge=0,
        le=1,
        description="Multiple clicks that the records do not show, dropped or given a bit: the most that there are for "
        "each detection. Without it, sifted bits are taken to hold 0.0005, each with a random bit.",
    )

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if self.intensity_tolerance is not None and (self.intensities_low or self.intensities_high):
            raise ValueError("give either intensity_tolerance, or intensities_low and intensities_high")
        if bool(self.intensities_low) != bool(self.intensities_high):
            raise ValueError("intensities_low and intensities_high go together")
        if self.splitter_x_share is not None and self.detectors == 2:
            raise ValueError("a passive splitter has 4 detectors behind it; leave out splitter_x_share or detectors")
        return self

    @property
    def has_biased_splitter(self) -> bool:
        return self.splitter_x_share not in (None, 0.5)

    @property
    def has_ranges(self) -> bool:
        return bool(self.intensity_tolerance or self.intensities_low)

    @property
    def is_ideal(self) -> bool:
        return self.hardware(1).is_ideal and not self.has_ranges

    def check_fits(self, is_laser: bool, bound: str) -> None:
        if self.has_ranges and not is_laser:
            raise InputError("ranges of intensities belong to a laser with decoys; declare it, or leave them out")
        if bound == "published" and not self.is_ideal:
            raise InputError("the published bounds are for ideal hardware; with imperfections, use the strict one")

    def laser(self, intensities: Sequence[float], probabilities: Sequence[float]) -> Laser:
        low, high = self.intensities_low, self.intensities_high
        if tolerance := self.intensity_tolerance:
            low, high = (tuple(mu * factor for mu in intensities) for factor in (1 - tolerance, 1 + tolerance))
        return Laser(tuple(intensities), tuple(probabilities), low, high)

    def hardware(
        self, detections: int, multi_clicks: int | None = 0, pulses: int = 0, cross: tuple[int, int] = (0, 0)
    ) -> Hardware:
        """For a block with N `detections`, W `multi_clicks` (None if unknown), M `pulses`, and `cross` = (c_X, c_Z)."""
        unrecorded = math.ceil((self.multi_click_share or 0) * detections)
        if multi_clicks is None:
            multi_clicks = math.ceil(ASSUMED_MULTI_CLICK_SHARE * detections) if self.multi_click_share is None else 0
        splitter = Splitter(self.splitter_x_share, cross[0] + unrecorded, cross[1] + unrecorded)
        return Hardware(
            receiver_ratio=self.efficiency_ratio or 1,
            source_ratio=self.source_ratio or 1,
            dark=self.excess_dark_probability or 0,
            # A Δ of 0 says that the dark counts are equal. No detector has none.
            dark_is_whole=self.has_biased_splitter and bool(self.excess_dark_probability),
            detectors=self.detectors,
            splitters=(splitter,) if self.has_biased_splitter else (),
            alice_x=1 if self.alice_p_x is None else self.alice_p_x,
            alice_z=1 if self.alice_p_x is None else 1 - self.alice_p_x,
            pulses=pulses,
            detections=detections,
            multi_clicks=multi_clicks,
            unrecorded=unrecorded,
        )
