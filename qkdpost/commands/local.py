"""`demo` and `distill`: a whole link on this machine, for one run."""

from __future__ import annotations

import math
import secrets
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

import qkdpost
from qkdpost.commands.experiment import Distance, Source, simulation_of
from qkdpost.commands.fields import given_fields, validated
from qkdpost.commands.imperfections import takes_imperfections
from qkdpost.commands.inspect import BobMapOption, FormatOption, LayoutOption, MapOption, layout_from
from qkdpost.commands.options import (
    NO_KEY,
    Bound,
    Epsilon,
    Intensities,
    Json,
    Parities,
    Probabilities,
    Reconciliation,
    Zeta,
    count_option,
    err,
    numbers,
    out,
    print_json,
    within,
)
from qkdpost.common.bb84 import MAX_USEFUL_ERROR_RATE
from qkdpost.common.errors import InputError
from qkdpost.common.files import os_errors, write_private
from qkdpost.common.party import Party

if TYPE_CHECKING:
    from qkdpost.common.site.provision import RawSettings
    from qkdpost.local_link import LocalRun

DEMO_ERROR_RATE = 0.04  # the paper's example
MAX_FILE_BLOCK = 100_000_000

Out = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="Write each side's net key to alice.key and bob.key there.")
]


def demo(
    detections: Annotated[int, count_option("Detections in a block.", callback=within(1, 2e8))] = 10_000_000,
    qber: Annotated[
        float | None, typer.Option(help="The error rate: 0.04, or with a laser or a distance that of the fibre model.")
    ] = None,
    source: Source = "single-photon",
    distance_km: Distance = None,
    blocks: Annotated[
        int | None, count_option("How many blocks to run: 1, or with --serve no end.", callback=within(1, 1e9))
    ] = None,
    serve: Annotated[
        bool, typer.Option("--serve", help="Stay up until Ctrl-C, with dashboards to watch and keys to take.")
    ] = False,
    epsilon: Epsilon = None,
    zeta: Zeta = None,
    intercept: Annotated[
        float, typer.Option(metavar="FRACTION", help="The part of the photons that Eve measures.")
    ] = 0,
    split: Annotated[
        float, typer.Option(metavar="FRACTION", help="The part of a laser's pulses from which Eve splits photons.")
    ] = 0,
    reconciliation: Reconciliation = "auto",
    parities: Parities = "encrypted",
    bound: Bound = "strict",
    seed: Annotated[int | None, count_option("Of the simulated detections. By default a random one.")] = None,
    folder: Out = None,
    as_json: Json = False,
) -> None:
    """Run both daemons on a simulated link, and show where the bits went."""
    for name, value in (("--qber", qber or 0), ("--intercept", intercept), ("--split", split)):
        if not 0 <= value <= 1:
            raise InputError(f"{name} must be from 0 to 1 (4% is 0.04), not {value}")
    if split and source == "single-photon":
        raise InputError("--split needs pulses of several photons; add --source decoy")
    if serve and folder is not None:
        raise InputError("--out is for a run that ends; with --serve, take keys with `qkdpost keys get`")
    if blocks is None and not serve:
        blocks = 1
    security = given_fields({"epsilon": epsilon, "zeta": zeta, "parities": parities, "bound": bound})
    if source == "single-photon" and distance_km is None:
        qber = DEMO_ERROR_RATE if qber is None else qber
        link: dict[str, Any] = {"kind": "simulated", "error_rate_x": qber, "error_rate_z": qber}
    else:
        figures = {"source": source, "distance_km": distance_km, "qber": qber, "detections": detections}
        declared, link, qber = simulation_of(figures | security | {"reconciliation": reconciliation}, split)
        security |= declared
    table: RawSettings = {
        "security": security,
        "blocks": {
            "detections": detections,
            "reconciliation": reconciliation,
            "expected_error_rate": min(qber, MAX_USEFUL_ERROR_RATE),
        },
        "input": link | {"seed": secrets.randbits(32) if seed is None else seed, "intercept_fraction": intercept},
    }
    if blocks is not None:
        table["blocks"]["limit"] = blocks
    if serve:
        from qkdpost.commands.serve import serve_demo

        serve_demo(table, as_json)
    else:
        _run(dict.fromkeys(Party, table), 1.25 * (qber + intercept / 4), blocks or 1, folder, as_json)


