"""A file gives key once, whichever of its rows are left out, and whichever release read it."""

import hashlib
from contextlib import closing, contextmanager
from unittest.mock import patch

import numpy as np
import pytest

from qkdpost.common.errors import BlockAborted
from qkdpost.common.ingest.database import InputDatabase
from qkdpost.common.ingest.known_files import FileCheck
from qkdpost.common.services.inputs import open_input
from tests.formats.samples import ptu_file
from tests.ingest.test_other_links import RECORDS, reading, taken
from tests.ingest.test_ways_in import until

rng = np.random.default_rng(1)
STATES = rng.choice(["H", "V", "D", "A"], RECORDS)
SOME = rng.random(RECORDS) < 0.05
LATE = SOME & (np.arange(RECORDS) > 5000)
KEEP = {"keep": {"usage": ["data"]}}
REFUSAL = "was read before with other rows or events left out"
# The default layout, as release 10b7ee8 wrote it into the hash by which a link knows its file.
RELEASED_LAYOUT = (
    '{"format":null,"columns":{},"detectors":{},"bases":{},"intensities":[],"invert_bob":null,"time_unit":null,'
    '"reference_period_ps":null}'
)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "data").mkdir()
    return tmp_path / "data/run.csv"


def write_table(path, **columns):
    rows = zip(*columns.values(), strict=True)
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in (columns, *rows)))


@contextmanager
def like_the_release():
    """It left the fingerprints of a file's records, and no other hash of it."""
    with patch.object(FileCheck, "admit"):
        yield


async def assert_refused(settings):
    async with reading(settings, 0) as bob:
        await until(lambda: bob.counters()["refusals"] or bob.counters()["files_read"])
        assert REFUSAL in bob.trouble() and bob.counters()["spooled_records"] == 0


async def next_bits(settings, stamp, limit):
    async with open_input(settings) as opened:
        batch = await (bob := opened.bob()).read(stamp, limit, 0.5)
        await bob.erase(stamp + limit)
    return batch.records.bits.to_array().tolist()


async def begun_by_the_release(new_site, path, ignore):
    with like_the_release():
        await next_bits(settings := new_site(path, "file", name="site", layout={"ignore": ignore}), 0, 2000)
    states = [(path.stat().st_size, path.stat().st_mtime_ns)]
    with closing(InputDatabase(settings.pool.state_dir / "input")) as database:
        database.set(file=hashlib.sha256(f"{states} {RELEASED_LAYOUT}".encode()).hexdigest())


@pytest.mark.parametrize("layout", [{}, {"ignore": ["shutter"]}])
async def test_a_file_goes_on_where_the_release_stopped(path, new_site, layout):
    write_table(path, state=STATES, disclosed=[0] * RECORDS)
    await begun_by_the_release(new_site, path, ["disclosed"])
    settings = new_site(path, "file", name="site", layout=layout)
    bits = await next_bits(settings, 2000, 2000) + await next_bits(settings, 4000, 2000)
    assert bits == np.isin(STATES[2000:], ["V", "A"]).tolist()


@pytest.mark.parametrize("disclosed", [SOME, LATE], ids=["throughout", "late"])
async def test_a_file_that_the_release_read_with_its_flagged_rows_is_refused(path, new_site, disclosed):
    write_table(path, state=STATES, disclosed=disclosed.astype(int))
    await begun_by_the_release(new_site, path, ["disclosed"])
    with pytest.raises(BlockAborted, match=REFUSAL):
        await next_bits(new_site(path, "file", name="site"), 2000, 2000)
    await assert_refused(new_site(path.parent))


@pytest.mark.parametrize("events", ["sync", "self-test"])
async def test_time_tags_that_the_release_read_with_other_events_are_refused(path, new_site, events):
    channels, ticks = rng.integers(4, size=RECORDS), np.arange(1, RECORDS + 1) * 1000
    if events == "sync":  # the release took these for clicks on channel 0
        as_read = ptu_file(list(zip(ticks.tolist(), np.where(SOME, 0, channels).tolist(), strict=True)))
        whole = ptu_file(list(zip(ticks.tolist(), np.where(SOME, 64, channels).tolist(), strict=True)))
    else:
        as_read, whole = ((ticks << 10 | bit_5 | 1 << channels).astype("<u8").tobytes() for bit_5 in (0, SOME << 5))
    path.write_bytes(as_read)
    with like_the_release():
        assert await taken(new_site(path.parent, records="time-tags")) == (RECORDS, 0)
    path.write_bytes(whole)
    await assert_refused(new_site(path.parent, records="time-tags"))


@pytest.mark.parametrize(
    ("first", "second", "change"),
    [
        ({"ignore": ["usage"]}, KEEP, "renamed"),
        (KEEP, {}, "grown"),
        (KEEP, {"keep": {"usage": ["data", "check"]}}, "filler"),
    ],
)
async def test_a_new_link_refuses_a_file_under_another_filter(path, new_site, first, second, change):
    states, usage = STATES.copy(), np.where(SOME, "check", "data")
    if change == "filler":
        states[::100], usage[::100] = "?", "lost"
    write_table(path, state=states, usage=usage)
    count, _ = await taken(new_site(path.parent, layout=first))
    path = path.rename(path.with_name("other.csv"))
    if change == "grown":
        path.write_text(path.read_text() + "H,data\n")
    await assert_refused(new_site(path.parent, layout=second))
    assert count and await taken(new_site(path.parent, layout=first)) == (0, count + (change == "grown"))


async def test_a_filtered_file_that_grows_is_read_on(path, new_site):
    settings = new_site(path.parent)
    for rows in (5500, RECORDS):
        write_table(path, pulse=10**9 + np.arange(rows), state=STATES[:rows], disclosed=LATE[:rows].astype(int))
        assert await taken(settings) == (np.count_nonzero(~LATE[:rows]), 0)


async def test_a_file_of_few_bits_leaves_no_hash(path, new_site):
    write_table(path, bit=SOME[:500].astype(int))
    settings = new_site(path.parent, records="sifted")
    assert await taken(settings) == (500, 0)
    with closing(InputDatabase(settings.pool.state_dir / "input")) as database:
        assert not database.sql.execute("SELECT * FROM fingerprints").fetchall()


async def test_a_file_that_did_not_fit_the_link_is_read_once_its_layout_is_mended(path, new_site):
    write_table(
        path, bit=np.isin(STATES, ["V", "A"]).astype(int), basis=np.where(np.isin(STATES, ["H", "V"]), "Z", "X")
    )
    async with reading(new_site(path.parent, name="site", layout={"ignore": ["basis"]}), 0) as bob:
        await until(lambda: "these are sifted bits" in bob.trouble())
    assert await taken(new_site(path.parent, name="site")) == (RECORDS, 0)
