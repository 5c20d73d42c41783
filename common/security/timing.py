"""The most that the times of a block's pairs tell of its sifted bits. docs/time-tags.md has the argument.

The probes are the pairs whose two bases differ. Among them, the residuals of a basis's two detectors are compared
order by order: 1 is the delay, 2 the jitter, 3 and 4 the shape. A difference of m in the coefficient of a normalized
Hermite polynomial gives away m²/8 nats of a bit. Λ is the sum of m² over all orders, both sides and all sifted bits.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray
from scipy.special import chdtri, factorial, rel_entr

Values = NDArray[np.float64]

ASSUMED_ORDERS = 2  # always paid for
MAX_ORDERS = 4  # the others are paid for where the probes show them
FALSE_ALARM_CHANCE = 1e-6  # of each test for a higher order, or for a faster change
STRETCH_SCALE = 120  # n probes give sqrt(n) / 120 stretches, so that both their length and their number grow
DELAY_STRETCHES = 8  # within each of those; a delay is much easier to measure than a jitter
MARGIN = 1.1  # on Λ, for the terms beyond the leading one, and for errors in the peak's width and floor
SPLIT_STEPS = 1000  # in the search for the worst split of Λ
SHARE_BITS = 12  # the share is rounded up to so many bits, and pays for them
PART_PAIRS = 2**23  # a longer block is bounded in parts, which limits the memory
# The test for missing probes. A false alarm only costs bits, and a rarer one would let more go unseen.
MISSING_ALARM_CHANCE = 1e-3  # at each length of stretch
SHORTEST_STRETCH_PAIRS = 256
MISSING_WEIGHT = 3  # a skew beyond the window removes at least half of the probes; the rest of this is a margin

_NODES = leggauss(96)  # enough for a window of 20 deviations each way


class NoBound(Exception):
    """The probes do not show that the times leave anything secret. The message says why."""


@dataclass(frozen=True)
class Peak:
    """A Gaussian on a flat floor, cut off by the coincidence window."""

    deviation_ps: float
    window_ps: float  # the full width
    accidental_share: float  # of the pairs within the window
    jitter_ps: float  # the least deviation of a detector's times for someone who knows when each photon arrived

    @property
    def kept_share(self) -> float:
        """Of the true pairs."""
        return math.erf(self.window_ps / self.deviation_ps / math.sqrt(8))

    def scores(self, residuals_ps: NDArray[np.int32], orders: int) -> Values:
        """A column for each order. Its means at two detectors differ by that order's m."""
        nodes, flat = _NODES
        x = nodes * self.window_ps / 2 / self.deviation_ps
        gaussian = flat * np.exp(-(x**2) / 2)
        polynomials = _hermite(x, orders)
        means = (1 - self.accidental_share) * np.average(polynomials, 0, gaussian)
        means += self.accidental_share * np.average(polynomials, 0, flat)
        # The other side's jitter shrinks order k by (jitter / deviation)^k. The floor and the window shrink it again.
        blur = (self.jitter_ps / self.deviation_ps) ** np.arange(1, orders + 1)
        response = (1 - self.accidental_share) * np.cov(polynomials.T, aweights=gaussian, ddof=0) * blur
        scores: Values = (_hermite(residuals_ps / self.deviation_ps, orders) - means) @ np.linalg.inv(response).T
        return scores


@dataclass(frozen=True, repr=False)
class Pairs:
    """The coincidences of one batch, in order. Of those whose bases agree, only the basis is read."""

    peak: Peak
    corrections_ps: tuple[tuple[int, ...], tuple[int, ...]]  # for each of Alice's detectors, and of Bob's
    detectors: tuple[NDArray[np.uint8], NDArray[np.uint8]]  # hers and his, numbered 2 * in_z + bit
    residuals_ps: NDArray[np.int32]

    def in_bases(self, hers: int, his: int) -> NDArray[np.bool_]:
        chosen: NDArray[np.bool_] = (self.detectors[0] >> 1 == hers) & (self.detectors[1] >> 1 == his)
        return chosen

    @property
    def sifted_bits(self) -> int:
        return int(np.count_nonzero(self.in_bases(0, 0) | self.in_bases(1, 1)))


