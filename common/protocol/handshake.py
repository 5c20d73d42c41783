"""From an admitted connection to one that can carry blocks. The sides compare states for free, and again with tags."""

from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from qkdpost.common.errors import PeerFault, Refused, Starved, printable
from qkdpost.common.link.admission import Admission
from qkdpost.common.link.channel import Channel
from qkdpost.common.link.connection import Connection
from qkdpost.common.party import Party
from qkdpost.common.planning.block_size import Levels, check_tags, spare_tags
from qkdpost.common.pool import transactions
from qkdpost.common.pool.policy import FLOOR_TAGS
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.state import RESERVE, SHARE, Lane, PoolState
from qkdpost.common.protocol import commit, top_up
from qkdpost.common.protocol.terms import Terms
from qkdpost.common.wire.link_pb2 import Hello, Introduction, Refusal

TOP_UP_TRIES = 3  # in one run of the daemon, so that a line that keeps breaking cannot use up the floor
HELLO_TAGS = 2  # its own, and the slot that aligning it may skip
MAX_BLOCK_NUMBER = 2**53


@dataclass(frozen=True)
class Agreement:
    """Both sides can go on, and no tag is spent yet."""

    floor_tags: int
    """What the greeting must leave in this side's lane."""
    round_trip_seconds: float


class Handshake:
    def __init__(self, terms: Terms, pool: Pool, size_block: Callable[[Levels], Awaitable[int]]) -> None:
        """`size_block` raises Starved if the reserve cannot pay for any."""
        self._terms, self._pool, self._size_block = terms, pool, size_block
        self._party = pool.state.party
        self._top_up_tries: Counter[bytes] = Counter()  # by the top-up's ID

    async def agree(self, admission: Admission, input_error: str) -> Agreement:
        """Raises Refused on both sides if either cannot go on, as this one cannot if it has an `input_error`."""
        await self._pool.apply(transactions.recover)
        state = self._pool.state
        own = Introduction(
            terms=self._terms.stated,
            seen={str(lane): _seen(state, lane) for lane in Lane if lane.owner is not self._party},
            deposits=state.deposits,
            pending=state.pending is not None,
            top_up_id=await top_up.staged_id(self._pool),
            next_stamp=state.next_stamp,
        )
        peer = await admission.swap_message(own)
        try:
            await self._check_pool_is_current(peer)
            if reason := input_error or self._terms.disagreement(peer.terms):
                raise Refused(reason)
            floor_tags = await self._floor_tags(own, peer)
        except Refused as error:
            await admission.swap_message(Refusal(reason=str(error), starved=isinstance(error, Starved)))
            raise
        refusal = await admission.swap_message(Refusal())
        if reason := printable(refusal.reason):
            raise Starved(reason) if refusal.starved else Refused(reason)
        return Agreement(floor_tags, await admission.measure_round_trip())

    async def greet(self, connection: Connection, agreement: Agreement) -> Channel:
        """Says again, under tags, all that the two sides act on. The channel has counted what that cost."""
        connection.set_floor(agreement.floor_tags)
        pool, channel, state = self._pool, connection.open(0), self._pool.state
        own = Hello(
            terms=self._terms.stated,
            deposits=state.deposits,
            pending=state.pending is not None,
            next_block=state.next_block,
            next_stamp=state.next_stamp,
            top_up_id=await top_up.staged_id(pool),
        )
        if agreement.floor_tags == 0:  # which only a top-up may spend
            self._top_up_tries[own.top_up_id] += 1
        # Bob speaks first, so Alice pays only for sessions that he knows of, and he is the one who paces them.
        if self._party is Party.BOB:
            await channel.send(own)
        peer = await channel.receive(Hello)
        if self._party is Party.ALICE:
            await channel.send(own)
        if reason := self._terms.disagreement(peer.terms):
            raise Refused(reason)
        if peer.next_block > MAX_BLOCK_NUMBER:
            raise PeerFault("the peer's block number is out of range")
        await commit.resolve(pool, peer)
        # The pads may have read ahead into a deposit that is now discarded.
        await pool.apply(transactions.settle, connection.spendings())
        await pool.apply(transactions.skip_to_block, peer.next_block)
        if top_up_id := top_up.agreed_id(own, peer):
            await top_up.add(pool, connection, channel, top_up_id, self._terms.detections)
        connection.set_floor(FLOOR_TAGS)
        connection.close(channel)
        return channel

    async def _check_pool_is_current(self, peer: Introduction) -> None:
        state = self._pool.state  # as of now: clients may have taken keys meanwhile, and the peer have seen them
        is_current = not commit.is_behind(state, peer) and all(
            peer.seen.get(lane, 0) <= state.lanes[lane].next_unused for lane in Lane if lane.owner is self._party
        )
        was_confirmed = not state.unconfirmed
        if is_current != was_confirmed:
            await self._pool.apply(transactions.set_confirmed, is_current)
        if not is_current:
            raise Refused(
                f"{self._party.title()}'s pool was restored from an older copy, so its pads would repeat; put the "
                "newest copy back, or start a new link with `qkdpost init`, and name each old site in its "
                "input.replaces"
            )

    async def _floor_tags(self, own: Introduction, peer: Introduction) -> int:
        """The floor exists to pay for a top-up. Half of it may go on settling a deposit, which refills it."""
        levels, k = {lane: self._pool.state.lanes[lane].level for lane in RESERVE}, self._terms.tag_bits
        commit.check_disk(self._pool, self._terms.detections)
        if top_up_id := top_up.agreed_id(own, peer):
            top_up.check_disk(self._pool, self._terms.detections)
            if self._top_up_tries[own.top_up_id] < TOP_UP_TRIES:
                return 0
        try:
            check_tags(levels, k, more=HELLO_TAGS)
            if self._party is Party.ALICE:
                await self._size_block(levels)
        except Starved:
            if top_up_id:
                raise Starved(
                    f"the connection broke {TOP_UP_TRIES} times while the top-up was being added; mend the line, and "
                    "then restart both daemons"
                ) from None
            if (own.pending or peer.pending) and spare_tags(levels, k) + FLOOR_TAGS // 2 > HELLO_TAGS:
                return FLOOR_TAGS // 2
            raise
        return FLOOR_TAGS


def _seen(state: PoolState, lane: Lane) -> int:
    return state.peer_share_head if lane in SHARE.values() else state.lanes[lane].next_unused