@takes_imperfections
def distill(
    file: Annotated[Path, typer.Argument(help="Alice's records, or a table with those of both.", show_default=False)],
    bob_file: Annotated[Path | None, typer.Argument(help="Bob's records.", show_default=False)] = None,
    format: FormatOption = None,
    layout: LayoutOption = None,
    map: MapOption = None,
    bob_map: BobMapOption = None,
    intensities: Intensities = None,
    probabilities: Probabilities = None,
    epsilon: Epsilon = None,
    zeta: Zeta = None,
    reconciliation: Reconciliation = "auto",
    parities: Parities = "encrypted",
    bound: Bound = "strict",
    folder: Out = None,
    as_json: Json = False,
    source: Annotated[
        Literal["single-photon", "entangled"] | None,
        typer.Option(help="What the source is, if it is no laser. Without this, the report calls it assumed."),
    ] = None,
    key_basis: Annotated[
        Literal["auto", "X", "Z"], typer.Option(help="Of a decoy link. `auto` is the one that Alice favours.")
    ] = "auto",
    **figures: Any,
) -> None:
    """Run both daemons on recorded files."""
    from qkdpost.alice.strategy import FULL_SHARE
    from qkdpost.common.formats import check_pair, open_records
    from qkdpost.common.formats.simulated import is_marked

    paths = {Party.ALICE: file, Party.BOB: bob_file or file}
    layouts = {Party.ALICE: layout_from(format, layout, map), Party.BOB: layout_from(format, layout, bob_map or map)}
    if bob_file is None and len(open_records(file, None, layouts[Party.ALICE]).parties) < len(Party):
        raise InputError(f"{file} holds one side's records; give Alice's file and then Bob's")
    alice, bob = (open_records(paths[party], party, layouts[party]) for party in Party)
    laser = numbers("--intensities", intensities), numbers("--probabilities", probabilities)
    for recording in (alice, bob):
        if recording.has_intensities and not any(laser):
            raise InputError(
                f"{recording.name} has intensities, so its source is a laser, whose key is secret only by the "
                "decoy-state bounds; give --intensities and --probabilities"
            )
    if source and any(laser):
        raise InputError(f"--intensities declares a laser, and --source {source} something else; give one of them")
    if key_basis != "auto" and not any(laser):
        raise InputError("--key-basis belongs to a decoy link; give --intensities and --probabilities, or leave it out")
    security = given_fields({"epsilon": epsilon, "zeta": zeta, "parities": parities, "bound": bound})
    imperfections = validated(qkdpost.Imperfections, given_fields(figures))
    security["imperfections"] = imperfections.model_dump(exclude_defaults=True)
    if any(laser):
        security |= {"source": "decoy", "intensities": laser[0], "intensity_probabilities": laser[1]}
        security |= {"key_basis": key_basis}
    else:
        likeliest = "single-photon" if alice.kind == "pulses" else "entangled"
        security |= {"source": source or likeliest, "source_is_assumed": source is None}

    records = check_pair(alice, bob)
    blocks = -(-records // MAX_FILE_BLOCK)
    # Where some clicks have no partner, a block closes a little early; the rest must not be left for another.
    detections = math.ceil(records / blocks / (1 if alice.kind == "sifted" else FULL_SHARE))
    simulated = any(is_marked(path) for path in paths.values())
    tables: dict[Party, RawSettings] = {
        party: {
            "security": security,
            "blocks": {"detections": detections, "reconciliation": reconciliation},
            "input": {
                "kind": "file",
                "path": str(path.absolute()),
                "simulated": simulated,
                "layout": layouts[party].model_dump(exclude_defaults=True),
            },
        }
        for party, path in paths.items()
    }
    _run(tables, MAX_USEFUL_ERROR_RATE, blocks, folder, as_json)


def _run(
    tables: dict[Party, RawSettings], worst_error_rate: float, blocks: int, folder: Path | None, as_json: bool
) -> None:
    from qkdpost.commands.summary import bit_table, progress
    from qkdpost.common.site.settings import MAX_BLOCK_DETECTIONS
    from qkdpost.local_link import ample_pre_shared_bits, run_link

    files = {} if folder is None else _key_files(folder)
    detections = min(tables[Party.ALICE]["blocks"]["detections"], MAX_BLOCK_DETECTIONS)
    pre_shared_bits = ample_pre_shared_bits(detections, min(worst_error_rate + 0.005, MAX_USEFUL_ERROR_RATE))
    with progress(blocks) as show:
        run = run_link(tables, pre_shared_bits, show)

    made_key = any(block.outcome == "key" for block in run.blocks)
    if made_key:
        for party, path in files.items():
            write_private(path, run.keys[party].to_bytes()[: len(run.keys[party]) // 8])
    if as_json:
        print_json(_document(run))
    else:
        out.print(bit_table(run.blocks), soft_wrap=False)
        if made_key and files:
            size = len(run.keys[Party.ALICE]) // 8
            out.print(f"Wrote {size:,} bytes to each of {files[Party.ALICE]} and {files[Party.BOB]}.")
    for block in run.blocks:
        for warning in block.warnings:
            err.print(f"Block {block.block}, warning: {warning}.")
        if block.outcome != "key":
            err.print(f"Block {block.block} gave no key: {block.reason}.")
    for party, status in run.statuses.items():
        for note in status.input_notes:
            err.print(f"{party.title()}'s input: {note}.")
        if status.input_trouble and not any(status.input_trouble in block.reason for block in run.blocks):
            err.print(f"{party.title()}'s input: {status.input_trouble}.")
    if run.halt:
        err.print(f"The link halted: {run.halt}.")
    if not made_key:
        raise typer.Exit(NO_KEY)


def _key_files(folder: Path) -> dict[Party, Path]:
    """Checked before the run, so that no key is made and then has nowhere to go."""
    files = {party: folder / f"{party}.key" for party in Party}
    with os_errors(f"cannot make the folder {folder}"):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    for path in files.values():
        write_private(path, b"")
        path.unlink()
    return files


def _document(run: LocalRun) -> dict[str, object]:
    blocks = [block.model_dump() for block in run.blocks]
    document = {"blocks": blocks, "simulated": run.statuses[Party.ALICE].simulated}
    for party, status in run.statuses.items():
        document[party] = {
            "pool_bits_before": run.pre_shared_bits,
            "pool_bits_after": run.pool_bits[party],
            "available_bits": status.available_bits,
            "peak_memory_bytes": status.peak_memory_bytes,
            "input": status.input,
            "input_notes": status.input_notes,
        }
    return document
