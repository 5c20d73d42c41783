"""The planner's commands: `plan`, `sweep` and `figures`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

import qkdpost
from qkdpost.commands.experiment import experiment_of, takes_experiment
from qkdpost.commands.fields import flag_of
from qkdpost.commands.options import Json, err, out, print_json
from qkdpost.commands.results import number_text, print_pairs, stop_without_key
from qkdpost.common.errors import InputError

MAX_SWEEP_POINTS = 1000  # some minutes
# Ranges of these span decades, and so their points are spread evenly in the logarithm.
_LOGARITHMIC = ("detections", "epsilon", "zeta", "dark_count_probability", "excess_dark_probability")
_SWEEPABLE = (
    *_LOGARITHMIC,
    *("qber", "distance_km", "attenuation_db_per_km", "loss_db", "detector_efficiency"),
    *("afterpulse_probability", "misalignment", "efficiency", "p_x"),
    *("efficiency_ratio", "splitter_x_share", "source_ratio", "intensity_tolerance", "multi_click_share"),
)


@takes_experiment
def plan(as_json: Json = False, **figures: Any) -> None:
    """Find the best bias and intensities for a link, and the key to expect."""
    experiment = experiment_of(figures)
    best = qkdpost.plan(experiment)
    if as_json:
        print_json(asdict(best))
    else:
        print_pairs(_described(experiment, best))
    stop_without_key(best.reason)


@takes_experiment
def sweep(
    name: Annotated[str, typer.Argument(metavar="OPTION", help="What to vary: distance, qber, detections and so on.")],
    values: Annotated[str, typer.Argument(help="A list such as 1e6,1e7,1e8, or FIRST:LAST:POINTS.")],
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write every figure of each plan here.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the key rate: .png, .svg or .pdf.")] = None,
    as_json: Json = False,
    **figures: Any,
) -> None:
    """Plan a link for each value of one option."""
    from rich.progress import track

    from qkdpost import charts

    words = {flag_of(field).removeprefix("--"): field for field in _SWEEPABLE}
    field = words.get(name, name)
    if field not in _SWEEPABLE:
        raise InputError(f"cannot sweep {name!r}; choose one of {', '.join(words)}")
    if figures[field] is not None:
        raise InputError(f"{flag_of(field)} is what the sweep varies; leave it out")
    if plot:
        charts.check_can_plot(plot)
    points = _points(values, field in _LOGARITHMIC)
    points = list(map(round, points)) if field == "detections" else points
    experiments = [experiment_of(figures | {field: point}) for point in points]
    with_progress = track(experiments, "planning", console=err, transient=True, disable=not err.is_terminal)
    plans = [qkdpost.plan(experiment) for experiment in with_progress]

    rows = [{field: point} | asdict(each) for point, each in zip(points, plans, strict=True)]
    if as_json:
        print_json({"plans": rows})
    else:
        _print_sweep(name, points, plans)
    with _writing():
        if csv:
            charts.write_csv(csv, rows)
        if plot:
            x = charts.Axis(field, field in _LOGARITHMIC and min(points) > 0)
            y = charts.Axis("net key bits a second", field in ("distance_km", "loss_db"))
            curve = charts.Curve("", points, [each.bits_per_second for each in plans])
            charts.draw(plot, charts.Chart(f"Key rate, {plans[0].source}", x, y, [curve]))
    stop_without_key("" if any(each.net_bits for each in plans) else "none of these plans gives any")


def figures(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put them.")]) -> None:
    """Redraw the paper's four figures and key rate against distance, each as a plot and as CSV."""
    from qkdpost import charts

    charts.check_can_plot(folder / "figure.png")
    with _writing():
        folder.mkdir(parents=True, exist_ok=True)
        for name, compute in charts.FIGURES.items():
            chart = compute()
            charts.write_csv(folder / f"{name}.csv", chart.rows)
            charts.draw(folder / f"{name}.png", chart)
            out.print(f"{folder / name}.png: {chart.title}")


