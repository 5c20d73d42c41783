"""The options that declare imperfect detectors and sources."""

from typing import Annotated

from qkdpost.commands.fields import Command, option, with_options_of

_Number = float | None


def _options(
    efficiency_ratio: Annotated[
        _Number,
        option(
            "R",
            "The least efficiency of a detector over the greatest. For entangled pairs, the product of both sides'.",
        ),
    ] = None,
    excess_dark_probability: Annotated[
        _Number,
        option(
            "P",
            "The greatest dark count probability in a pulse, less the least. Behind a biased splitter, the greatest.",
        ),
    ] = None,
    detectors: Annotated[int | None, option("2|4", "On one side: 2 if the basis is chosen actively; 4.")] = None,
    splitter_x_share: Annotated[
        _Number, option("P", "The share of the light that a passive splitter sends to X.")
    ] = None,
    source_ratio: Annotated[
        _Number, option("R", "How often Alice sends the rarer bit over how often the other.")
    ] = None,
    intensity_tolerance: Annotated[
        _Number, option("SHARE", "No pulse is further from its intensity (2% is 0.02).")
    ] = None,
    intensities_low: Annotated[str | None, option("A,B,C", "Or the least that each intensity ever is.")] = None,
    intensities_high: Annotated[str | None, option("A,B,C", "And the most.")] = None,
    alice_p_x: Annotated[_Number, option("P", "The chance that Alice chooses X.")] = None,
    multi_click_share: Annotated[
        _Number, option("SHARE", "Multiple clicks that the records do not show, for each detection.")
    ] = None,
) -> None:
    """Only its signature is used. The names are those of `Imperfections`, which holds the defaults."""


def takes_imperfections(command: Command) -> Command:
    """The command gets the options above in its `**figures`."""
    return with_options_of(_options, command)
