"""The options that describe an experiment. `plan` and `sweep` both take them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import typer

import qkdpost
from qkdpost.commands.fields import Command, flag_of, given_fields, option, validated, with_options_of
from qkdpost.commands.imperfections import takes_imperfections
from qkdpost.commands.options import Bound, Epsilon, Parities, Reconciliation, Zeta, count_option

Source = Annotated[
    Literal["single-photon", "decoy", "one-decoy"],
    typer.Option(help="Single photons or entangled pairs, or a laser with two decoys or with one."),
]
Distance = Annotated[float | None, option("KM", "The length of the fibre.", flag_of("distance_km"))]
_Number = float | None


def _options(
    detections: Annotated[int | None, count_option("The size of a block. The default is 1e7.")] = None,
    qber: Annotated[_Number, option("Q", "The error rate (4% is 0.04), in place of the noise figures.")] = None,
    source: Source = "single-photon",
    distance_km: Distance = None,
    attenuation_db_per_km: Annotated[
        _Number, option("DB", "For each km; 0.2.", flag_of("attenuation_db_per_km"))
    ] = None,
    loss_db: Annotated[
        _Number, option("DB", "Other loss, or that of a free-space link; 0.", flag_of("loss_db"))
    ] = None,
    detector_efficiency: Annotated[_Number, option("P", "With Bob's optics; 0.1.")] = None,
    dark_count_probability: Annotated[
        _Number, option("P", "Noise: for each detector, in a pulse; 6e-7.", flag_of("dark_count_probability"))
    ] = None,
    afterpulse_probability: Annotated[
        _Number, option("P", "Noise: a click; 0.04.", flag_of("afterpulse_probability"))
    ] = None,
    misalignment: Annotated[_Number, option("P", "Noise: the optical error rate; 0.005.")] = None,
    pulses_per_second: Annotated[_Number, option("HZ", "Alice's clock; 1e9.", flag_of("pulses_per_second"))] = None,
    epsilon: Epsilon = None,
    zeta: Zeta = None,
    bound: Bound = "strict",
    efficiency: Annotated[
        _Number, option("F", "Count costs as the papers do, with this f, and not as the daemons do.")
    ] = None,
    reconciliation: Reconciliation = "auto",
    parities: Parities = "encrypted",
    p_x: Annotated[_Number, option("P", "Fix the chance of choosing X.")] = None,
    key_basis: Annotated[
        Literal["X", "Z"] | None, typer.Option(case_sensitive=False, help="For a laser: the one that makes the key; X.")
    ] = None,
    intensities: Annotated[str | None, option("A,B,C", "Fix them, the strongest first.")] = None,
    intensity_probabilities: Annotated[
        str | None, option("A,B,C", "Fix how often each intensity is sent.", flag_of("intensity_probabilities"))
    ] = None,
) -> None:
    """Only its signature is used. The names are those of `Experiment`, which holds the defaults."""


def takes_experiment(command: Command) -> Command:
    """The command gets the options above, and the imperfections, in its `**figures`."""
    return takes_imperfections(with_options_of(_options, command))


def experiment_of(figures: Mapping[str, Any]) -> qkdpost.Experiment:
    return validated(qkdpost.Experiment, given_fields(figures))


def simulation_of(
    figures: Mapping[str, Any], splitting_fraction: float
) -> tuple[dict[str, Any], dict[str, Any], float]:
    """The `[security]` and `[input]` settings that simulate an experiment as it is planned, and its error rate."""
    experiment = experiment_of(figures)
    best = qkdpost.plan(experiment)
    if not best.intensities:
        transmittance = min(1, best.detections / (best.block_seconds * experiment.pulses_per_second))
        link = {"kind": "simulated", "transmittance": transmittance}
        return {}, link | {"error_rate_x": best.qber, "error_rate_z": best.qber}, best.qber
    security = {
        "source": "decoy",
        "intensities": best.intensities,
        "intensity_probabilities": best.intensity_probabilities,
    }
    link = {"kind": "simulated-laser", "p_x": best.p_x, "splitting_fraction": splitting_fraction}
    return security, link | experiment.fibre.model_dump(), best.qber
