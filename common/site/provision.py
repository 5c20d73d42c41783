"""Makes both sites of a new link: settings, pre-shared key and certificates."""

import ipaddress
import re
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from qkdpost.common.errors import InputError
from qkdpost.common.files import os_errors, write_private
from qkdpost.common.link.endpoints import join_address
from qkdpost.common.party import Party
from qkdpost.common.pool.policy import MAX_PRE_SHARED_BITS, MIN_PRE_SHARED_BITS
from qkdpost.common.pool.pool import create_pools
from qkdpost.common.site.certificates import AUTHORITY_PREFIX, DAEMON_NAMES, PEM, Identity
from qkdpost.common.site.config_file import parse_settings, render_settings
from qkdpost.common.site.inputs import HARDWARE_CLIENT, LiveInput
from qkdpost.common.site.register import Register

DEFAULT_PRE_SHARED_BITS = 2**24  # pays for blocks of the default size from the start
LOOPBACK = "127.0.0.1"
PORT_COUNT = 7  # the link; then for each side the key service, ETSI 014 and the dashboard
ALICE_SERVER_NAME = "alice.qkdpost"  # in her certificate, so that her address can change

RawSettings = dict[str, dict[str, Any]]  # the tables of a config.toml, not yet validated


@dataclass(frozen=True)
class Site:
    """What a user needs to know of a new site."""

    config: Path
    address: str
    dashboard_url: str
    etsi_url: str
    sae_id: str
    certificate: Path
    private_key: Path
    ca: Path


def simulation_settings() -> RawSettings:
    """A simulated link that makes a block every second or so, and leaves the processor mostly idle."""
    return {
        "blocks": {"detections": 1_000_000},
        "input": {"kind": "simulated", "seed": secrets.randbits(32), "detections_per_second": 1_000_000},
    }


def live_input_settings(kind: str, records: str, simulated: bool) -> RawSettings:
    """A link whose records come from outside. If they are simulated, its blocks are as small as those above."""
    table: RawSettings = {"input": {"kind": kind, "records": records, "simulated": simulated}}
    if kind != "grpc":
        table["input"]["path"] = "incoming"
    return simulation_settings() | table if simulated else table


def provision(
    folder: Path,
    settings: Mapping[Party, RawSettings],
    *,
    ports: Sequence[int],
    hosts: Mapping[Party, str] | None = None,
    pre_shared_bits: int = DEFAULT_PRE_SHARED_BITS,
) -> dict[Party, Site]:
    """Writes `folder/alice` and `folder/bob`, both or neither. `settings` go on top of the addresses."""
    hosts = {party: checked_host(host) for party, host in (hosts or dict.fromkeys(Party, LOOPBACK)).items()}
    if not MIN_PRE_SHARED_BITS <= pre_shared_bits <= MAX_PRE_SHARED_BITS:
        raise InputError(
            f"the pre-shared key takes {MIN_PRE_SHARED_BITS:,} to {MAX_PRE_SHARED_BITS:,} bits, not {pre_shared_bits:,}"
        )
    for party in Party:
        if (folder / party).exists():
            raise InputError(f"{folder / party} exists already, and was left as it is; choose another folder")
    tables = {party: _table(party, hosts, ports, settings[party]) for party in Party}
    parsed = {party: parse_settings(tables[party], folder, "the settings") for party in Party}
    authorities = {
        party: Identity.new_authority(f"{AUTHORITY_PREFIX}{party} {secrets.token_hex(4)}") for party in Party
    }
    with os_errors(f"cannot write to {folder}"):
        folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=folder, prefix=".init-") as name:
            draft = Path(name)
            for party in Party:
                (draft / party).mkdir(mode=0o700)
                write_private(draft / party / "config.toml", render_settings(tables[party]).encode())
                _certify(draft / party, party, hosts[party], authorities, isinstance(parsed[party].input, LiveInput))
            simulated = parsed[Party.ALICE].simulated
            create_pools({party: draft / party / "state" for party in Party}, pre_shared_bits, simulated)
            for party in Party:
                (draft / party).rename(folder / party)
    return {party: _site(folder.absolute() / party, party, hosts[party], ports) for party in Party}


