"""Damage costs only what was damaged. flips.py has the long run."""

import json
import random
import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from qkdpost.common.errors import StoreError
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.pool import disk_check, rebuild
from qkdpost.common.pool.database import DATABASE
from qkdpost.common.pool.file_format import CHUNK_BITS, FIRST_CHUNK_ID, PAGE_BYTES, Record
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.state import Lane
from qkdpost.common.pool.state_folder import GENERATION_FILE, LINK
from qkdpost.common.pool.store import Store
from qkdpost.common.services.audit import AuditLog, read_audit_log
from qkdpost.common.services.inputs import open_input
from qkdpost.common.site.config_file import load_settings
from tests.pool.flips import PEERS, REPORTS_ON_A_PAGE, UsedPool, deposit, fetch, give_all, report
from tests.support.daemons import ALICE, BOB, eventually

FORMAT_1 = Path(__file__).with_name("format-1")


@pytest.fixture
def used(tmp_path):
    return UsedPool(tmp_path / "state")


def flip(path, bit):
    data = bytearray(path.read_bytes())
    data[bit // 8] ^= 1 << bit % 8
    path.write_bytes(data)


def read_row(folder, row_id, table="chunks"):
    with closing(sqlite3.connect(folder / DATABASE)) as db:
        return db.execute(f"SELECT data FROM {table} WHERE id = ?", (row_id,)).fetchone()[0]


def replace_row(folder, row_id, blob, table="chunks"):
    with closing(sqlite3.connect(folder / DATABASE)) as db, db:
        db.execute(f"UPDATE {table} SET data = ? WHERE id = ?", (blob, row_id))


def flip_in_row(folder, row_id, table="chunks"):
    flip(folder / DATABASE, 8 * ((folder / DATABASE).read_bytes().index(read_row(folder, row_id, table)) + 50))


async def test_a_flipped_bit_anywhere_costs_at_most_a_chunk(used):
    outcomes = [outcome for counts in (await used.trials(22)).values() for outcome in counts]
    rebuilt, lost_chunks, lost_reports = zip(*outcomes, strict=True)
    assert (set(rebuilt), set(lost_chunks)) == ({False, True}, {0, 1})
    assert 1 <= max(lost_reports) <= REPORTS_ON_A_PAGE


async def test_a_running_pool_whose_header_turns_read_only_goes_on(used):
    assert await used.trial(8 * 18 + 7, is_checked_first=False, is_running=True) == (True, 0, 0)


def test_a_flipped_format_number_is_not_taken_for_a_newer_format(used):
    used.flip(8 * 63)
    with closing(Store(used.folder)) as store:
        assert give_all(store) == used.held


@pytest.mark.parametrize("record", Record)
@pytest.mark.parametrize("copy", [0, 1])
def test_an_older_copy_is_never_taken_for_the_newest(used, record, copy):
    older = read_row(used.folder, record.first_id(copy))
    with closing(Store(used.folder)) as store, store.transaction():
        store.write_secrets(newest := {"secrets": b"newest"})
    replace_row(used.folder, record.first_id(copy), older)  # as a disk that loses a write does
    spoiled = shutil.copytree(used.folder, used.folder.with_name("spoiled"))
    with closing(Store(used.folder)) as store:
        assert store.secret_records == newest

    flip_in_row(spoiled, record.first_id(1 - copy))
    before = (spoiled / DATABASE).read_bytes()
    with pytest.raises(StoreError, match="left as it is"):
        Store(spoiled)
    assert (spoiled / DATABASE).read_bytes() == before


def test_long_records_come_through_a_rebuild_and_leave_nothing_when_they_shrink(used):
    long_report, secrets = report(99).model_copy(update={"reason": "x" * 20_000}), {"s": Bits.random(2**18).to_bytes()}
    with closing(Store(used.folder)) as store, store.transaction():
        store.add_report(long_report)
        store.write_secrets(secrets)
    used.flip(0)
    with closing(Store(used.folder)) as store:
        assert (store.reports(1), store.secret_records) == ([long_report], secrets)
        store.run(lambda _: store.write_secrets(used.secrets))
    assert secrets["s"][-16:] not in (used.folder / DATABASE).read_bytes()


def leave_rows_on_free_pages(used):
    """A deposit reaches the file and is undone, as by a crash. Its positions then count as filled and fetched."""
    with closing(Store(used.folder)) as store:
        start = store.state.lanes[PEERS].tail
        store.run(lambda _: deposit(store, {PEERS: Bits.random(100 * CHUNK_BITS)}))
        store.run(lambda _: fetch(store, start, start + 100 * CHUNK_BITS))
        store.database.sql.execute("PRAGMA cache_size = 1")
        with suppress(KeyboardInterrupt), store.transaction():
            deposit(store, {PEERS: (undone := Bits.random(80 * CHUNK_BITS))})
            raise KeyboardInterrupt
        with store.transaction():
            lane_state = store.state.lanes[PEERS]
            lane_state.tail = lane_state.stored = store.state.peer_share_head = lane_state.tail + len(undone)
        held = give_all(store)
    samples = [undone[at : at + 128].to_bytes() for at in range(0, len(undone), CHUNK_BITS)]
    assert any(sample in (used.folder / DATABASE).read_bytes() for sample in samples)
    return held, samples


@pytest.mark.parametrize("bytes_hit", [[0], [0, 39], [PAGE_BYTES]], ids=["header", "free list too", "root page"])
def test_a_rebuild_takes_nothing_from_free_pages(used, bytes_hit):
    held, _ = leave_rows_on_free_pages(used)
    for offset in bytes_hit:
        used.flip(8 * offset)
    with closing(Store(used.folder)) as store:
        assert give_all(store) == held


async def test_the_check_erases_what_a_crash_left_on_free_pages(used):
    held, samples = leave_rows_on_free_pages(used)
    pool = Pool(Store(used.folder))
    await disk_check.check(pool)
    assert await pool.apply(give_all) == held
    await pool.close()
    assert not any(sample in (used.folder / DATABASE).read_bytes() for sample in samples)


def test_the_lock_holds_during_a_rebuild(used, monkeypatch):
    erase_leftovers, refusals = rebuild.erase_leftovers, []

    def try_a_second_daemon(folder):
        with pytest.raises(StoreError, match="another daemon") as refusal:
            Store(folder)
        refusals.append(refusal)
        erase_leftovers(folder)

    monkeypatch.setattr(rebuild, "erase_leftovers", try_a_second_daemon)
    used.flip(0)
    Store(used.folder).close()
    assert len(refusals) == 2  # before the rebuild, and just after the new file has taken the name


async def test_a_rebuild_that_finds_no_room_is_tried_again(used, monkeypatch):
    def fill_the_disk(path, *_):
        path.write_bytes(b"key")
        raise OSError(28, "No space left on device")

    pool = Pool(Store(used.folder))
    used.flip(8 * PAGE_BYTES)
    with monkeypatch.context() as patch:
        patch.setattr(rebuild, "write_database", fill_the_disk)
        with pytest.raises(StoreError, match="No space left"):
            await disk_check.check(pool)
    assert not (used.folder / rebuild.NEW).exists()
    assert await pool.apply(give_all) == used.held
    await pool.close()


async def test_bad_reports_are_dropped_and_logged(tmp_path):
    used = UsedPool(tmp_path / "state")
    with closing(sqlite3.connect(used.folder / DATABASE)) as db, db:
        dropped = db.execute("UPDATE reports SET data = x'00'").rowcount
    for expected in (dropped, 0):
        with capture_logs() as logs:
            pool = Pool(Store(used.folder))
        assert ["damaged block report" in line["event"] for line in logs] == [True] * expected
        assert (list(pool.reports), pool.why_no_key()) == ([], "")
        assert pool.state.aborts_in_a_row
        await pool.close()


def test_a_flipped_bit_in_a_small_file_costs_nothing(used):
    for name in (GENERATION_FILE, LINK):
        path = used.folder / name
        good = path.read_bytes()
        for bit in range(0, 8 * len(good), 7):
            flip(path, bit)
            made = path.stat().st_mtime_ns
            with closing(Store(used.folder)) as store:
                assert not store.state.unconfirmed
            assert path.read_bytes() == good
    assert path.stat().st_mtime_ns == made


def test_a_flipped_bit_in_the_witness_hides_no_restore(used):
    with closing(Store(used.folder)) as store:
        store.run(used.use)
    (used.folder / DATABASE).write_bytes(used.files[DATABASE])
    flip(used.folder / GENERATION_FILE, 0)
    with pytest.raises(StoreError, match="restored from an older copy"):
        Store(used.folder)


def test_a_flipped_bit_in_the_audit_log_costs_at_most_the_lines_beside_it(tmp_path):
    fields = {"action": "take", "client": "a", "serial": "1", "peer": "b", "via": "grpc", "bits": 8, "key_ids": ["k"]}
    with closing(AuditLog(tmp_path, 2**20)) as log:
        for _ in range(3):
            log.write(**fields)
    (path,) = (tmp_path / "audit").iterdir()
    good = path.read_bytes()
    for bit in range(0, 8 * len(good), 23):
        path.write_bytes(good)
        flip(path, bit)
        with closing(AuditLog(tmp_path, 2**20)) as log:
            log.write(**fields | {"client": "last"})
        clients = [entry["client"] for entry in read_audit_log(tmp_path, lambda *_: None)]
        assert clients[1:][-1:] == ["last"]


async def test_a_flipped_bit_in_the_inputs_files_lets_the_daemon_start(tmp_path):
    rng, troubles = random.Random(0), set()
    for number, name in enumerate(3 * ["0000000000000100256.piece"] + 30 * ["input.sqlite"]):
        site = shutil.copytree(FORMAT_1 / "bob", tmp_path / str(number))
        path = site / "state" / "input" / name
        flip(path, 8 * rng.choice([at for at, byte in enumerate(path.read_bytes()[:4096]) if byte]) + rng.randrange(8))
        async with open_input(load_settings(site)) as hardware:
            troubles.add("is damaged" in hardware.bob().trouble())
    assert troubles == {False, True}


@pytest.mark.parametrize("party", [ALICE, BOB])
def test_a_daemon_whose_input_database_is_damaged_still_gives_key(make_link, only_in_soak, party):
    expected = json.loads((FORMAT_1 / "expected.json").read_text())
    link = make_link(security={"source": "entangled"}, input={"kind": "grpc", "records": "sifted", "simulated": True})
    for each in (ALICE, BOB):
        shutil.rmtree(link.state_dir(each))
        shutil.copytree(FORMAT_1 / each / "state", link.state_dir(each))
    flip(link.state_dir(party) / "input" / "input.sqlite", 0)
    link.start().until(lambda status: status.state == "refused" and "input.sqlite" in status.reason)
    assert link.bob.fetch_key(expected["key_id"]).key.hex() == expected["key"]


def test_daemons_step_over_a_damaged_report_and_a_damaged_share(make_link):
    link = make_link(blocks={"detections": 200_000, "limit": 2}, pool={"capacity_bits": 10**6})
    link.start().until(lambda status: status.blocks_committed == 2)
    link.stop(BOB)
    flip_in_row(link.state_dir(BOB), 1, "reports")
    flip_in_row(link.state_dir(BOB), FIRST_CHUNK_ID[Lane.ALICE_SHARE] + 1)  # only the check reads this in time
    link.start(BOB).until(lambda status: status.ledger["damaged"] == CHUNK_BITS)

    assert [block.block for block in link.bob.blocks()][:1] == [2]
    eventually(lambda: "checked the key pool" in link.log(BOB))
    assert "dropped a damaged block report" in link.log(BOB)
    keys = link.alice.take_keys(CHUNK_BITS // 256 + 10)
    assert link.bob.fetch_keys([key.key_id for key in keys]) == keys
