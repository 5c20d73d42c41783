"""What a block is likely to give, asked before it is reconciled.

The error rate here is an expectation, never the block's own count: the split of ε depends on which bases are kept,
so that choice must not depend on the errors. Beyond that, nothing secret rests on these approximate answers.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from qkdpost.common.bb84 import KeyBasis, sifted_sizes
from qkdpost.common.planning.search import least_detections, maximize_over_bias
from qkdpost.common.security.analysis import Analysis, MixedBases
from qkdpost.common.security.counts import Counts
from qkdpost.common.security.decoy import Decoy
from qkdpost.common.security.hardware import IDEAL, Hardware, Splitter
from qkdpost.common.security.photons import Laser

CostFunction = Callable[[int, float], float]
"""The pool bits that it costs to reconcile so many bits at such an error rate."""

_Keep = tuple[bool, bool]
_BOTH, _ONLY_X, _ONLY_Z = (True, True), (True, False), (False, True)

_RATE_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Forecast:
    keep_x: bool
    keep_z: bool
    net_bits: float
    """l less the cost, at the expected error rate. Negative if the kept bases pay only at a lower rate."""
    hopeless_error_rate: float
    """The error rate above which the kept bases cost more than they give."""


@dataclass(frozen=True)
class Forecaster:
    analysis: Analysis
    cost: CostFunction
    hardware: Hardware = IDEAL
    """For `forecast`, the block's own. For the other questions, that of a block of any size."""
    key_basis: KeyBasis = "X"

    def forecast(self, n_x: int, n_z: int, error_rate: float, intensities: Sequence[tuple[int, int]] = ()) -> Forecast:
        """Which bases to keep, and at what error rate to give up. Neither is kept if even zero errors give no net key.

        On a decoy link, `intensities` holds the (n_x, n_z) of each intensity. By default they are a lossy line's.
        """
        block = _SiftedBlock(self, n_x, n_z, intensities)
        net_bits, keep = block.best(error_rate)
        if net_bits > 0:
            return Forecast(*keep, net_bits, block.break_even(keep, error_rate))
        net_bits, keep = block.best(0.0)
        if net_bits <= 0:
            return Forecast(False, False, 0.0, 0.0)
        # The expectation may be wrong. Choose for the middle of the rates that pay: at their very edge one basis can
        # beat two by a few bits, and would give half the key everywhere else.
        hoped_rate = block.break_even(keep, 0.0) / 2
        _, keep = block.best(hoped_rate)
        return Forecast(*keep, block.net_bits(keep, error_rate), block.break_even(keep, hoped_rate))

    @lru_cache(256)  # noqa: B019  A steady link asks the same before every block, and a forecaster is small.
    def best_bias(self, detections: int, error_rate: float) -> tuple[float, float]:
        """The best p_x for both sides, and the net bits to expect with it. (0.5, 0) if no bias gives any.

        It is at least 1/2, unless the key basis is Z.
        """
        if isinstance(self.analysis, Decoy) and self.key_basis == "Z":
            p_z, net = replace(self, hardware=self.hardware.swapped(), key_basis="X").best_bias(detections, error_rate)
            return 1 - p_z, net

        def best_for(keep: _Keep) -> tuple[float, float]:
            def net_bits(p_x: float) -> float:
                key_bits, cost_bits = self._sifted(detections, p_x).key_and_cost(keep, error_rate)
                # Where l is held at 0, the cost alone would lead the search astray.
                return key_bits - cost_bits if key_bits else -math.inf

            p_x = 0.5 if isinstance(self.analysis, MixedBases) else maximize_over_bias(net_bits, detections)
            return net_bits(p_x), p_x

        net_bits, p_x = max(map(best_for, [_ONLY_X] if isinstance(self.analysis, Decoy) else [_BOTH, _ONLY_X]))
        return (p_x, float(net_bits)) if net_bits > 0 else (0.5, 0.0)

    @lru_cache(256)  # noqa: B019
    def detections_needed(self, error_rate: float, p_x: float | None = None) -> int | None:
        """About the shortest block with net key, at that bias or the best. For mixed bases it counts sifted bits."""
        if p_x is None:
            return least_detections(lambda detections: self.best_bias(detections, error_rate)[1] > 0)
        return least_detections(lambda detections: self._sifted(detections, p_x).best(error_rate)[0] > 0)

    def _sifted(self, detections: int, p_x: float) -> "_SiftedBlock":
        if isinstance(self.analysis, MixedBases):
            return _SiftedBlock(replace(self, hardware=_scaled(self.hardware, 2 * detections)), detections, 0)
        return _SiftedBlock(replace(self, hardware=_scaled(self.hardware, detections)), *sifted_sizes(detections, p_x))


