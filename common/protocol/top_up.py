"""Adding the pre-shared key that waits at both sites."""

import asyncio

import structlog

from qkdpost.common.errors import QkdpostError, Refused
from qkdpost.common.link.channel import Channel
from qkdpost.common.party import Party
from qkdpost.common.pool import policy, top_up
from qkdpost.common.pool.pool import Pool
from qkdpost.common.protocol import commit
from qkdpost.common.wire.link_pb2 import Deposit

log = structlog.get_logger()


async def staged_id(pool: Pool) -> bytes:
    try:
        return await asyncio.to_thread(top_up.staged_id, pool.folder, pool.state.top_up_ids)
    except QkdpostError as error:
        raise Refused(f"{error}; delete it, and add it again") from None


def check_disk(pool: Pool, detections: int) -> None:
    commit.check_disk(pool, detections + 8 * (pool.folder / top_up.STAGED).stat().st_size)


async def add(pool: Pool, channel: Channel, detections: int) -> None:
    """Leaves room on disk for a block of so many `detections`."""
    if not await staged_id(pool):
        raise Refused("the top-up was removed while it was being added")
    check_disk(pool, detections)
    staged = await asyncio.to_thread(top_up.read, pool.folder / top_up.STAGED, pool.folder)
    if pool.state.party is Party.ALICE:
        await commit.offer(pool, channel, staged, policy.allot_pre_shared(len(staged.key)))
    else:
        await commit.accept(pool, channel, staged, await channel.receive(Deposit))
    await staged_id(pool)  # which erases the file, now that it is used
    log.info("added pre-shared key", bits=len(staged.key))
