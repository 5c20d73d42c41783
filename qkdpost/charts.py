"""Sweeps as CSV files and plots, and the sweeps behind the paper's figures."""

import csv
import importlib.util
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qkdpost import Experiment, Plan, plan, sweep
from qkdpost.common.errors import InputError

Row = dict[str, object]


@dataclass(frozen=True)
class Axis:
    label: str
    log: bool = False


@dataclass(frozen=True)
class Curve:
    label: str
    x: Sequence[float]
    y: Sequence[float | None]


@dataclass(frozen=True)
class Chart:
    title: str
    x: Axis
    y: Axis
    curves: Sequence[Curve]

    @property
    def rows(self) -> list[Row]:
        return [
            {"curve": curve.label, self.x.label: x, self.y.label: y}
            for curve in self.curves
            for x, y in zip(curve.x, curve.y, strict=True)
        ]


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    """The items of a tuple share one cell, with spaces between them."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(rows[0])
        for row in rows:
            writer.writerow(" ".join(map(str, cell)) if isinstance(cell, tuple) else cell for cell in row.values())


def check_can_plot(path: Path) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("plots need matplotlib; install it with: pip install 'qkdpost[plots]'")
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: a plot's name must end in .png, .svg or .pdf")


def draw(path: Path, chart: Chart) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    for curve in chart.curves:
        # A point without key has no place on a logarithmic axis.
        y = [np.nan if value is None or (chart.y.log and value <= 0) else value for value in curve.y]
        axes.plot(curve.x, y, marker=".", label=curve.label)
    axes.set(title=chart.title, xlabel=chart.x.label, ylabel=chart.y.label)
    if chart.x.log:
        axes.set_xscale("log")
    if chart.y.log and any(value for curve in chart.curves for value in curve.y):
        axes.set_yscale("log")
    axes.grid(alpha=0.3)
    if len(chart.curves) > 1:
        axes.legend()
    figure.savefig(path, dpi=150)


_PAPER = Experiment(qber=0.04, epsilon=1e-7, efficiency=1, bound="published")
_RAW_LENGTH = Axis("raw key length (detections)", log=True)


def _curve(
    label: str, base: Experiment, name: str, values: Sequence[float], read: Callable[[Plan], float | None]
) -> Curve:
    return Curve(label, values, [read(each) for each in sweep(base, name, values)])


def _q_x(p_x: float) -> float:
    return p_x**2 / (p_x**2 + (1 - p_x) ** 2)


def _rate_by_length() -> Chart:
    lengths = np.geomspace(1e3, 1e10, 22).round().tolist()
    curves = [
        _curve(f"ε = {eps:g}", _PAPER.changed(epsilon=eps), "detections", lengths, lambda p: p.net_bits / p.detections)
        for eps in (1e-3, 1e-7, 1e-20)
    ]
    return Chart("Key rate at 4% errors, f = 1", _RAW_LENGTH, Axis("net key bits a detection"), curves)


def _shortest_by_epsilon() -> Chart:
    epsilons = [10.0**-digits for digits in range(2, 31, 2)]
    curve = _curve("shortest", _PAPER, "epsilon", epsilons, lambda p: p.shortest_detections)
    x = Axis("failure probability ε", log=True)
    return Chart("The shortest block with key at 4% errors, f = 1", x, Axis(_RAW_LENGTH.label), [curve])


def _key_by_bias() -> Chart:
    biases = [*(percent / 100 for percent in range(50, 99, 2)), 0.99]
    curve = _curve("net key", _PAPER.changed(detections=1e6), "p_x", biases, lambda p: p.net_bits)
    curves = [Curve("against q_x, the share of X in the sifted key", list(map(_q_x, biases)), curve.y)]
    curves.append(Curve("against p_x, the chance of choosing X", biases, curve.y))
    return Chart("Key from 1e6 detections at 4% errors, ε = 1e-7, f = 1", Axis("bias"), Axis("net key bits"), curves)


def _bias_by_length() -> Chart:
    lengths = np.geomspace(plan(_PAPER).shortest_detections or 1, 1e10, 28).round().tolist()
    biases = [plan(_PAPER.changed(detections=length)).p_x for length in lengths]
    curves = [Curve("q_x", lengths, list(map(_q_x, biases))), Curve("p_x", lengths, biases)]
    return Chart("The best bias at 4% errors, ε = 1e-7, f = 1", _RAW_LENGTH, Axis("bias"), curves)


def _rate_by_distance() -> Chart:
    distances = [*range(0, 140, 20), *range(140, 211, 5)]
    links = {
        "single photons, blocks of 1e7": Experiment(),
        "two decoys, blocks of 1e8": Experiment(source="decoy", detections=1e8),
        "two decoys, blocks of 1e6": Experiment(source="decoy", detections=1e6),
        "one decoy, blocks of 1e6": Experiment(source="one-decoy", detections=1e6),
    }
    curves = [_curve(name, link, "distance_km", distances, lambda p: p.bits_per_pulse) for name, link in links.items()]
    y = Axis("net key bits a pulse", log=True)
    return Chart("Key rate with the daemons' costs, ζ = 1e-10", Axis("distance (km)"), y, curves)


FIGURES: dict[str, Callable[[], Chart]] = {
    "rate-by-length": _rate_by_length,
    "shortest-by-epsilon": _shortest_by_epsilon,
    "key-by-bias": _key_by_bias,
    "bias-by-length": _bias_by_length,
    "rate-by-distance": _rate_by_distance,
}
