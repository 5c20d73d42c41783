"""`certificates`: issuing, listing and revoking those of a site's clients, and renewing all of the site's."""

from __future__ import annotations

import re
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qkdpost.commands.options import Config, Json, err, out, print_json
from qkdpost.common.errors import InputError, printable
from qkdpost.common.files import os_errors

if TYPE_CHECKING:
    from qkdpost.common.site.certificates import Identity
    from qkdpost.common.site.register import Entry
    from qkdpost.common.site.settings import Settings

FILE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.@-]*")
DAYS = 5 * 365

Days = Annotated[int, typer.Option(min=1, max=36_500, metavar="N", help="How long it is valid.")]
CaKey = Annotated[Path | None, typer.Option(help="The authority's key. By default service.ca, ending in .key.")]

certificates = typer.Typer(help="The certificates of a site's clients, and the daemon's own.", no_args_is_help=True)


@certificates.command()
def issue(
    config: Config,
    sae_id: Annotated[str, typer.Argument(help="The client's name.", show_default=False)],
    folder: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="By default `clients`, beside config.toml.")
    ] = None,
    days: Days = DAYS,
    ca_key: CaKey = None,
    as_json: Json = False,
) -> None:
    """Make a certificate and a key for a client. A running daemon accepts it at once."""
    from qkdpost.common.site.config_file import load_settings
    from qkdpost.common.site.register import Register

    settings = load_settings(config)
    folder = _clients_folder(config, folder)
    _check_file_name(sae_id)
    files = {"certificate": folder / f"{sae_id}.crt", "private_key": folder / f"{sae_id}.key"}
    client = _authority(settings, ca_key).issue(sae_id, life=timedelta(days))
    with os_errors(f"cannot write to {folder}"):
        for file in files.values():
            if file.exists():
                raise InputError(f"{file} exists already, and was left as it is; give another folder with --out")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    register = Register(settings.service.register_dir)
    register.add(client.certificate)  # first, so that none exists that cannot be revoked by name
    client.save(folder, sae_id)
    files["ca"] = (settings.client or settings.service).ca
    if settings.service.clients and sae_id not in settings.service.clients:
        err.print(f"Add {sae_id} to service.clients and restart the daemon, or it is refused.")
    if as_json:
        print_json(_fields(register.entry(client.certificate)) | files)
    else:
        out.print(f"Carry these to {sae_id}:", *(f"  {file}" for file in files.values()), sep="\n")


@certificates.command("list")
def list_(config: Config, as_json: Json = False) -> None:
    """Show the clients' certificates that were issued or revoked here."""
    from qkdpost.common.site.config_file import load_settings
    from qkdpost.common.site.register import Register

    _show(Register(load_settings(config).service.register_dir).entries(), as_json)


@certificates.command()
def revoke(
    config: Config,
    sae_id: Annotated[str | None, typer.Argument(help="Every certificate that `list` shows for this client.")] = None,
    certificate: Annotated[Path | None, typer.Option(help="Or the one in this file, whoever issued it.")] = None,
    serial: Annotated[str | None, typer.Option(metavar="HEX", help="Or the one with this serial number.")] = None,
    as_json: Json = False,
) -> None:
    """Shut a client out, at once and for good. Needs no authority's key."""
    from qkdpost.common.link.validity import common_name
    from qkdpost.common.site.certificates import read_certificates
    from qkdpost.common.site.config_file import load_settings
    from qkdpost.common.site.register import Register, serial_of

    if [sae_id, certificate, serial].count(None) != 2:
        raise InputError("give one of a client's name, --certificate FILE and --serial HEX")
    register = Register(load_settings(config).service.register_dir)
    if serial is not None:
        if not re.fullmatch(r"(0x)?[0-9a-f]{1,64}", digits := serial.replace(":", "").lower()):
            raise InputError(f"--serial takes a hexadecimal number, as `list` and `audit` show it, not {serial!r}")
        register.revoke_serial(int(digits, 16))
        _show([entry for entry in register.entries() if entry.serial == f"{int(digits, 16):x}"], as_json)
        return
    if certificate is not None:
        chosen = read_certificates(certificate)[:1]
        if any(getattr(extension.value, "ca", False) for extension in chosen[0].extensions):
            err.print(f"{certificate} is an authority's. What it has signed stays valid; revoke each of those.")
    elif not (chosen := [each for each in register.certificates() if common_name(each) == sae_id]):
        raise InputError(
            f"no certificate for {sae_id!r} was issued here; for one of your own authority, give --certificate FILE, "
            "or --serial with the number that `qkdpost audit --json` shows"
        )
    for each in chosen:
        register.revoke(each)
    serials = set(map(serial_of, chosen))
    _show([entry for entry in register.entries() if entry.serial in serials and entry.state == "revoked"], as_json)


