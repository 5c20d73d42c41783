"""`demo --serve`: a simulated link that stays up, to watch and to take keys from."""

import shlex
import signal
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

from qkdpost.client import Client
from qkdpost.commands.options import err, out, print_json
from qkdpost.common.bb84 import MAX_USEFUL_ERROR_RATE
from qkdpost.common.errors import KeyRefused, QkdpostError, Unreachable
from qkdpost.common.party import Party
from qkdpost.common.pool.delivery import MAX_REQUEST_BITS
from qkdpost.common.pool.key_id import MAX_KEY_BITS
from qkdpost.common.reports import Status
from qkdpost.common.site.provision import DEFAULT_PRE_SHARED_BITS, RawSettings, Site, provision
from qkdpost.common.site.settings import MAX_BLOCK_DETECTIONS
from qkdpost.local_link import CONNECT_SECONDS, ample_pre_shared_bits, daemon_process, free_ports

BLOCK_SECONDS = 3  # often enough to watch, and the processor stays mostly idle
POLL_SECONDS = 0.25
CAPACITY_BLOCKS = 10  # in detections; the pool then holds the key of some twenty blocks
MIN_CAPACITY_BITS = 2**23  # leaves room for the demo's own keys, which are of the longest kind
HIGH_WATER = 0.75  # of a site's share


def serve_demo(table: RawSettings, as_json: bool) -> None:
    detections = min(max(1, table["blocks"]["detections"]), MAX_BLOCK_DETECTIONS)
    table = table | {
        "blocks": table["blocks"] | {"max_backoff_seconds": BLOCK_SECONDS},
        "input": table["input"] | {"detections_per_second": detections / BLOCK_SECONDS},
        "pool": {"capacity_bits": max(MIN_CAPACITY_BITS, CAPACITY_BLOCKS * detections)},
    }
    bits = max(DEFAULT_PRE_SHARED_BITS, ample_pre_shared_bits(detections, MAX_USEFUL_ERROR_RATE))
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # each must stop the daemons and remove the folder
        signal.signal(number, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="qkdpost-")))
        sites = provision(folder, dict.fromkeys(Party, table), ports=free_ports(), pre_shared_bits=bits)
        checks = [stack.enter_context(daemon_process(party, sites[party].config)) for party in Party]
        clients = {party: stack.enter_context(Client.from_config(sites[party].config)) for party in Party}
        deadline, headline = time.monotonic() + CONNECT_SECONDS, None
        while True:
            time.sleep(POLL_SECONDS)
            for check in checks:
                check()
            if headline is None and time.monotonic() > deadline:
                raise QkdpostError(f"the two daemons did not answer in {CONNECT_SECONDS} s")
            with suppress(Unreachable, KeyRefused):
                statuses = {party: client.status() for party, client in clients.items()}
                if headline is None:
                    _announce(sites, as_json)
                if (alice := statuses[Party.ALICE]).headline != headline:
                    reason = f" ({alice.reason})" if alice.reason else ""
                    err.print(f"{time.strftime('%X')}  {alice.headline}{reason}")
                    headline = alice.headline
                for party, status in statuses.items():
                    _make_room(status, clients[party], clients[party.peer])


def _announce(sites: Mapping[Party, Site], as_json: bool) -> None:
    if as_json:
        print_json({str(party): asdict(site) for party, site in sites.items()})
        return
    alice, bob = (shlex.quote(str(sites[party].config.parent)) for party in Party)
    out.print("A simulated link is up, so its key is not secret. Ctrl-C ends it and removes its files.\n")
    for party, site in sites.items():
        out.print(f"  {party.title()}'s dashboard".ljust(22) + site.dashboard_url)
    out.print(f"""
In another terminal:

  qkdpost status {alice} --watch
  qkdpost keys get {alice}
  qkdpost keys fetch {bob} KEY_ID

So that blocks keep coming, the demo takes keys itself once the pool is {HIGH_WATER:.0%} full.
""")


def _make_room(status: Status, taker: Client, fetcher: Client) -> None:
    """Plays a pair of clients."""
    excess = status.takeable_bits - int(HIGH_WATER * status.capacity_bits / 2)
    if excess > 0:
        count = min(excess // MAX_KEY_BITS + 1, MAX_REQUEST_BITS // MAX_KEY_BITS)
        fetcher.fetch_keys([key.key_id for key in taker.take_keys(count, MAX_KEY_BITS)])
