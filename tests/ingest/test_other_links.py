"""A link leaves out the input that another took, and only that."""

import asyncio
import os
import shutil
import sqlite3
import stat
from contextlib import asynccontextmanager, closing
from dataclasses import replace

import numpy as np
import pytest
from structlog.testing import capture_logs

from qkdpost import Sender
from qkdpost.common.errors import BlockAborted, InputError, StoreError
from qkdpost.common.formats import write_records
from qkdpost.common.formats.recording import Recording
from qkdpost.common.ingest import fingerprint_file
from qkdpost.common.ingest.database import InputDatabase
from qkdpost.common.ingest.fingerprint_file import Row, locked, read_rows
from qkdpost.common.link.endpoints import serving
from qkdpost.common.pairing.pulses.probe import RunHeader
from qkdpost.common.records.chunks import cut
from qkdpost.common.services.inputs import open_input
from qkdpost.common.simulation.playback import CHUNK_CLICKS, Playback
from tests.ingest.test_ways_in import ALICE, BOB, until
from tests.pool.test_format_1 import FIXTURE

RECORDS = 6000
(OLD,), (NEW,) = (Playback("pulses", RECORDS, 0, 0.5, 0.5, seed).chunks(BOB) for seed in (1, 2))
SIFTED = next(Playback("sifted", CHUNK_CLICKS, 0, 1, 0.5, seed=3).chunks(BOB))
BESIDE = ".qkdpost-used-bob"


def write_clicks(path, clicks):
    """In a table that either side may read."""
    states = {1: "D", 2: "A", 4: "H", 8: "V"}
    rows = (f"{pulse},{states[detector]}\n" for pulse, detector in zip(clicks.pulses, clicks.detectors, strict=True))
    path.write_text("pulse,state\n" + "".join(rows))


@pytest.fixture
def data(tmp_path):
    """A lab's folder, with one file that is there before any link."""
    (folder := tmp_path / "data").mkdir()
    write_clicks(folder / "run1.csv", OLD)
    os.utime(folder / "run1.csv", (0, 1))
    return folder


@asynccontextmanager
async def reading(settings, files=1):
    async with open_input(settings) as opened:
        source = opened.bob() if settings.party is BOB else opened.alice()
        await until(lambda: source.counters()["files_read"] >= files)
        yield source


async def taken(settings, files=1):
    """How many records of the folder are in the spool, and how many were left out."""
    async with reading(settings, files) as source:
        return source.counters()["spooled_records"], source.counters()["earlier_link_records"]


async def sent(settings, clicks):
    """How many of them the daemon keeps."""
    service = settings.service
    async with open_input(settings) as opened, serving(service.address, service.files, opened.add_services):
        with await asyncio.to_thread(Sender.from_config, settings.pool.state_dir.parent) as sender:
            await asyncio.to_thread(sender.clicks, clicks.pulses, clicks.detectors)
        assert opened.bob().counters()["earlier_link_records"] == sender.repeated
        return len(clicks.pulses) - sender.repeated


def as_released(settings, note):
    """Leaves only what a link wrote before links noted their input for one another."""
    with closing(InputDatabase(settings.pool.state_dir / "input")) as database:
        database.sql.execute("DELETE FROM facts WHERE name IN ('name', 'replaced')")
    note.unlink()


def add_rows(path, rows):
    with locked(path) as file:
        file.add(rows)
        file.forget_oldest_links()
        file.commit()


