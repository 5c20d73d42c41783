"""A seeded BBM92 link, seen through two time taggers that share no clock.

    for piece in simulate(EntangledLink(seed=7), seconds=60):
        write(piece.alice.tags, piece.bob.tags)

The same link always gives the same clicks, so each side can run it alone and take its own half.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.pairing.timetags.clock import PS_PER_SECOND
from qkdpost.common.records.chunks import TimeTags

PIECE_CLICKS = 2**16  # about as many a side at a time, so that the arrays stay in the cache
NO_PAIR = -1


@dataclass(frozen=True)
class Skew:
    """For a while, each detector is later by so much."""

    start_seconds: float
    stop_seconds: float
    delays_ps: tuple[float, ...]


@dataclass(frozen=True)
class Apparatus:
    """One side's four detectors and its tagger. Seconds count true time from the start of the run."""

    delays_ps: tuple[float, float, float, float] = (0, 0, 0, 0)  # X0, X1, Z0, Z1
    drifts_ps_per_second: tuple[float, float, float, float] = (0, 0, 0, 0)  # of those delays
    jitter_ps: float | tuple[float, float, float, float] = 500  # the standard deviation of each click
    dead_time_ps: int = 25_000
    resolution_ps: int = 1
    origin_seconds: float = 0  # what the counter shows at the start
    frequency_ppm: float = 0  # how fast the counter runs
    wander_ppm: float = 0  # the frequency swings by this much either way
    wander_period_seconds: float = 60
    outages: tuple[tuple[float, float], ...] = ()  # no clicks from, until
    restarts: tuple[float, ...] = ()  # the counter goes back to zero at these times, in order
    skews: tuple[Skew, ...] = ()
    tails_ps: tuple[float, float, float, float] = (0, 0, 0, 0)  # the mean of a further, exponential wait


@dataclass(frozen=True)
class EntangledLink:
    seed: int = 1
    singles_per_second: float = 2e5  # a side, the pairs included
    coincidence_share: float = 0.02
    error_rate: float = 0.02
    p_x: float = 0.5
    correlated: bool = True  # if not, no click has a partner
    alice: Apparatus = Apparatus(delays_ps=(0, 1800, -900, 3100))
    bob: Apparatus = Apparatus(delays_ps=(2400, 0, 700, -1500), origin_seconds=0.637, frequency_ppm=7.3, wander_ppm=0.1)


@dataclass(frozen=True, repr=False)
class SideClicks:
    """What a tagger gives, and for each of its clicks what only a simulator knows."""

    tags: TimeTags
    pairs: NDArray[np.int64]  # the number of its pair, the same on both sides, or NO_PAIR
    emitted_ps: NDArray[np.int64]  # true time
    jitter_ps: NDArray[np.float64]  # what an ideal clock and known delays would leave


@dataclass(frozen=True, repr=False)
class LinkClicks:
    alice: SideClicks
    bob: SideClicks


def alternating(delays_ps: tuple[float, ...], every_seconds: float, seconds: float) -> tuple[Skew, ...]:
    """A skew that changes its sign so often, and so leaves the mean delays as they were."""
    return tuple(
        Skew(turn * every_seconds, (turn + 1) * every_seconds, tuple((-1) ** turn * each for each in delays_ps))
        for turn in range(math.ceil(seconds / every_seconds))
    )


def counter_ps(apparatus: Apparatus, true_ps: NDArray[np.int64]) -> NDArray[np.int64]:
    """What the tagger's counter shows at these true times."""
    period_ps = apparatus.wander_period_seconds * PS_PER_SECOND
    swing_ps = apparatus.wander_ppm * 1e-6 * period_ps / math.tau
    gained_ps = apparatus.frequency_ppm * 1e-6 * true_ps
    if swing_ps:
        gained_ps += swing_ps * (1 - np.cos(math.tau / period_ps * true_ps))
    shown_ps: NDArray[np.int64] = true_ps + np.rint(gained_ps).astype(np.int64)
    return shown_ps + round(apparatus.origin_seconds * PS_PER_SECOND)


def delay_ps(apparatus: Apparatus, fired: NDArray[np.uint8], true_ps: NDArray[np.int64]) -> NDArray[np.float64]:
    """The delays of these detectors at these true times, which are in order."""
    seconds = true_ps / PS_PER_SECOND
    late_ps: NDArray[np.float64] = np.take(apparatus.drifts_ps_per_second, fired) * seconds
    for skew in apparatus.skews:
        during = slice(*np.searchsorted(seconds, [skew.start_seconds, skew.stop_seconds]))
        late_ps[during] += np.take(skew.delays_ps, fired[during])
    late_ps += np.take(apparatus.delays_ps, fired)
    return late_ps


