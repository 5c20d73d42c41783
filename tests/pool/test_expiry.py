"""Matching keys that nobody fetches."""

import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qkdpost import KeyNotFound
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.pool import changes, delivery, expiry, transactions
from qkdpost.common.pool.changes import PreSharedKey
from qkdpost.common.pool.key_id import BitRange, KeyIds
from qkdpost.common.pool.pool import create_pools
from qkdpost.common.pool.state import Lane, Purpose
from qkdpost.common.pool.store import Store
from tests.support.daemons import ALICE, BOB, eventually
from tests.support.key_clients import Etsi, ids

TTL = 100
SHARE = Lane.ALICE_SHARE


def bobs_store(folder, bits):
    create_pools({BOB: folder / "state"}, 2**15, True)
    store = Store(folder / "state")
    with store.transaction():
        changes.apply(store, PreSharedKey(Bits.random(bits)), {SHARE: bits})
    return store


def tick(store, seconds):
    expiry.age_checkpoints(store, seconds, TTL)
    while expiry.is_due(store.state, TTL):
        expiry.erase_step(store)


def fetch(store, number):
    return delivery._fetch(store, ["id"], [(BitRange(256 * number, 256 * number + 256), 1)], lambda *_: None, {})


@settings(max_examples=15)
@given(st.lists(st.tuples(st.integers(0, 3), st.floats(0, 40), st.integers(0, 200), st.booleans()), max_size=60))
def test_a_key_lives_its_time_and_then_goes(tmp_path_factory, steps):
    store = bobs_store(tmp_path_factory.mktemp("expiry"), 256 * 200)
    now, taken_at, fetched = 0, [], set()
    with store.transaction():
        for taken, seconds, number, is_told in steps:
            now += seconds
            taken_at += [now] * taken
            if is_told:
                transactions.note_peer_share(store, 256 * len(taken_at))
            tick(store, seconds)
            head = store.state.lanes[SHARE].head
            assert not head or now - taken_at[head // 256 - 1] >= TTL - 1e-9
            assert len(store.state.twin_marks) <= expiry.CHECKPOINTS + 1
            if taken_at and (number := number % len(taken_at)) not in fetched and 256 * number >= head:
                fetch(store, number)
                fetched.add(number)
        transactions.note_peer_share(store, 256 * len(taken_at))
        for _ in range(expiry.CHECKPOINTS + 2):
            tick(store, TTL / expiry.CHECKPOINTS)
    lane, ledger = store.state.lanes[SHARE], store.state.ledger
    assert (lane.head, lane.holes, store.state.twin_marks) == (256 * len(taken_at), 0, [])
    assert (ledger[Purpose.FETCHED], ledger[Purpose.EXPIRED]) == (256 * len(fetched), lane.head - 256 * len(fetched))
    store.close()


def test_a_pending_deposit_is_left_alone(tmp_path):
    store = bobs_store(tmp_path, 256)
    with store.transaction():
        changes.hold(store, PreSharedKey(Bits.random(512)), {SHARE: 512})
        fetch(store, 2)
        for _ in range(3):
            tick(store, TTL)
        assert (store.state.lanes[SHARE].head, store.state.lanes[SHARE].holes) == (256, 256)
        changes.release(store)
        for _ in range(2):
            tick(store, TTL)
    assert (store.state.lanes[SHARE].head, store.state.ledger[Purpose.EXPIRED]) == (768, 512)
    store.close()


def test_the_file_stops_growing_when_keys_are_never_fetched(tmp_path):
    store, sizes = bobs_store(tmp_path, 8), []
    for _ in range(40):
        with store.transaction():
            changes.apply(store, PreSharedKey(Bits.random(2**18)), {SHARE: 2**18})
            transactions.note_peer_share(store, store.state.lanes[SHARE].tail)
            tick(store, TTL / 4)
        sizes.append(sum(path.stat().st_size for path in store.folder.iterdir()))
    store.close()
    assert sizes[-1] <= 1.1 * sizes[8]


def test_an_id_finds_its_key_after_the_offset_has_wrapped():
    key_ids, bit_range = KeyIds(bytes(32), SHARE, "a", "b", True), BitRange(2**45 + 8, 2**45 + 264)
    assert key_ids.decode(key_ids.encode(bit_range, 7), 2**45 - 800) == (bit_range, 7)
    with pytest.raises(KeyNotFound):
        key_ids.decode(key_ids.encode(BitRange(8, 264), 7), 2**45 - 800)


def test_daemons_erase_fetched_and_expired_keys_and_count_no_time_while_stopped(make_link):
    link = make_link(pool={"time_to_live_seconds": 2, "capacity_bits": 20_000}).start()
    link.until(lambda status: status.state == "pool_full")

    def on_disk(party, keys):
        files = [path.read_bytes() for path in link.state_dir(party).rglob("*") if path.is_file()]
        halves = [(key.key[:16], key.key[16:]) for key in keys]  # a key may lie across two pages
        return [any(half in data for half in both for data in files) for both in halves]

    fetched, left, last = keys = link.alice.take_keys(3)
    assert (on_disk(ALICE, keys), on_disk(BOB, keys)) == ([False] * 3, [True] * 3)
    link.kill(ALICE)  # delivery needs no link
    with Etsi(link.sites[BOB]) as bob:
        assert bob.take_keys(1) != link.bob.take_keys(1)
        assert bob.fetch_keys(ids([last])) == [last]  # which tells Bob that the other two are taken
    time.sleep(0.3)
    link.kill(BOB)
    time.sleep(2)
    link.start()
    with Etsi(link.sites[BOB]) as bob:
        assert eventually(lambda: bob.fetch_keys(ids([fetched]))) == [fetched]
        assert link.until(lambda status: status.ledger["expired"], BOB).ledger["expired"] == 256
        with pytest.raises(KeyNotFound):
            bob.fetch_keys(ids([left]))
    assert on_disk(BOB, keys) == [False] * 3

    # With no fetch at all, the next block brings the news.
    bits = link.until(lambda status: status.state == "pool_full", ALICE).takeable_bits
    keys = link.alice.take_keys(bits // 256)
    eventually(lambda: link.bob.status().ledger["expired"] == 256 + 256 * len(keys))
    assert not any(on_disk(BOB, keys))