@pytest.mark.parametrize("change", ["renamed", "grown", "converted", "folder moved", "roles"])
async def test_a_new_link_takes_only_the_new_file(tmp_path, data, new_site, home, change):
    assert await taken(new_site(data, name="old")) == (RECORDS, 0)
    assert stat.S_IMODE((data / BESIDE).stat().st_mode) == 0o600 and not home.exists()
    shutil.rmtree(tmp_path / "old")

    file, left_out = data / "run1.csv", RECORDS
    if change == "renamed":
        file.rename(data / "a.csv").touch()
    elif change == "grown":
        file.write_text(file.read_text() + "99999,H\n")
        left_out += 1
    elif change == "converted":
        file.unlink()
        write_records(data / "run1.npz", "npz", BOB, [cut(OLD, 1000, RECORDS)])
        left_out -= 1000
    elif change == "folder moved":
        data = data.rename(tmp_path / "elsewhere")
    write_clicks(data / "run2.csv", NEW)

    settings = new_site(data, name="old", party=ALICE if change == "roles" else BOB)
    assert await taken(settings, 2) == (RECORDS, left_out)
    async with reading(settings, 0) as restarted:
        (note,) = restarted.notes()
        assert f"left out {left_out:,} records that an earlier link took" in note and "run2" not in note


async def test_links_with_the_same_records_in_different_folders_do_not_meet(tmp_path, data, new_site):
    assert await taken(new_site(data)) == (RECORDS, 0)
    (tmp_path / "other").mkdir()
    shutil.copy(data / "run1.csv", tmp_path / "other")
    assert await taken(new_site(tmp_path / "other")) == (RECORDS, 0)


async def test_both_sides_of_a_link_may_read_the_same_records(tmp_path, data, new_site):
    assert await taken(new_site(data, name="link")) == (RECORDS, 0)
    assert await taken(new_site(data, name="link", party=ALICE)) == (RECORDS, 0)


async def test_two_running_links_never_take_the_same_file(data, new_site):
    async with reading(new_site(data)) as one, reading(new_site(data)) as other:
        write_records(data / "run2.csv", "csv", BOB, [NEW])
        await until(lambda: one.counters()["files_read"] == other.counters()["files_read"] == 2)
        assert one.counters()["spooled_records"] + other.counters()["spooled_records"] == 2 * RECORDS


async def test_a_link_whose_database_is_removed_takes_nothing_again(data, new_site):
    await taken(settings := new_site(data))
    shutil.rmtree(settings.pool.state_dir / "input")
    assert await taken(settings) == (0, RECORDS)


async def test_a_crash_after_noting_loses_nothing_and_repeats_nothing(tmp_path, data, new_site):
    async with reading(settings := new_site(data, pattern="run2*"), 0):
        pass
    before = shutil.copytree(settings.pool.state_dir / "input", tmp_path / "before")
    (data / "run1.csv").rename(data / "run2.csv")
    await taken(settings)
    shutil.rmtree(settings.pool.state_dir / "input")
    before.rename(settings.pool.state_dir / "input")  # as if the database's commit had not come

    copy = shutil.copytree(data, tmp_path / "copy")
    assert await taken(new_site(copy)) == (0, RECORDS)
    assert await taken(settings) == (RECORDS, 0)


async def test_what_cannot_be_noted_is_not_taken(data, new_site):
    async with reading(new_site(data)) as bob:
        (data / BESIDE).write_bytes(b"damaged" * 1000)
        write_records(data / "run2.csv", "csv", BOB, [NEW])
        await until(lambda: f"{data / BESIDE}, the list of used input, is damaged" in bob.trouble())
        assert bob.counters()["spooled_records"] == RECORDS
    with pytest.raises(StoreError, match="is damaged"):
        await taken(new_site(data))


async def test_a_read_only_folder_is_noted_by_its_path(data, new_site):
    data.chmod(0o500)
    assert [await taken(new_site(data)) for _ in range(2)] == [(RECORDS, 0), (0, RECORDS)]
    assert not (data / BESIDE).exists()


async def test_with_nowhere_to_note_only_files_newer_than_the_link_are_used(data, new_site, home):
    home.touch()
    settings, one_file = new_site(data), new_site(data / "run1.csv", "file")
    write_clicks(data / "run2.csv", NEW)
    data.chmod(0o500)
    async with reading(settings) as bob:
        assert bob.counters()["spooled_records"] == RECORDS
        assert "run1.csv is older than this link" in bob.trouble() and "set XDG_STATE_HOME" in bob.notes()[0]
    with pytest.raises(InputError, match="older than this link"):
        await taken(one_file)


