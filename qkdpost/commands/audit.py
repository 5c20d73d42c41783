"""`audit`: who took or fetched which key ID, and when."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from qkdpost.commands.options import Config, Json, err
from qkdpost.common.errors import printable


def audit(
    config: Config,
    key_id: Annotated[str | None, typer.Option(metavar="UUID", help="Only the request that got this key.")] = None,
    client: Annotated[str | None, typer.Option(metavar="SAE_ID", help="Only this client's requests.")] = None,
    as_json: Json = False,
) -> None:
    """Show who took or fetched which key ID at this site, oldest first. The daemon may be running or not."""
    from qkdpost.common.services.audit import read_audit_log
    from qkdpost.common.site.config_file import load_settings

    def on_damage(path: Path, line: int) -> None:
        err.print(f"{path}, line {line}: skipped, as it is damaged or was cut short")

    entries = (
        entry
        for entry in read_audit_log(load_settings(config).pool.state_dir, on_damage)
        if client in (None, entry["client"]) and (key_id is None or key_id.lower() in entry["key_ids"])
    )
    if as_json:
        _print_document(entries)
        return
    for entry in entries:
        verb, word = ("took", "for") if entry["action"] == "take" else ("fetched", "from")
        for each in [key_id.lower()] if key_id else entry["key_ids"]:
            line = f"{entry['time']}  {entry['client']} {verb} {each} {word} {entry['peer']} ({entry['via']})"
            print(printable(line))


def _print_document(entries: Iterable[dict[str, Any]]) -> None:
    """A line at a time, as the log may be large."""
    print('{"requests": [', end="")
    for number, entry in enumerate(entries):
        print("," if number else "", json.dumps(entry), sep="\n", end="")
    print("\n]}")
