"""`init`, the two daemons, `discard` and `top-up`: making a link and running it."""

import shlex
import time
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from typing import Annotated, Literal

import typer

from qkdpost.commands.options import NO_KEY, Config, Json, count_option, err, out, print_json
from qkdpost.common.errors import InputError
from qkdpost.common.party import Party
from qkdpost.common.site.names import RecordKind

Parent = Annotated[int | None, typer.Option(hidden=True, help="Stop when this process is no longer the parent.")]

top_up = typer.Typer(help="Add fresh pre-shared key to a link.", no_args_is_help=True)


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Gets the folders alice and bob.", show_default=False)],
    alice_host: Annotated[str, typer.Option(metavar="HOST", help="Where Alice will run.")] = "127.0.0.1",
    bob_host: Annotated[str, typer.Option(metavar="HOST", help="Where Bob will run.")] = "127.0.0.1",
    base_port: Annotated[int, count_option("The first of the seven ports that the link uses.")] = 7400,
    key_bits: Annotated[int, count_option("The length of the pre-shared key.")] = 2**24,
    simulate: Annotated[bool, typer.Option("--simulate", help="Run on simulated detections.")] = False,
    way_in: Annotated[
        Literal["grpc", "folder", "pipe"] | None,
        typer.Option("--input", help="How records reach the daemons. The default is grpc, or with --simulate none."),
    ] = None,
    records: Annotated[RecordKind | None, typer.Option(help="What they are. The default is pulses.")] = None,
    as_json: Json = False,
) -> None:
    """Make the settings, pre-shared key and certificates of both sites."""
    from qkdpost.common.site.provision import PORT_COUNT, live_input_settings, provision, simulation_settings

    if not 1 <= base_port <= 65536 - PORT_COUNT:
        raise InputError(f"--base-port must be from 1 to {65536 - PORT_COUNT}, not {base_port}")
    is_live = bool(way_in or records or not simulate)
    table = live_input_settings(way_in or "grpc", records or "pulses", simulate) if is_live else simulation_settings()
    sites = provision(
        folder,
        dict.fromkeys(Party, table),
        ports=range(base_port, base_port + PORT_COUNT),
        hosts={Party.ALICE: alice_host, Party.BOB: bob_host},
        pre_shared_bits=key_bits,
    )
    if as_json:
        print_json({str(party): asdict(site) for party, site in sites.items()})
        return
    out.print(f"Made {folder / 'alice'} and {folder / 'bob'}. Both hold the pre-shared key: move each to its host by a")
    out.print("way that you trust, and keep no copy.")
    if not simulate:
        out.print("In both config.toml, set security.source, and look over the [input].")
        out.print("If this link replaces another, set input.replaces to the old site, so that no input is used twice.")
    out.print("Then start the daemons:")
    for party in Party:
        out.print(f"  qkdpost {party} {shlex.quote(str(folder / party / 'config.toml'))}")
    out.print(f"Their dashboards will be at {' and '.join(site.dashboard_url for site in sites.values())}")
    if simulate and is_live:
        out.print(f"And play the hardware:\n  qkdpost simulate {shlex.quote(str(folder))}")


def alice(config: Config, parent: Parent = None) -> None:
    """Run Alice's daemon."""
    _run_daemon(Party.ALICE, config, parent)


def bob(config: Config, parent: Parent = None) -> None:
    """Run Bob's daemon."""
    _run_daemon(Party.BOB, config, parent)


def _run_daemon(party: Party, config: Path, parent: int | None) -> None:
    from qkdpost.common.services.daemon import run_until_stopped
    from qkdpost.common.site.config_file import load_settings

    settings = load_settings(config)
    if settings.party is not party:
        raise InputError(f"{config} holds {settings.party.title()}'s settings; run `qkdpost {settings.party}` on it")
    run_until_stopped(import_module(f"qkdpost.{party}.daemon").run, settings, parent)


def discard(
    config: Config,
    wait: Annotated[float, typer.Option(min=0, metavar="SECONDS", help="How long to wait for both sites.")] = 30,
) -> None:
    """Erase, at both sites, the key that was made under weaker security settings than the present ones."""
    from qkdpost.common.pool import key_terms
    from qkdpost.common.site.config_file import load_settings

    request = key_terms.request_discard(load_settings(config).pool.state_dir)
    deadline = time.monotonic() + wait
    while request.exists():
        if time.monotonic() > deadline:
            err.print(
                "Not done yet. The request stands, and is met once both daemons are connected and the open block has "
                "ended; a restart of either ends that block. Until then the weaker key is still delivered."
            )
            raise typer.Exit(NO_KEY)
        time.sleep(0.1)
    out.print("No key for clients is weaker than the settings now. The status has the bits as `ledger.discarded`.")


@top_up.command()
def create(
    config: Config,
    file: Annotated[Path, typer.Argument(help="The new file.", show_default=False)],
    key_bits: Annotated[int, count_option("How much key.")] = 2**24,
) -> None:
    """Draw fresh key for this site's link into a file, to carry to both sites."""
    from qkdpost.common.pool import top_up
    from qkdpost.common.site.config_file import load_settings

    top_up.create(file, key_bits, load_settings(config).pool.state_dir)
    out.print(f"Wrote {key_bits // 8 * 8:,} secret bits to {file}. At both sites, run: qkdpost top-up add CONFIG FILE")


@top_up.command()
def add(
    config: Config, file: Annotated[Path, typer.Argument(help="From `top-up create`.", show_default=False)]
) -> None:
    """Hand the file to this site's daemon, which may be running or not."""
    from qkdpost.common.pool import top_up
    from qkdpost.common.site.config_file import load_settings

    staged = top_up.stage(file, load_settings(config).pool.state_dir)
    out.print(f"{len(staged.key):,} bits enter the pool once both sites have them. Destroy {file} after that.")
