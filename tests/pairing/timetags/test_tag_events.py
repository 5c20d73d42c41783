import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost.common.errors import PeerFault
from qkdpost.common.pairing.timetags.clock import Clock, neighbours
from qkdpost.common.pairing.timetags.events import NO_DELAYS, EventRules, TaggerProperties, events_in, records_of
from qkdpost.common.pairing.timetags.messages import Announcement, BatchRequest
from qkdpost.common.pairing.timetags.peak import best_window_ps, deviation_of
from qkdpost.common.pairing.timetags.tracking import Track, coincidences_of
from qkdpost.common.records.chunks import TimeTags
from qkdpost.common.records.squash import X0, X1, Z0
from qkdpost.common.simulation.entangled import whole_run
from qkdpost.common.site.inputs import TimeTagSettings
from tests.pairing.timetags.tag_links import link

times = st.lists(st.integers(0, 3000), max_size=60).map(sorted)


@given(times, times, st.integers(-200, 200), st.floats(-0.01, 0.01), st.integers(0, 400))
def test_neighbours_are_those_that_a_double_loop_finds(alice, bob, offset_ps, rate, reach_ps):
    found = neighbours(np.array(alice, np.int64), np.array(bob, np.int64), Clock(1000, offset_ps, rate), reach_ps)
    all_two = [
        (hers, his, a - b - offset_ps - int(rate * (b - 1000)))
        for his, b in enumerate(bob)
        for hers, a in enumerate(alice)
    ]
    assert list(zip(*found, strict=True)) == [row for row in all_two if abs(row[2]) <= reach_ps]


@given(times, times, st.integers(1, 400))
def test_no_click_is_in_two_pairs(alice, bob, reach_ps):
    found = neighbours(np.array(alice, np.int64), np.array(bob, np.int64), Clock(0), reach_ps)
    hers, his, _ = coincidences_of(Track(*found, Clock(0), 0), 2 * reach_ps)
    assert len(set(hers)) == len(set(his)) == len(hers)
    assert bool(len(hers)) == bool(len(found[0]))


@given(
    st.lists(st.tuples(st.integers(0, 3000), st.integers(0, 3)), max_size=80),
    st.tuples(*[st.integers(-50, 50)] * 4),
    st.integers(0, 30),
    st.integers(0, 60),
)
def test_events_are_those_of_a_plain_loop(clicks, delays_ps, merge_ps, more_ps):
    rules = EventRules(delays_ps, 0, merge_ps, merge_ps + more_ps)
    expected, previous_ps = [], -(10**6)
    for time_ps, detector in sorted((time_ps - delays_ps[detector], detector) for time_ps, detector in clicks):
        if time_ps - previous_ps > rules.guard_ps:
            expected.append([time_ps, 0])
        if time_ps - expected[-1][0] <= merge_ps:
            expected[-1][1] |= 1 << detector
        previous_ps = time_ps
    tags = TimeTags(np.array([t for t, _ in clicks], np.int64), np.array([1 << d for _, d in clicks], np.uint8))
    events = events_in(tags, 0, 3001, rules)
    assert np.column_stack([events.times_ps, events.detectors]).tolist() == [
        event for event in expected if rules.margin_ps <= event[0] < 3001 - rules.margin_ps
    ]


@pytest.mark.parametrize(("second", "z_share"), [(X1, 0), (Z0, 0.5)])
def test_two_clicks_in_one_window_give_fresh_coins(second, z_share):
    times_ps = (10**6 * np.arange(1, 4001)[:, None] + [0, 700]).ravel()
    tags = TimeTags(times_ps, np.tile(np.uint8([X0, second]), 4000))
    masks = events_in(tags, 0, 10**10, EventRules(NO_DELAYS, 96, 3000, 30_000)).detectors
    records = records_of(masks)
    assert len(records) == 4000
    assert records.bits.count() / 4000 == pytest.approx(0.5, abs=0.05)
    assert records.in_z.count() / 4000 == pytest.approx(z_share, abs=0.05)
    assert records.bits != records_of(masks).bits


def test_dead_time_and_lattice_are_measured_and_settings_only_raise_them():
    tags = whole_run(link(bob={"dead_time_ps": 80_000, "resolution_ps": 2000}), 0.3).bob.tags
    for settings, step_ps, dead_time_ps in [
        (TimeTagSettings(), 2000, 80_000),
        (TimeTagSettings(dead_time_ns=1, resolution_ps=1), 2000, 80_000),
        (TimeTagSettings(dead_time_ns=500, resolution_ps=4000), 4000, 500_000),
    ]:
        tagger = TaggerProperties(settings)
        tagger.measure(tags)
        assert tagger.step_ps == step_ps
        assert tagger.dead_time_ps == pytest.approx(dead_time_ps, rel=0.1)


def test_the_window_narrows_as_accidentals_grow():
    rng, windows_ps = np.random.default_rng(1), []
    for accidentals in (100, 20_000, 100_000):
        residuals_ps = np.append(rng.normal(0, 700, 50_000), rng.uniform(-14_000, 14_000, accidentals)).astype(np.int64)
        assert deviation_of(residuals_ps, 200) == pytest.approx(700, rel=0.05)
        windows_ps.append(best_window_ps(residuals_ps, 700, 0.02))
    # The optima of the same formula for an exact Gaussian.
    assert windows_ps == pytest.approx([5250, 2750, 1400], rel=0.1)


def test_timing_from_another_kind_of_source_is_the_peers_fault():
    good = Announcement(True, False, NO_DELAYS, None, np.uint8([1, 2])).to_bytes()
    assert Announcement.from_bytes(good, 2).probes.tolist() == [1, 2]
    for data, events in [(b"", 2), (good, 3), (good[:-1] + b"\x10", 2)]:
        with pytest.raises(PeerFault, match="same kind of input"):
            Announcement.from_bytes(data, events)
    for data in (
        b"",
        BatchRequest(window_ps=0).to_bytes(),
        BatchRequest(batch_ps=0).to_bytes(),
        BatchRequest(probe_stride=0).to_bytes(),
    ):
        with pytest.raises(PeerFault, match="same kind of input"):
            BatchRequest.from_bytes(data)
