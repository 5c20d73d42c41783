"""`simulate`: playing the hardware, into files or into running daemons."""

from __future__ import annotations

import math
import secrets
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qkdpost.commands.options import Intensities, Json, Probabilities, count_option, numbers, out, print_json
from qkdpost.common.errors import InputError
from qkdpost.common.files import os_errors
from qkdpost.common.party import Party
from qkdpost.common.site.names import Format, RecordKind

if TYPE_CHECKING:
    from qkdpost.common.simulation.playback import Playback
    from qkdpost.common.site.settings import Settings

DEFAULT_DETECTIONS = 1_000_000
SPARE_SHARE = 1.1  # a block needs a few more detections than it holds
MIN_TRANSMITTANCE = 1e-7


def simulate(
    configs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[CONFIG]...", help="Feed these daemons: a link's folder, or each site's config.toml."),
    ] = None,
    folder: Annotated[Path | None, typer.Option("--out", metavar="DIR", help="Or write a file for each side.")] = None,
    records: Annotated[RecordKind | None, typer.Option(help="With --out. The default is pulses.")] = None,
    intensities: Intensities = None,
    probabilities: Probabilities = None,
    format: Annotated[Format | None, typer.Option("--format", metavar="NAME", help="Of the files or the pipe.")] = None,
    detections: Annotated[int | None, count_option("By default 1e6, or enough for a daemon's block.")] = None,
    qber: Annotated[float, typer.Option(min=0, max=1, help="The error rate; 2% is 0.02.")] = 0.02,
    transmittance: Annotated[
        float, typer.Option(min=MIN_TRANSMITTANCE, max=1, help="The chance that a photon, or its partner, is detected.")
    ] = 0.1,
    p_x: Annotated[float, typer.Option(min=0, max=1, help="The chance of choosing X.")] = 0.5,
    seed: Annotated[int | None, count_option("Both sides need the same. By default a random one.")] = None,
    as_json: Json = False,
) -> None:
    """Play the hardware: write files of simulated records, or feed them to running daemons."""
    from qkdpost.common.security.photons import Laser
    from qkdpost.common.simulation.playback import Playback
    from qkdpost.common.site.inputs import LiveInput

    if bool(configs) == bool(folder):
        raise InputError("give either the link to feed, or --out DIR for files")
    if detections == 0 or math.isnan(qber + transmittance + p_x):
        raise InputError("--detections must be at least 1, and --qber, --transmittance and --p-x must be numbers")
    sites = _sites(configs or [])
    levels, chances = numbers("--intensities", intensities), numbers("--probabilities", probabilities)
    if sites:
        if records or levels or chances:
            raise InputError("a daemon's settings give the kind of records and the intensities; leave those out")
        if len(sites) == 1 and seed is None:
            raise InputError("to feed one side alone, give --seed, and the same options at the other side")
        settings = next(iter(sites.values()))
        assert isinstance(settings.input, LiveInput)
        records, detections = settings.input.records, detections or int(SPARE_SHARE * settings.blocks.detections)
        levels, chances = settings.security.intensities, settings.security.intensity_probabilities
    laser = Laser(levels, chances) if levels or chances else None
    if laser and records not in (None, "pulses"):
        raise InputError(f"a laser's records are pulses, not {records}")
    seed = secrets.randbits(32) if seed is None else seed
    playback = Playback(records or "pulses", detections or DEFAULT_DETECTIONS, qber, transmittance, p_x, seed, laser)

    document: dict[str, Any] = {"records": playback.kind, "detections": playback.detections, "seed": seed}
    if folder:
        files = {party: _write_file(playback, party, folder, party, format) for party in Party}
        document |= {str(party): path for party, path in files.items()}
        decoy = ["--intensities", str(intensities), "--probabilities", str(probabilities)] if laser else []
        command = shlex.join(["qkdpost", "distill", *map(str, files.values()), *decoy])
        words = f"Wrote {playback.detections:,} simulated detections. To make key of them:\n  {command}"
    else:
        _feed(playback, sites, format)
        words = f"Fed {playback.detections:,} simulated detections. `qkdpost status` shows what becomes of them."
    if as_json:
        print_json(document)
    else:
        out.print(words)


def _sites(configs: list[Path]) -> dict[Path, Settings]:
    from qkdpost.common.site.config_file import load_settings
    from qkdpost.common.site.inputs import LiveInput

    paths = []
    for config in configs:
        paths += [config / party for party in Party if (config / party).is_dir()] or [config]
    sites = {path: load_settings(path) for path in paths}
    if len({settings.party for settings in sites.values()}) < len(paths):
        raise InputError("give at most one Alice and one Bob")
    for path, settings in sites.items():
        if not (isinstance(settings.input, LiveInput) and settings.simulated):
            raise InputError(
                f"{path} takes no simulated records from outside, so that real key is never made of them; "
                "make a link for them with `qkdpost init DIR --simulate --input grpc` (or folder, or pipe)"
            )
    return sites


def _format(playback: Playback, party: Party, named: Format | None) -> Format:
    """By default, one that says what it is. Bob's clicks never fit packed-pulses."""
    usual: dict[RecordKind, Format] = {"sifted": "bits", "pulses": "packed-pulses", "time-tags": "qutag"}
    format = named or usual[playback.kind]
    return "csv" if format == "packed-pulses" and party is Party.BOB else format


def _write_file(playback: Playback, party: Party, folder: Path, stem: str, named: Format | None) -> Path:
    from qkdpost.common.formats import write_records
    from qkdpost.common.formats.simulated import MARK, NAME_MARK

    format = _format(playback, party, named)
    path = folder / f"{NAME_MARK}-{stem}.{'txt' if format == 'bits' else format}"
    with os_errors(f"cannot make the folder {folder}"):
        folder.mkdir(parents=True, exist_ok=True)
    write_records(path, format, party, playback.chunks(party), MARK)
    return path


def _feed(playback: Playback, sites: dict[Path, Settings], format: Format | None) -> None:
    """Both sides at once, since each daemon's spool may wait for the other's."""
    from multiprocessing.pool import ThreadPool  # unlike an executor, it does not wait for the rest after an error

    with ThreadPool(len(sites)) as threads:
        list(threads.imap_unordered(lambda config: _feed_site(playback, config, sites[config], format), sites))


def _feed_site(playback: Playback, config: Path, settings: Settings, named: Format | None) -> None:
    from qkdpost.common.formats.simulated import MARK
    from qkdpost.common.formats.writers import encode_records
    from qkdpost.common.ingest.pipe import write_pipe
    from qkdpost.common.site.inputs import FolderInput, PipeInput
    from qkdpost.ingest import Sender, send_chunks

    party = settings.party
    match settings.input:
        case FolderInput(path=folder, layout=layout):
            _write_file(playback, party, folder, str(playback.seed), named or layout.format)
        case PipeInput(path=None):
            raise InputError(f"{config} reads standard input; give it a file from `qkdpost simulate --out DIR`")
        case PipeInput(path=Path() as pipe, layout=layout):
            format = _format(playback, party, named or layout.format)
            write_pipe(pipe, encode_records(format, party, playback.chunks(party), MARK))
        case _:
            with Sender.from_config(config, simulated=True, timeout=10) as sender:
                send_chunks(sender, playback.chunks(party))
