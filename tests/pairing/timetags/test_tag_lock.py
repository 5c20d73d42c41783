"""The two sources together, from simulated clicks to matched records."""

import asyncio
from itertools import takewhile

import numpy as np
import pytest

from qkdpost.common.errors import BlockAborted
from qkdpost.common.ingest.database import InputDatabase
from qkdpost.common.ingest.file_feed import FileFeed
from qkdpost.common.pairing.timetags import bob as bob_module
from qkdpost.common.pairing.timetags import lock
from qkdpost.common.pairing.timetags.alice import TimeTagAlice
from qkdpost.common.pairing.timetags.bob import TimeTagBob
from qkdpost.common.pairing.timetags.messages import Announcement, BatchRequest
from qkdpost.common.records.chunks import TimeTags, cut
from qkdpost.common.records.squash import X0, X1, Z1
from qkdpost.common.simulation.entangled import whole_run
from qkdpost.common.site.inputs import TimeTagSettings
from tests.pairing.timetags.tag_links import QUICK, Played, link, play, quick_link, runs_of
from tests.support.spool import DirectSpool
from tests.support.time_tag_trial import clicks_of, exchanges, kept_share

PAIRS_PER_SECOND = 5000  # of a quick link


async def test_it_locks_untold_and_keeps_97_percent_of_the_pairs():
    run = whole_run(link(bob={"origin_seconds": 1, "frequency_ppm": -9.7, "wander_ppm": 0.3}), 30)
    played = await play(run.alice.tags, run.bob.tags, TimeTagSettings())
    assert 0.97 <= kept_share(run, played.history) <= 1
    assert played.error_rate == pytest.approx(0.035, abs=0.005)  # 2% of its own, and the accidentals
    assert played.alice.counters()["frequency_difference_ppb"] == pytest.approx(-9700, abs=50)
    assert not played.aborts
    assert len(played.history) <= 10  # each costs two tags


@pytest.mark.parametrize("late", ["alice", "bob"])
async def test_a_side_may_start_a_second_late_with_any_counter_and_long_cables(late):
    apparatus = {"outages": ((0, 1),), "origin_seconds": 9e6, "delays_ps": (90_000, 0, 41_000, -5000)}
    run = whole_run(quick_link(**{late: apparatus}), 3)
    played = await play(run.alice.tags, run.bob.tags)
    assert played.pairs > 1.4 * PAIRS_PER_SECOND
    assert played.error_rate < 0.03


@pytest.mark.parametrize("restarts", [(), (4,)], ids=["outage", "restart"])
@pytest.mark.parametrize("side", ["alice", "bob"])
async def test_it_locks_again(side, restarts):
    run = whole_run(quick_link(**{side: {"outages": ((1.4, 4),), "restarts": restarts}}), 9)
    played = await play(run.alice.tags, run.bob.tags)
    assert played.pairs > (4.5 if restarts else 5.5) * PAIRS_PER_SECOND  # of 6.4 s; locking again may take 1 s
    assert played.error_rate < 0.03
    assert played.alice.counters()["locks"] == 2
    assert (np.diff(np.concatenate([each.batch.stamps for each in played.history]).view(np.int64)) > 0).all()


async def test_uncorrelated_streams_abort_again_and_again_and_keep_nothing():
    run = whole_run(quick_link(correlated=False, singles_per_second=5000), 14)
    played = await play(run.alice.tags, run.bob.tags)
    assert played.pairs == 0
    assert ["no coincidence peak" in reason for reason in played.aborts] == [True, True]  # after 10 s, and at the end
    assert "no coincidence peak" in played.alice.trouble()


@pytest.mark.parametrize("step_ps", [1500, 40_000])
@pytest.mark.parametrize("side", ["alice", "bob"])
async def test_a_delay_that_jumps_aborts_the_block_and_is_learnt_anew(side, step_ps):
    run = whole_run(quick_link(), 6)
    clicks = getattr(run, side)
    clicks.tags.times_ps[(clicks.emitted_ps > 1.25e12) & (clicks.tags.detectors == X0)] += step_ps
    played = await play(run.alice.tags, run.bob.tags, limit=25_000)
    assert ["has jumped" in reason for reason in played.aborts] == [True]
    assert isinstance(played.history[2].match, BlockAborted)  # the first batch after the jump
    assert played.history[-1].match.kept.count() > 0
    delays_ps = BatchRequest.from_bytes(played.history[-1].match.timing).delays_ps
    assert delays_ps[0] - delays_ps[1] == pytest.approx(2400 + step_ps * (side == "bob"), abs=250)


