"""What the one commit (protocol/commit.py) does to a pool. Each function runs inside a transaction of the store.

`hold` stores a change as pending. `release` makes it take effect, and `abandon` undoes it.
"""

import time
from dataclasses import dataclass, field

from qkdpost.common.errors import LinkError
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.pool import secrets, spans, transactions
from qkdpost.common.pool.spans import Spans
from qkdpost.common.pool.state import (
    SHARE,
    Allotment,
    KeyTerms,
    Lane,
    MadeUnder,
    Pending,
    PoolState,
    Purpose,
    Stretches,
)
from qkdpost.common.pool.store import BitsGone, Store
from qkdpost.common.reports import BlockReport


@dataclass(frozen=True)
class BlockKey:
    key: Bits
    report: BlockReport
    terms: KeyTerms = field(default_factory=dict)


@dataclass(frozen=True)
class PreSharedKey:
    key: Bits
    top_up_id: bytes = b""  # random, and so says nothing about the key; empty for a new link's


@dataclass(frozen=True)
class Move:
    """These bits are cut from the ends of their lanes, and go to the ends of others."""

    stretches: Stretches


@dataclass(frozen=True)
class Discard:
    """These bits become gaps, unless they are used already."""

    stretches: Stretches


@dataclass(frozen=True)
class NewSecrets:
    """These bits of the lane `secrets` become the next generation, and that lane is emptied."""

    stretches: Stretches


PoolChange = BlockKey | PreSharedKey | Move | Discard | NewSecrets


class Overtaken(LinkError):
    """The bits that a change names were used or found damaged meanwhile. Nothing of the change was stored."""


def hold(store: Store, change: PoolChange, allotment: Allotment, change_id: int = 0) -> Stretches:
    """Returns the stretches that the peer must be told."""
    state, named = store.state, {} if isinstance(change, BlockKey | PreSharedKey) else change.stretches
    if state.pending is not None:
        raise AssertionError("only one change can be pending")
    match change:
        case BlockKey(key, report, terms):
            _note_terms(state, terms, _append(store, key, allotment))
            state.pending = Pending(block=report.block)
            state.open_blocks[report.block] = report
        case PreSharedKey(key, top_up_id):
            _append(store, key, allotment)
            state.pending = Pending(top_up_id=top_up_id.hex() or None)
        case Move(stretches):
            added = _append(store, _read_unused(store, stretches), allotment)
            for each in list(state.made_under):
                if any(spans.clipped(each.spans.get(lane, []), *span) for lane, span in _each(stretches)):
                    _note_terms(state, each.terms, added)
            for lane, cut in stretches.items():
                state.lanes[lane].stored = cut[0][0]
            state.pending = Pending(kind="move")
        case Discard(stretches):
            # This site's own share goes at once, from its head on: the peer erases it before this side hears of that.
            own, own_share = SHARE[state.party], state.lanes[SHARE[state.party]]
            named = stretches | {own: spans.clipped(stretches.get(own, []), own_share.head, own_share.tail)}
            transactions.make_gaps(store, {own: named[own]}, Purpose.DISCARDED)
            state.pending = Pending(kind="discard", stretches=named)
        case NewSecrets(stretches):
            store.write_secrets(store.secret_records | {secrets.PENDING: _read_unused(store, stretches).to_bytes()})
            state.pending = Pending(kind="secrets")
    state.pending.id = change_id
    if allotment.get(Lane.SECRETS) and not isinstance(change, BlockKey):
        state.secrets.next_are_pre_shared = True
    return named


def release(store: Store) -> None:
    """Both sides hold the pending change."""
    state, pending = store.state, store.state.pending
    if pending is None:
        raise AssertionError("no change is pending")
    added = cut = 0
    for lane, lane_state in state.lanes.items():
        if lane_state.stored < lane_state.tail:
            cut += _shorten(store, lane, lane_state.stored)
        added += lane_state.stored - lane_state.tail
        lane_state.tail = lane_state.stored
    state.pending = None
    state.deposits, state.last_change = state.deposits + 1, pending.id
    match pending.kind:
        case "key":
            state.ledger[Purpose.PRE_SHARED if pending.block is None else Purpose.DISTILLED] += added
            if pending.top_up_id is not None:
                state.top_up_ids.append(pending.top_up_id)
                state.forgery_sum = 0
            if pending.block is not None:
                transactions.close_block(store, state.open_blocks[pending.block])
        case "move":  # Bits that were damaged after they had been copied could not be cut, and are not lost.
            state.ledger[Purpose.DAMAGED] -= added - cut
        case "discard":
            _discard(store, pending.stretches)
        case "secrets":
            _replace_secrets(store)
    _forget_terms_of_erased_bits(state)


