"""Both real daemons as processes on loopback, with a throw-away link between them."""

import os
import random
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from qkdpost.client import Client
from qkdpost.common.errors import InputError, QkdpostError, Unreachable
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.planning.block_size import parity_reserve
from qkdpost.common.pool.policy import TAG_LANE_TARGET_BITS
from qkdpost.common.pool.rebuild import erase_database
from qkdpost.common.pool.state import SHARE
from qkdpost.common.pool.store import Store
from qkdpost.common.reports import BlockReport, Status
from qkdpost.common.site.provision import LOOPBACK, PORT_COUNT, RawSettings, provision

PORTS = range(20000, 32000)  # below those that the system gives to outgoing connections
POLL_SECONDS = 0.2  # each poll takes some milliseconds from the daemons
CONNECT_SECONDS = 120
STOP_SECONDS = 20

# A local run has no clients to wait for, and no pool to spare.
LOCAL: RawSettings = {
    "pool": {"capacity_bits": 2**40, "secrets_lifetime_seconds": 1e12},
    "blocks": {"max_backoff_seconds": 0},
}


@dataclass(frozen=True)
class LocalRun:
    blocks: list[BlockReport]
    statuses: dict[Party, Status]  # at the end
    pre_shared_bits: int
    pool_bits: dict[Party, int]  # all that each pool holds at the end
    keys: dict[Party, Bits]  # what each holds for clients
    halt: str  # why the link stopped before its input did, if it did


def ample_pre_shared_bits(detections: int, error_rate: float) -> int:
    """Enough that the reserve need not grow, so that all net key goes to clients."""
    return max(4 * TAG_LANE_TARGET_BITS, 2 * TAG_LANE_TARGET_BITS + parity_reserve(detections, error_rate))


def free_ports(count: int = PORT_COUNT) -> range:
    """Consecutive ones."""
    for first in random.SystemRandom().sample(PORTS, 100):
        with ExitStack() as held:
            try:
                for port in range(first, first + count):
                    held.enter_context(socket.create_server((LOOPBACK, port)))
            except OSError:
                continue
        return range(first, first + count)
    raise QkdpostError(f"found no free ports on {LOOPBACK}")


def run_link(
    tables: Mapping[Party, RawSettings], pre_shared_bits: int, show: Callable[[Status], None], program: str = "qkdpost"
) -> LocalRun:
    """Runs until the input ends or `blocks.limit` is reached. `show` gets Alice's status now and then."""
    merged = {
        party: {name: LOCAL.get(name, {}) | table.get(name, {}) for name in LOCAL | table}
        for party, table in tables.items()
    }
    for table in merged.values():
        if table["input"]["kind"] == "file":
            table["input"]["remember"] = False  # nothing is written beside the user's files
    with TemporaryDirectory(prefix="qkdpost-") as name, ExitStack() as cleanup:
        folder = Path(name)
        sites = provision(folder, merged, ports=free_ports(), pre_shared_bits=pre_shared_bits)
        for party in Party:
            cleanup.callback(erase_database, folder / party / "state")
        with ExitStack() as stack:
            daemons = [stack.enter_context(daemon_process(party, sites[party].config, program)) for party in Party]
            clients = {party: stack.enter_context(Client.from_config(sites[party].config)) for party in Party}
            blocks, statuses = _follow(clients, daemons, show)
        pool_bits, keys = {}, {}
        for party in Party:
            with closing(Store(folder / party / "state")) as store:
                lanes = store.state.lanes
                pool_bits[party] = store.state.reserve_bits + store.state.available_bits
                keys[party] = Bits.join(store.read(lane, lanes[lane].head, lanes[lane].tail) for lane in SHARE.values())
    halt = next((status.reason for status in statuses.values() if status.state == "starved"), "")
    return LocalRun(blocks, statuses, pre_shared_bits, pool_bits, keys, halt)


@contextmanager
def daemon_process(party: Party, config: Path, program: str = "qkdpost") -> Iterator[Callable[[], None]]:
    """Gives a check that raises, with the daemon's last words, once it has died."""
    log = config.with_name("log")
    # -P: a lab's own alice.py or bob.py in the working folder must not be imported.
    command = [sys.executable, "-P", "-m", program, party, str(config), "--parent", str(os.getpid())]
    with log.open("w") as file:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, start_new_session=True)

    def check() -> None:
        if process.poll() == 2:
            raise InputError(log.read_text().rpartition("qkdpost: ")[2].strip())
        if process.returncode is not None:
            raise QkdpostError(
                f"{party.title()}'s daemon died (status {process.returncode}):\n{log.read_text()[-4000:]}"
            )

    try:
        yield check
    finally:
        process.terminate()
        try:
            process.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _follow(
    clients: dict[Party, Client], daemons: list[Callable[[], None]], show: Callable[[Status], None]
) -> tuple[list[BlockReport], dict[Party, Status]]:
    blocks: dict[int, BlockReport] = {}
    connected = time.monotonic()
    while True:
        time.sleep(POLL_SECONDS)
        for check in daemons:
            check()
        if time.monotonic() - connected > CONNECT_SECONDS:
            raise QkdpostError(f"the two daemons found no connection in {CONNECT_SECONDS} s")
        try:
            statuses = {party: client.status() for party, client in clients.items()}
            alice = statuses[Party.ALICE]
            if unseen := alice.blocks_committed + alice.blocks_aborted - len(blocks):
                blocks |= {report.block: report for report in clients[Party.ALICE].blocks(unseen + 16)}
        except Unreachable:
            continue
        show(alice)
        states = {status.state: status.reason for status in statuses.values()}
        if "refused" in states:
            raise InputError(states["refused"])
        if "starved" in states or list(states) == ["finished"]:
            return [blocks[number] for number in sorted(blocks)], statuses
        if "connecting" not in states:
            connected = time.monotonic()
