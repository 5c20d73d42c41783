"""The command line: which commands there are, and how errors end them."""

import os
import sys
from importlib import metadata
from typing import Annotated

import typer

from qkdpost.commands import audit, bench, certificates, clients, inspect, local, planning, simulate, site, status
from qkdpost.commands.key_length import key_length
from qkdpost.commands.options import BAD_INPUT, NO_KEY, err
from qkdpost.common.errors import InputError, QkdpostError, StoreError

app = typer.Typer(
    help="Post-processing for quantum key distribution: from detections to a shared secret key.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, and those can be key
    rich_markup_mode=None,
    context_settings={"max_content_width": 120, "help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"qkdpost {metadata.version('qkdpost')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


app.command()(local.demo)
app.command()(local.distill)
app.command()(inspect.inspect)
app.command()(simulate.simulate)
app.command()(site.init)
app.command()(site.alice)
app.command()(site.bob)
app.command()(site.discard)
app.command()(status.status)
app.command()(status.blocks)
app.command()(planning.plan)
app.command()(planning.sweep)
app.command()(planning.figures)
app.command()(key_length)
app.command()(audit.audit)
app.command()(bench.bench)
app.add_typer(clients.keys, name="keys")
app.add_typer(certificates.certificates, name="certificates")
app.add_typer(site.top_up, name="top-up")


def main() -> None:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # or any stranger can fill the log with failed handshakes
    try:
        app(prog_name="qkdpost")
    except QkdpostError as error:
        err.print(f"qkdpost: {error}")
        sys.exit(BAD_INPUT if isinstance(error, InputError | StoreError) else NO_KEY)
