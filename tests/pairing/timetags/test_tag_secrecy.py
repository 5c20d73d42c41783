"""An eavesdropper who sees all that is public, and knows when each photon left the source, guesses the detector."""

import numpy as np
import pytest

from qkdpost.common.errors import BlockAborted
from qkdpost.common.pairing.timetags.events import EventRules, detector_numbers, events_in
from qkdpost.common.pairing.timetags.messages import TICK_PS, Announcement
from qkdpost.common.simulation.entangled import Skew, alternating, counter_ps, whole_run
from qkdpost.common.site.inputs import TimeTagSettings
from tests.pairing.timetags.tag_links import play, quick_link
from tests.support.time_tag_trial import clicks_of, disclose_probes
from tests.support.timing_observer import learnt_bits

STEP_PS, DEAD_TIME_PS = 1024, 400_000
APPARATUS = {"delays_ps": (2300, 0, 800, -1500), "resolution_ps": STEP_PS, "dead_time_ps": DEAD_TIME_PS}
LINK = quick_link(APPARATUS, APPARATUS, singles_per_second=2e5, coincidence_share=0.5)
CHANCE = 0.25


def guessed(features, detectors):
    """How often the commonest detector of each cell, learnt on half of the events, is right in the other half."""
    cells = np.unique(features, return_inverse=True)[1]
    votes = np.bincount(4 * cells[::2] + detectors[::2], minlength=4 * cells.max() + 4).reshape(-1, 4)
    return (votes.argmax(axis=1)[cells[1::2]] == detectors[1::2]).mean()


