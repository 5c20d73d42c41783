"""The commands that need no link: `plan`, `sweep`, `figures` and `key-length`."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from common.errors import InputError
from common.text import decode_text
from qkdpost.commands.experiment import experiment_of, takes_experiment
from qkdpost.commands.fields import flag_of, naming_faults
from qkdpost.commands.options import NO_KEY, Bound, Epsilon, Json, Zeta, count_option, err, out, print_json

if TYPE_CHECKING:
    from qkdpost.planning import Experiment, KeyLength, Plan

MAX_SWEEP_POINTS = 1000  # some minutes
MAX_COUNTS_FILE_BYTES = 2**20
# Ranges of these span decades, and so their points are spread evenly in the logarithm.
_LOGARITHMIC = ("detections", "epsilon", "zeta", "dark_count_probability")
_SWEEPABLE = (
    *_LOGARITHMIC,
    *("qber", "distance_km", "attenuation_db_per_km", "loss_db", "detector_efficiency"),
    *("afterpulse_probability", "misalignment", "efficiency", "p_x"),
)


@takes_experiment
def plan(as_json: Json = False, **figures: Any) -> None:
    """Find the best bias and intensities for a link, and the key to expect."""
    from qkdpost import planning

    experiment = experiment_of(figures)
    best = planning.plan(experiment)
    if as_json:
        print_json(asdict(best))
    else:
        _print_pairs(_described(experiment, best))
    _stop_without_key(best.reason)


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

    from qkdpost import charts, planning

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
    plans = list(
        map(planning.plan, track(experiments, "planning", console=err, transient=True, disable=not err.is_terminal))
    )

    rows = charts.plan_rows(field, points, plans)
    if as_json:
        print_json({"plans": rows})
    else:
        _print_sweep(name, points, plans)
    with _writing():
        if csv:
            charts.write_csv(csv, rows)
        if plot:
            axes = (
                charts.Axis(field, field in _LOGARITHMIC and min(points) > 0),
                charts.Axis("net key bits a second", field in ("distance_km", "loss_db")),
            )
            curve = charts.Curve("", points, [each.bits_per_second for each in plans])
            charts.draw(plot, charts.Chart(f"Key rate, {plans[0].source}", *axes, [curve]))
    _stop_without_key("" if any(each.net_bits for each in plans) else "none of these plans gives any")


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


def key_length(
    n_x: Annotated[int | None, count_option("Sifted bits in X.")] = None,
    n_z: Annotated[int | None, count_option("Sifted bits in Z.")] = None,
    errors_x: Annotated[int | None, count_option("Errors in X.")] = None,
    errors_z: Annotated[int | None, count_option("Errors in Z.")] = None,
    leaked_bits: Annotated[int | None, count_option("Parities that were sent in the clear.")] = None,
    epsilon: Epsilon = None,
    zeta: Zeta = None,
    decoy: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Instead of the above, a laser's counts as JSON: the lists mu, p, n_x, m_x, n_z and m_z, with "
            "leak_ec, eps_sec and eps_cor.",
        ),
    ] = None,
    bound: Bound = "strict",
    as_json: Json = False,
) -> None:
    """Work out the length l of the secret key from a block's counts."""
    from qkdpost import planning

    counts = {"n_x": n_x, "n_z": n_z, "errors_x": errors_x, "errors_z": errors_z}
    options: dict[str, Any] = counts | {"leaked_bits": leaked_bits, "epsilon": epsilon, "zeta": zeta}
    given = {name: value for name, value in options.items() if value is not None}
    length: KeyLength
    if decoy:
        if given:
            raise InputError(f"with --decoy every figure comes from the file; leave out {flag_of(next(iter(given)))}")
        try:
            length = planning.decoy_key_length(**_decoy_counts(decoy), bound=bound)
        except InputError as error:
            raise InputError(f"{decoy}: {error}") from None
    elif missing := [flag_of(name) for name in counts if name not in given]:
        raise InputError(f"give {', '.join(missing)}; or, for a laser, --decoy FILE")
    else:
        length = planning.key_length(**given, bound=bound)

    facts = _length_facts(length)
    if as_json:
        print_json(facts)
    else:
        _print_pairs(
            [(name, _number(value)) for name, value in facts.items() if name != "reason" and value is not None]
        )
    _stop_without_key(length.reason)


