"""Alice's and Bob's real readers, state machines and pools in one process, with queues in place of the network."""

import asyncio
from contextlib import AsyncExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from structlog.testing import capture_logs

from qkdpost.alice import daemon as alice_daemon
from qkdpost.bob import daemon as bob_daemon
from qkdpost.common.party import Party
from qkdpost.common.pool.pool import create_pools
from qkdpost.common.services.daemon import open_site
from qkdpost.common.site.config_file import parse_settings
from qkdpost.local_link import ample_pre_shared_bits

UNUSED_ADDRESS = "127.0.0.1:1"  # the settings need one, and nothing listens or dials
POLL_SECONDS = 0.02


class QueueStream(NamedTuple):
    inbox: asyncio.Queue
    outbox: asyncio.Queue

    async def send(self, message):
        self.outbox.put_nowait(message)

    async def receive(self, max_bytes):
        return await self.inbox.get()


def distilled(alice_columns, bob_columns, security):
    """Alice's report on one block of all these records."""
    detections = 2 * len(next(iter(bob_columns.values())))
    with TemporaryDirectory() as name, capture_logs():
        pools = {party: Path(name, party) for party in Party}
        create_pools(pools, ample_pre_shared_bits(detections, 0.11), simulated=True)
        settings = []
        for party, columns in zip(Party, (alice_columns, bob_columns), strict=True):
            np.savez(Path(name, f"{party}.npz"), **columns)
            table = {
                "party": party,
                "security": security,
                "blocks": {"detections": detections},
                "input": {"kind": "file", "path": f"{party}.npz", "simulated": True},
                "pool": {"state_dir": str(pools[party])},
                "link": {"address": UNUSED_ADDRESS},
                "service": {"address": UNUSED_ADDRESS, "peer_sae_id": "client"},
            }
            settings.append(parse_settings(table, Path(name), "the bench"))
        return asyncio.run(_first_report(*settings))


async def _first_report(hers, his):
    async with AsyncExitStack() as stack:
        her_pool, her_input = await stack.enter_async_context(open_site(hers))
        his_pool, his_input = await stack.enter_async_context(open_site(his))
        alice = alice_daemon.make_node(hers, her_pool, her_input.alice())
        bob = bob_daemon.make_node(his, his_pool, his_input.bob())
        to_alice, to_bob = asyncio.Queue(), asyncio.Queue()
        async with asyncio.TaskGroup() as group:
            sessions = [
                group.create_task(alice.attend(QueueStream(to_alice, to_bob))),
                group.create_task(bob.attend(QueueStream(to_bob, to_alice))),
            ]
            while not (her_pool.reports and his_pool.reports):
                assert not any(each.done() for each in sessions), (alice.side.monitor.reason, bob.side.monitor.reason)
                await asyncio.sleep(POLL_SECONDS)
            for each in sessions:
                each.cancel()
        return her_pool.reports[0]