def _points(text: str, logarithmic: bool) -> list[float]:
    import numpy as np

    try:
        numbers = [float(part) for part in text.split(":" if ":" in text else ",")]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)) or (":" in text and len(numbers) != 3):
        raise InputError(f"{text!r} is neither a list such as 1e6,1e7,1e8 nor a range such as 0:100:11")
    if ":" not in text:
        return numbers
    first, last, count = numbers
    if not count.is_integer() or not 2 <= count <= MAX_SWEEP_POINTS:
        raise InputError(f"a range is FIRST:LAST:POINTS, with 2 to {MAX_SWEEP_POINTS} points, not {count:g}")
    spread = np.geomspace if logarithmic and min(first, last) > 0 else np.linspace
    return [float(f"{point:.12g}") for point in spread(first, last, int(count))]


def _described(experiment: qkdpost.Experiment, best: qkdpost.Plan) -> list[tuple[str, str]]:
    from qkdpost.common.planning.fibre import transmittance

    costs = f"the papers', with f = {experiment.efficiency:g}" if experiment.efficiency else "the daemons'"
    pairs = [
        ("link", f"{best.source}, transmittance {transmittance(experiment.fibre):.3g}, error rate {best.qber:.2%}"),
        ("block", f"{best.detections:,} detections, {best.block_seconds:.3g} s at {experiment.pulses_per_second:g} Hz"),
        ("security", f"ε = {best.epsilon:.2g}, ζ = {best.zeta:.2g}, {experiment.bound} bound"),
        ("costs", costs),
    ]
    if not experiment.is_as_in_the_papers:
        pairs += _imperfect(experiment, best)
    if best.net_bits:
        pairs.append(("bias", f"p_x = {best.p_x:.4f}: {best.n_x:,} bits in X, {best.n_z:,} in Z"))
        if best.intensities:
            pairs.append(("intensities", str(list(best.intensities))))
            pairs.append(("their probabilities", str(list(best.intensity_probabilities))))
        margins = {"θ_x": best.theta_x, "θ_z": best.theta_z}
        pairs += [
            ("phase error margin", ", ".join(f"{name} = {theta:.2%}" for name, theta in margins.items() if theta)),
            ("secret key l", f"{best.key_bits:,} bits"),
            ("parities", f"{best.parity_bits:,} bits, {experiment.parities}"),
            ("tags", f"{best.tag_bits:,} bits"),
            ("net key", f"{best.net_bits:,} bits (asymptotically {best.asymptotic_bits:,})"),
            ("net rate", f"{number_text(best.bits_per_second)} bits a second, {best.bits_per_pulse:.3g} a pulse"),
            ("shortest block", f"{best.shortest_detections:,} detections"),
            ("pre-shared key", f"{best.pre_shared_bits:,} bits, or {best.least_pre_shared_bits:,} to start small"),
        ]
    return pairs


def _imperfect(experiment: qkdpost.Experiment, best: qkdpost.Plan) -> list[tuple[str, str]]:
    """What the settings must declare for the daemons to do as planned, and the clicks that the key pays for."""
    declared = experiment.model_dump(
        mode="json", include=set(qkdpost.Imperfections.model_fields), exclude_defaults=True
    )
    if experiment.excess_dark_probability:
        declared["alice_p_x"] = round(best.p_x, 5)
    cross = f", {best.cross_x + best.cross_z:,} of them in both arms" if experiment.splitter_x_share else ""
    return [
        ("imperfections", ", ".join(f"{name} = {value}" for name, value in declared.items())),
        ("multiple clicks", f"{best.multi_clicks:,} in {best.pulses:.3g} pulses{cross}"),
    ]


def _print_sweep(name: str, points: list[float], plans: list[qkdpost.Plan]) -> None:
    rows = [[name, "errors", "p_x", "net bits", "bits/s", "shortest", "intensities" if plans[0].intensities else ""]]
    for point, each in zip(points, plans, strict=True):
        p_x, intensities = (f"{each.p_x:.3f}", " ".join(map(str, each.intensities))) if each.net_bits else ("-", "")
        sizes = map(number_text, (each.net_bits, each.bits_per_second, each.shortest_detections))
        rows.append([f"{point:g}", f"{each.qber:.2%}", p_x, *sizes, intensities])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for *cells, last in rows:
        out.print("  ".join([*map(str.rjust, cells, widths), last]).rstrip())


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {error.filename or 'the output'}: {error.strerror}") from None
