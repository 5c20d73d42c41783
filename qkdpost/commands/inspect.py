"""`qkdpost inspect`, and the options with which any command is told how to read a file."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from qkdpost.commands.options import Json, out, print_json
from qkdpost.common.errors import InputError
from qkdpost.common.site.names import Format, Role

if TYPE_CHECKING:
    from qkdpost.common.formats.summary import PartyCounts, Summary
    from qkdpost.common.site.layout import Layout

FormatOption = Annotated[
    Format | None,
    typer.Option("--format", metavar="NAME", help=f"Where the file does not tell: {', '.join(get_args(Format))}."),
]
LayoutOption = Annotated[
    Path | None, typer.Option("--layout", metavar="FILE", help="A TOML file with the layout, or a config.toml.")
]
MapOption = Annotated[
    list[str] | None,
    typer.Option(
        "--map",
        metavar="A=B,...",
        help="Parts of the layout: columns (bit=key,basis=3), detectors (1=Z0,5=ignore), bases (0=X,1=Z), "
        "intensities=0.5/0.1/0, ignore=COLUMN/COLUMN, keep=COLUMN:CELL/CELL, invert_bob=X, time_unit=ns.",
    ),
]
BobMapOption = Annotated[
    list[str] | None, typer.Option("--bob-map", metavar="A=B,...", help="Stands for --map on Bob's side.")
]


def layout_from(format: Format | None, file: Path | None, pairs: list[str] | None) -> Layout:
    """The options add to what the file says."""
    from qkdpost.common.site.config_file import parse_layout, read_toml
    from qkdpost.common.site.layout import Layout

    table: dict[str, Any] = {}
    if file:
        document = read_toml(file)
        for name in ("input", "layout"):
            if isinstance(document.get(name), dict):
                document = document[name]
        table = parse_layout({} if "kind" in document else document, str(file)).model_dump(exclude_defaults=True)
    for pair in filter(None, (pair.strip() for text in pairs or () for pair in text.split(","))):
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not (equals and value):
            raise InputError(f"--map takes pairs such as bit=2 or 1=Z0, with commas between them, and not '{pair}'")
        if key in get_args(Role):
            table.setdefault("columns", {})[key] = _column(value)
        elif key == "ignore":
            table[key] = [*table.get(key, ()), *map(_column, value.split("/"))]
        elif key == "keep":
            column, colon, cells = value.rpartition(":")
            if not colon:
                raise InputError(f"--map {pair}: give a column and the cells of the rows to keep, as in keep=status:ok")
            table.setdefault(key, {})[column] = cells.split("/")
        elif key in Layout.model_fields:
            table[key] = value.split("/") if key == "intensities" else value
        elif value.upper() in ("X", "Z"):
            table.setdefault("bases", {})[key] = value.upper()
        elif len(key) > 3 and not key.isdigit() and value.lower() not in ("x0", "x1", "z0", "z1", "both", "ignore"):
            raise InputError(f"--map {pair}: '{key}' is none of the columns {', '.join(get_args(Role))}")
        else:
            table.setdefault("detectors", {})[key] = value
    return parse_layout(table | ({"format": format} if format else {}), "--map")


def _column(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def inspect(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE", help="A file of records, or an ID900's files or their folder.")
    ],
    format: FormatOption = None,
    layout: LayoutOption = None,
    map: MapOption = None,
    json: Json = False,
) -> None:
    """Say how a file of records is understood: format, columns, counts and balance."""
    from qkdpost.common.formats import open_records, summarize

    summary = summarize(open_records(files if len(files) > 1 else files[0], None, layout_from(format, layout, map)))
    if json:
        print_json(dataclasses.asdict(summary))
    else:
        out.print("\n".join(f"{name:<16}{value}".rstrip() for name, value in _lines(summary)))


def _lines(summary: Summary) -> list[tuple[str, str]]:
    from qkdpost.common.formats.summary import KIND_NAMES

    lines = [("file", summary.file), ("format", f"{summary.format}, with {KIND_NAMES[summary.kind]}")]
    if summary.columns:
        lines.append(("columns", ", ".join(f"{role} = {column}" for role, column in summary.columns.items())))
    lines += [("" if index else "notes", note) for index, note in enumerate(summary.notes)]
    lines += [("to decide", question) for question in summary.questions]
    for name, side in summary.sides.items():
        lines.append((name, f"{side.records:,}" + ("" if name == "records" else " records")))
        lines += [(f"  {name}", value) for name, value in _details(side, summary.kind) if value]
    if summary.sifted_bits is not None:
        rate = f" ({(summary.errors or 0) / summary.sifted_bits:.3%})" if summary.sifted_bits else ""
        lines += [("sifted bits", f"{summary.sifted_bits:,}"), ("errors", f"{summary.errors:,}{rate}")]
    return lines


def _details(side: PartyCounts, kind: str) -> list[tuple[str, str]]:
    def listed(counts: dict[Any, int]) -> str:
        return "; ".join(f"{name}: {count:,}" for name, count in counts.items())

    singles, spanned = side.records - side.double_clicks, side.first is not None and side.last is not None
    in_x = side.detectors.get("X0", 0) + side.detectors.get("X1", 0)
    seconds = ((side.last or 0) - (side.first or 0)) / 1e12
    unmapped = ", ".join(side.unmapped_channels)
    return [
        ("pulses", f"{side.first:,} to {side.last:,}" if spanned and kind == "pulses" else ""),
        ("duration", f"{seconds:.6g} s" if spanned and kind == "time-tags" else ""),
        ("ones", f"{side.ones / singles:.1%}" if singles else ""),
        ("in basis X", f"{in_x / singles:.1%}" if singles and side.detectors else ""),
        ("detectors", listed(side.detectors)),
        ("double clicks", f"{side.double_clicks:,}" if side.double_clicks else ""),
        ("intensities", listed(dict(enumerate(side.intensities)))),
        ("channels", listed(side.channels)),
        ("not mapped", f"{unmapped}; to make key, list every channel, as with --map 1=Z0,5=ignore" if unmapped else ""),
        ("left out", listed(side.skipped)),
    ]
