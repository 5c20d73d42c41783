"""From an introduced peer to a session for blocks. The sides compare states for free, and again with tags."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from qkdpost.common.errors import PeerFault, Reconnect, Refused, Starved, printable
from qkdpost.common.link.admission import Admission
from qkdpost.common.link.channel import Channel
from qkdpost.common.link.connection import Connection
from qkdpost.common.party import Party
from qkdpost.common.planning.block_size import TOP_UP_ADVICE, Levels, check_tags, spare_tags
from qkdpost.common.pool import spans, transactions
from qkdpost.common.pool.policy import FLOOR_TAGS, move_to_secrets
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.state import RESERVE, TAGS, Allotment, Lane
from qkdpost.common.protocol import commit
from qkdpost.common.protocol.maintenance import Maintenance, Requests, agreed_top_up, has_next_secrets
from qkdpost.common.protocol.stretches import from_wire, to_wire
from qkdpost.common.protocol.terms import Terms
from qkdpost.common.security.budget import zeta_of
from qkdpost.common.security.tags import Tags
from qkdpost.common.wire.link_pb2 import Change, Hello, Introduction, Readiness, Refusal

FLOOR_TRIES = 3  # in one run of the daemon, so that a line that keeps breaking cannot use up the floor
HELLO_TAGS = 2  # its own, and the slot that aligning it may skip
MAX_BLOCK_NUMBER = 2**53
GOODBYE_SECONDS = 1  # for Bob's last message to arrive, before he hangs up
NO_BITS_FOR_SECRETS = f"the pool has too few bits for the hash keys of this release; {TOP_UP_ADVICE}"

NextStep = Callable[[Levels], Awaitable[int | Allotment]]
"""The size of the next block, or else the move that must come first. Raises Starved if there is neither."""


@dataclass(frozen=True)
class Agreement:
    """Both sides can go on, and no tag is spent yet."""

    tags: Tags
    floor_tags: int
    """What the greeting must leave in this side's lane."""
    requests: Requests
    round_trip_seconds: float


