"""Following the peak as the clocks drift. It looks at times alone, never at detectors.

The stretch is cut into short segments. Each that shows the peak gives a knot: the offset at its middle. The knots
steer the search in the next segment, and in the end the offset is interpolated between them.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.special import pdtrc

from qkdpost.common.pairing.timetags.clock import Clock, Places, Times, neighbours

REACH = 20  # deviations around the predicted offset
KNOT_WIDTH = 5  # deviations
FALSE_KNOT_CHANCE = 1e-6  # at one place in a segment
MIN_KNOT_PAIRS = 5
RATE_GAIN = 0.5  # the share of each error of the prediction that is put down to the rate


@dataclass(frozen=True, repr=False)
class Track:
    """All clicks that lie within reach of each other, where the peak was seen."""

    hers: Places
    his: Places
    residuals_ps: Times
    clock: Clock  # at the last knot
    seen_ps: int  # for how long the peak was seen


def follow(alice: Times, bob: Times, clock: Clock, deviation_ps: float, segment_ps: int) -> Track:
    start_ps, span_ps = int(bob[0]), int(bob[-1] - bob[0]) + 1
    segments = max(1, round(span_ps / segment_ps))
    cuts = np.searchsorted(bob, start_ps + np.arange(segments + 1) * (span_ps // segments + 1)).tolist()
    reach_ps, width_ps = round(REACH * deviation_ps), round(KNOT_WIDTH * deviation_ps)
    accidentals_per_click = len(alice) * width_ps / (int(alice[-1] - alice[0]) + width_ps) if len(alice) else 0

    first_clock, knots, found = clock, [], []
    for first, stop in pairwise(cuts):
        hers, his, residuals_ps = neighbours(alice, bob[first:stop], clock, reach_ps)
        his = his + first
        found.append((hers, his))
        inside = _densest(residuals_ps, width_ps)
        count = np.count_nonzero(inside)
        if count >= MIN_KNOT_PAIRS and pdtrc(count - 1, accidentals_per_click * (stop - first)) < FALSE_KNOT_CHANCE:
            at_ps = start_ps + int((bob[his[inside]] - start_ps).sum(dtype=float) / count)
            error_ps = int(residuals_ps[inside].sum()) / count
            elapsed_ps = max(abs(at_ps - clock.at_ps), segment_ps)
            clock = clock.adjusted(
                at_ps, error_ps, RATE_GAIN * error_ps / math.copysign(elapsed_ps, at_ps - clock.at_ps)
            )
            knots.append(clock)

    hers, his = (np.concatenate(column) for column in zip(*found, strict=True))
    seen_ps = span_ps * len(knots) // segments
    knots = knots or [first_clock]  # a stretch too short for a knot of its own coasts on the last
    knots_ps = np.array([knot.at_ps for knot in knots])
    times_ps = bob[his]
    after = np.searchsorted(knots_ps, times_ps)
    distances_ps = [np.abs(times_ps - knots_ps.take(place, mode="clip")) for place in (after - 1, after)]
    seen = np.minimum(*distances_ps) <= segment_ps
    hers, his, times_ps = hers[seen], his[seen], times_ps[seen]

    ends = [
        knots[0].adjusted(knots[0].at_ps - segment_ps, 0),
        *knots,
        knots[-1].adjusted(knots[-1].at_ps + segment_ps, 0),
    ]
    bends_ps = np.interp(times_ps, [end.at_ps for end in ends], [end.offset_ps - clock.offset_ps for end in ends])
    return Track(
        hers, his, alice[hers] - times_ps - clock.offset_ps - np.rint(bends_ps).astype(np.int64), clock, seen_ps
    )


def coincidences_of(track: Track, window_ps: int) -> tuple[Places, Places, Times]:
    """Her and his places in the coincidences, and their residuals. No click is in two of them."""
    inside = 2 * np.abs(track.residuals_ps) <= window_ps
    hers, his = track.hers[inside], track.his[inside]
    fresh = (np.diff(np.maximum.accumulate(hers), prepend=-1) > 0) & (np.diff(his, prepend=-1) > 0)
    return hers[fresh], his[fresh], track.residuals_ps[inside][fresh]


def centre_of(residuals_ps: Times, width_ps: int) -> int:
    """Where the most of them lie within one width."""
    inside = _densest(residuals_ps, width_ps)
    return int(residuals_ps[inside].mean()) if len(residuals_ps) else 0


def _densest(residuals_ps: Times, width_ps: int) -> NDArray[np.bool_]:
    if not len(residuals_ps):
        return np.zeros(0, bool)
    ordered = np.sort(residuals_ps)
    counts = ordered.searchsorted(ordered + width_ps, "right") - np.arange(len(ordered))
    first = int(counts.argmax())
    inside: NDArray[np.bool_] = np.abs(residuals_ps - ordered[first + counts[first] // 2]) <= width_ps // 2
    return inside
