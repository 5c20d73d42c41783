"""The one commit, by which a change enters both pools or neither. Its kinds are `PoolChange` in pool/state.py.

Alice stores it as pending and says so. Bob stores it as usable and says so. Alice makes it usable. If the session
breaks in between, the next one compares how many deposits each side has, and Alice keeps or erases hers.
"""

from qkdpost.common.errors import PeerFault, Refused
from qkdpost.common.link.channel import AbortedByPeer, Channel
from qkdpost.common.party import Party
from qkdpost.common.pool import transactions
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.state import Allotment, Lane, PoolChange, PoolState
from qkdpost.common.wire.link_pb2 import Deposit, Hello, Introduction, Padded, Stored

SPARE_DISK_BYTES = 16 * 2**20  # so that keys can still be delivered, which also writes


async def offer(
    pool: Pool, channel: Channel, change: PoolChange, allotment: Allotment, key_hash: Padded | None = None
) -> None:
    await pool.apply(transactions.hold, change, allotment)
    await channel.send(Deposit(allotment={str(lane): bits for lane, bits in allotment.items()}, hash=key_hash))
    try:
        await channel.receive(Stored)
    except AbortedByPeer:
        await pool.apply(transactions.discard)
        raise
    await pool.apply(transactions.release)


async def accept(pool: Pool, channel: Channel, change: PoolChange, deposit: Deposit) -> None:
    allotment = {lane: deposit.allotment.get(lane, 0) for lane in Lane}
    if sum(allotment.values()) != len(change.key):
        raise PeerFault("the peer's deposit does not add up to the key")
    await pool.apply(transactions.deposit, change, allotment)
    await channel.send(Stored())


def check_disk(pool: Pool, key_bits: int) -> None:
    needed = SPARE_DISK_BYTES + key_bits // 2  # the key, its mask and its journal
    if pool.free_bytes() < needed:
        raise Refused(
            f"the disk that holds {pool.state.party.title()}'s pool is full; a block needs {needed // 2**20} MiB free"
        )


def is_behind(state: PoolState, peer: Hello | Introduction) -> bool:
    """The peer knows of a deposit, or of input, that this side must have written down first, and has not."""
    misses_input = state.party is Party.BOB and peer.next_stamp > state.next_stamp
    return misses_input or peer.deposits > state.deposits + (state.pending is not None)


async def resolve(pool: Pool, peer: Hello) -> None:
    """Settles the deposit that the last session left pending."""
    state = pool.state
    if is_behind(state, peer) or state.deposits > peer.deposits + peer.pending:
        raise Refused("the two pools disagree on what was committed: one was restored from an older copy")
    if state.pending is not None:
        await pool.apply(transactions.release if peer.deposits > state.deposits else transactions.discard)
        await pool.apply(transactions.close_open_blocks)