def _sae_id(party: Party) -> str:
    return f"{party}-client"


def site_ports(party: Party, ports: Sequence[int]) -> Sequence[int]:
    """For gRPC, ETSI 014 and the dashboard."""
    return ports[1:4] if party is Party.ALICE else ports[4:7]


def _dashboard_address(host: str, port: int) -> str:
    """It has no login, so it stays on loopback until its operator says otherwise."""
    return join_address(host if _is_loopback(host) else LOOPBACK, port)


def _table(party: Party, hosts: Mapping[Party, str], ports: Sequence[int], extra: RawSettings) -> dict[str, Any]:
    own = hosts[party]
    grpc_port, etsi_port, dashboard_port = site_ports(party, ports)
    wildcard = "::" if ":" in own else "0.0.0.0"
    listen, local = (own, own) if _is_loopback(own) else (wildcard, LOOPBACK)
    table: RawSettings = {
        "link": {"address": join_address(listen, ports[0])}
        if party is Party.ALICE
        else {"address": join_address(hosts[Party.ALICE], ports[0]), "server_name": ALICE_SERVER_NAME},
        "dashboard": {"address": _dashboard_address(own, dashboard_port)},
        "service": {
            "address": join_address(listen, grpc_port),
            "etsi_address": join_address(listen, etsi_port),
            "peer_sae_id": _sae_id(party.peer),
        },
        "client": {
            "address": join_address(local, grpc_port),
            "certificate": f"clients/{_sae_id(party)}.crt",
            "private_key": f"clients/{_sae_id(party)}.key",
        },
    }
    return {"party": party} | {name: table.get(name, {}) | extra.get(name, {}) for name in table | extra}


def _certify(home: Path, party: Party, host: str, authorities: Mapping[Party, Identity], has_hardware: bool) -> None:
    authority = authorities[party]
    for name in ("tls", "clients"):
        (home / name).mkdir(mode=0o700)
    authority.save(home / "tls", "ca")
    daemon = authority.issue(DAEMON_NAMES[party], [host, f"{party}.qkdpost", "localhost", LOOPBACK, "::1"])
    daemon.save(home / "tls", "daemon")
    clients = [_sae_id(party), HARDWARE_CLIENT] if has_hardware else [_sae_id(party)]
    for name in clients:
        client = authority.issue(name)
        client.save(home / "clients", name)
        Register(home / "tls" / "register").add(client.certificate)
    write_private(home / "tls" / "peer-ca.crt", authorities[party.peer].certificate.public_bytes(PEM))


def _site(home: Path, party: Party, host: str, ports: Sequence[int]) -> Site:
    sae_id = _sae_id(party)
    grpc_port, etsi_port, dashboard_port = site_ports(party, ports)
    return Site(
        config=home / "config.toml",
        address=join_address(host, grpc_port),
        dashboard_url=f"http://{_dashboard_address(host, dashboard_port)}/",
        etsi_url=f"https://{join_address(host, etsi_port)}",
        sae_id=sae_id,
        certificate=home / "clients" / f"{sae_id}.crt",
        private_key=home / "clients" / f"{sae_id}.key",
        ca=home / "tls" / "ca.crt",
    )


def checked_host(host: str) -> str:
    try:
        return str(ipaddress.ip_address(host.strip("[]")))
    except ValueError:
        if not re.fullmatch(r"[A-Za-z0-9_]([A-Za-z0-9_.-]{0,251}[A-Za-z0-9])?", host):
            raise InputError(f"{host!r} is not a host name or an IP address; give it without a port") from None
        return LOOPBACK if host == "localhost" else host


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
