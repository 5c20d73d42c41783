"""From an introduced peer to a session for blocks. The sides compare states for free, and again with tags."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from qkdpost.common.errors import PeerFault, Reconnect, Refused, Starved, printable
from qkdpost.common.link.admission import Admission
from qkdpost.common.link.channel import Channel
from qkdpost.common.link.connection import Connection
from qkdpost.common.party import Party
from qkdpost.common.pool import runs, transactions
from qkdpost.common.pool.policy import FLOOR_TAGS
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.state import TAGS, Pending, Purpose
from qkdpost.common.protocol import commit
from qkdpost.common.protocol.floor import NO_BITS_FOR_SECRETS, Floor, NextStep
from qkdpost.common.protocol.maintenance import Maintenance, Requests, agreed_top_up
from qkdpost.common.protocol.stretches import from_wire, to_wire
from qkdpost.common.protocol.terms import Terms
from qkdpost.common.security.tags import Tags
from qkdpost.common.wire.link_pb2 import Change, Hello, Readiness, Refusal, Run

MAX_BLOCK_NUMBER = 2**53
GOODBYE_SECONDS = 1  # for Bob's last message to arrive, before he hangs up


@dataclass(frozen=True)
class Agreement:
    """Both sides can go on, and no tag is spent yet."""

    generation: int
    tags: Tags
    floor_tags: int
    """What the greeting must leave in this side's lane."""
    requests: Requests
    round_trip_seconds: float


class Handshake:
    def __init__(self, terms: Terms, pool: Pool, maintenance: Maintenance, next_step: NextStep) -> None:
        self._terms, self._pool, self._maintenance = terms, pool, maintenance
        self._floor = Floor(terms, pool, maintenance, next_step)
        self._party = pool.state.party

    async def agree(self, admission: Admission, input_error: str) -> Agreement:
        """Raises Refused on both sides if either cannot go on, as this one cannot if it has an `input_error`."""
        pool = self._pool
        await asyncio.gather(pool.apply(transactions.recover), pool.apply(runs.current))
        requests = await self._maintenance.requests()
        state = pool.state
        own = Readiness(
            terms=self._terms.stated,
            pending=_kind(state.pending) if state.pending else None,
            runs=[Run(number=number, start=start) for number, start in state.runs],
            top_up_id=requests.top_up_id,
            gaps=to_wire({lane: each.gaps for lane, each in state.lanes.items()}),
            tags_used=state.used(TAGS[self._party]),
        )
        peer = await admission.swap_message(own)
        self._maintenance.note_handshake(requests, state.damaged_chunks, peer)
        if state.unconfirmed:
            await pool.apply(transactions.set_confirmed, True)
        if peer.gaps:
            purpose = Purpose.DISCARDED if Change.DISCARD in (own.pending, peer.pending) else Purpose.DAMAGED
            await pool.apply(transactions.make_gaps, from_wire(peer.gaps), purpose)
        tags = self._terms.tags_under(admission.secrets.number)
        try:
            if reason := input_error or self._terms.disagreement(peer.terms):
                raise Refused(reason)
            floor_tags = await self._floor.tags_to_leave(own, peer, tags.bits)
        except Refused as error:
            await admission.swap_message(Refusal(reason=str(error), starved=isinstance(error, Starved)))
            raise
        refusal = await admission.swap_message(Refusal())
        if reason := printable(refusal.reason):
            raise Starved(reason) if refusal.starved else Refused(reason)
        return Agreement(admission.secrets.number, tags, floor_tags, requests, await admission.measure_round_trip())

    async def greet(self, connection: Connection, agreement: Agreement, on_change: Callable[[], None]) -> Channel:
        """Says again, under tags, all that the two sides act on. The channel has counted what that cost.

        If the pools need a change, it makes that, calls `on_change`, and raises Reconnect.
        """
        connection.set_floor(agreement.floor_tags)
        if agreement.floor_tags < FLOOR_TAGS:
            self._floor.tries[agreement.requests.top_up_id] += 1
        channel = connection.open(0)
        # Bob speaks first, so Alice pays only for sessions that he knows of, and he is the one who paces them.
        if self._party is Party.BOB:
            await channel.send(own := self._hello(agreement.requests))
            peer = await self._hear_hello(connection, channel, agreement.generation)
            if change := peer.change:
                await self._maintenance.accept(channel, own, peer)
        else:
            peer = await self._hear_hello(connection, channel, agreement.generation)
            own = self._hello(agreement.requests)
            move = {} if agreed_top_up(own, peer) else await self._floor.move(connection.levels(), agreement.tags.bits)
            change = own.change = self._maintenance.choose(own, peer, move)
            await channel.send(own)
            if change:
                await self._maintenance.offer(channel, own, peer, move)
        self._floor.tries.clear()
        if change:
            on_change()
            forgery = agreement.tags.forgery(channel.messages, channel.hashed_bits)
            self._pool.apply_without_waiting(transactions.add_zeta, agreement.tags.zeta(forgery))
            if self._party is Party.BOB:
                await asyncio.sleep(GOODBYE_SECONDS)
            raise Reconnect(f"the pools were changed ({Change.Name(change).lower()})")
        if not self._pool.state.secrets.generation:
            raise Starved(NO_BITS_FOR_SECRETS)
        connection.set_floor(FLOOR_TAGS)
        connection.close(channel)
        return channel

    def _hello(self, requests: Requests) -> Hello:
        state = self._pool.state
        return Hello(
            terms=self._terms.stated,
            deposits=state.deposits,
            next_block=state.next_block,
            next_stamp=state.next_stamp,
            last_change=state.last_change,
            share=commit.own_share(state),
            top_up_id=requests.top_up_id,
            discard=requests.discard,
        )

    async def _hear_hello(self, connection: Connection, channel: Channel, generation: int) -> Hello:
        pool, peer = self._pool, await channel.receive(Hello)
        if reason := self._terms.disagreement(peer.terms):
            raise Refused(reason)
        if peer.next_block > MAX_BLOCK_NUMBER:
            raise PeerFault("the peer's block number is out of range")
        await commit.resolve(pool, peer)
        pool.apply_without_waiting(transactions.skip_to_block, peer.next_block)
        commit.note_peer_share(pool, peer.share)
        # The pads may have read ahead into a change that is now abandoned.
        await pool.apply(transactions.settle, connection.spendings())
        if generation != pool.state.secrets.generation:
            raise Reconnect("the secrets were replaced during the handshake")
        return peer


def _kind(pending: Pending) -> Change.ValueType:
    kinds = {"move": Change.MOVE, "discard": Change.DISCARD, "secrets": Change.NEW_SECRETS}
    return kinds.get(pending.kind, Change.TOP_UP if pending.top_up_id else Change.NONE)
