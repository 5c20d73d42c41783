"""Callers who are not the peer, and a peer who is not there, cost the pool nothing."""

import asyncio
import os
import random
import socket
import subprocess
import sys
from contextlib import suppress

import pytest

from qkdpost.bob.daemon import LONGEST_REDIAL_SECONDS, make_node
from qkdpost.common.errors import LinkError
from qkdpost.common.link.endpoints import Tls, split_address
from qkdpost.common.link.transport import dial
from qkdpost.common.pool.pool import open_pool
from qkdpost.common.simulation.single_photons import SimulatedBob
from qkdpost.common.site.config_file import load_settings
from tests.support.daemons import ALICE, BOB

AT_ONCE = 20


class Recorder:
    def __init__(self, stream):
        self.stream, self.receive, self.sent = stream, stream.receive, []

    async def send(self, message):
        self.sent.append(message)
        await self.stream.send(message)


async def record_a_session(settings, tls):
    """Plays the real Bob until the pool is full, and returns all that he said."""
    pool = open_pool(settings.pool.state_dir, BOB, simulated=True)
    node = make_node(settings, pool, SimulatedBob(settings.input))
    async with dial(settings.link.address, tls, settings.link.server_name) as stream:
        session = asyncio.create_task(node.attend(recorder := Recorder(stream)))
        while node.state()[0] != "pool_full":  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        session.cancel()
        await asyncio.wait([session])
    await pool.close()
    return recorder.sent


async def pester(settings, tls, recorded, connections):
    """With TLS on, the stranger even has a certificate of Bob's site, so that TLS alone cannot keep him out."""
    rng = random.Random(connections)

    async def call(way):
        if way == "bytes":
            _, writer = await asyncio.open_connection(*split_address(settings.link.address))
            writer.write(rng.randbytes(rng.randrange(2000)))
            writer.close()
            return
        garbage = [rng.randbytes(rng.choice([1, 44, 32, 5000])) for _ in range(3)]
        messages = {"garbage": garbage, "replay": recorded[:12], "both": recorded[:1] + garbage}[way]
        with suppress(LinkError):
            async with dial(settings.link.address, tls, settings.link.server_name) as stream:
                for number, message in enumerate(messages):
                    await stream.send(message)
                    await stream.receive(2**20)
                    assert number < 2, "Alice went on after a false proof"

    for _ in range(connections // AT_ONCE):
        await asyncio.gather(*map(call, ["bytes", "garbage", "replay", "both"] * (AT_ONCE // 4)))


@pytest.mark.parametrize("tls", [True, False])
async def test_strangers_cost_nothing(make_link, soak, tls):
    link = make_link(link={"tls": tls}, pool={"capacity_bits": 20_000}).start(ALICE)
    link.until(lambda _: True, ALICE)
    settings, site = load_settings(link.sites[BOB].config), link.sites[BOB]
    recorded = await record_a_session(settings, settings.link.files if tls else None)
    strangers_tls = Tls(site.certificate, site.private_key, settings.link.ca) if tls else None
    connections = 5000 if soak else 100

    for peer_state in ("connecting", "pool_full"):  # with Bob away, and then beside his session
        if peer_state == "pool_full":
            link.start(BOB).until(lambda status: status.state == "pool_full")
        before = link.until(lambda status, state=peer_state: status.state == state and status.ledger["tags"], ALICE)
        await pester(settings, strangers_tls, recorded, connections)
        after = link.alice.status()
        assert (after.ledger, after.reserve_bits, after.failed_tags) == (before.ledger, before.reserve_bits, 0)
    assert after.state == "pool_full"
    assert len(link.log(ALICE).splitlines()) < 20 + connections / 50
    key = link.alice.take_key(after.takeable_bits // 8 * 8)
    assert link.bob.fetch_key(key.key_id) == key
    link.until(lambda status: status.blocks_committed > after.blocks_committed)
    print(f"\n{2 * connections} connections, TLS {tls}: 0 pool bits, peak {after.peak_memory_bytes / 2**20:.0f} MiB")


def test_dialling_an_absent_peer_costs_nothing(make_link, soak):
    link = make_link()
    attempts = int(3600 / LONGEST_REDIAL_SECONDS) if soak else 50
    hurried = (
        "import qkdpost.bob.daemon as d, qkdpost.cli as c; "
        "d.FIRST_REDIAL_SECONDS = d.LONGEST_REDIAL_SECONDS = 0; c.main()"
    )
    with socket.create_server(("127.0.0.1", link.ports[0])) as nobody, (link.folder / "bob.log").open("w") as log:
        nobody.settimeout(60)
        command = [sys.executable, "-c", hurried, "bob", link.sites[BOB].config, "--parent", str(os.getpid())]
        link.processes[BOB] = subprocess.Popen(command, stderr=log)
        for _ in range(attempts):
            nobody.accept()[0].close()
    status = link.until(lambda _: True, BOB)
    assert (status.state, status.reserve_bits) == ("connecting", 2**22)
    assert len(link.log(BOB).splitlines()) < 20
    link.stop()
    link.start()
    link.until(lambda status: status.blocks_committed)
    print(f"\n{attempts} attempts: 0 pool bits")
