"""Keys for clients. Each site hands out its own share; the other site gives the matching key for its ID.

A request gets all its keys or none, and they are erased from disk before they are returned.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from io import BytesIO
from itertools import pairwise

from qkdpost.common.errors import InputError, KeyNotFound, PoolTooLow
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.pool.key_id import MAX_KEY_BITS, NOT_FOUND, BitRange, KeyIds
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.state import SHARE, Purpose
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


async def take(
    pool: Pool, bits: int, count: int, taker: str, fetcher: str, audit: Audit = lambda *_: None
) -> list[Key]:
    if not 8 <= bits <= MAX_KEY_BITS or bits % 8:
        raise InputError(f"a key's size must be a multiple of 8 bits from 8 to {MAX_KEY_BITS:,}, not {bits:,}")
    check_request(count, bits * count)
    ids = KeyIds(pool.secrets.key_ids, SHARE[pool.state.party], taker, fetcher)
    return await pool.apply(_take, ids, bits, count, audit)


async def fetch(
    pool: Pool, key_ids: Sequence[str], taker: str, fetcher: str, audit: Audit = lambda *_: None
) -> list[Key]:
    check_request(len(key_ids))
    share = SHARE[pool.state.party.peer]
    ids, head = KeyIds(pool.secrets.key_ids, share, taker, fetcher), pool.state.lanes[share].head
    ranges = [ids.decode(key_id, head) for key_id in key_ids]
    check_request(len(ranges), sum(bit_range.stop - bit_range.start for bit_range in ranges))
    return await pool.apply(_fetch, list(key_ids), ranges, audit)


def check_request(count: int, bits: int = 0) -> None:
    if not 1 <= count <= MAX_KEYS_PER_REQUEST:
        raise InputError(f"a request is for 1 to {MAX_KEYS_PER_REQUEST:,} keys, not {count:,}")
    if bits > MAX_REQUEST_BITS:
        raise InputError(f"a request is for at most {MAX_REQUEST_BITS:,} bits in all, not {bits:,}")


def take_bits(store: Store, bits: int) -> tuple[int, Bits]:
    """The next bits of this site's share, which must hold them, and where they began."""
    share = SHARE[store.state.party]
    lane_state = store.state.lanes[share]
    start, lane_state.head = lane_state.head, lane_state.head + bits
    taken = store.read(share, start, lane_state.head)
    store.state.ledger[Purpose.TAKEN] += store.erase(share, start, lane_state.head)
    return start, taken


def _take(store: Store, ids: KeyIds, bits: int, count: int, audit: Audit) -> list[Key]:
    _check_confirmed(store)
    state, share = store.state, SHARE[store.state.party]
    lane_state, wanted = state.lanes[share], bits * count
    if lane_state.level < wanted:
        raise PoolTooLow(f"this site's share holds {lane_state.level:,} bits, not {wanted:,}; wait for the next block")
    key_ids = [ids.encode(BitRange(at, at + bits)) for at in range(lane_state.head, lane_state.head + wanted, bits)]
    audit(key_ids, wanted)
    data, size, simulated = take_bits(store, wanted)[1].to_bytes(), bits // 8, state.simulated
    return [Key(key_id, data[n * size : (n + 1) * size], simulated) for n, key_id in enumerate(key_ids)]


def _fetch(store: Store, key_ids: list[str], ranges: list[BitRange], audit: Audit) -> list[Key]:
    """A key may lie in a pending deposit: that the peer handed it out shows that the peer holds it."""
    _check_confirmed(store)
    state, share = store.state, SHARE[store.state.party.peer]
    ordered = sorted(ranges)
    runs = [list(ordered[0])]  # keys taken together lie together, and are read together
    for earlier, bit_range in pairwise(ordered):
        if bit_range.start < earlier.stop:
            raise KeyNotFound("the same key is asked for twice")
        if bit_range.start == earlier.stop:
            runs[-1][1] = bit_range.stop
        else:
            runs.append(list(bit_range))
    try:
        data = b"".join(store.read(share, start, stop).to_bytes() for start, stop in runs)
    except BitsGone:
        raise KeyNotFound(NOT_FOUND) from None
    audit(key_ids, 8 * len(data))
    erased = sum(store.erase(share, start, stop) for start, stop in runs)
    state.lanes[share].holes += erased  # expiry.py moves the head over them
    state.ledger[Purpose.FETCHED] += erased
    state.peer_share_head = max(state.peer_share_head, ordered[-1].stop)
    unread = BytesIO(data)
    keys = {each: unread.read((each.stop - each.start) // 8) for each in ordered}
    return [Key(key_id, keys[each], state.simulated) for key_id, each in zip(key_ids, ranges, strict=True)]


def _check_confirmed(store: Store) -> None:
    if store.state.unconfirmed:
        raise PoolTooLow(
            "this pool was copied or restored, and gives no key until the peer has confirmed that it is up to date"
        )
