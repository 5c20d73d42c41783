import os
import shutil
import sqlite3
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost.common.errors import StoreError
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.pool import changes
from qkdpost.common.pool.changes import PreSharedKey
from qkdpost.common.pool.pool import create_pools
from qkdpost.common.pool.state import Lane
from qkdpost.common.pool.store import CHUNK_BITS, DATABASE, FORMAT_VERSION, BitsGone, Store

SHARE = Lane.BOB_SHARE


@pytest.fixture
def folder(tmp_path):
    create_pools({party: tmp_path / party for party in Party}, 2**17, simulated=True)
    return tmp_path / "alice"


def refusal(folder):
    """Why the store does not open. It must be left as it was."""
    before = (folder / DATABASE).read_bytes()
    with pytest.raises(StoreError) as error:
        Store(folder)
    assert (folder / DATABASE).read_bytes() == before
    return str(error.value)


def deposit(store, bits):
    with store.transaction():
        changes.apply(store, PreSharedKey(Bits.random(bits)), {SHARE: bits})


@given(st.lists(st.integers(0, 2 * CHUNK_BITS + 9), min_size=6, max_size=6))
def test_bits_come_back_as_written_until_they_are_erased(folder, places):
    start, read_from, erase_from, erase_to, read_to, stop = sorted(places)
    bits = Bits.random(stop - start)
    with closing(Store(folder)) as store:
        store._db.execute("BEGIN")  # never committed
        store.write(SHARE, start, bits)
        assert store.read(SHARE, read_from, read_to) == bits[read_from - start : read_to - start]
        assert store.erase(SHARE, erase_from, erase_to) == erase_to - erase_from
        assert store.erase(SHARE, erase_from, erase_to) == 0
        assert store.read(SHARE, erase_to, stop) == bits[erase_to - start :]
        if erase_to > erase_from:
            with pytest.raises(BitsGone):
                store.read(SHARE, read_from, read_to)


def test_a_second_daemon_is_locked_out(folder):
    with closing(Store(folder)), pytest.raises(StoreError, match="another daemon"):
        Store(folder)


def test_a_newer_format_is_refused(folder):
    with closing(sqlite3.connect(folder / DATABASE)) as db:
        db.execute(f"PRAGMA user_version = {FORMAT_VERSION + 1}")
    assert "upgrade qkdpost" in refusal(folder)


@pytest.mark.parametrize("damage", ["cut off", "empty", "not a database"])
def test_damage_is_named(folder, damage):
    path = folder / DATABASE
    path.write_bytes({"cut off": path.read_bytes()[:-9000], "empty": b""}.get(damage, b"x" * 9000))
    assert "is damaged" in refusal(folder)


def test_an_older_database_file_is_refused(folder):
    old = (folder / DATABASE).read_bytes()
    with closing(Store(folder)) as store:
        deposit(store, 64)
    (folder / DATABASE).write_bytes(old)
    assert "restored from an older copy" in refusal(folder)


def test_a_copied_folder_waits_for_the_peers_word(folder):
    shutil.copytree(folder, folder.with_name("copy"))
    with closing(Store(folder)) as store, closing(Store(folder.with_name("copy"))) as copy:
        assert (store.state.unconfirmed, copy.state.unconfirmed) == (False, True)


def test_a_full_disk_changes_nothing(folder):
    with closing(Store(folder)) as store:
        before = store.state.model_copy(deep=True)
        store._db.execute("PRAGMA max_page_count = 1")
        with pytest.raises(StoreError, match="is full"):
            deposit(store, 10**6)
        assert store.state == before
        store._db.execute("PRAGMA max_page_count = 100000")
        deposit(store, 10**6)
    with closing(Store(folder)) as store:
        assert store.state.available_bits == 10**6


def test_a_generation_file_that_cannot_be_written_loses_nothing(folder):
    with closing(Store(folder)) as store:
        os.dup2(os.open(folder, os.O_RDONLY), store._generation_file)
        deposit(store, 64)
        assert store.state.available_bits == 64
