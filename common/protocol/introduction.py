"""The first step after admission: is each pool the newest of its site, and is the caller the only Bob?

It changes nothing that a running session relies on, so a caller can be checked while another is connected.
"""

import os

from qkdpost.common.errors import LinkError, Outdated
from qkdpost.common.link.admission import Admission
from qkdpost.common.pool import runs
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.state import RESERVE, SHARE, PoolState
from qkdpost.common.protocol import commit
from qkdpost.common.wire.link_pb2 import Introduction


class SecondCaller(LinkError):
    def __init__(self) -> None:
        super().__init__(
            "Alice is connected to another daemon of Bob's. If that one has just died, she will notice within "
            "seconds; otherwise stop whichever was started by mistake"
        )


def new_instance() -> bytes:
    """Tells one process from another that has a copy of its folder."""
    return os.urandom(16)


async def introduce(admission: Admission, pool: Pool, instance: bytes, connected: bytes) -> Introduction:
    """Returns the peer's. `connected` is the instance with which this side has a session, if any."""
    state, party = pool.state, pool.state.party
    own = Introduction(
        instance=instance,
        connected=connected,
        seen={str(lane): state.used(lane) for lane in (*RESERVE, *SHARE.values()) if lane.owner is not party},
        seen_runs=state.peer_runs,
        deposits=state.deposits,
        last_change=state.last_change,
        next_stamp=state.next_stamp,
    )
    peer = await admission.swap_message(own)
    # By the state as it is now: clients may have taken keys meanwhile, and the peer have seen them.
    is_current = _is_current(pool.state, peer)
    peer_is_current = await admission.swap(b"current", bytes([is_current])) == bytes([True])
    if not is_current:
        raise Outdated(party, peer_is_connected=peer.connected not in (b"", instance))
    if not peer_is_current:
        raise Outdated(party.peer)
    if peer.connected not in (b"", instance) or connected not in (b"", peer.instance):
        raise SecondCaller
    return peer


def _is_current(state: PoolState, peer: Introduction) -> bool:
    own_lanes = [lane for lane in (*RESERVE, *SHARE.values()) if lane.owner is state.party]
    return (
        not commit.is_behind(state, peer)
        and all(peer.seen.get(lane, 0) <= state.used(lane) for lane in own_lanes)
        and runs.explain(state.runs, state.lanes[SHARE[state.party]].head, peer.seen_runs)
    )