def eavesdrop(run, times_ps, places, detectors, chosen):
    """Her success by each clue. She is even told the detector of the event before."""
    lag_ps = times_ps - counter_ps(LINK.bob, run.bob.emitted_ps[places])
    lag_ps -= int(np.median(lag_ps))
    gaps_ps, before = np.diff(times_ps, prepend=0), np.roll(detector_numbers(run.bob.tags.detectors[places]), 1)
    phases = times_ps % STEP_PS // TICK_PS
    close = chosen & (gaps_ps < 2 * DEAD_TIME_PS)
    return {
        "delay": guessed((lag_ps // 400)[chosen], detectors[chosen]),
        "lattice": guessed((8 * (lag_ps // 800) + phases)[chosen], detectors[chosen]),
        "dead time": guessed((5 * (gaps_ps // (DEAD_TIME_PS // 2)) + before)[close], detectors[close]),
    }


@pytest.fixture(scope="module")
def run():
    return whole_run(LINK, 4)


async def test_she_guesses_neither_sides_detector_better_than_chance(run):
    batches = (await play(run.alice.tags, run.bob.tags)).matched
    calibration, *rest = batches
    assert Announcement.from_bytes(calibration.batch.timing, len(calibration.batch.stamps)).calibrating
    assert calibration.match.kept.count() == 0
    for each in rest:  # the only detectors that are named are those of events that make no key
        named = Announcement.from_bytes(each.batch.timing, len(each.batch.stamps)).probes
        assert len(named) == len(each.batch.stamps) // 256
        assert not each.match.kept.to_array()[255::256].any()

    stamps = np.concatenate([each.batch.stamps for each in rest])
    kept = np.concatenate([each.match.kept.to_array() for each in rest]).view(bool)
    his, hers = np.zeros((2, len(stamps)), np.int64)
    his[:] = np.concatenate(
        [2 * each.batch.records.in_z.to_array() + each.batch.records.bits.to_array() for each in rest]
    )
    hers[kept] = np.concatenate(
        [2 * each.match.records.in_z.to_array() + each.match.records.bits.to_array() for each in rest]
    )
    places = clicks_of(stamps, run.bob)
    for detectors in (his, hers):
        successes = eavesdrop(run, stamps.view(np.int64) * TICK_PS, places, detectors, kept)
        assert successes == pytest.approx(dict.fromkeys(successes, CHANCE), abs=0.02)
        assert successes["delay"] == pytest.approx(CHANCE, abs=0.01)


@pytest.mark.parametrize(
    ("clue", "rules", "success"),
    [
        ("delay", EventRules((0, 0, 0, 0), 768, 4000, DEAD_TIME_PS + 4000), 0.5),
        ("lattice", EventRules(APPARATUS["delays_ps"], 0, 4000, DEAD_TIME_PS + 4000), 0.9),
        ("dead time", EventRules(APPARATUS["delays_ps"], 768, 4000, 4000), 0.275),
    ],
)
def test_she_does_once_a_protection_is_off(run, clue, rules, success):
    events = events_in(run.bob.tags, 0, 2**58, rules)
    order = np.argsort(run.bob.tags.times_ps)
    raw_ps = run.bob.tags.times_ps[order]
    places = order[np.searchsorted(raw_ps[:-1] + np.diff(raw_ps) // 2, events.times_ps)]
    detectors = detector_numbers(events.detectors)
    assert eavesdrop(run, events.times_ps, places, detectors, detectors < 4)[clue] > success


async def block_of(link, seconds=10, **settings):
    run = whole_run(link, seconds)
    played = await play(run.alice.tags, run.bob.tags, TimeTagSettings(max_frequency_ppm=0.1, **settings))
    assert not played.aborts
    sifted, _ = disclose_probes(played.alice, played.history)
    return played.alice, learnt_bits(link.bob, run.bob, played.history) / len(sifted)


@pytest.mark.parametrize(
    ("at_bob", "least", "most"),
    [
        ({}, 0, 0.2),
        ({"skews": (Skew(0, 0.26, (500, 0, 0, 500)),)}, 0.01, 0.8),
        ({"skews": alternating((150, -150, -150, 150), 0.25, 10)}, 0.04, 0.8),
        ({"jitter_ps": (450, 650, 650, 450)}, 0.03, 0.5),
        ({"jitter_ps": 450, "tails_ps": (500, 0, 0, 500)}, 0.02, 0.7),
    ],
    ids=["honest", "calibration", "alternating", "jitter", "tail"],
)
async def test_the_key_pays_for_all_that_she_learns(at_bob, least, most):
    alice, learnt = await block_of(quick_link(bob=at_bob, singles_per_second=5000, coincidence_share=0.8))
    assert least < learnt < alice.timing_leak(5e-12) < most


async def test_a_declared_jitter_covers_a_bob_whose_detectors_are_much_sharper_than_alices():
    skews = (Skew(0, 0.26, (200, 0, 0, 200)),)
    link = quick_link(
        {"jitter_ps": 600}, {"jitter_ps": 300, "skews": skews}, singles_per_second=5000, coincidence_share=0.8
    )
    (assumed, _), (declared, learnt) = await block_of(link), await block_of(link, jitter_ps=300)
    assert 0.02 < learnt < declared.timing_leak(5e-12)
    assert declared.timing_leak(5e-12) > 1.5 * assumed.timing_leak(5e-12)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"jitter_ps": 1180}, "not its FWHM"),
        ({"jitter_ps": 0}, "cannot be bounded"),
        ({"window_ps": 200}, "cannot be bounded"),
        ({"window_ps": 200_000}, "cannot be bounded"),
    ],
)
async def test_a_block_without_a_bound_says_why(settings, reason):
    alice, _ = await block_of(quick_link(), 1, **settings)
    with pytest.raises(BlockAborted, match=reason):
        alice.timing_leak(5e-12)


async def test_probes_come_more_often_until_the_fit_has_enough_and_none_is_kept():
    run = whole_run(quick_link(singles_per_second=5000, coincidence_share=0.8), 8)
    _, *batches = (await play(run.alice.tags, run.bob.tags)).matched
    strides = [Announcement.from_bytes(each.batch.timing, len(each.batch.stamps)).probe_stride for each in batches]
    assert strides[0] == 32
    assert strides[-1] > 100
    for each, stride in zip(batches, strides, strict=True):
        assert not each.match.kept.to_array()[stride - 1 :: stride].any()