def leaked_share(batches: Sequence[Pairs], epsilon: float) -> float:
    """What to take off l, as a share of all sifted bits. It is too little with probability `epsilon` at most."""
    sizes = np.array([len(batch.residuals_ps) for batch in batches])
    count = math.ceil(sizes.sum() / PART_PAIRS)
    numbers = (sizes.cumsum() - sizes / 2) * count // sizes.sum()  # by the middle of each batch
    parts = [[batches[at] for at in np.flatnonzero(numbers == number).tolist()] for number in np.unique(numbers)]
    bits = SHARE_BITS + sum(_leaked_bits(part, epsilon / count) + _unprobed_bits(part) for part in parts)
    sifted_bits = sum(batch.sifted_bits for batch in batches)
    share: float = math.ceil(bits / max(sifted_bits, 1) * 2**SHARE_BITS) / 2**SHARE_BITS
    if share >= 1:
        raise NoBound(
            f"the probes cannot rule out that the times give away all {sifted_bits:,} sifted bits; the block is too "
            "short, the window too narrow, or two detectors differ too much in timing"
        )
    return share


def _unprobed_bits(batches: Sequence[Pairs]) -> float:
    """The sifted bits whose probes are missing. They count as known.

    A large skew that is equal on both sides keeps the sifted pairs within the window, and moves out the very probes
    that would show it. The two bases then agree more often than independent choices do.
    """
    cells = np.concatenate([2 * (batch.detectors[0] >> 1) + (batch.detectors[1] >> 1) for batch in batches])
    stretches = np.arange(len(cells)) // SHORTEST_STRETCH_PAIRS
    tables = np.bincount(4 * stretches + cells, minlength=4 * (stretches[-1] + 1)).reshape(-1, 2, 2).astype(float)
    weight = MISSING_WEIGHT / (1 - max(batch.peak.accidental_share for batch in batches))
    most = 0.0
    while True:
        independent = tables.sum(2, keepdims=True) * tables.sum(1, keepdims=True) / tables.sum((1, 2), keepdims=True)
        is_shown = 2 * rel_entr(tables, independent).sum((1, 2)) > chdtri(1, MISSING_ALARM_CHANCE / len(tables))
        xx, xz, zx, zz = tables[is_shown & (tables[:, 0, 0] > independent[:, 0, 0])].reshape(-1, 4).T
        missing_shares = 1 - np.sqrt(xz * zx / (xx * zz))
        most = max(most, float((xx + zz) @ np.minimum(weight * missing_shares, 1)))
        if len(tables) == 1:
            return most
        tables = np.add.reduceat(tables, np.arange(0, len(tables), 2))


@dataclass(frozen=True)
class _Estimate:
    """Of a part of Λ. Each pair of numbers is for the delay, and for the higher orders."""

    seen: tuple[float, float]  # S: the sum of the measured m² over the sifted bits
    variance: tuple[float, float]  # V: the sum of m (measured m - m) has a variance of at most V Λ
    reach: tuple[float, float]  # R: one probe moves that sum by at most R sqrt(Λ)
    known: float  # what the changes of the corrections add


def _leaked_bits(batches: Sequence[Pairs], epsilon: float) -> float:
    x = math.log(2 / epsilon)
    bases = [basis for basis in (0, 1) if any(batch.in_bases(basis, basis).any() for batch in batches)]
    comparisons = [_Comparison(batches, side, basis) for side, basis in itertools.product((0, 1), bases)]
    if not comparisons:
        return 0
    # The tests choose by the data, so they may only raise the bound.
    most = max(
        _lambda_bound([each.assumed() for each in comparisons], x),
        _lambda_bound([each.tested() for each in comparisons], x),
    )
    # The pairs outside the window are counted too, as the kept ones could be those that tell most.
    mean_nats = MARGIN * most / 8 / min(batch.peak.kept_share for batch in batches)
    return (math.sqrt(mean_nats) + math.sqrt(x)) ** 2 / math.log(2)


def _lambda_bound(estimates: list[_Estimate], x: float) -> float:
    """Λ, except with probability exp(-x), by the inequalities of Bernstein and of Cauchy and Schwarz."""
    seen = np.sum([each.seen for each in estimates], 0)
    variance = np.max([each.variance for each in estimates], 0)
    reach = np.max([each.reach for each in estimates], 0)
    # The delays' share of Λ is unknown, so the worst counts. Within each step, both shares are taken at their largest.
    steps = np.linspace(0, 1, SPLIT_STEPS + 1)
    shares = np.column_stack([steps[1:], 1 - steps[:-1]])
    roots = np.sqrt(shares) @ (np.sqrt(seen) + reach * x / 3) + np.sqrt(2 * x * shares @ variance)
    return float(roots.max() ** 2) + sum(each.known for each in estimates)


