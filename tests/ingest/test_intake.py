"""Whatever arrives, in whatever pieces, each record enters the spool once."""

import itertools
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qkdpost.common.errors import InputError, StoreError
from qkdpost.common.ingest import fingerprints
from qkdpost.common.ingest.database import InputDatabase
from qkdpost.common.ingest.fingerprints import COARSE, FINE, fingerprint
from qkdpost.common.ingest.intake import Intake
from qkdpost.common.ingest.other_links import OtherLinks
from qkdpost.common.ingest.requirements import Requirements
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.records.chunks import Dense, Records, Sparse, TimeTags, cut, record_count
from qkdpost.common.records.clicks import as_sparse
from tests.support.spool import DirectSpool

seeds = itertools.count()


def flags(count, p=0.5):
    return Bits.from_array(np.random.default_rng(next(seeds)).random(count) < p)


def dense(count, first=0, p_z=0.5):
    return Dense(first, Records(flags(count), flags(count, p_z)))


def clicks(count, first=0, p_z=0.5):
    return Sparse(first + np.arange(count, dtype=np.uint64) * 50, as_sparse(dense(count, p_z=p_z)).detectors)


class Site:
    def __init__(self, folder, kind="pulses", party=Party.BOB, intensities=0):
        self.database = InputDatabase(folder)
        self.spool = DirectSpool(self.database, kind)
        self.intake = Intake(
            self.database, self.spool, Requirements(party, kind, intensities), OtherLinks(self.database)
        )
        self.close = self.database.close

    async def send(self, chunk, step=10**9):
        """As a new origin. Returns how many records were kept."""
        before, origin = self.spool.stop, f"stream {next(seeds)}"
        for at in range(0, record_count(chunk), step):
            await self.intake.put(cut(chunk, at, at + step), origin, at)
        return self.spool.stop - before

    async def runs(self):
        """The pulse numbers of each run."""
        position, runs = 0, {}
        while piece := await self.spool.read(position, 0):
            runs.setdefault(piece.run, []).extend(as_sparse(piece.chunk).pulses.tolist())
            position = piece.stop
        return list(runs.values())


@pytest.fixture
def site(tmp_path):
    with closing(Site(tmp_path)) as site:
        yield site


@pytest.mark.parametrize("p_z", [0.5, 0.04])
async def test_a_replay_is_no_restart_however_it_is_cut_numbered_or_mapped(tmp_path, p_z):
    first = clicks(40_000, p_z=p_z)
    with closing(Site(tmp_path)) as site:
        assert await site.send(first, 7001) == 40_000
        assert await site.send(clicks(10_000, p_z=p_z)) == 10_000
    with closing(Site(tmp_path)) as site:
        swapped = (first.detectors >> 2 | first.detectors << 2) & 15
        as_dense = Dense(0, Records(flags(40_000), Bits.from_array(first.detectors > 2)))
        assert await site.send(first) == 0
        assert await site.send(first, 999) == 0
        assert await site.send(cut(first, 12_345, 30_000), 4000) == 0
        assert await site.send(Sparse(first.pulses + 10**7, swapped)) == 0
        assert await site.send(as_dense) == 0
        assert await site.send(clicks(500, p_z=p_z)) == 500
        assert site.intake.counters()["restarts"] == 2 and len(await site.runs()) == 3


async def test_a_replay_is_recognized_although_nearly_all_bases_are_alike(site):
    first = clicks(20_000, p_z=0.002)
    assert [await site.send(each) for each in (first, cut(first, 777, 9000), clicks(9000, p_z=0.002))] == [
        20_000,
        0,
        9000,
    ]


async def test_sifted_bits_and_time_tags_are_recognized_too(tmp_path):
    sifted = Dense(0, Records(flags(9000), None))
    tags = TimeTags(np.arange(9000) * 10**7, clicks(9000).detectors)
    for kind, chunk, fresh in (
        ("sifted", sifted, Dense(0, Records(flags(600), None))),
        ("time-tags", tags, TimeTags(tags.times_ps[:600], clicks(600).detectors)),
    ):
        with closing(Site(tmp_path / kind, kind)) as site:
            assert [await site.send(each) for each in (chunk, cut(chunk, 77, 9000), fresh, fresh)] == [9000, 0, 600, 0]
        assert sifted.records.bits.to_bytes()[8:16] not in (tmp_path / kind / "input.sqlite").read_bytes()