@pytest.mark.parametrize(("side", "ps_per_second"), [("bob", 15), ("alice", 25)])
async def test_a_delay_that_drifts_is_learnt_anew_and_does_not_abort_block_after_block(side, ps_per_second):
    run = whole_run(quick_link(**{side: {"drifts_ps_per_second": (ps_per_second, 0, 0, 0)}}, coincidence_share=0.9), 40)
    played = await play(run.alice.tags, run.bob.tags, limit=40_000)
    assert len(played.aborts) <= 2 <= played.alice.counters()["calibrations"]
    assert played.pairs > 0.7 * 40 * 18_000
    delays_ps = BatchRequest.from_bytes(played.history[-1].match.timing).delays_ps
    assert delays_ps[0] - delays_ps[1] == pytest.approx(2400 + 600 * (side == "bob"), abs=500)


@pytest.mark.parametrize(("share", "aborts"), [(0.2, 0), (0.6, 1)])
async def test_her_detectors_in_key_pairs_can_abort_the_block_but_never_select_a_batch(share, aborts):
    """For a while her X1 misses some clicks. A swing of about a sixth must not cost the batch."""
    run = whole_run(quick_link(coincidence_share=0.9), 8)
    tags, emitted_ps = run.alice.tags, run.alice.emitted_ps
    missed = np.random.default_rng(1).random(len(emitted_ps)) < share
    seen = ~(missed & (tags.detectors == X1) & (emitted_ps > 3e12) & (emitted_ps < 5.5e12))
    played = await play(TimeTags(tags.times_ps[seen], tags.detectors[seen]), run.bob.tags, limit=40_000)
    assert len(played.aborts) == aborts
    for each in takewhile(lambda each: not isinstance(each.match, BlockAborted), played.history[:-1]):
        calibrating = Announcement.from_bytes(each.batch.timing, len(each.batch.stamps)).calibrating
        assert calibrating or each.match.kept.count() > len(each.batch.stamps) / 2


async def test_a_dead_detector_is_named():
    run = whole_run(quick_link(), 2)
    alive = run.bob.tags.detectors != Z1
    played = await play(run.alice.tags, TimeTags(run.bob.tags.times_ps[alive], run.bob.tags.detectors[alive]))
    assert played.pairs == 0
    assert "Bob's detector Z1 has too few coincidences" in played.aborts[-1]


async def test_small_batches_and_clicks_out_of_order_lose_little():
    run = whole_run(quick_link(), 2)
    order = np.argsort(run.alice.tags.times_ps + 2 * 10**9 * np.log2(run.alice.tags.detectors).astype(int))
    shuffled = TimeTags(run.alice.tags.times_ps[order], run.alice.tags.detectors[order])
    played = await play(shuffled, run.bob.tags, limit=300)
    assert max(len(each.batch.stamps) for each in played.history) == 300
    assert played.pairs > 1.65 * PAIRS_PER_SECOND


async def test_a_wild_time_does_not_use_up_the_stamps():
    run = whole_run(quick_link(), 3)
    run.bob.tags.times_ps[30_000:] += 2**62
    played = await play(run.alice.tags, run.bob.tags)
    assert played.history[-1].batch.stamps[-1] < 4e12 / 128
    assert played.pairs > 2.2 * PAIRS_PER_SECOND


class Site:
    """A spool, and a source on it that can be started afresh."""

    def __init__(self, folder, capacity_bytes=2**30):
        self.database, self._capacity_bytes = InputDatabase(folder), capacity_bytes
        self.reopen()

    def reopen(self):
        self.spool = DirectSpool(self.database, "time-tags", self._capacity_bytes)
        return self.spool

    async def fill(self, tags):
        for run, chunk in runs_of(tags):
            await self.spool.append(chunk, run)


@pytest.fixture
def sites(tmp_path, monkeypatch):
    monkeypatch.setattr(bob_module, "IDLE_SECONDS", 0.05)
    monkeypatch.setattr(lock, "LOOK_AHEAD_SECONDS", 0.05)
    made = []

    def make(*args):
        made.append(Site(tmp_path / str(len(made)), *args))
        return made[-1]

    yield make
    for site in made:
        site.database.close()


async def some(alice, bob, count, before=()):
    first_stamp = int(before[-1].batch.stamps[-1]) + 1 if before else 0
    stream = exchanges(alice, bob, first_stamp)
    return [*before, *[await anext(stream) for _ in range(count)]]


