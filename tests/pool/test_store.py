import os
import shutil
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost.common.errors import StoreError
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.pool import changes, database, file_format, opening, rebuild
from qkdpost.common.pool.changes import PreSharedKey
from qkdpost.common.pool.database import DATABASE, JOURNAL
from qkdpost.common.pool.file_format import CHUNK_BITS, FORMAT_VERSION
from qkdpost.common.pool.pool import create_pools
from qkdpost.common.pool.state import Lane
from qkdpost.common.pool.store import BitsGone, Store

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
        store.database.sql.execute("BEGIN")  # never committed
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


def test_a_newer_format_is_refused(tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        for module in (file_format, database, opening):
            patch.setattr(module, "FORMAT_VERSION", FORMAT_VERSION + 1)
        create_pools({Party.ALICE: tmp_path / "alice"}, 2**17, simulated=True)
    assert "upgrade qkdpost" in refusal(tmp_path / "alice")


@pytest.mark.parametrize("damage", ["cut off", "empty", "not a database"])
def test_damage_that_takes_the_state_is_named(folder, damage):
    path = folder / DATABASE
    path.write_bytes({"cut off": path.read_bytes()[:30_000], "empty": b""}.get(damage, b"x" * 9000))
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
        store.database.sql.execute("PRAGMA max_page_count = 1")
        with pytest.raises(StoreError, match="is full"):
            deposit(store, 10**6)
        assert store.state == before
        store.database.sql.execute("PRAGMA max_page_count = 100000")
        deposit(store, 10**6)
    with closing(Store(folder)) as store:
        assert store.state.available_bits == 10**6


def test_a_generation_file_that_cannot_be_written_loses_nothing(folder):
    with closing(Store(folder)) as store:
        os.dup2(os.open(folder, os.O_RDONLY), store.state_folder._generation_file)
        deposit(store, 64)
        assert store.state.available_bits == 64


@pytest.mark.parametrize("bits", [256, 20 * CHUNK_BITS])
def test_the_journal_is_overwritten_before_it_gives_up_any_block(folder, monkeypatch, bits):
    journals = []  # as the commit left it, and at each sync after that
    with closing(Store(folder)) as store:
        deposit(store, 30 * CHUNK_BITS)
        key, commit = store.read(SHARE, 0, 256).to_bytes(), store._commit

        def look(*_):
            journals.append((folder / JOURNAL).read_bytes())

        store._commit = lambda: (commit(), look())
        monkeypatch.setattr(database, "sync_data", look)
        with store.transaction():
            store.erase(SHARE, 0, bits)
    committed, synced = journals
    assert key in committed
    assert synced == bytes(len(committed))
    assert (folder / JOURNAL).stat().st_size <= database.JOURNAL_BYTES_KEPT
    assert not any(key in path.read_bytes() for path in folder.iterdir())


def test_a_journal_that_a_kill_left_is_overwritten_at_the_next_start(folder):
    (folder / JOURNAL).write_bytes(bytes(512) + b"key" * 3000)
    Store(folder).close()
    assert (folder / JOURNAL).read_bytes() == bytes(9512)


def test_erasing_the_database_overwrites_every_file_of_it(folder, tmp_path):
    names = [DATABASE, JOURNAL, rebuild.NEW, rebuild.OLD]
    for name in names:
        (folder / name).write_bytes(b"key" * 3000)
        os.link(folder / name, tmp_path / name)
    rebuild.erase_database(folder)
    assert not any((folder / name).exists() for name in names)
    assert {(tmp_path / name).read_bytes() for name in names} == {bytes(9000)}
