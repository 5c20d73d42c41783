"""`status` and `blocks`: how a running daemon stands, and the reports of its blocks."""

import sys
from contextlib import suppress
from typing import Annotated

import typer

from qkdpost.commands.clients import Ca, Certificate, PrivateKey, Target, connect
from qkdpost.commands.options import Json, count_option, out, print_json
from qkdpost.common.errors import InputError

WATCH_TIMEOUT_SECONDS = 3  # a frozen daemon must not pass for a healthy one
TABLE_BLOCKS = 20


def status(
    target: Target,
    watch: Annotated[
        bool, typer.Option("--watch", help="Follow it until Ctrl-C. With --json, print a line for each change.")
    ] = False,
    certificate: Certificate = None,
    private_key: PrivateKey = None,
    ca: Ca = None,
    as_json: Json = False,
) -> None:
    """Ask a daemon how its link and its pool stand."""
    from qkdpost.commands import status_view

    with connect(target, certificate, private_key, ca) as client:
        if watch:
            client.timeout = WATCH_TIMEOUT_SECONDS
            with suppress(KeyboardInterrupt):
                if out.is_terminal and not as_json:
                    status_view.watch_on_screen(client)
                else:
                    status_view.watch_in_lines(client, as_json)
        elif as_json:
            print_json(client.status().model_dump())
        else:
            out.print(status_view.overview(client.status(), client.blocks(status_view.TREND_BLOCKS)), soft_wrap=False)


def blocks(
    target: Target,
    limit: Annotated[int | None, count_option("Only the newest so many. A table has 20; an export all.")] = None,
    certificate: Certificate = None,
    private_key: PrivateKey = None,
    ca: Ca = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print every field as CSV.")] = False,
    as_json: Json = False,
) -> None:
    """List or export the reports of a daemon's newest blocks."""
    from qkdpost.commands.status_view import block_table
    from qkdpost.common.services import export

    if as_csv and as_json:
        raise InputError("give --csv or --json, not both")
    with connect(target, certificate, private_key, ca) as client:
        reports = client.blocks(TABLE_BLOCKS if limit is None and not (as_csv or as_json) else limit)
    if as_csv:
        sys.stdout.buffer.write(export.as_csv(reports).encode())
    elif as_json:
        print(export.as_json(reports, indent=2))
    else:
        out.print(block_table(reports), soft_wrap=False)
