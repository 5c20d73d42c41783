"""Fills the two volumes of compose.yaml with a simulated link. It runs at every start, and never replaces anything.

`qkdpost init` cannot do it: the two folders exist already, and are on different file systems.
"""

import os
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from qkdpost.common.link.endpoints import join_address
from qkdpost.common.party import Party
from qkdpost.common.site.provision import PORT_COUNT, provision, simulation_settings, site_ports

CONFIG = "config.toml"
NEEDS_OPERATOR = 2


def main() -> int:
    if all(Path(party, CONFIG).exists() for party in Party):
        print("Both sites exist, and were left as they are.")
        return 0
    if any(any(Path(party).iterdir()) for party in Party):
        print(
            "The volumes hold only part of a link, and were left as they are. To give it up and start a new one: "
            "docker compose down --volumes",
            file=sys.stderr,
        )
        return NEEDS_OPERATOR

    first_port = int(os.environ["BASE_PORT"])
    ports, link = range(first_port, first_port + PORT_COUNT), simulation_settings()
    hosts = {party: os.environ[f"{party.name}_HOST"] for party in Party}
    dashboards = {
        party: {
            "address": join_address(os.environ["DASHBOARD_HOST"], site_ports(party, ports)[-1]),
            "host_names": [hosts[party]],
        }
        for party in Party
    }
    with TemporaryDirectory() as draft:
        provision(Path(draft), {p: link | {"dashboard": dashboards[p]} for p in Party}, ports=ports, hosts=hosts)
        for party in Party:
            shutil.copytree(Path(draft, party), party, ignore=shutil.ignore_patterns(CONFIG), dirs_exist_ok=True)
        for party in Party:  # last, as it says that a site is whole
            shutil.copy(Path(draft, party, CONFIG), party)
    print("Made both sites.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