class _Comparison:
    """The two detectors of one side and basis, in the pairs where the other side had the other basis."""

    def __init__(self, batches: Sequence[Pairs], side: int, basis: int) -> None:
        self._name = f"{('Alice', 'Bob')[side]}'s {'XZ'[basis]} detectors"
        bases = (basis, 1 - basis) if side == 0 else (1 - basis, basis)
        probes = [batch.in_bases(*bases) for batch in batches]
        sifted = [batch.in_bases(basis, basis) for batch in batches]
        self._residuals = [(batch.peak, batch.residuals_ps[at]) for batch, at in zip(batches, probes, strict=True)]
        self._bits = np.concatenate([batch.detectors[side] & 1 for batch in batches])[np.concatenate(probes)]
        # For each sifted bit, how far the two corrections lay apart. For each probe, how many sifted bits came before.
        gaps = [np.diff(batch.corrections_ps[side])[2 * basis] / batch.peak.jitter_ps for batch in batches]
        self._gaps = np.repeat(gaps, [np.count_nonzero(each) for each in sifted])
        self._places = np.cumsum(np.concatenate(sifted))[np.concatenate(probes)]
        # Alice's times stay with her. They show only in which pairs fall outside the window.
        self._weight = 1 if side == 1 else math.sqrt(1 - min(batch.peak.kept_share for batch in batches))
        stretches = max(1, round(math.sqrt(2 * len(self._bits)) / STRETCH_SCALE))
        self._stretches = [DELAY_STRETCHES * stretches] + [stretches] * (MAX_ORDERS - 1)

    def assumed(self) -> _Estimate:
        reason = f"{self._name} have too few probes; the block is too short, or one of them failed for a while"
        return self._estimate(self._scores(ASSUMED_ORDERS), self._stretches, reason)

    def tested(self) -> _Estimate:
        """With every order that the probes show, and with stretches as short as the changes that they show."""
        for orders in range(MAX_ORDERS, ASSUMED_ORDERS - 1, -1):
            scores = self._scores(orders)
            signed = (scores - scores.mean(0)) * (2.0 * self._bits - 1)[:, None]
            if _exceeds_chance(signed[:, -1].sum(keepdims=True), np.square(signed[:, -1]).sum()):
                break
        stretches = [max(least, _stretches_shown(each)) for least, each in zip(self._stretches, signed.T, strict=False)]
        return self._estimate(
            scores, stretches, f"the timing of {self._name} changes faster than the probes can follow"
        )

    def _scores(self, orders: int) -> Values:
        return np.concatenate([peak.scores(residuals_ps, orders) for peak, residuals_ps in self._residuals])

    def _estimate(self, scores: Values, stretches: list[int], reason: str) -> _Estimate:
        """Each order has its own number of stretches, which share the sifted bits equally."""
        sifted_bits, seen, variances, reaches = len(self._gaps), [], [], []

        for column, count in zip(scores.T, stretches, strict=False):
            cells = 2 * (self._places * count // (sifted_bits + 1)) + self._bits
            probes = np.bincount(cells, minlength=2 * count).reshape(count, 2)
            if not probes.all():
                raise NoBound(reason)
            means = np.bincount(cells, column).reshape(count, 2) / probes
            weight = self._weight * math.ceil(sifted_bits / count)
            seen.append(weight * np.square(np.diff(means)).sum())
            variances.append(weight * (1 / probes).sum(1).max() * column.var())
            reaches.append(math.sqrt(weight) / probes.min() * np.ptp(column))
        cells = np.arange(sifted_bits) * stretches[0] // sifted_bits
        mean_gaps = np.bincount(cells, self._gaps)[cells] / np.bincount(cells)[cells]
        correlation = np.linalg.eigvalsh(np.corrcoef(scores.T))[-1]  # between the orders
        return _Estimate(
            seen=(seen[0], sum(seen[1:])),
            variance=(correlation * variances[0], correlation * max(variances[1:])),
            reach=(reaches[0], math.hypot(*reaches[1:])),
            known=self._weight * np.square(self._gaps - mean_gaps).sum(),
        )


def _stretches_shown(values: Values) -> int:
    """The most stretches at which neighbours differ beyond chance; 1 if there is no such number."""
    sums, variance = values, float(values.var())
    while len(sums) > 1:
        first, second = sums[: len(sums) // 2 * 2].reshape(-1, 2).T
        variance *= 2
        if _exceeds_chance(first - second, variance):
            return len(sums)
        sums = first + second
    return 1


def _exceeds_chance(values: Values, variance: float) -> bool:
    return bool(np.square(values).sum() > variance * chdtri(len(values), FALSE_ALARM_CHANCE))


def _hermite(x: Values, orders: int) -> Values:
    """Orders 1 and up, each with variance 1 under the standard Gaussian."""
    columns: Values = (hermevander(x, orders) / np.sqrt(factorial(np.arange(orders + 1))))[:, 1:]
    return columns