def _decoy_counts(path: Path) -> dict[str, Any]:
    from pydantic import Field

    from common.site.section import Count, Number, Section

    class DecoyCounts(Section):
        mu: list[Number]
        p: list[Number]
        n_x: list[Count]
        m_x: list[Count]
        n_z: list[Count]
        m_z: list[Count]
        leak_ec: Number = Field(ge=0)
        eps_sec: Number
        eps_cor: Number

    try:
        with path.open("rb") as file:
            document = json.loads(decode_text(file.read(MAX_COUNTS_FILE_BYTES), path))
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not JSON: {error}") from None
    if isinstance(document, dict):
        document = document.get("inputs", document)
    if not isinstance(document, dict) or not document.keys() & DecoyCounts.model_fields.keys():
        raise InputError(f"it must hold one JSON object with {', '.join(DecoyCounts.model_fields)}")
    with naming_faults(str):
        counts = DecoyCounts.model_validate(document)
    return counts.model_dump() | {"leak_ec": math.ceil(counts.leak_ec)}


def _length_facts(length: KeyLength) -> dict[str, Any]:
    facts: dict[str, Any] = asdict(length)
    del facts["receiver"]
    if photons := facts.pop("photons", None):
        del facts["epsilon"]  # The decoy proofs give a trace distance only.
        facts |= photons
    return facts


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


def _described(experiment: Experiment, best: Plan) -> list[tuple[str, str]]:
    from common.sources.fibre import transmittance

    costs = f"the papers', with f = {experiment.efficiency:g}" if experiment.efficiency else "the daemons'"
    pairs = [
        ("link", f"{best.source}, transmittance {transmittance(experiment):.3g}, error rate {best.qber:.2%}"),
        ("block", f"{best.detections:,} detections, {best.block_seconds:.3g} s at {experiment.pulses_per_second:g} Hz"),
        ("security", f"ε = {best.epsilon:.2g}, ζ = {best.zeta:.2g}, {experiment.bound} bound"),
        ("costs", costs),
    ]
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
            ("net rate", f"{_number(best.bits_per_second)} bits a second, {best.bits_per_pulse:.3g} a pulse"),
            ("shortest block", f"{best.shortest_detections:,} detections"),
            ("pre-shared key", f"{best.pre_shared_bits:,} bits, or {best.least_pre_shared_bits:,} to start small"),
        ]
    return pairs


def _print_pairs(pairs: list[tuple[str, str]]) -> None:
    width = max(len(name) for name, _ in pairs)
    for name, value in pairs:
        out.print(f"{name:{width}}  {value}")


def _print_sweep(name: str, points: list[float], plans: list[Plan]) -> None:
    rows = [[name, "errors", "p_x", "net bits", "bits/s", "shortest", "intensities" * bool(plans[0].intensities)]]
    for point, each in zip(points, plans, strict=True):
        p_x, intensities = (f"{each.p_x:.3f}", " ".join(map(str, each.intensities))) if each.net_bits else ("-", "")
        sizes = map(_number, (each.net_bits, each.bits_per_second, each.shortest_detections))
        rows.append([f"{point:g}", f"{each.qber:.2%}", p_x, *sizes, intensities])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for *cells, last in rows:
        out.print("  ".join([*map(str.rjust, cells, widths), last]).rstrip())


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if isinstance(value, int) or value >= 1000 else f"{value:.4g}"


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {error.filename or 'the output'}: {error.strerror}") from None


def _stop_without_key(reason: str) -> None:
    if reason:
        err.print(f"qkdpost: no key: {reason}")
        raise typer.Exit(NO_KEY)
