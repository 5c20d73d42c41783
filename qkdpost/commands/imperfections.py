"""The options that declare imperfect detectors and sources."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from qkdpost.commands.fields import Command, field_option, flag_of, given_fields, validation_errors, with_options_of

if TYPE_CHECKING:
    from qkdpost.common.site.imperfections import Imperfections

_Number = float | None


def _options(
    efficiency_ratio: Annotated[
        _Number,
        field_option(
            "efficiency_ratio",
            "R",
            "The least efficiency of a detector over the greatest. For entangled pairs, the product of both sides'.",
        ),
    ] = None,
    excess_dark_probability: Annotated[
        _Number,
        field_option(
            "excess_dark_probability",
            "P",
            "The greatest dark count probability in a pulse, less the least. Behind a biased splitter, the greatest.",
        ),
    ] = None,
    detectors: Annotated[
        int | None, field_option("detectors", "2|4", "On one side: 2 if the basis is chosen actively; 4.")
    ] = None,
    splitter_x_share: Annotated[
        _Number, field_option("splitter_x_share", "P", "The share of the light that a passive splitter sends to X.")
    ] = None,
    source_ratio: Annotated[
        _Number, field_option("source_ratio", "R", "How often Alice sends the rarer bit over how often the other.")
    ] = None,
    intensity_tolerance: Annotated[
        _Number, field_option("intensity_tolerance", "SHARE", "No pulse is further from its intensity (2% is 0.02).")
    ] = None,
    intensities_low: Annotated[
        str | None, field_option("intensities_low", "A,B,C", "Or the least that each intensity ever is.")
    ] = None,
    intensities_high: Annotated[str | None, field_option("intensities_high", "A,B,C", "And the most.")] = None,
    alice_p_x: Annotated[_Number, field_option("alice_p_x", "P", "The chance that Alice chooses X.")] = None,
    multi_click_share: Annotated[
        _Number,
        field_option("multi_click_share", "SHARE", "Multiple clicks that the records do not show, for each detection."),
    ] = None,
) -> None:
    """Only its signature is used. The names are those of `Imperfections`, which holds the defaults."""


def takes_imperfections(command: Command) -> Command:
    """The command gets the options above in its `**figures`."""
    return with_options_of(_options, command)


def imperfections_of(figures: Mapping[str, Any]) -> Imperfections:
    from qkdpost.common.site.imperfections import Imperfections

    with validation_errors(flag_of):
        return Imperfections.model_validate(given_fields(figures))
