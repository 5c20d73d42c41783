"""Keys for clients. Each site hands out its own share; the other site gives the matching key for its ID.

A request gets all its keys or none, and they are erased from disk before they are returned.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from io import BytesIO
from itertools import pairwise

from qkdpost.common.errors import InputError, KeyNotFound, KeyRefused, NotPermitted, PoolTooLow
from qkdpost.common.pool import key_terms, runs, spans, transactions
from qkdpost.common.pool.key_id import MAX_KEY_BITS, NOT_FOUND, BitRange, KeyIds
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.state import SHARE, KeyTerms, Lane, LaneState, Purpose
from qkdpost.common.pool.store import BitsGone, Store

MAX_KEYS_PER_REQUEST = 1024
MAX_REQUEST_BITS = 2**24  # keeps a reply under gRPC's 4 MiB

Audit = Callable[[Sequence[str], int], None]
"""Is told the IDs and the bits of a request that will succeed, before it changes the pool. May raise KeyRefused."""


@dataclass(frozen=True, slots=True)
class Key:
    key_id: str
    key: bytes = field(repr=False)
    simulated: bool
    weaker: bool = False
    """It was made under weaker security settings than the daemon has now."""


async def take(
    pool: Pool,
    bits: int,
    count: int,
    taker: str,
    fetcher: str,
    audit: Audit = lambda *_: None,
    terms: KeyTerms | None = None,
) -> list[Key]:
    if not 8 <= bits <= MAX_KEY_BITS or bits % 8:
        raise InputError(f"a key's size must be a multiple of 8 bits from 8 to {MAX_KEY_BITS:,}, not {bits:,}")
    check_request(count, bits * count)
    # Queued at once, so these secrets cannot be replaced and forgotten before the keys are taken.
    secrets = pool.secrets.current
    ids = KeyIds(secrets.key_ids, SHARE[pool.state.party], taker, fetcher, secrets.number > 0)
    return await pool.apply(_take, ids, bits, count, audit, terms or {})


async def fetch(
    pool: Pool,
    key_ids: Sequence[str],
    taker: str,
    fetcher: str,
    audit: Audit = lambda *_: None,
    terms: KeyTerms | None = None,
) -> list[Key]:
    check_request(len(key_ids))
    share, limits = SHARE[pool.state.party.peer], pool.state.secrets.key_id_limits
    lane_state = pool.state.lanes[share]
    generations = [
        (KeyIds(secret, share, taker, fetcher, number > 0), limits.get(number, lane_state.extent))
        for number, secret in pool.secrets.key_id_secrets().items()
    ]
    decoded = [_decode(key_id, lane_state.head, generations) for key_id in key_ids]
    check_request(len(decoded), spans.total(bit_range for bit_range, _ in decoded))
    return await pool.apply(_fetch, list(key_ids), decoded, audit, terms or {})


def check_request(count: int, bits: int = 0) -> None:
    if not 1 <= count <= MAX_KEYS_PER_REQUEST:
        raise InputError(f"a request is for 1 to {MAX_KEYS_PER_REQUEST:,} keys, not {count:,}")
    if bits > MAX_REQUEST_BITS:
        raise InputError(f"a request is for at most {MAX_REQUEST_BITS:,} bits in all, not {bits:,}")


def erase_taken(store: Store, ranges: list[BitRange]) -> None:
    """What lay between them was too short for a key, beside a gap."""
    erased = transactions.advance(store, SHARE[store.state.party], ranges[-1].stop)
    store.state.ledger[Purpose.TAKEN] += spans.total(ranges)
    store.state.ledger[Purpose.SKIPPED] += erased - spans.total(ranges)


def _take(store: Store, ids: KeyIds, bits: int, count: int, audit: Audit, terms: KeyTerms) -> list[Key]:
    _check_confirmed(store)
    state, share = store.state, SHARE[store.state.party]
    while True:
        ranges, damaged_chunks = _next_ranges(state.lanes[share], bits, count), state.damaged_chunks
        try:
            keys = _read(store, share, ranges)
            break
        except BitsGone:
            if state.damaged_chunks == damaged_chunks:  # or else reading has made it a gap
                raise
    run = runs.current(store)
    key_ids = [ids.encode(bit_range, run) for bit_range in ranges]
    audit(key_ids, bits * count)
    erase_taken(store, ranges)
    return _keys(store, share, key_ids, ranges, keys, terms)


def _next_ranges(share: LaneState, bits: int, count: int) -> list[BitRange]:
    ranges, position = [], share.head
    for _ in range(count):
        start = share.first_fit(position, bits, 8)
        ranges.append(BitRange(start, position := start + bits))
    if position > share.end:
        held = f"{share.level:,} bits" + (" in pieces that are too short" if share.level >= bits * count else "")
        raise PoolTooLow(f"this site's share holds {held}, not {bits * count:,}; wait for the next block")
    return ranges


def _decode(key_id: str, head: int, generations: list[tuple[KeyIds, int]]) -> tuple[BitRange, int | None]:
    """Each generation of secrets comes with the furthest position that its IDs can have."""
    refusal: KeyRefused | None = None
    for ids, limit in generations:
        try:
            bit_range, run = ids.decode(key_id, head)
        except KeyNotFound:
            continue
        except NotPermitted as error:
            refusal = error
        else:
            if bit_range.stop <= limit:
                return bit_range, run
    raise refusal or KeyNotFound(NOT_FOUND)


def _fetch(
    store: Store, key_ids: list[str], decoded: list[tuple[BitRange, int | None]], audit: Audit, terms: KeyTerms
) -> list[Key]:
    """A key may lie in a pending deposit: that the peer handed it out shows that the peer holds it."""
    _check_confirmed(store)
    state, share = store.state, SHARE[store.state.party.peer]
    ranges = [bit_range for bit_range, _ in decoded]
    ordered = sorted(ranges)
    if any(later.start < earlier.stop for earlier, later in pairwise(ordered)):
        raise KeyNotFound("the same key is asked for twice")
    try:
        keys = _read(store, share, ordered)
    except BitsGone:
        is_lost = any(spans.clipped(state.lanes[share].gaps, *bit_range) for bit_range in ranges)
        raise KeyNotFound("this site's copy of the key was damaged; take another" if is_lost else NOT_FOUND) from None
    audit(key_ids, spans.total(ranges))
    erased = sum(store.erase(share, *span) for span in spans.merged(ordered))
    state.lanes[share].holes += erased  # expiry.py moves the head over them
    state.ledger[Purpose.FETCHED] += erased
    state.peer_share_head = max(state.peer_share_head, ordered[-1].stop)
    for run, stop in {run: bit_range.stop for bit_range, run in sorted(decoded)}.items():
        if run is not None:
            runs.note_seen(state, run, stop)
    return _keys(store, share, key_ids, ranges, keys, terms)


def _read(store: Store, share: Lane, ordered: list[BitRange]) -> dict[BitRange, bytes]:
    """Keys that lie together are read together."""
    data = BytesIO(b"".join(store.read(share, *span).to_bytes() for span in spans.merged(ordered)))
    return {each: data.read((each.stop - each.start) // 8) for each in ordered}


def _keys(
    store: Store, share: Lane, key_ids: list[str], ranges: list[BitRange], keys: dict[BitRange, bytes], terms: KeyTerms
) -> list[Key]:
    weaker = [span for each in key_terms.weaker(store.state, terms) for span in each.spans.get(share, [])]
    return [
        Key(key_id, keys[each], store.state.simulated, bool(weaker and spans.clipped(weaker, *each)))
        for key_id, each in zip(key_ids, ranges, strict=True)
    ]


def _check_confirmed(store: Store) -> None:
    if store.state.unconfirmed:
        raise PoolTooLow(
            "this pool was copied or restored, and gives no key until the peer has confirmed that it is up to date"
        )
