"""The ways in which one side changes its own pool. Each function runs inside a transaction of the store."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from qkdpost.common.bb84 import MAX_USEFUL_ERROR_RATE, bias_of
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.pool import runs, secrets, spans
from qkdpost.common.pool.state import RESERVE, SHARE, Lane, Purpose, Stretches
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
    """Marks pad bits as spent before they are used. It gives fewer if it meets a gap."""
    bits = store.read_intact(lane, start, stop)
    mark_used(store, lane, start + len(bits))
    return bits


def mark_used(store: Store, lane: Lane, stop: int) -> None:
    lane_state = store.state.lanes[lane]
    lane_state.reserved = max(lane_state.reserved, stop)


def advance(store: Store, lane: Lane, position: int) -> int:
    """Erases the lane up to `position`, and returns how many bits were still there."""
    lane_state = store.state.lanes[lane]
    erased = store.erase(lane, lane_state.head, position)
    lane_state.holes -= position - lane_state.head - erased
    lane_state.head = position
    lane_state.gaps = spans.clipped(lane_state.gaps, position, lane_state.extent)
    return erased


def make_gaps(store: Store, stretches: Stretches, purpose: Purpose) -> None:
    for lane, wanted in stretches.items():
        lane_state = store.state.lanes[lane]
        for start, stop in (span for each in wanted for span in lane_state.intact(*each)):
            erased = store.erase(lane, start, stop)
            lane_state.holes += erased
            lane_state.gaps = spans.merged([*lane_state.gaps, (start, stop)])
            store.state.ledger[purpose] += erased


def settle(store: Store, spendings: Iterable[Spending]) -> None:
    """Erases the pad that was used, and frees what was reserved and not used."""
    ledger = store.state.ledger
    for spending in spendings:
        lane_state = store.state.lanes[spending.lane]
        erased = advance(store, spending.lane, spending.position)
        lane_state.reserved = spending.position
        lane_state.peak = max(lane_state.peak, lane_state.level)
        for purpose, bits in spending.purposes.items():
            ledger[purpose] += bits
        unexplained = erased - sum(spending.purposes.values())
        ledger[Purpose.SKIPPED] += max(0, unexplained)
        for purpose in (Purpose.DAMAGED, Purpose.DISCARDED):  # Bits that became a gap after their use count as used.
            counted_twice = min(ledger[purpose], max(0, -unexplained))
            ledger[purpose] -= counted_twice
            unexplained += counted_twice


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


def count_failed_tag(store: Store, forgery: float, zeta: float) -> None:
    """A forgery that failed might have held, so it counts against the link."""
    store.state.failed_tags += 1
    store.state.forgery_sum += forgery
    add_zeta(store, zeta)


def add_zeta(store: Store, zeta: float) -> None:
    store.state.zeta_sum += zeta


def note_peer_share(store: Store, head: int, run: int | None = None) -> None:
    """The peer says how far it has handed out its share, and in which of its runs."""
    state = store.state
    head = min(head, state.lanes[SHARE[state.party.peer]].extent)
    state.peer_share_head = max(state.peer_share_head, head)
    if run is not None:
        runs.note_seen(state, run, head)


def limit_old_key_ids(store: Store, peer_head: int) -> None:
    """The peer has the current secrets, so its IDs of earlier generations all lie before `peer_head`."""
    history = store.state.secrets
    head = store.state.lanes[SHARE[store.state.party.peer]].head
    limits = {number: min(limit, peer_head) for number, limit in history.key_id_limits.items()}
    history.key_id_limits = {number: limit for number, limit in limits.items() if limit > head}
    if expired := {f"{secrets.OLD_KEY_IDS}/{number}" for number in limits if number not in history.key_id_limits}:
        store.write_secrets({name: data for name, data in store.secret_records.items() if name not in expired})


def set_confirmed(store: Store, confirmed: bool) -> None:
    store.state.unconfirmed = not confirmed