class Handshake:
    def __init__(self, terms: Terms, pool: Pool, maintenance: Maintenance, next_step: NextStep) -> None:
        self._terms, self._pool, self._maintenance, self._next_step = terms, pool, maintenance, next_step
        self._party = pool.state.party
        self._floor_tries: Counter[bytes] = Counter()  # by the ID of the top-up that waits, if one does

    async def agree(self, admission: Admission, introduction: Introduction, input_error: str) -> Agreement:
        """Raises Refused on both sides if either cannot go on, as this one cannot if it has an `input_error`."""
        pool = self._pool
        await pool.apply(transactions.recover)
        requests = await self._maintenance.requests()
        state = pool.state
        own = Readiness(
            terms=self._terms.stated,
            pending=state.pending is not None,
            top_up_id=requests.top_up_id,
            gaps=to_wire({lane: each.gaps for lane, each in state.lanes.items()}),
            tags_used=state.used(TAGS[self._party]),
        )
        peer = await admission.swap_message(own)
        self._maintenance.note_handshake(requests, state.damaged_chunks, introduction)
        if state.unconfirmed:
            await pool.apply(transactions.set_confirmed, True)
        if peer.gaps:
            await pool.apply(transactions.adopt_gaps, from_wire(peer.gaps))
        tags = self._terms.tags_under(admission.secrets.number)
        try:
            if reason := input_error or self._terms.disagreement(peer.terms):
                raise Refused(reason)
            floor_tags = await self._floor_tags(own, peer, tags.bits, admission.secrets.number)
        except Refused as error:
            await admission.swap_message(Refusal(reason=str(error), starved=isinstance(error, Starved)))
            raise
        refusal = await admission.swap_message(Refusal())
        if reason := printable(refusal.reason):
            raise Starved(reason) if refusal.starved else Refused(reason)
        return Agreement(tags, floor_tags, requests, await admission.measure_round_trip())

    async def greet(self, connection: Connection, agreement: Agreement, on_change: Callable[[], None]) -> Channel:
        """Says again, under tags, all that the two sides act on. The channel has counted what that cost.

        If the pools need a change, it makes that, calls `on_change`, and raises Reconnect.
        """
        connection.set_floor(agreement.floor_tags)
        if agreement.floor_tags < FLOOR_TAGS:
            self._floor_tries[agreement.requests.top_up_id] += 1
        channel = connection.open(0)
        # Bob speaks first, so Alice pays only for sessions that he knows of, and he is the one who paces them.
        if self._party is Party.BOB:
            await channel.send(own := self._hello(agreement.requests))
            peer = await self._hear_hello(connection, channel)
            if change := peer.change:
                await self._maintenance.accept(channel, own, peer)
        else:
            peer = await self._hear_hello(connection, channel)
            own = self._hello(agreement.requests)
            move = {} if agreed_top_up(own, peer) else await self._move(connection.levels(), agreement.tags.bits)
            change = own.change = self._maintenance.choose(own, peer, move)
            await channel.send(own)
            if change:
                await self._maintenance.offer(channel, own, peer, move)
        self._floor_tries.clear()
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

    async def _hear_hello(self, connection: Connection, channel: Channel) -> Hello:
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
        return peer

    async def _move(self, levels: Levels, k: int) -> Allotment:
        if not (state := self._pool.state).secrets.generation:
            return {} if has_next_secrets(state) else move_to_secrets(state, 2 * FLOOR_TAGS * k)
        try:
            step = await self._next_step(levels)
        except Starved:  # which the first block, or the next handshake, says to both sides
            return {}
        return {} if isinstance(step, int) else step

    async def _floor_tags(self, own: Readiness, peer: Readiness, k: int, generation: int) -> int:
        """The floor exists to pay for a top-up. Half of it may go on a change that refills the lanes of tags."""
        state = self._pool.state
        # A peer whose messages were lost has used more of its lane than this side has seen.
        unused = {lane: state.unused(lane) for lane in RESERVE}
        peers = TAGS[self._party.peer]
        unused[peers] = spans.clipped(unused[peers], peer.tags_used, state.lanes[peers].end)
        levels: dict[Lane, int] = {lane: spans.total(each) for lane, each in unused.items()}

        commit.check_disk(self._pool, self._terms.detections)
        has_tries = self._floor_tries[own.top_up_id] < FLOOR_TRIES
        if top_up_id := agreed_top_up(own, peer):
            self._maintenance.check_disk_for_top_up()
            if has_tries:
                return 0
        if state.forgery_sum >= zeta_of(self._terms.budget.epsilon):
            raise Refused(
                f"so many tags have failed that a forgery is as likely as ζ allows; find who alters the messages, and "
                f"then {TOP_UP_ADVICE}"
            )
        may_refill = own.pending or peer.pending or self._party is Party.BOB or has_next_secrets(state)
        if not may_refill and not generation:
            if not (may_refill := bool(await self._move(levels, k))):
                raise Starved(NO_BITS_FOR_SECRETS)
        elif not may_refill:  # Alice also asks whether a block could follow the greeting.
            after_hello = levels | {lane: levels[lane] - HELLO_TAGS * k for lane in TAGS.values()}
            may_refill = not isinstance(await self._next_step(after_hello), int)
        try:
            check_tags(levels, k, more=HELLO_TAGS)
        except Starved:
            if not has_tries:
                work = "the top-up was being added" if top_up_id else "the tags were being refilled"
                raise Starved(
                    f"the connection broke {FLOOR_TRIES} times while {work}; mend the line, and then restart both "
                    "daemons"
                ) from None
            if not may_refill or spare_tags(levels, k) + FLOOR_TAGS // 2 <= 2 * HELLO_TAGS:
                raise
            return FLOOR_TAGS // 2
        return FLOOR_TAGS