async def test_a_link_made_in_the_place_of_a_lost_one_knows_what_it_was_sent(tmp_path, new_site):
    assert await sent(new_site(kind="grpc", name="link"), OLD) == RECORDS
    shutil.rmtree(tmp_path / "link")
    settings = new_site(kind="grpc", name="link")
    assert [await sent(settings, OLD), await sent(new_site(kind="grpc"), OLD)] == [0, RECORDS]


async def test_what_a_named_link_took_is_left_out_and_passed_on(tmp_path, data, new_site):
    second = new_site("incoming", "pipe", name="second", replaces=str(tmp_path / "first/bob"))
    with pytest.raises(InputError, match=r"input\.replaces: found no state"):
        await taken(second)
    async with reading(first := new_site(data, name="first")):
        with pytest.raises(InputError, match="stop its daemon"):
            await taken(second)
    with pytest.raises(InputError, match="this site itself"):
        await taken(new_site(replaces="."))

    as_released(first, data / BESIDE)
    for _ in range(2):
        async with open_input(second):
            shutil.rmtree(tmp_path / "first", ignore_errors=True)
    assert await taken(new_site(data, replaces=str(second.pool.state_dir))) == (0, RECORDS)


async def test_a_link_that_noted_nothing_does_so_at_its_next_start(data, new_site):
    await taken(old := new_site(data))
    as_released(old, data / BESIDE)
    await taken(old, 0)
    assert await taken(new_site(data)) == (0, RECORDS)


async def test_the_database_of_format_1_can_be_named(tmp_path, new_site):
    old = shutil.copytree(FIXTURE / "bob", tmp_path / "old")
    with closing(sqlite3.connect(old / "state/input/input.sqlite")) as db:
        used = [data for (data,) in db.execute("SELECT data FROM fingerprints ORDER BY id")]
    async with open_input(new_site(tmp_path / "data", replaces=str(old))):
        assert used and [row.data for row in read_rows(tmp_path / "data" / BESIDE)] == used


async def test_files_that_go_on_from_one_another_keep_their_numbers(tmp_path, new_site):
    """Or they would not pair with those of a peer that knows of no earlier link."""
    (folder := tmp_path / "parts").mkdir()
    for number in range(2):
        write_records(
            folder / f"part{number}.txt",
            "bits",
            BOB,
            [replace(cut(SIFTED, number * 9000, (number + 1) * 9000), first_pulse=0)],
        )
        settings = new_site(folder, records="sifted", continued=True)
        assert await taken(settings, number + 1) == (9000, number * 9000)
    async with reading(settings, 0) as bob:
        header = RunHeader.decode((await bob.read(0, 5000, 0.5)).timing)
        assert header.probe.pulses[0] == 9000


async def test_files_too_short_for_a_fingerprint_are_left_out_too(tmp_path, new_site):
    (folder := tmp_path / "parts").mkdir()
    for number in range(12):
        part = cut(SIFTED, number * 256, (number + 1) * 256)
        write_records(folder / f"part{number}.txt", "bits", BOB, [replace(part, first_pulse=0)])
    links = [new_site(folder, records="sifted", continued=True) for _ in range(2)]
    assert [await taken(link, 12) for link in links] == [(3072, 0), (0, 3072)]


async def test_a_file_is_refused_by_name_unless_nothing_is_to_be_remembered(data, new_site):
    async def read(path, **input):
        async with open_input(new_site(path, "file", **input)) as opened:
            return len((await opened.bob().read(0, 10**6, 0.5)).stamps)

    assert await read(data / "run1.csv", remember=False) == RECORDS and not (data / BESIDE).exists()
    assert await read(data / "run1.csv") == await read(data / "run1.csv", remember=False) == RECORDS
    with pytest.raises(BlockAborted, match=r"b\.csv: an earlier link took its records"):
        await read((data / "run1.csv").rename(data / "b.csv"))