async def test_overlaps_gaps_disorder_and_restarts(site):
    whole = dense(30_000)
    await site.send(cut(whole, 0, 10_000))
    assert await site.send(cut(whole, 9000, 12_000)) == 2000
    assert await site.send(cut(whole, 0, 25_000)) == 13_000  # a file that has grown
    assert await site.send(cut(whole, 26_000, 30_000)) == 4000
    await site.send(
        Sparse(np.array([30_007, 30_002, 30_007, 3, 9, 2**50], np.uint64), np.array([1, 4, 2, 8, 8, 1], "u1"))
    )
    assert await site.runs() == [[*range(25_000), *range(26_000, 30_000), 30_002, 30_007], [3, 9], [2**50]]
    assert site.intake.counters() == {
        "received_records": 42_006,
        "repeated_records": 13_000,
        "earlier_link_records": 0,
        "restarts": 2,
        "gaps": 1,
        "missing_pulses": 1000,
        "refusals": 0,
    }


async def test_an_origin_goes_on_where_it_was(site):
    chunk = clicks(40)  # too few for a fingerprint
    for start, stop in ((0, 20), (0, 20), (10, 40)):
        assert await site.intake.put(cut(chunk, start, stop), "stream a", start) == 0
    assert await site.runs() == [chunk.pulses.tolist()] and await site.intake.taken("stream a") == 40


async def test_a_failed_write_leaves_the_next_try_possible(site, tmp_path):
    chunk = clicks(5000)
    (obstacle := tmp_path / f"{0:019}.piece").mkdir()
    with pytest.raises(StoreError):
        await site.send(chunk)
    obstacle.rmdir()
    assert await site.send(chunk) == 5000


async def test_the_memory_is_bounded_and_thins_out(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprints, "TIER_FINGERPRINTS", 2**10)
    first = dense(2**20)
    with closing(Site(tmp_path)) as site:
        for chunk in (first, dense(2**21), dense(2**21)):
            await site.send(chunk)
        assert site.database.sql.execute("SELECT sum(length(data)) FROM fingerprints").fetchone()[0] < 8 * 2**11
    with closing(Site(tmp_path)) as site:
        assert await site.send(cut(first, 3, 2**20)) == 0


@settings(max_examples=20)
@given(st.lists(st.integers(0, 200_000), max_size=6), st.sampled_from([FINE, COARSE]))
def test_fingerprints_do_not_depend_on_the_cuts(cuts, tier):
    whole = Dense(0, Records(Bits.zeros(200_000), Bits.from_bytes(np.random.default_rng(1).bytes(25_000))))
    found, tail = set(), Bits.zeros(0)
    for start, stop in itertools.pairwise([0, *sorted(cuts), 200_000]):
        part = fingerprint(cut(whole, start, stop), tail, tier, False)
        found, tail = found | set(part.tiers[tier].tolist()), part.tail
    expected = set(fingerprint(whole, Bits.zeros(0), tier, False).tiers[tier][:-1].tolist())
    assert expected and expected <= found


LEVELS = Sparse(np.arange(3, dtype=np.uint64), np.ones(3, np.uint8), np.arange(3, dtype=np.uint8))


@pytest.mark.parametrize(
    ("chunk", "intensities", "reason"),
    [
        (LEVELS, 0, 'security.source is not "decoy"'),
        (LEVELS, 2, "numbered 2, but security.intensities lists 2"),
        (dense(8), 3, "needs the intensity of each"),
        (Dense(0, Records(flags(8), None)), 0, 'sifted bits, but the settings say input.records = "pulses"'),
        (Sparse(LEVELS.pulses, np.zeros(3, np.uint8)), 0, "detectors must be"),
        (Sparse(LEVELS.pulses - 1, LEVELS.detectors), 0, "below 2\\^62"),
        (Sparse(np.tile(np.array([1, 999], np.uint64), 99), np.ones(198, np.uint8)), 0, "must be in order"),
    ],
)
async def test_records_that_do_not_fit_the_link_are_refused(tmp_path, chunk, intensities, reason):
    with closing(Site(tmp_path, party=Party.ALICE, intensities=intensities)) as site:
        with pytest.raises(InputError, match=reason):
            await site.send(chunk)
        assert site.spool.stop == 0
