"""Whether a session can work at all, found out before it costs a tag."""

import asyncio

from common.errors import QkdpostError, Refused, Starved, printable
from common.link.admission import Admission
from common.party import Party
from common.pool import books, top_up
from common.pool.policy import FLOOR_TAGS
from common.pool.state import RESERVE, SHARE, Lane, PoolState
from common.protocol import commit, pacing
from common.protocol.side import Side
from common.wire.link_pb2 import Standing

SPARE_DISK_BYTES = 16 * 2**20  # so that keys can still be delivered, which also writes
TOP_UP_TRIES = 3  # in one run of the daemon, so that a line that keeps breaking cannot use up the floor
STARVED = "starved: "


async def agree_to_start(side: Side, admission: Admission, trouble: str) -> int:
    """Raises Refused on both sides if either cannot go on. Returns the floor, in tags, for the session's opening."""
    state, staged = side.pool.state, await staged_top_up(side)
    own = Standing(
        terms=side.terms.stated,
        seen={str(lane): _seen(state, lane) for lane in Lane if lane.owner is not side.party},
        deposits=state.deposits,
        pending=state.pending is not None,
        top_up_id=staged.top_up_id if staged else b"",
        next_stamp=state.next_stamp,
    )
    peer = await admission.swap_standing(own)

    state = side.pool.state  # clients may have taken keys meanwhile, and the peer have seen them
    is_current = not commit.is_behind(state, peer) and all(
        peer.seen.get(lane, 0) <= state.lanes[lane].next_unused for lane in Lane if lane.owner is side.party
    )
    if is_current == state.unconfirmed:
        await side.pool.apply(books.set_confirmed, is_current)

    try:
        if not is_current:
            raise Refused(
                f"{side.party.title()}'s pool was restored from an older copy, so its pads would repeat; put the "
                "newest copy back, or start a new link with `qkdpost init`, and name each old site in its "
                "input.replaces"
            )
        if reason := trouble or side.terms.disagreement(peer.terms):
            raise Refused(reason)
        check_disk(side, len(staged.key) if staged and staged.top_up_id == peer.top_up_id else 0)
        floor = await _opening_floor(side, own, peer)
    except Refused as refusal:
        await admission.swap_refusal(STARVED * isinstance(refusal, Starved) + str(refusal))
        raise
    if reason := printable(await admission.swap_refusal("")):
        raise Starved(reason.removeprefix(STARVED)) if reason.startswith(STARVED) else Refused(reason)
    return floor


def check_disk(side: Side, top_up_bits: int = 0) -> None:
    # A key of one bit a detection, with its mask and its journal.
    needed = SPARE_DISK_BYTES + (side.terms.detections + top_up_bits) // 2
    if side.pool.free_bytes() < needed:
        raise Refused(
            f"the disk that holds {side.party.title()}'s pool is full; a block needs {needed // 2**20} MiB free"
        )


async def staged_top_up(side: Side) -> top_up.TopUp | None:
    try:
        return await asyncio.to_thread(top_up.staged, side.pool.folder, side.pool.state.top_up_ids)
    except QkdpostError as error:
        raise Refused(f"{error}; delete it, and add it again") from None


async def staged_top_up_id(side: Side) -> bytes:
    staged = await staged_top_up(side)
    return staged.top_up_id if staged else b""


def _seen(state: PoolState, lane: Lane) -> int:
    return state.peer_share_head if lane in SHARE.values() else state.lanes[lane].next_unused


async def _opening_floor(side: Side, own: Standing, peer: Standing) -> int:
    """The floor exists to pay for a top-up. Half of it may go on settling a deposit, which refills it."""
    levels, k = {lane: side.pool.state.lanes[lane].level for lane in RESERVE}, side.terms.tag_bits
    has_top_up = bool(own.top_up_id) and own.top_up_id == peer.top_up_id
    if has_top_up and side.top_up_tries[own.top_up_id] < TOP_UP_TRIES:
        return 0
    try:
        pacing.check_tags(levels, k, more=2)  # Hello, and the slot that aligning it may skip
        if side.party is Party.ALICE:
            await side.next_size(levels)
    except Starved:
        if has_top_up:
            raise Starved(
                f"the connection broke {TOP_UP_TRIES} times while the top-up was being added; mend the line, and then "
                "restart both daemons"
            ) from None
        if (own.pending or peer.pending) and pacing.spare_tags(levels, k) > 2 - FLOOR_TAGS // 2:
            return FLOOR_TAGS // 2
        raise
    return FLOOR_TAGS