@pytest.mark.parametrize("restarted", ["alice", "bob", "both"])
async def test_a_daemon_restarts_and_goes_on_where_it_was(sites, restarted):
    run, hers, his = whole_run(quick_link(), 9), sites(), sites()
    await hers.fill(run.alice.tags)
    await his.fill(run.bob.tags)
    alice, bob = TimeTagAlice(hers.spool, QUICK, 0.02, live=True), TimeTagBob(his.spool, QUICK, live=True)
    history = await some(alice, bob, 2)
    if restarted != "bob":
        alice = TimeTagAlice(hers.reopen(), QUICK, 0.02, live=True)
    if restarted != "alice":
        bob = TimeTagBob(his.reopen(), QUICK, live=True)
    history = await some(alice, bob, 3 if restarted == "alice" else 2, history)
    assert history[-1].match.kept.count() > 0.9 * PAIRS_PER_SECOND
    assert Played(history).error_rate < 0.03
    assert (np.diff(np.concatenate([each.batch.stamps for each in history]).view(np.int64)) > 0).all()


async def test_alice_pairs_no_click_twice_even_if_bob_offers_his_again_after_her_restart(sites):
    run, hers, his, his_again = whole_run(quick_link(), 3), sites(), sites(), sites()
    for site, clicks in ((hers, run.alice), (his, run.bob), (his_again, run.bob)):
        await site.fill(clicks.tags)
    first = await some(TimeTagAlice(hers.spool, QUICK, 0.02, live=False), TimeTagBob(his.spool, QUICK, live=False), 2)
    last_paired_ps = run.bob.emitted_ps[clicks_of(first[-1].batch.stamps[-1:], run.bob)]
    assert Played(first).pairs > 0
    assert run.alice.emitted_ps[hers.reopen().start] > last_paired_ps
    alice, bob = TimeTagAlice(hers.spool, QUICK, 0.02, live=False), TimeTagBob(his_again.spool, QUICK, live=False)
    assert Played((await some(alice, bob, 3, first))[2:]).pairs == 0


async def test_a_batch_that_is_not_erased_or_a_cancelled_read_loses_nothing(sites):
    tags, his = whole_run(quick_link(), 1).bob.tags, sites()
    bob = TimeTagBob(his.spool, QUICK, live=True)
    await his.fill(cut(tags, 0, 2000))
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(bob.read(0, 10**6, 0.5), 0.03)
    await his.fill(cut(tags, 2000, len(tags.detectors)))
    first, again = await bob.read(0, 10**6, 0.5), await bob.read(0, 10**6, 0.5)
    assert int(first.stamps[0]) * 128 < 10**9
    assert len(again.stamps) == pytest.approx(len(first.stamps), rel=0.01)
    assert his.spool.start == 0
    await bob.erase(int(again.stamps[-1]) + 1)
    assert his.spool.start >= len(again.stamps)


async def test_spools_smaller_than_a_batch_still_flow(sites):
    run, hers, his = whole_run(quick_link(), 12), sites(50_000), sites(50_000)
    senders = [asyncio.create_task(site.fill(side.tags)) for site, side in ((hers, run.alice), (his, run.bob))]
    history = await some(TimeTagAlice(hers.spool, QUICK, 0.02, live=True), TimeTagBob(his.spool, QUICK, live=True), 3)
    for sender in senders:
        sender.cancel()
    assert Played(history).pairs > 0.9 * PAIRS_PER_SECOND


async def test_live_streams_that_began_far_apart_meet_at_their_newest_clicks(sites, monkeypatch):
    monkeypatch.setattr(lock, "MAX_REACH_PS", 12 * 10**11)
    run, hers, his = whole_run(quick_link(bob={"outages": ((0, 20),)}), 26), sites(), sites()
    await hers.fill(run.alice.tags)
    await his.fill(run.bob.tags)
    alice, bob = TimeTagAlice(hers.spool, QUICK, 0.02, live=True), TimeTagBob(his.spool, QUICK, live=True)
    async for each in exchanges(alice, bob):
        if Played([each]).pairs:
            break
    assert Played([each]).error_rate < 0.05


async def test_a_click_in_a_batchs_last_tick_does_not_stall_it():
    times_ps = np.array([0, 20 * 10**9, 21 * 10**9, 260 * 10**9 - 100, 400 * 10**9, 500 * 10**9])
    feed = FileFeed("time-tags", [(0, TimeTags(times_ps, np.full(6, X0, np.uint8)))])
    batch = await TimeTagBob(feed, QUICK, live=False).read(0, 100, 0.5)
    assert len(batch.stamps) == 2
