import asyncio
import stat
from contextlib import closing

import numpy as np
import pytest

from qkdpost.common.errors import InputError, StoreError
from qkdpost.common.ingest.database import InputDatabase
from qkdpost.common.ingest.file_feed import FileFeed
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.records.chunks import Dense, Records, Sparse, TimeTags, cut, record_count
from tests.support.spool import DirectSpool

rng = np.random.default_rng(1)


def bits(count):
    return Bits.from_array(rng.integers(2, size=count))


def detectors(count):
    return rng.integers(1, 16, count, dtype=np.uint8)


CHUNKS = {
    "sifted": Dense(5, Records(bits(1001), None)),
    "decoy": Dense(2**40, Records(bits(1001), bits(1001), (bits(1001), bits(1001)))),
    "sparse": Sparse(np.arange(1001, dtype=np.uint64) * 7, detectors(1001)),
    "sparse decoy": Sparse(np.arange(1001, dtype=np.uint64), detectors(1001), detectors(1001) % 3),
    "time tags": TimeTags(np.arange(-5, 996), detectors(1001)),
}


def same(one, other):
    pairs = zip(vars(one).values(), vars(other).values(), strict=True)
    return type(one) is type(other) and all(
        np.array_equal(a, b) if isinstance(a, np.ndarray) else a == b for a, b in pairs
    )


@pytest.mark.parametrize("chunk", CHUNKS.values(), ids=CHUNKS)
@pytest.mark.parametrize("spooled", [True, False])
async def test_what_is_not_dropped_survives_a_restart(tmp_path, chunk, spooled):
    def open_feed(database):
        return DirectSpool(database, "pulses") if spooled else FileFeed("pulses", [(3, chunk), (4, chunk)], database)

    with closing(InputDatabase(tmp_path)) as database:
        feed = open_feed(database)
        for run in (3, 4) if spooled else ():
            await feed.append(chunk, run)
        assert same((await feed.read(0)).chunk, chunk)
        await feed.drop(77, b"note")
    with closing(InputDatabase(tmp_path)) as database:
        feed = open_feed(database)
        first = await feed.read(0)
        second = await feed.read(first.stop)
        assert (feed.start, feed.note, first.position, first.run, second.run) == (77, b"note", 77, 3, 4)
        assert same(first.chunk, cut(chunk, 77, 1001)) and same(second.chunk, chunk)
        assert await feed.read(second.stop, 0.01) is None
        assert feed.ended != spooled


async def test_used_records_leave_the_disk_and_the_rest_is_private(tmp_path):
    chunk = CHUNKS["time tags"]
    with closing(InputDatabase(tmp_path)) as database:
        spool = DirectSpool(database, "time-tags")
        await spool.append(chunk)
        await spool.drop(500)
        disk = b"".join(path.read_bytes() for path in tmp_path.iterdir())
        assert chunk.detectors[500:].tobytes() in disk and chunk.detectors[468:500].tobytes() not in disk
        assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()} == {0o600}


async def test_a_full_spool_holds_the_sender_and_releases_the_reader(tmp_path):
    chunk = CHUNKS["sparse"]
    with closing(InputDatabase(tmp_path)) as database:
        spool = DirectSpool(database, "pulses", capacity_bytes=9000)
        reading = asyncio.create_task(spool.read(0))
        await spool.append(chunk)
        assert (await reading).stop == 1001
        sending = asyncio.create_task(spool.append(chunk))
        assert await spool.read(1001) is None and spool.full and not sending.done()
        await spool.drop(1001)
        assert (await spool.read(1001)).stop == 2002
        await sending


async def test_a_damaged_piece_is_skipped_and_a_stray_one_erased(tmp_path):
    with closing(InputDatabase(tmp_path)) as database:
        spool = DirectSpool(database, "pulses")
        for _ in range(2):
            await spool.append(CHUNKS["sparse"])
    first = min(tmp_path.glob("*.piece"))
    first.write_bytes(first.read_bytes()[:-1] + b"\xff")
    (stray := tmp_path / "2002.piece").write_bytes(b"written, and never listed")
    with closing(InputDatabase(tmp_path)) as database:
        spool = DirectSpool(database, "pulses")
        assert (await spool.read(0)).position == 1001
        assert spool.counters()["damaged_records"] == 1001 and first.name in spool.trouble() and not stray.exists()


def test_a_database_in_use_or_of_another_format_is_refused(tmp_path):
    with closing(InputDatabase(tmp_path)) as database:
        with pytest.raises(StoreError, match="locked"):
            InputDatabase(tmp_path)
        database.sql.execute("PRAGMA user_version = 9")
    with pytest.raises(StoreError, match="format 9"):
        InputDatabase(tmp_path)


async def test_a_fault_in_a_file_ends_its_feed_with_the_reason():
    def chunks():
        yield 0, CHUNKS["sifted"]
        raise InputError("line 1002 is cut off")

    feed = FileFeed("sifted", chunks())
    assert record_count((await feed.read(0)).chunk) == 1001
    assert await feed.read(1001) is None and feed.ended and feed.trouble() == "line 1002 is cut off"