def simulate(link: EntangledLink, seconds: float | None = None) -> Iterator[LinkClicks]:
    """Both sides' clicks, a short stretch of true time after another; for ever, if no length is given."""
    step_ps = round(min(1.0, PIECE_CLICKS / link.singles_per_second) * PS_PER_SECOND)
    end_ps = None if seconds is None else round(seconds * PS_PER_SECOND)
    rng = np.random.default_rng(link.seed)
    pair_rate = link.singles_per_second * link.coincidence_share if link.correlated else 0
    taggers, pairs_before = (_Tagger(link.alice, rng), _Tagger(link.bob, rng)), 0

    def times(rate: float, start_ps: int, stop_ps: int) -> NDArray[np.int64]:
        return np.sort(rng.integers(start_ps, stop_ps, rng.poisson(rate * (stop_ps - start_ps) / PS_PER_SECOND)))

    def detectors(count: int) -> NDArray[np.uint8]:
        """Numbered 2 * in_z + bit."""
        in_z = rng.random(count) >= link.p_x
        return np.asarray(2 * in_z + rng.integers(0, 2, count, np.uint8), np.uint8)

    for start_ps in itertools.count(0, step_ps) if end_ps is None else range(0, end_ps, step_ps):
        stop_ps = start_ps + step_ps if end_ps is None else min(start_ps + step_ps, end_ps)
        emitted_ps = times(pair_rate, start_ps, stop_ps)
        count = len(emitted_ps)
        at_alice, at_bob = detectors(count), detectors(count)
        at_bob = np.where(at_alice >> 1 == at_bob >> 1, at_alice ^ (rng.random(count) < link.error_rate), at_bob)
        sides = []
        for tagger, fired in zip(taggers, (at_alice, at_bob), strict=True):
            lone_ps = times(link.singles_per_second - pair_rate, start_ps, stop_ps)
            sides.append(
                tagger.record(
                    np.concatenate([emitted_ps, lone_ps]),
                    np.concatenate([fired, detectors(len(lone_ps))]),
                    np.concatenate([pairs_before + np.arange(count), np.full(len(lone_ps), NO_PAIR)]),
                )
            )
        pairs_before += count
        yield LinkClicks(*sides)


def whole_run(link: EntangledLink, seconds: float) -> LinkClicks:
    """All of it at once, in memory."""

    def joined(parts: list[SideClicks]) -> SideClicks:
        rows = [
            (each.tags.times_ps, each.tags.detectors, each.pairs, each.emitted_ps, each.jitter_ps) for each in parts
        ]
        times_ps, detectors, *truth = map(np.concatenate, zip(*rows, strict=True))
        return SideClicks(TimeTags(times_ps, detectors), *truth)

    pieces = list(simulate(link, seconds))
    return LinkClicks(joined([piece.alice for piece in pieces]), joined([piece.bob for piece in pieces]))


class _Tagger:
    def __init__(self, apparatus: Apparatus, rng: np.random.Generator) -> None:
        self._apparatus = apparatus
        self._rng = rng
        self._last_photon_ps = [-apparatus.dead_time_ps] * 4

    def record(self, true_ps: NDArray[np.int64], fired: NDArray[np.uint8], pairs: NDArray[np.int64]) -> SideClicks:
        apparatus = self._apparatus
        order = np.argsort(true_ps, kind="stable")
        order = order[self._seen(true_ps[order], fired[order])]
        true_ps, fired, pairs = true_ps[order], fired[order], pairs[order]

        jitter_ps = self._rng.standard_normal(len(order)) * np.broadcast_to(apparatus.jitter_ps, 4)[fired]
        if any(apparatus.tails_ps):
            jitter_ps += self._rng.exponential(np.take(apparatus.tails_ps, fired))
        late_ps = jitter_ps + delay_ps(apparatus, fired, true_ps)
        times_ps = counter_ps(apparatus, true_ps) + np.rint(late_ps).astype(np.int64)
        zeros_ps = np.array([round(restart * PS_PER_SECOND) for restart in apparatus.restarts], np.int64)
        times_ps -= np.append(0, counter_ps(apparatus, zeros_ps))[np.searchsorted(zeros_ps, true_ps, "right")]
        times_ps = np.maximum(times_ps, 0) // apparatus.resolution_ps * apparatus.resolution_ps
        # They stay in the order of emission, so that unequal delays make them step backwards a little, as real ones do.
        return SideClicks(TimeTags(times_ps, np.uint8(1) << fired), pairs, true_ps, jitter_ps)

    def _seen(self, true_ps: NDArray[np.int64], fired: NDArray[np.uint8]) -> NDArray[np.bool_]:
        """A photon blinds its detector for the dead time, whether it is seen or not."""
        seen = np.empty(len(true_ps), bool)
        for detector in range(4):
            places = np.flatnonzero(fired == detector)
            arrivals_ps = np.append(self._last_photon_ps[detector], true_ps[places])
            seen[places] = np.diff(arrivals_ps) >= self._apparatus.dead_time_ps
            self._last_photon_ps[detector] = int(arrivals_ps[-1])
        for start, stop in self._apparatus.outages:
            seen &= (true_ps < start * PS_PER_SECOND) | (true_ps >= stop * PS_PER_SECOND)
        return seen
