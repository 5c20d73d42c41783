"""The work on one stretch: refine a rough clock, track it, and see which clicks lie together."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.pairing.timetags import search
from qkdpost.common.pairing.timetags.clock import Clock
from qkdpost.common.pairing.timetags.delays import PairSample, rough_delays
from qkdpost.common.pairing.timetags.events import Delays, EventRules, detector_numbers, events_in
from qkdpost.common.pairing.timetags.lock import Stretch
from qkdpost.common.pairing.timetags.peak import deviation_of
from qkdpost.common.pairing.timetags.tracking import KNOT_WIDTH, Track, centre_of, follow

Masks = NDArray[np.uint8]

FIRST_DEVIATION_PS = 1000


@dataclass(frozen=True, repr=False)
class Paired:
    track: Track
    sample: PairSample
    her_masks: Masks  # of her events, which the track's places count


@dataclass(frozen=True)
class RoughFit:
    alice_ps: Delays
    bob_ps: Delays  # on top of the corrections in his stamps
    deviation_ps: float
    clock: Clock


def rough_fit(stretch: Stretch, probes: Masks, rules: EventRules) -> RoughFit:
    """A first look at a stretch of probes, whose peak the unknown delays may have split into sixteen."""
    events = events_in(stretch.alice, stretch.alice_start_ps, stretch.alice_stop_ps, rules)
    hers, his, residuals_ps, _ = search.some_neighbours(
        events.times_ps, stretch.bob, stretch.clock, search.DELAY_REACH_PS
    )
    sample = PairSample(residuals_ps, detector_numbers(events.detectors[hers]), detector_numbers(probes[his]))
    middle_ps = int(stretch.bob[-1]) // 2
    groups = 5 * sample.hers + sample.his
    rate, residuals_ps = search.refine_rate(stretch.bob[his] - middle_ps, residuals_ps, groups, 2 * middle_ps + 1)
    sample = replace(sample, residuals_ps=residuals_ps).probes()
    delays_ps = rough_delays(sample)
    deviation_ps = deviation_of(sample.moved(delays_ps).residuals_ps, FIRST_DEVIATION_PS)
    # What a side's four delays have in common belongs to the clock.
    alice_ps, bob_ps = int(delays_ps[:4].mean()), int(delays_ps[4:].mean())
    return RoughFit(
        tuple((delays_ps[:4] - alice_ps).tolist()),
        tuple((delays_ps[4:] - bob_ps).tolist()),
        deviation_ps,
        stretch.clock.adjusted(middle_ps, alice_ps - bob_ps, rate),
    )


def pair(stretch: Stretch, probes: Masks, rules: EventRules, deviation_ps: float, segment_ps: int) -> Paired:
    """`probes` has the mask of each of Bob's events that is one, and zero for the others."""
    events = events_in(stretch.alice, stretch.alice_start_ps, stretch.alice_stop_ps, rules)
    clock = stretch.clock
    if stretch.rough:
        _, his, residuals_ps, _ = search.some_neighbours(events.times_ps, stretch.bob, clock, search.DELAY_REACH_PS)
        middle_ps = int(stretch.bob[-1]) // 2
        rate, residuals_ps = search.refine_rate(stretch.bob[his] - middle_ps, residuals_ps, None, 2 * middle_ps + 1)
        clock = clock.adjusted(middle_ps, centre_of(residuals_ps, round(KNOT_WIDTH * deviation_ps)), rate)
    track = follow(events.times_ps, stretch.bob, clock, deviation_ps, segment_ps)
    numbers = detector_numbers(events.detectors[track.hers]), detector_numbers(probes[track.his])
    return Paired(track, PairSample(track.residuals_ps, *numbers), events.detectors)