@certificates.command()
def renew(
    config: Config,
    host: Annotated[list[str] | None, typer.Option(help="One more name or IP address of this daemon.")] = None,
    days: Days = DAYS,
    ca_key: CaKey = None,
    as_json: Json = False,
    client: Annotated[str | None, typer.Option(metavar="SAE_ID", help="Renew only this client's certificate.")] = None,
    folder: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="For --client. By default `clients`.")
    ] = None,
) -> None:
    """Sign the daemon's certificate anew, and the site's authority and own clients if they are due. No restart."""
    from qkdpost.common.site.certificates import Identity, hosts_of
    from qkdpost.common.site.config_file import load_settings
    from qkdpost.common.site.provision import checked_host
    from qkdpost.common.site.renewal import Renewal

    settings, hosts = load_settings(config), [checked_host(each) for each in host or []]
    if client is not None and hosts:
        raise InputError("--host is for the daemon's certificate; leave out --client")
    if client is None and folder is not None:
        raise InputError("--out is for a client's certificate; name the client with --client")
    # The link may have stayed with the site's first authority, after service.ca became the lab's.
    if ca_key is not None and ca_key.with_suffix(".crt").is_file():
        authority_file = ca_key.with_suffix(".crt").absolute()
        authority = Identity.load(authority_file, ca_key)
    else:
        authority_file, authority = settings.service.ca, _authority(settings, ca_key)
    renewal, folder = Renewal(settings, authority, timedelta(days)), _clients_folder(config, folder)
    if client is None:
        authorities = renewal.authority_if_due(authority_file)
        daemons, clients = renewal.daemon(hosts), renewal.own_clients_if_due(folder)
    else:
        _check_file_name(client)
        authorities, daemons, clients = [], [], [renewal.client(client, folder)]
    for note in renewal.notes:
        err.print(note)
    if not (renewed := authorities + daemons + clients):
        raise InputError(
            "this authority signed none of the daemon's certificates; give the key of one that did with --ca-key"
        )

    rows = []
    for each in renewed:
        expires, names = each.certificate.not_valid_after_utc, hosts_of(each.certificate)
        rows.append({"certificate": each.file, "expires": expires.isoformat(), "hosts": names})
        if not as_json:
            for_hosts = f" for {printable(', '.join(names))}" if names else ""
            out.print(f"{each.file} is valid until {expires:%F}{for_hosts}.")
    if as_json:
        print_json({"certificates": rows})
    steps = err if as_json else out
    if daemons:
        steps.print("A running daemon needs no restart.")
    if clients:
        steps.print("A client keeps its key. Start it again with its new certificate.")
    if authorities:
        steps.print(
            f"Copy {authority_file} to {settings.party.peer.title()}'s site as tls/peer-ca.crt, and to every client "
            "that has a copy of it. It holds no secret."
        )


def _clients_folder(config: Path, chosen: Path | None) -> Path:
    return (chosen or (config if config.is_dir() else config.parent) / "clients").absolute()


def _check_file_name(sae_id: str) -> None:
    from qkdpost.common.site.certificates import checked_sae_id

    if not FILE_NAME.fullmatch(checked_sae_id(sae_id)):
        raise InputError(
            f"{sae_id!r} also names its files, so start with a letter or a digit, and add only those or _.@-"
        )


def _authority(settings: Settings, key: Path | None) -> Identity:
    from qkdpost.common.site.certificates import Identity

    beside = settings.service.ca.with_suffix(".key")
    if key is None and not beside.exists():
        raise InputError(
            f"the authority's key is not at {beside}; give it with --ca-key, or have your own authority sign the "
            "certificate"
        )
    return Identity.load(settings.service.ca, key or beside)


def _fields(entry: Entry) -> dict[str, Any]:
    return asdict(entry) | {"expires": entry.expires and entry.expires.isoformat()}


def _show(entries: list[Entry], as_json: bool) -> None:
    if as_json:
        print_json({"certificates": [_fields(entry) for entry in entries]})
        return
    out.print(f"{'state':8} {'expires':11} {'serial':41} SAE ID")
    for entry in entries:
        expires = f"{entry.expires:%F}" if entry.expires else "?"
        out.print(f"{entry.state:8} {expires:11} {entry.serial:41} {printable(entry.sae_id or '?')}")
