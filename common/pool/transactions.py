"""Every way in which the link changes the pool. Each function runs inside a transaction of the store."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from qkdpost.common.bb84 import MAX_USEFUL_ERROR_RATE, bias_of
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.pool.state import (
    RESERVE,
    SHARE,
    Allotment,
    BlockKey,
    Lane,
    Pending,
    PoolChange,
    PreSharedKey,
    Purpose,
)
from qkdpost.common.pool.store import Store
from qkdpost.common.reports import BlockReport

INTERRUPTED = "the block was interrupted, and its detections were dropped"


@dataclass(frozen=True)
class Spending:
    """A lane is used up to `position`. What `purposes` does not explain was skipped."""

    lane: Lane
    position: int
    purposes: Mapping[Purpose, int]


def reserve(store: Store, lane: Lane, start: int, stop: int) -> Bits:
    """Marks pad bits as spent before they are used."""
    bits = store.read(lane, start, stop)
    mark_used(store, lane, stop)
    return bits


def mark_used(store: Store, lane: Lane, stop: int) -> None:
    lane_state = store.state.lanes[lane]
    lane_state.reserved = max(lane_state.reserved, stop)


def settle(store: Store, spendings: Iterable[Spending]) -> None:
    """Erases the pad that was used, and frees what was reserved and not used."""
    for spending in spendings:
        lane_state = store.state.lanes[spending.lane]
        erased = store.erase(spending.lane, lane_state.head, spending.position)
        lane_state.head = lane_state.reserved = spending.position
        lane_state.peak = max(lane_state.peak, lane_state.level)
        for purpose, bits in spending.purposes.items():
            store.state.ledger[purpose] += bits
        store.state.ledger[Purpose.SKIPPED] += erased - sum(spending.purposes.values())


def recover(store: Store) -> None:
    """After a crash or a broken session: reserved pad counts as used, and open blocks are dropped."""
    settle(store, [Spending(lane, store.state.lanes[lane].next_unused, {}) for lane in RESERVE])
    close_open_blocks(store)


def close_open_blocks(store: Store) -> None:
    """In order, and so not past a block whose deposit is still pending."""
    state = store.state
    for number in sorted(state.open_blocks):
        if state.pending is None or number < (state.pending.block or 0):
            close_block(store, state.open_blocks[number])


def claim_input(store: Store, report: BlockReport, next_stamp: int) -> None:
    """Marks input as begun before anything about it is disclosed, so that it is never distilled again."""
    skip_to_block(store, report.block + 1)
    store.state.next_stamp = max(store.state.next_stamp, next_stamp)
    store.state.open_blocks[report.block] = report


def interrupt(store: Store, report: BlockReport) -> None:
    """Says more exactly how far an open block got. One whose deposit is pending may yet give key."""
    state = store.state
    if report.block in state.open_blocks and (state.pending is None or state.pending.block != report.block):
        state.open_blocks[report.block] = report


def skip_to_block(store: Store, number: int) -> None:
    store.state.next_block = max(store.state.next_block, number)


def hold(store: Store, change: PoolChange, allotment: Allotment) -> None:
    """Stores a deposit without making it usable."""
    state, key = store.state, change.key
    if state.pending is not None or sum(allotment.values()) != len(key):
        raise AssertionError("a deposit must be whole, and the only one pending")
    position = 0
    for lane in Lane:
        lane_state, bits = state.lanes[lane], allotment.get(lane, 0)
        store.write(lane, lane_state.tail, key[position : position + bits])
        lane_state.stored = lane_state.tail + bits
        position += bits
    match change:
        case BlockKey(report=report):
            state.pending = Pending(block=report.block)
            state.open_blocks[report.block] = report
        case PreSharedKey(top_up_id=top_up_id):
            state.pending = Pending(top_up_id=top_up_id.hex() or None)


def release(store: Store) -> None:
    """Both sides hold the pending deposit: it becomes usable."""
    state = store.state
    if state.pending is None:
        raise AssertionError("no deposit is pending")
    income = Purpose.PRE_SHARED if state.pending.block is None else Purpose.DISTILLED
    for lane_state in state.lanes.values():
        state.ledger[income] += lane_state.stored - lane_state.tail
        lane_state.tail = lane_state.stored
    pending, state.pending = state.pending, None
    state.deposits += 1
    if pending.top_up_id is not None:
        state.top_up_ids.append(pending.top_up_id)
    if pending.block is not None:
        close_block(store, state.open_blocks[pending.block])


def deposit(store: Store, change: PoolChange, allotment: Allotment) -> None:
    """Stores a deposit that the peer holds already."""
    hold(store, change, allotment)
    release(store)


def discard(store: Store) -> None:
    """The peer never stored the pending deposit, and now never will."""
    state = store.state
    for lane, lane_state in state.lanes.items():
        erased = store.erase(lane, lane_state.tail, lane_state.stored)
        lane_state.holes -= lane_state.stored - lane_state.tail - erased
        lane_state.stored = lane_state.tail
    if state.pending is not None and state.pending.block is not None:
        report = state.open_blocks[state.pending.block]
        report.lost_bits += report.key_bits + report.salvaged_bits - report.net_bits
        report.key_bits = report.net_bits = report.salvaged_bits = 0
        report.outcome, report.reason = "aborted", INTERRUPTED
    state.pending = None


def close_block(store: Store, report: BlockReport) -> None:
    state = store.state
    state.open_blocks.pop(report.block, None)
    skip_to_block(store, report.block + 1)
    if report.outcome == "key":
        state.blocks_committed += 1
        state.aborts_in_a_row = 0
    else:
        state.blocks_aborted += 1
        if not report.reason.startswith(INTERRUPTED):
            state.aborts_in_a_row += 1
        state.dropped_detections += report.detections
    if report.error_rate is not None and report.error_rate < MAX_USEFUL_ERROR_RATE:
        state.error_rate = report.error_rate
    if report.n_x and report.n_z:
        state.p_x = bias_of(report.n_x, report.n_z)
    state.zeta_sum += report.zeta
    store.add_report(report.model_copy(update={"zeta_sum": state.zeta_sum}))


def count_failed_tag(store: Store, zeta: float) -> None:
    """A forgery that failed might have held, so it counts against the link."""
    store.state.failed_tags += 1
    store.state.zeta_sum += zeta


def note_peer_share(store: Store, head: int) -> None:
    state = store.state
    state.peer_share_head = max(state.peer_share_head, min(head, state.lanes[SHARE[state.party.peer]].stored))


def set_confirmed(store: Store, confirmed: bool) -> None:
    store.state.unconfirmed = not confirmed
