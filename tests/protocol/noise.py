"""A link that sees only noise, with the default key, ζ and pauses, on the virtual clock: `make noise`.

Its blocks are 200 times smaller than the default, and so are the batches of their key sift. So they send as many
messages, and cost the pool as much.
"""

import asyncio
import sys
from contextlib import ExitStack
from unittest import mock

from qkdpost.common.party import Party
from qkdpost.common.planning.costs import BATCH_CLICKS
from qkdpost.common.site.provision import DEFAULT_PRE_SHARED_BITS
from tests.protocol.scripts import fetch, take
from tests.protocol.world import Schedule, simulate
from tests.support.daemons import ALICE, BOB

SCALE = 200
DAY = 86_400
PATCHES = {
    "qkdpost.bob.machine.BATCH_CLICKS": BATCH_CLICKS // SCALE,
    # These cost no bits, and a month of them would take hours.
    "qkdpost.common.link.transport.HEARTBEAT_SECONDS": 1000,
    "qkdpost.common.link.transport.SILENCE_SECONDS": 5000,
    "qkdpost.common.protocol.scheduler.MAINTENANCE_SECONDS": 1000,
}


def run(script):
    settings = {
        "security": {"epsilon": None},
        "blocks": {"detections": 10**7 // SCALE, "expected_error_rate": None},
        "input": {"intercept_fraction": 1, "p_x": None},
        "pool": {"capacity_bits": 10_000},  # so that the mended link soon rests
    }
    with ExitStack() as patches:
        for name, value in PATCHES.items():
            patches.enter_context(mock.patch(name, value))
        schedule = Schedule(settings=settings, pre_shared_bits=DEFAULT_PRE_SHARED_BITS, clients=False)
        return simulate(schedule, script=script).findings


async def wait(world, condition):
    while not condition(status := world.status(ALICE)):
        assert not world.bugs and world.now() < 365 * DAY, status
        await asyncio.sleep(100)
    return status


async def mended_after_5000_blocks(world):
    status = await wait(world, lambda status: status.aborts_in_a_row >= 5000)
    mended = world.now()
    print(f"{status.aborts_in_a_row:,} blocks in {mended / DAY:.1f} days leave {status.reserve_bits:,} bits")
    for party in Party:
        source = world.processes[party].node.source
        source._link = source._link.model_copy(update={"intercept_fraction": 0})
    await wait(world, lambda status: status.takeable_bits >= 256)
    keys = await take(world, ALICE, 256)
    assert await fetch(world, BOB, keys) == keys
    print(f"clients have key within {world.now() - mended:.0f} s of the mending")


async def until_starved(world):
    status = await wait(world, lambda status: status.state == "starved")
    print(f"starved after {status.blocks_aborted:,} blocks and {world.now() / DAY:.1f} days")
    print(f"{status.reserve_bits:,} bits are left")
    assert world.now() > 31 * DAY


if __name__ == "__main__":
    findings = run(mended_after_5000_blocks) + run(until_starved)
    sys.exit("\n".join(findings) or None)