async def test_a_file_goes_on_after_the_part_that_an_earlier_link_read(tmp_path, new_site, monkeypatch):
    step, path = 20_000, tmp_path / "bits.txt"
    write_records(path, "bits", BOB, [cut(SIFTED, 0, 5 * step)])
    monkeypatch.setattr(Recording, "chunks", lambda _: (cut(SIFTED, n * step, (n + 1) * step) for n in range(5)))
    async with open_input(new_site(path, "file")) as opened:
        await opened.bob().read(0, 5000, 0.5)

    settings, stamp, bits = new_site(path, "file"), 0, []
    for limit in (5000, 10**6):  # with a restart in between
        async with open_input(settings) as opened:
            batch = await (bob := opened.bob()).read(stamp, limit, 0.5)
            await bob.erase(stamp := int(batch.stamps[-1]) + 1)
            bits += batch.records.bits.to_array().tolist()
    left_out = bob.counters()["earlier_link_records"]
    assert step < left_out < 2 * step and f"left out {left_out:,} records" in bob.notes()[0]
    assert bits == SIFTED.records.bits.to_array()[left_out : 5 * step].tolist()


@pytest.mark.parametrize("kind", ["folder", "file"])
async def test_what_a_reader_left_out_is_logged_once(tmp_path, new_site, kind):
    (folder := tmp_path / "rows").mkdir()
    states = np.random.default_rng(1).choice(["H", "V", "D", "A"], RECORDS)
    (folder / "run.csv").write_text("\n".join(["state", *states, "none", "none", ""]))
    with capture_logs() as logs:
        async with open_input(new_site(folder / "run.csv" if kind == "file" else folder, kind)) as opened:
            await (bob := opened.bob()).read(0, 10**6 if kind == "file" else 5000, 0.5)
            await until(lambda: bob.counters().get("files_read", 1))
    (line,) = (line for line in logs if line["event"] == "input left out")
    assert "left out 2 rows without a click" in line["what"]


def test_the_file_stays_bounded_and_keeps_the_newest(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprint_file, "TIER_ROWS", 3)
    rows = [Row(f"link {link}", id, 0, bytes(8)) for link in range(6) for id in range(10)]
    for _ in range(2):
        add_rows(tmp_path / "file", rows)
        assert sorted(read_rows(tmp_path / "file")) == [row for row in rows if row.link >= "link 2" and row.id >= 6]


def test_a_row_that_is_filled_anew_loses_nothing_and_a_newer_format_is_refused(tmp_path):
    for hashes in ([1, 2], [1], [1, 3]):
        add_rows(tmp_path / "file", [Row("link", 0, 0, np.array(hashes, np.uint64).tobytes())])
    (row,) = read_rows(tmp_path / "file")
    assert np.frombuffer(row.data, np.uint64).tolist() == [1, 2, 3]
    with closing(sqlite3.connect(tmp_path / "file")) as db:
        db.execute("PRAGMA user_version = 9")
    with pytest.raises(StoreError, match="format 9"):
        read_rows(tmp_path / "file")


def test_no_damage_to_the_file_passes_for_less_use(tmp_path):
    path, rng = tmp_path / "file", np.random.default_rng(4)
    add_rows(path, rows := [Row("link", id, 0, rng.bytes(4096)) for id in range(3)])
    whole = path.read_bytes()
    cut_short = [whole[:at] for at in range(0, len(whole), 1000)]
    blanked = [whole[:at] + bytes(64) + whole[at + 64 :] for at in range(0, len(whole), 64)]
    for damaged in cut_short + blanked:
        path.write_bytes(damaged)
        try:
            assert read_rows(path) == rows
        except StoreError as error:
            assert "is damaged" in str(error)


def test_a_copy_that_others_could_read_is_made_private(tmp_path):
    add_rows(path := tmp_path / "file", [])
    path.chmod(0o644)
    add_rows(path, [])
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