def apply(store: Store, change: PoolChange, allotment: Allotment, change_id: int = 0) -> None:
    """For a change that the peer holds already."""
    hold(store, change, allotment, change_id)
    release(store)


def abandon(store: Store) -> None:
    """The peer never stored the pending change, and now never will."""
    state = store.state
    for lane, lane_state in state.lanes.items():
        if (added := lane_state.stored - lane_state.tail) > 0:
            damaged = added - _shorten(store, lane, lane_state.tail)
            state.ledger[Purpose.DAMAGED] -= damaged  # these never entered the pool
        lane_state.stored = lane_state.tail
    if secrets.PENDING in store.secret_records:
        store.write_secrets({name: data for name, data in store.secret_records.items() if name != secrets.PENDING})
    if state.pending is not None and state.pending.block is not None:
        report = state.open_blocks[state.pending.block]
        report.lost_bits += report.key_bits + report.salvaged_bits - report.net_bits
        report.key_bits = report.net_bits = report.salvaged_bits = 0
        report.outcome, report.reason = "aborted", transactions.INTERRUPTED
    state.pending = None
    _forget_terms_of_erased_bits(state)


def _append(store: Store, key: Bits, allotment: Allotment) -> Stretches:
    """Returns where the bits now lie."""
    if sum(allotment.values()) != len(key):
        raise AssertionError("an allotment must place every bit")
    position, added = 0, {}
    for lane, lane_state in store.state.lanes.items():
        if bits := allotment.get(lane, 0):
            store.write(lane, lane_state.tail, key[position : position + bits])
            lane_state.stored = lane_state.tail + bits
            added[lane] = [(lane_state.tail, lane_state.stored)]
            position += bits
    return added


def _read_unused(store: Store, stretches: Stretches) -> Bits:
    """All of a lane from its first stretch on must be unused, and be either a stretch or a gap."""
    for lane, cut in stretches.items():
        if cut != spans.clipped(store.state.unused(lane), cut[0][0], store.state.lanes[lane].tail):
            raise Overtaken(f"the lane {lane} no longer has the bits that were to be taken from it")
    try:
        return Bits.join([store.read(lane, *span) for lane, span in _each(stretches)])
    except BitsGone:
        raise Overtaken("bits that were to be moved are damaged") from None


def _each(stretches: Stretches) -> list[tuple[Lane, spans.Span]]:
    return [(lane, span) for lane in Lane for span in stretches.get(lane, [])]


def _shorten(store: Store, lane: Lane, end: int) -> int:
    """Returns how many bits that erased."""
    lane_state = store.state.lanes[lane]
    erased = store.erase(lane, end, lane_state.extent)
    lane_state.holes -= lane_state.extent - end - erased
    lane_state.tail = lane_state.stored = end
    lane_state.gaps = spans.clipped(lane_state.gaps, lane_state.head, end)
    return erased


def _discard(store: Store, stretches: Stretches) -> None:
    """Keys that the peer has handed out stay fetchable."""
    state, peers = store.state, SHARE[store.state.party.peer]
    not_handed_out: Spans = spans.clipped(stretches.get(peers, []), state.peer_share_head, state.lanes[peers].tail)
    transactions.make_gaps(store, stretches | {peers: not_handed_out}, Purpose.DISCARDED)
    state.secrets.since = 0  # they may be of the same key


def _replace_secrets(store: Store) -> None:
    state, history = store.state, store.state.secrets
    store.write_secrets(store.secrets.records_after_replacement())
    state.ledger[Purpose.SECRETS] += transactions.advance(store, Lane.SECRETS, state.lanes[Lane.SECRETS].tail)
    history.key_id_limits[history.generation] = state.lanes[SHARE[state.party.peer]].tail
    history.generation += 1
    history.since, history.are_pre_shared, history.next_are_pre_shared = time.time(), history.next_are_pre_shared, False


def _note_terms(state: PoolState, terms: KeyTerms, added: Stretches) -> None:
    entry = next((each for each in state.made_under if each.terms == terms), None)
    if entry is None:
        state.made_under.append(entry := MadeUnder(terms=terms))
    for lane, new in added.items():
        entry.spans[lane] = spans.merged([*entry.spans.get(lane, []), *new])


def _forget_terms_of_erased_bits(state: PoolState) -> None:
    for each in state.made_under:
        held = {
            lane: [part for start, stop in made for part in state.lanes[lane].intact(start, stop)]
            for lane, made in each.spans.items()
        }
        each.spans = {lane: made for lane, made in held.items() if made}
    state.made_under = [each for each in state.made_under if each.spans]
