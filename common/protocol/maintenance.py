"""Changes to both pools other than a block's key: a top-up, new secrets, a discard, and moving bits between lanes.

Alice chooses one in a session's greeting, when no block is open. That session then ends, so that the next begins with
the new lanes and secrets. A session that makes blocks ends between two of them when a change is due.
"""

import asyncio
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import structlog

from qkdpost.common.errors import InputError, PeerFault, Refused
from qkdpost.common.files import os_errors
from qkdpost.common.link.channel import Channel
from qkdpost.common.party import Party
from qkdpost.common.pool import key_terms, policy, runs, spans, top_up
from qkdpost.common.pool.changes import Discard, Move, NewSecrets, PoolChange, PreSharedKey
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.secrets import SECRET_BITS
from qkdpost.common.pool.state import RESERVE, Allotment, KeyTerms, Lane, PoolState, Stretches
from qkdpost.common.protocol import commit
from qkdpost.common.protocol.stretches import from_wire
from qkdpost.common.wire.link_pb2 import Change, Deposit, Hello, Readiness

LEAST_KEPT_SHARE = 0.25  # of a reserve lane's peak; a discard that would leave less spares the lane

log = structlog.get_logger()


@dataclass(frozen=True)
class Requests:
    """What this site's operator has asked for."""

    top_up_id: bytes
    discard: bool


class Maintenance:
    def __init__(self, pool: Pool, terms: KeyTerms, block_detections: int) -> None:
        self._pool, self._terms, self._block_detections = pool, terms, block_detections
        self._told = Requests(b"", False), 0  # what the peer last heard: these, and of how many damaged chunks
        self._peers_runs: list[runs.Run] = []

    async def requests(self) -> Requests:
        folder, used_ids = self._pool.folder, self._pool.state.top_up_ids
        with _file_errors():
            top_up_id = b""
            if (folder / top_up.STAGED).exists():
                top_up_id = await asyncio.to_thread(top_up.staged_id, folder, used_ids)
            return Requests(top_up_id, (folder / key_terms.DISCARD_REQUEST).exists())

    def note_handshake(self, requests: Requests, damaged_chunks: int, peer: Readiness) -> None:
        self._told, self._peers_runs = (requests, damaged_chunks), [(run.number, run.start) for run in peer.runs]

    async def needs_handshake(self) -> bool:
        """There is something that only a handshake tells the peer, or a change that needs no forecast."""
        state = self._pool.state
        return (
            # A key can be fetched long after it was taken, and only then show that the peer has been rolled back.
            not runs.explain(self._peers_runs, math.inf, state.peer_runs)
            or has_next_secrets(state)
            or (await self.requests(), state.damaged_chunks) != self._told
        )

    def check_disk_for_top_up(self) -> None:
        with _file_errors():
            bits = 8 * (self._pool.folder / top_up.STAGED).stat().st_size
        commit.check_disk(self._pool, self._block_detections + bits)

    def choose(self, own: Hello, peer: Hello, move: Allotment) -> Change.ValueType:
        """Alice's choice. Those that refill the reserve come first."""
        if agreed_top_up(own, peer):
            return Change.TOP_UP
        if move:
            return Change.MOVE
        if own.discard or peer.discard:
            return Change.DISCARD
        return Change.NEW_SECRETS if has_next_secrets(self._pool.state) else Change.NONE

    async def offer(self, channel: Channel, own: Hello, peer: Hello, move: Allotment) -> None:
        state = self._pool.state
        change: PoolChange
        allotment: Allotment = {}
        match own.change:
            case Change.TOP_UP:
                change = await self._staged_top_up(own, peer)
                allotment = policy.allot_top_up(len(change.key))
            case Change.MOVE:
                cuts = {lane: spans.last(state.unused(lane), -bits) for lane, bits in move.items() if bits < 0}
                change = Move({lane: cut for lane, cut in cuts.items() if cut})
                allotment = policy.allot_moved(sum(map(spans.total, cuts.values())), move)
            case Change.DISCARD:
                change = Discard(self._to_discard(state))
            case _:
                change = NewSecrets({Lane.SECRETS: spans.last(state.unused(Lane.SECRETS), SECRET_BITS)})
        await commit.offer(self._pool, channel, change, allotment)
        await self._finish(change, own)

    async def accept(self, channel: Channel, own: Hello, peer: Hello) -> None:
        deposit = await channel.receive(Deposit)
        stretches = from_wire(deposit.stretches)
        change: PoolChange
        match peer.change:
            case Change.TOP_UP:
                change = await self._staged_top_up(own, peer)
            case Change.MOVE:
                change = Move(stretches)
            case Change.DISCARD:
                change = Discard(stretches)
            case Change.NEW_SECRETS if _sizes(stretches) == {Lane.SECRETS: SECRET_BITS}:
                change = NewSecrets(stretches)
            case _:
                raise PeerFault("the peer asks for an unknown change to the pools")
        await commit.accept(self._pool, channel, change, deposit)
        await self._finish(change, own)

    async def _staged_top_up(self, own: Hello, peer: Hello) -> PreSharedKey:
        pool = self._pool
        with _file_errors():
            staged = await asyncio.to_thread(top_up.read, pool.folder / top_up.STAGED, pool.folder)
        if staged.top_up_id != agreed_top_up(own, peer) or staged.top_up_id.hex() in pool.state.top_up_ids:
            raise Refused("the top-up was replaced while it was being added")
        commit.check_disk(pool, self._block_detections + len(staged.key))
        return staged

    def _to_discard(self, state: PoolState) -> Stretches:
        stretches = key_terms.weaker_spans(state, self._terms)
        for lane in RESERVE:
            kept = spans.total(state.unused(lane)) - spans.total(stretches[lane])
            if kept < LEAST_KEPT_SHARE * state.lanes[lane].peak:
                stretches[lane] = []
        return stretches

    async def _finish(self, change: PoolChange, own: Hello) -> None:
        match change:
            case PreSharedKey(key):
                await self.requests()  # which erases the file, now that it is used
                log.info("added pre-shared key", bits=len(key))
            case Move(stretches):
                log.info("refilled the reserve's poorer lanes from others", **_sizes(stretches))
            case Discard(stretches):
                if own.discard:
                    with suppress(OSError):
                        (self._pool.folder / key_terms.DISCARD_REQUEST).unlink()
                log.info("discarded weaker key", **_sizes(stretches))
            case NewSecrets():
                log.info("replaced the secrets", generation=self._pool.state.secrets.generation)


def agreed_top_up(own: Readiness | Hello, peer: Readiness | Hello) -> bytes:
    """Its ID; empty unless both sites hold the same."""
    return own.top_up_id if own.top_up_id == peer.top_up_id else b""


def has_next_secrets(state: PoolState) -> bool:
    return state.party is Party.ALICE and spans.total(state.unused(Lane.SECRETS)) >= SECRET_BITS


def _sizes(stretches: Stretches) -> dict[str, int]:
    return {str(lane): spans.total(each) for lane, each in stretches.items() if each}


@contextmanager
def _file_errors() -> Iterator[None]:
    """An operator can change the file at any moment. That ends the session, and no more."""
    try:
        with os_errors("cannot read the top-up"):
            yield
    except InputError as error:
        raise Refused(f"{error}; delete it, and add it again") from None
