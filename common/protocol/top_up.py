"""Adding the pre-shared key that waits at both sites."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

import structlog

from qkdpost.common.errors import InputError, Refused
from qkdpost.common.files import os_errors
from qkdpost.common.link.channel import Channel
from qkdpost.common.link.connection import Connection
from qkdpost.common.party import Party
from qkdpost.common.pool import policy, top_up, transactions
from qkdpost.common.pool.pool import Pool
from qkdpost.common.protocol import commit
from qkdpost.common.wire.link_pb2 import Deposit, Hello, Introduction, Ready

log = structlog.get_logger()


async def staged_id(pool: Pool) -> bytes:
    with _file_errors():
        return await asyncio.to_thread(top_up.staged_id, pool.folder, pool.state.top_up_ids)


def agreed_id(own: Introduction | Hello | Ready, peer: Introduction | Hello | Ready) -> bytes:
    """Empty unless both sites hold the same top-up."""
    return own.top_up_id if own.top_up_id == peer.top_up_id else b""


def check_disk(pool: Pool, detections: int) -> None:
    with _file_errors():
        commit.check_disk(pool, detections + 8 * (pool.folder / top_up.STAGED).stat().st_size)


async def add(pool: Pool, connection: Connection, channel: Channel, top_up_id: bytes, detections: int) -> None:
    """Leaves room on disk for a block of so many `detections`."""
    with _file_errors():
        staged = await asyncio.to_thread(top_up.read, pool.folder / top_up.STAGED, pool.folder)
    if staged.top_up_id != top_up_id or top_up_id.hex() in pool.state.top_up_ids:
        raise Refused("the top-up was replaced while it was being added")
    commit.check_disk(pool, detections + len(staged.key))
    if pool.state.party is Party.ALICE:
        await commit.offer(pool, channel, staged, policy.allot_pre_shared(len(staged.key)))
    else:
        await commit.accept(pool, channel, staged, await channel.receive(Deposit))
    await staged_id(pool)  # which erases the file, now that it is used
    await pool.apply(transactions.settle, connection.spendings())
    log.info("added pre-shared key", bits=len(staged.key))


@contextmanager
def _file_errors() -> Iterator[None]:
    """An operator can change the file at any moment. That ends the session, and no more."""
    try:
        with os_errors("cannot read the top-up"):
            yield
    except InputError as error:
        raise Refused(f"{error}; delete it, and add it again") from None
