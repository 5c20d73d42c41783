"""The one commit, by which a change enters both pools or neither. Its kinds are `PoolChange` in pool/changes.py.

Alice stores it as pending and says so. Bob applies it and says so. Alice applies it. If the session breaks in between,
the next one compares how many changes each side has, and Alice applies or abandons hers.
"""

import os

from qkdpost.common.errors import PeerFault, Refused
from qkdpost.common.link.channel import AbortedByPeer, Channel
from qkdpost.common.party import Party
from qkdpost.common.pool import changes, runs, spans, transactions
from qkdpost.common.pool.changes import BlockKey, Move, PoolChange, PreSharedKey
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.state import SHARE, Allotment, Lane, PoolState
from qkdpost.common.protocol.stretches import to_wire
from qkdpost.common.wire.link_pb2 import Deposit, Hello, Introduction, Padded, Share, Stored

SPARE_DISK_BYTES = 16 * 2**20  # so that keys can still be delivered, which also writes


async def offer(
    pool: Pool, channel: Channel, change: PoolChange, allotment: Allotment, key_hash: Padded | None = None
) -> None:
    change_id = int.from_bytes(os.urandom(8))
    named = await pool.apply(changes.hold, change, allotment, change_id)
    allotted = {str(lane): bits for lane, bits in allotment.items()}
    await channel.send(Deposit(allotment=allotted, hash=key_hash, stretches=to_wire(named), id=change_id))
    try:
        stored = await channel.receive(Stored)
    except AbortedByPeer:
        await pool.apply(changes.abandon)
        raise
    await _release(pool, stored.share)


async def accept(pool: Pool, channel: Channel, change: PoolChange, deposit: Deposit) -> None:
    allotment = {lane: deposit.allotment.get(lane, 0) for lane in Lane}
    bits = len(change.key) if isinstance(change, BlockKey | PreSharedKey) else 0
    if isinstance(change, Move):
        bits = sum(spans.total(cut) for cut in change.stretches.values())
        if any(allotment[lane] for lane in (*change.stretches, *SHARE.values())):
            raise PeerFault("the peer moves bits to a lane that may not have them")
    if sum(allotment.values()) != bits:
        raise PeerFault("the peer's deposit does not add up")
    await pool.apply(changes.apply, change, allotment, deposit.id)
    await channel.send(Stored(share=own_share(pool.state)))


def check_disk(pool: Pool, key_bits: int) -> None:
    needed = SPARE_DISK_BYTES + key_bits // 2  # the key, its mask and its journal
    if pool.free_bytes() < needed:
        raise Refused(
            f"the disk that holds {pool.state.party.title()}'s pool is full; a block needs {needed // 2**20} MiB free"
        )


def is_behind(state: PoolState, peer: Hello | Introduction) -> bool:
    """The peer knows of a change, or of input, that this side must have written down first, and has not."""
    if state.party is Party.BOB and peer.next_stamp > state.next_stamp:
        return True
    if peer.deposits == state.deposits + 1 and state.pending is not None:
        return peer.last_change != state.pending.id
    return peer.deposits > state.deposits or (peer.deposits == state.deposits and peer.last_change != state.last_change)


async def resolve(pool: Pool, peer: Hello) -> None:
    """Settles the change that the last session left pending."""
    state = pool.state
    if is_behind(state, peer) or state.deposits > peer.deposits:
        raise Refused("the two pools disagree on what was committed: one was restored from an older copy")
    if state.pending is not None:
        await (_release(pool, peer.share) if peer.deposits > state.deposits else pool.apply(changes.abandon))
        await pool.apply(transactions.close_open_blocks)


def own_share(state: PoolState) -> Share:
    used = runs.with_keys(state)
    return Share(head=state.lanes[SHARE[state.party]].head, run=used[-1][0] if used else None)


def note_peer_share(pool: Pool, share: Share) -> None:
    """It reaches the disk no later than the caller's next change."""
    state, run = pool.state, share.run if share.HasField("run") else None
    if share.head > (state.peer_share_head if run is None else state.peer_runs.get(run, 0)):
        pool.apply_without_waiting(transactions.note_peer_share, share.head, run)


async def _release(pool: Pool, peers_share: Share) -> None:
    note_peer_share(pool, peers_share)  # a discard must spare the keys that Bob had handed out when he applied it
    await pool.apply(changes.release)