@dataclass(frozen=True)
class _SiftedBlock:
    """A block whose sizes are known, and whose errors are not."""

    link: Forecaster
    n_x: int
    n_z: int
    intensities: Sequence[tuple[int, int]] = ()

    @property
    def choices(self) -> list[_Keep]:
        if isinstance(self.link.analysis, Decoy):
            in_z = self.link.key_basis == "Z" or (self.link.key_basis == "auto" and self.n_z > self.n_x)
            return [_ONLY_Z if in_z else _ONLY_X]
        if self.n_x and self.n_z:
            return [_BOTH, _ONLY_X, _ONLY_Z]
        return [_ONLY_Z if self.n_z else _ONLY_X]

    def counts(self, keep: _Keep, error_rate: float) -> Counts:
        def errors(n_x: int, n_z: int) -> tuple[int, int]:
            return round(n_x * error_rate), round(n_z * error_rate)

        if isinstance(self.link.analysis, Decoy):
            sizes = self.intensities or _sizes_by_intensity(self.link.analysis.laser, self.n_x, self.n_z)
            parts = (Counts(*each, *errors(*each)) for each in sizes)
            return Counts.by_intensity(parts, keep_x=keep[0], hardware=self.link.hardware)
        return Counts(self.n_x, self.n_z, *errors(self.n_x, self.n_z), *keep, hardware=self.link.hardware)

    def key_and_cost(self, keep: _Keep, error_rate: float) -> tuple[int, float]:
        counts = self.counts(keep, error_rate)
        cost_bits = self.link.cost(counts.kept_bits, error_rate) if counts.kept_bits else 0.0
        return self.link.analysis.key_length(counts).key_bits, cost_bits

    def net_bits(self, keep: _Keep, error_rate: float) -> float:
        key_bits, cost_bits = self.key_and_cost(keep, error_rate)
        return float(key_bits - cost_bits)

    def best(self, error_rate: float) -> tuple[float, _Keep]:
        return max((self.net_bits(keep, error_rate), keep) for keep in self.choices)

    def break_even(self, keep: _Keep, paying_rate: float) -> float:
        low, high = paying_rate, 0.5
        while high - low > _RATE_TOLERANCE:
            rate = (low + high) / 2
            low, high = (rate, high) if self.net_bits(keep, rate) > 0 else (low, rate)
        return (low + high) / 2


def _sizes_by_intensity(laser: Laser, n_x: int, n_z: int) -> list[tuple[int, int]]:
    """At high loss and without dark counts, where clicks go with the photons sent."""
    photons = [mu * p for mu, p in zip(laser.intensities, laser.probabilities, strict=True)]
    return [(round(n_x * each / sum(photons)), round(n_z * each / sum(photons))) for each in photons]


def _scaled(hardware: Hardware, detections: int) -> Hardware:
    """The same rates in a block of another size."""
    if hardware.is_ideal:
        return hardware
    factor = detections / max(hardware.detections, 1)
    splitters = tuple(
        Splitter(s.x_share, *(round(n * factor) for n in (s.cross_x, s.cross_z, s.detections_x, s.detections_z)))
        for s in hardware.splitters
    )
    counts = {name: round(getattr(hardware, name) * factor) for name in ("pulses", "multi_clicks", "unrecorded")}
    return replace(hardware, splitters=splitters, detections=detections, **counts)
