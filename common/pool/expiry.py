"""Erases the matching keys that no client has fetched within their time to live.

This site does not hear when a key is taken, only how far the peer has handed out its share. A checkpoint notes that
position and then grows older. Once it is as old as the time to live, so is every key before it.

Age is time for which this daemon was seen to run, on the monotonic clock. A restart, a suspend or a step of the wall
clock can therefore make a key live longer, and never shorter.
"""

import asyncio
import time
from typing import NoReturn

import structlog

from qkdpost.common.errors import StoreError
from qkdpost.common.pool import spans, transactions
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.state import SHARE, ExpiryCheckpoint, PoolState, Purpose
from qkdpost.common.pool.store import Store

CHECKPOINTS = 16  # in one time to live, so a key outlives it by about a sixteenth
MAX_TICK_SECONDS = 10  # the most age that a restart loses
STEP_BITS = 2**22  # erased in one transaction, so that deliveries do not wait long

log = structlog.get_logger()


async def expire_keys(pool: Pool, time_to_live_seconds: float) -> NoReturn:
    while True:
        since = time.monotonic()  # every checkpoint was made before this
        await asyncio.sleep(min(time_to_live_seconds / CHECKPOINTS, MAX_TICK_SECONDS))
        expired_before = pool.state.ledger[Purpose.EXPIRED]
        try:
            if _handed_out(pool.state) > pool.state.lanes[SHARE[pool.state.party.peer]].head:
                await pool.apply(age_checkpoints, time.monotonic() - since, time_to_live_seconds)
            while is_due(pool.state, time_to_live_seconds):
                await pool.apply(erase_step)
        except StoreError as error:
            log.error("cannot expire keys", reason=str(error))
        if bits := pool.state.ledger[Purpose.EXPIRED] - expired_before:
            log.info("erased keys that were not fetched", bits=bits)


def age_checkpoints(store: Store, seconds: float, time_to_live_seconds: float) -> None:
    """Also makes a new checkpoint, if the peer has moved on and the last one is not too young."""
    state, checkpoints = store.state, store.state.twin_marks
    for checkpoint in checkpoints:
        checkpoint.age_seconds += seconds
    if checkpoints and checkpoints[-1].age_seconds < time_to_live_seconds / CHECKPOINTS:
        return
    covered = checkpoints[-1].position if checkpoints else state.lanes[SHARE[state.party.peer]].head
    if _handed_out(state) > covered:
        checkpoints.append(ExpiryCheckpoint(position=_handed_out(state)))


def is_due(state: PoolState, time_to_live_seconds: float) -> bool:
    return bool(state.twin_marks) and state.twin_marks[0].age_seconds >= time_to_live_seconds


def erase_step(store: Store) -> None:
    """Moves the head towards the oldest checkpoint, over matching keys and over the holes that fetches left."""
    state, share = store.state, SHARE[store.state.party.peer]
    lane_state, checkpoint = state.lanes[share], state.twin_marks[0]
    stop = min(checkpoint.position, lane_state.head + STEP_BITS)
    state.ledger[Purpose.EXPIRED] += transactions.advance(store, share, stop)
    if stop >= state.peer_share_head:  # A damaged chunk counted whole, though some of its keys had been fetched.
        state.ledger[Purpose.DAMAGED] -= lane_state.holes - spans.total(lane_state.gaps)
        lane_state.holes = spans.total(lane_state.gaps)
    if stop == checkpoint.position:
        del state.twin_marks[0]


def _handed_out(state: PoolState) -> int:
    """The head never enters a pending deposit."""
    return min(state.peer_share_head, state.lanes[SHARE[state.party.peer]].tail)
