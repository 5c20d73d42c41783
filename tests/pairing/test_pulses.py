"""Both pulse sources on real spools, called as the protocol calls them."""

import asyncio
from contextlib import closing

import numpy as np
import pytest

from qkdpost.common.errors import PeerFault
from qkdpost.common.ingest.database import InputDatabase
from qkdpost.common.ingest.file_feed import FileFeed
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.pairing.pulses import alice, bob
from qkdpost.common.pairing.pulses.alice import PulseAlice
from qkdpost.common.pairing.pulses.bob import PulseBob
from qkdpost.common.records.chunks import Dense, Records, Sparse, cut, record_count
from qkdpost.common.records.clicks import lookup
from tests.support.spool import DirectSpool

PROBE = 256
THIRDS = (1 / 3,) * 3


def run_of(seed, clicks=20_000, spacing=8):
    """Alice's pulses, and Bob's clicks without any error."""
    rng, count = np.random.default_rng(seed), clicks * spacing
    levels = rng.integers(3, size=count)
    columns = [Bits.from_array(rng.integers(2, size=count)) for _ in range(2)]
    pulses = Dense(0, Records(*columns, tuple(Bits.from_array(levels == k) for k in range(3))))
    seen = lookup(pulses, (np.arange(clicks) * spacing + rng.integers(spacing, size=clicks)).astype(np.uint64))
    return pulses, Sparse(seen.pulses, seen.detectors)


class Link:
    def __init__(self, folder, alice_bytes=2**30):
        self.databases = [InputDatabase(folder / name) for name in "ab"]
        self.hers, self.his = (
            DirectSpool(self.databases[0], "pulses", alice_bytes),
            DirectSpool(self.databases[1], "pulses"),
        )
        self.alice, self.bob = PulseAlice(self.hers, THIRDS), PulseBob(self.his)
        self.next_stamp = self.matched = 0

    def close(self):
        for database in self.databases:
            database.close()

    async def batch(self, limit=2**21):
        batch = await self.bob.read(self.next_stamp, limit, 0.5)
        assert self.next_stamp <= batch.stamps[0] and np.all(np.diff(batch.stamps.astype(int)) > 0)
        assert len(batch.stamps) <= limit
        self.next_stamp = int(batch.stamps[-1]) + 1
        await self.bob.erase(self.next_stamp)
        match = await self.alice.match(batch.stamps, batch.timing, 0.5)
        await self.bob.hear(batch, match.kept, match.timing)
        his = batch.records.where(match.kept)
        assert (match.records.bits, match.records.in_z) == (his.bits, his.in_z)
        assert sum(mask.count() for mask in match.records.intensities) == len(his)
        self.matched += len(his)
        return len(his)

    async def drain(self):
        while self.his.stop - self.his.start >= bob.MIN_BATCH_CLICKS + PROBE:
            await self.batch()
        return self.matched


async def feed(spool, *chunks, first_run=0, step=10_000):
    for run, chunk in enumerate(chunks, first_run):
        for at in range(0, record_count(chunk), step):
            await spool.append(cut(chunk, at, at + step), run)


@pytest.fixture
def link(tmp_path, monkeypatch):
    monkeypatch.setattr(bob, "BATCH_CLICK_SECONDS", 0)
    monkeypatch.setattr(bob, "MIN_WAIT_SECONDS", 0.01)
    monkeypatch.setattr(alice, "RESTART_LAG_SECONDS", 0.01)
    with closing(Link(tmp_path)) as link:
        yield link


RUNS = [run_of(seed, 10_000) for seed in range(4)]


@pytest.mark.parametrize(("hers", "his"), [("012", "012"), ("0123", "13"), ("13", "0123"), ("023", "013")])
async def test_the_sides_agree_on_the_run_although_each_may_miss_some(link, hers, his):
    await feed(link.hers, *(RUNS[int(n)][0] for n in hers), step=30_000)
    await feed(link.his, *(RUNS[int(n)][1] for n in his))
    assert await link.drain() == (10_000 - PROBE) * len(set(hers) & set(his))
    assert link.alice.counters()["failed_probes"] == len(set(his) - set(hers))


async def test_pulses_that_a_failed_probe_touched_are_never_used(link):
    await feed(link.hers, RUNS[1][0])
    await feed(link.his, cut(RUNS[0][1], 3000, 10_000), RUNS[1][1])
    assert await link.batch() == 0
    link.alice = PulseAlice(link.hers, THIRDS)
    first, last = RUNS[0][1].pulses[[3000, 3000 + PROBE - 1]]
    touched = np.count_nonzero((RUNS[1][1].pulses >= first) & (RUNS[1][1].pulses <= last))
    assert await link.batch() == 10_000 - PROBE - touched


