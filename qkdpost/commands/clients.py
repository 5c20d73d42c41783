"""`keys`, and how any command reaches a running daemon."""

from __future__ import annotations

import base64
from pathlib import Path
from typing import Annotated

import typer

import qkdpost
from qkdpost.commands.options import Json, count_option, err, out, print_json
from qkdpost.common.errors import InputError

Target = Annotated[
    str, typer.Argument(metavar="CONFIG", help="A site's config.toml or its folder; or HOST:PORT.", show_default=False)
]
Certificate = Annotated[Path | None, typer.Option(help="A client's certificate. Needed with HOST:PORT.")]
PrivateKey = Annotated[Path | None, typer.Option(help="Its key.")]
Ca = Annotated[Path | None, typer.Option(help="The authority that signed the daemon's certificate.")]
PeerSaeId = Annotated[str | None, typer.Option(help="The client at the other site, if not the daemon's default.")]

keys = typer.Typer(help="Take a key at one site, and fetch the matching key at the other.", no_args_is_help=True)


def connect(target: str, certificate: Path | None, private_key: Path | None, ca: Path | None) -> qkdpost.Client:
    from qkdpost.common.site.config_file import load_settings

    if Path(target).exists() or not target.rpartition(":")[2].isdecimal():
        settings = load_settings(Path(target))
        target = (settings.client or settings.service).address
        if settings.client is not None:
            certificate = certificate or settings.client.certificate
            private_key = private_key or settings.client.private_key
        ca = ca or (settings.client or settings.service).ca
    if not (certificate and private_key and ca):
        raise InputError(f"to ask {target}, give --certificate, --private-key and --ca, or a site's config.toml")
    return qkdpost.Client(target, certificate=certificate, private_key=private_key, ca=ca)


@keys.command()
def get(
    target: Target,
    bits: Annotated[int, count_option("The key's length, a multiple of 8.")] = 256,
    peer_sae_id: PeerSaeId = None,
    certificate: Certificate = None,
    private_key: PrivateKey = None,
    ca: Ca = None,
    as_json: Json = False,
) -> None:
    """Take a key. Its ID is no secret: send it to the other site."""
    with connect(target, certificate, private_key, ca) as client:
        _print_key(client.take_key(bits, peer_sae_id=peer_sae_id), as_json)


@keys.command()
def fetch(
    target: Target,
    key_id: Annotated[str, typer.Argument(help="From `keys get` at the other site.", show_default=False)],
    peer_sae_id: PeerSaeId = None,
    certificate: Certificate = None,
    private_key: PrivateKey = None,
    ca: Ca = None,
    as_json: Json = False,
) -> None:
    """Fetch, once, the key that matches one taken at the other site."""
    with connect(target, certificate, private_key, ca) as client:
        _print_key(client.fetch_key(key_id, peer_sae_id=peer_sae_id), as_json)


def _print_key(key: qkdpost.Key, as_json: bool) -> None:
    text = base64.b64encode(key.key).decode()
    if as_json:
        print_json({"key_id": key.key_id, "key": text, "simulated": key.simulated, "weaker": key.weaker})
        return
    out.print(f"key_id  {key.key_id}\nkey     {text}")
    if key.simulated:
        err.print("This key is simulated, and so not secret.")
    if key.weaker:
        err.print("This key was made under weaker security settings than the present ones; see `qkdpost status`.")
