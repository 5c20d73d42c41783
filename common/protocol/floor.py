"""Whether a session can be paid for, and how much of the floor of tags its greeting may spend."""

from collections import Counter
from collections.abc import Awaitable, Callable

from qkdpost.common.errors import Refused, Starved
from qkdpost.common.party import Party
from qkdpost.common.planning.block_size import TOP_UP_ADVICE, Levels, check_tags, spare_tags
from qkdpost.common.pool import spans
from qkdpost.common.pool.policy import FLOOR_TAGS, move_to_secrets
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.state import RESERVE, TAGS, Allotment, Lane
from qkdpost.common.protocol import commit
from qkdpost.common.protocol.maintenance import Maintenance, agreed_top_up, has_next_secrets
from qkdpost.common.protocol.terms import Terms
from qkdpost.common.security.budget import zeta_of
from qkdpost.common.wire.link_pb2 import Change, Readiness

FLOOR_TRIES = 3  # in one run of the daemon, so that a line that keeps breaking cannot use up the floor
HELLO_TAGS = 2  # its own, and the slot that aligning it may skip
NO_BITS_FOR_SECRETS = f"the pool has too few bits for the hash keys of this release; {TOP_UP_ADVICE}"
NO_TAGS_LEFT = (
    "a lane of tags is empty, so not even a top-up can be authenticated; the pool still gives its key, but to make "
    "more, start a new link with `qkdpost init`, and name each old site in its input.replaces"
)

NextStep = Callable[[Levels], Awaitable[int | Allotment]]
"""The size of the next block, or else the move that must come first. Raises Starved if there is neither."""


class Floor:
    def __init__(self, terms: Terms, pool: Pool, maintenance: Maintenance, next_step: NextStep) -> None:
        self.tries: Counter[bytes] = Counter()  # greetings that drew on it and broke, by the top-up that waits
        self._terms, self._pool, self._maintenance, self._next_step = terms, pool, maintenance, next_step

    async def tags_to_leave(self, own: Readiness, peer: Readiness, tag_bits: int) -> int:
        """A top-up may spend all of the floor, and another change that can refill the tags half. Raises Refused."""
        commit.check_disk(self._pool, self._terms.detections)
        if agreed_top_up(own, peer):
            self._maintenance.check_disk_for_top_up()
        levels = self._levels(peer)
        if spare_tags(levels, tag_bits) + FLOOR_TAGS < HELLO_TAGS and own.pending == peer.pending == Change.NONE:
            raise Starved(NO_TAGS_LEFT)
        adds_top_up = agreed_top_up(own, peer) or Change.TOP_UP in (own.pending, peer.pending)
        has_tries = self.tries[own.top_up_id] < FLOOR_TRIES
        if adds_top_up and has_tries:
            return 0

        if self._pool.state.forgery_sum >= zeta_of(self._terms.budget.epsilon):
            raise Refused(
                "so many tags have failed that a forgery is as likely as ζ allows; find who alters the messages, and "
                f"then {TOP_UP_ADVICE}"
            )
        # Bob cannot tell, so he relies on Alice to refuse.
        may_refill = self._pool.state.party is Party.BOB or await self._change_is_due(levels, tag_bits)
        try:
            check_tags(levels, tag_bits, more=HELLO_TAGS)
        except Starved:
            if not has_tries:
                work = "the top-up was being added" if adds_top_up else "the tags were being refilled"
                raise Starved(
                    f"the connection broke {FLOOR_TRIES} times while {work}; mend the line, and then restart both "
                    "daemons"
                ) from None
            if not may_refill or spare_tags(levels, tag_bits) + FLOOR_TAGS // 2 <= 2 * HELLO_TAGS:
                raise
            return FLOOR_TAGS // 2
        return FLOOR_TAGS

    async def move(self, levels: Levels, tag_bits: int) -> Allotment:
        """The one that must come before the next block, if any."""
        state = self._pool.state
        if not state.secrets.generation:
            return {} if has_next_secrets(state) else move_to_secrets(state, tag_bits)
        try:
            step = await self._next_step(levels)
        except Starved:  # which the first block, or the next handshake, says to both sides
            return {}
        return {} if isinstance(step, int) else step

    async def _change_is_due(self, levels: Levels, tag_bits: int) -> bool:
        """Raises Starved if none is, and no block could follow the greeting either."""
        state = self._pool.state
        if state.pending is not None or has_next_secrets(state):
            return True
        if not state.secrets.generation:
            if not move_to_secrets(state, tag_bits):
                raise Starved(NO_BITS_FOR_SECRETS)
            return True
        after_hello = {**levels, **{lane: levels[lane] - HELLO_TAGS * tag_bits for lane in TAGS.values()}}
        return not isinstance(await self._next_step(after_hello), int)

    def _levels(self, peer: Readiness) -> dict[Lane, int]:
        """A peer whose messages were lost has used more of its lane than this side has seen."""
        state, peers = self._pool.state, TAGS[self._pool.state.party.peer]
        unused = {lane: state.unused(lane) for lane in RESERVE}
        # He may have applied a pending refill already. If he has not, he finds his own lane too low, and refuses.
        unused[peers] = state.lanes[peers].intact(max(state.used(peers), peer.tags_used), state.lanes[peers].stored)
        return {lane: spans.total(each) for lane, each in unused.items()}