async def test_stretches_that_one_side_missed_are_counted(link):
    pulses, clicks = run_of(1, 80_000)
    for start, stop in ((8_000, 400_000), (480_000, 640_000)):  # she starts late, and has a gap
        await link.hers.append(cut(pulses, start, stop))
    for start, stop in ((0, 30_000), (35_000, 80_000)):
        await link.his.append(cut(clicks, start, stop))
    await link.drain()
    counts = link.bob.counters()
    assert link.matched + counts["unmatched_clicks"] + counts["probe_clicks"] == 75_000
    assert link.alice.counters()["unmatched_clicks"] == counts["unmatched_clicks"] == 10_000 + 2**14


async def test_a_small_spool_streams_and_sheds_a_stale_run(link, tmp_path):
    (tmp_path / "small").mkdir()
    pulses, clicks = run_of(1, 30_000)
    with closing(Link(tmp_path / "small", alice_bytes=20_000)) as link:
        sending = asyncio.create_task(feed(link.hers, pulses, RUNS[2][0], step=20_000))
        await feed(link.his, cut(clicks, 0, 10_000), RUNS[2][1])
        assert await link.drain() == 2 * (10_000 - PROBE)
        await sending


async def test_stale_runs_that_fill_her_spool_do_not_block_the_link(link, tmp_path, monkeypatch):
    monkeypatch.setattr(alice, "MAX_MISSES_WHILE_FULL", 1)
    (tmp_path / "small").mkdir()
    with closing(Link(tmp_path / "small", alice_bytes=100_000)) as link:
        await feed(link.hers, RUNS[0][0], RUNS[1][0], step=80_000)
        sending = asyncio.create_task(feed(link.hers, RUNS[3][0], first_run=2))
        await feed(link.his, RUNS[2][1], RUNS[3][1])
        assert link.hers.full and await link.drain() == 10_000 - PROBE
        await sending


async def test_her_counter_starts_again_and_his_does_not(link):
    pulses, clicks = run_of(1, 60_000)
    await feed(link.hers, cut(pulses, 0, 200_000), cut(pulses, 200_000, 480_000), step=10**6)
    await feed(link.his, clicks)
    assert [await link.batch(15_000) for _ in range(2)] == [15_000, 10_000 - PROBE]
    assert "counter started again" in link.alice.trouble()
    assert await link.batch(15_000) == 15_000 and not link.alice.trouble()


async def test_alice_answers_with_what_she_has_when_her_input_stops(link):
    link.alice = PulseAlice(link.hers, THIRDS, patience_seconds=0.1)
    pulses, clicks = RUNS[0]
    await link.hers.append(cut(pulses, 0, 40_000))
    await link.his.append(clicks)
    assert await link.batch() == 5000 - PROBE
    assert "records stopped coming before Bob's pulse 40,0" in link.alice.trouble()


async def test_misaligned_counters_are_named(link):
    pulses, clicks = RUNS[0]
    await link.hers.append(Dense(1, pulses.records))
    await link.his.append(clicks)
    assert await link.batch() == 0
    assert "counters are not aligned" in link.alice.trouble() and "her status" in link.bob.trouble()


async def test_bob_waits_for_a_batch_that_is_worth_its_tags(link):
    pulses, clicks = RUNS[0]
    await feed(link.hers, pulses)
    await link.his.append(cut(RUNS[1][1], 0, 1000), 0)
    await link.his.append(cut(clicks, 0, 4000), 1)
    batch = asyncio.create_task(link.batch())
    assert not (await asyncio.wait([batch], timeout=0.1))[0]
    await link.his.append(cut(clicks, 4000, 5000), 1)
    assert await batch == 5000 - PROBE and link.bob.counters()["left_over_clicks"] == 1000


async def test_a_crash_before_erase_repeats_no_click(link):
    pulses, clicks = run_of(1, 30_000)
    await feed(link.hers, pulses)
    await feed(link.his, clicks)
    await link.batch(5000)
    begun = await link.bob.read(link.next_stamp, 5000, 0.5)
    link.next_stamp, link.bob = int(begun.stamps[-1]) + 1, PulseBob(link.his)
    link.alice = PulseAlice(link.hers, THIRDS)
    assert await link.batch(5000) == 5000
    assert link.his.start == 15_000 + 2 * PROBE and link.hers.start == clicks.pulses[link.his.start - 1] + 1


async def test_double_clicks_get_secret_coins_even_across_pieces():
    rows = [Sparse(np.array([n], np.uint64), np.array([mask], np.uint8)) for n in range(200) for mask in (4, 8)]
    bits = []
    for _ in range(2):
        source = PulseBob(FileFeed("pulses", [(0, row) for row in rows]), file_run=0)
        batch = await source.read(0, 200, 0.5)
        assert batch.final and source.counters()["double_clicks"] == batch.records.in_z.count() == 200
        bits.append(batch.records.bits)
    assert 50 < (bits[0] ^ bits[1]).count() < 150


@pytest.mark.parametrize("timing", [b"", b"\xff" * 40])
async def test_a_batch_without_a_run_is_the_peers_fault(link, timing):
    with pytest.raises(PeerFault):
        await link.alice.match(np.arange(3, dtype=np.uint64), timing, 0.5)
