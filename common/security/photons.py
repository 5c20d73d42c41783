"""Decoy-state estimates: from the counts of each intensity to the counts of vacuum and single-photon pulses.

The formulas are those of Lim, Curty, Walenta, Xu and Zbinden (two decoys) and of Rusca et al. (one). docs/decoy.md
derives them. s_j counts the detections of pulses with j photons, and v_j the errors among them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from qkdpost.common.errors import InputError
from qkdpost.common.security.counts import Bound, Counts

# Key comes from single photons, of which a pulse has the most at an intensity of 1. Far above that is a wrong unit.
MAX_INTENSITY = 10.0
# The estimates divide by the probabilities and by the gaps between intensities. These keep them finite.
MIN_PROBABILITY = 1e-9
MIN_GAP = 1e-6
# As they would be typed: thirds to six digits pass.
_SUM_TOLERANCE = 2e-6

# Added to ln(1/ε). It is far above the rounding error of the divergence.
_LOG_MARGIN = 1e-6
_NEWTON_STEPS = 4


@dataclass(frozen=True)
class Laser:
    """The mean photon numbers that Alice sends, the strongest first, and how often she sends each."""

    intensities: tuple[float, ...]
    probabilities: tuple[float, ...]
    low: tuple[float, ...] = ()
    """μ_k⁻: no pulse of that intensity is weaker. By default each is exact."""
    high: tuple[float, ...] = ()
    """μ_k⁺."""

    def __post_init__(self) -> None:
        mu, p = tuple(self.intensities), tuple(self.probabilities)
        if len(mu) not in (2, 3):
            raise InputError(f"decoy states need three intensities, or two for one decoy, not {len(mu)}")
        if len(p) != len(mu):
            raise InputError(f"{len(mu)} intensities need {len(mu)} probabilities, not {len(p)}")
        if not all(0 <= each <= MAX_INTENSITY for each in mu):
            raise InputError(f"intensities are mean photon numbers, from 0 to {MAX_INTENSITY:g}, not {list(mu)}")
        if any(strong - weak < MIN_GAP for strong, weak in pairwise(mu)):
            raise InputError(f"the intensities must differ, and the strongest comes first; these are {list(mu)}")
        if len(mu) == 2 and mu[1] < MIN_GAP:
            raise InputError("with two intensities the weaker must be above 0; a vacuum decoy needs three")
        if len(mu) == 3 and mu[0] - mu[1] - mu[2] < MIN_GAP:
            raise InputError(f"the strongest intensity must exceed the other two together; these are {list(mu)}")
        if not all(each >= MIN_PROBABILITY for each in p) or abs(sum(p) - 1) > _SUM_TOLERANCE:
            raise InputError(f"the probabilities of the intensities must be above 0 and add up to 1, not {list(p)}")
        object.__setattr__(self, "intensities", mu)
        object.__setattr__(self, "probabilities", p)
        object.__setattr__(self, "low", tuple(self.low) or mu)
        object.__setattr__(self, "high", tuple(self.high) or mu)
        if not self.is_exact:
            self._check_ranges()

    def _check_ranges(self) -> None:
        mu, low, high = self.intensities, self.low, self.high
        ranges = f"from {list(low)} to {list(high)}"
        if not len(low) == len(high) == len(mu):
            raise InputError(f"each of the {len(mu)} intensities needs a range, and these go {ranges}")
        if not all(0 <= low[k] <= mu[k] <= high[k] <= MAX_INTENSITY for k in range(len(mu))):
            raise InputError(f"the intensities {list(mu)} must lie within their ranges, which go {ranges}")
        if low[-2] - high[-1] < MIN_GAP or (len(mu) == 3 and low[0] - high[1] - low[2] < MIN_GAP):
            raise InputError(
                f"the ranges of the intensities, {ranges}, are too wide: they must not overlap, and the strongest "
                "must stay above the other two together"
            )

    @property
    def is_exact(self) -> bool:
        return self.low == self.high == self.intensities

    def tau(self, photons: int) -> float:
        """τ_j, the chance that a pulse holds this many photons."""
        return self._tau(photons, self.intensities)

    def least_tau(self, photons: int) -> float:
        """τ_j⁻. The chance of j photons rises up to an intensity of j, and falls from there on."""
        ends = zip(self.low, self.high, strict=True)
        return self._tau(photons, [min(each, key=lambda mu: math.exp(-mu) * mu**photons) for each in ends])

    def most_tau(self, photons: int) -> float:
        """τ_j⁺."""
        return self._tau(photons, [min(max(photons, low), high) for low, high in zip(self.low, self.high, strict=True)])

    def _tau(self, photons: int, intensities: Sequence[float]) -> float:
        pairs = zip(intensities, self.probabilities, strict=True)
        return sum(p * math.exp(-mu) * mu**photons for mu, p in pairs) / math.factorial(photons)


@dataclass(frozen=True)
class PhotonBounds:
    s_x0: float
    """At least so many X bits came from empty pulses."""
    s_x1: float
    """At least so many came from single photons."""
    s_z1: float
    """The same in Z."""
    v_z1: float
    """At most so many errors are among the single photons in Z."""


@dataclass(frozen=True)
class _Estimator:
    laser: Laser
    bound: Bound
    log_inverse: float  # ln(1/ε) of one estimate
    vacuum_error_rate: float  # at least

    def scaled(self, counts: Sequence[int], k: int, sign: int) -> float:
        """n±_k, a bound on Σ_j μ^j / j! · s_j / τ_j: from above at μ_k⁻ for a sign of 1, or from below at μ_k⁺."""
        total = sum(counts)
        if self.bound == "published":
            deviation = self.hoeffding(total)
        else:
            deviation = shortfall(counts[k] if sign < 0 else total - counts[k], total, self.log_inverse)
        mu = self.laser.high[k] if sign > 0 else self.laser.low[k]
        return math.exp(mu) / self.laser.probabilities[k] * (counts[k] + sign * deviation)

    def hoeffding(self, total: int) -> float:
        return math.sqrt(total / 2 * self.log_inverse)

    def vacuum(self, n: Sequence[int]) -> float:
        """s_0 from below, by the two weakest intensities."""
        strong, weak = self.laser.low[-2], self.laser.high[-1]
        y_0 = (strong * self.scaled(n, -1, -1) - weak * self.scaled(n, -2, +1)) / (strong - weak)
        return max(0.0, self.laser.least_tau(0) * y_0)

    def most_vacuum(self, n: Sequence[int], m: Sequence[int]) -> float:
        """s_0 from above: Bob can only guess the bit of an empty pulse."""
        v_0 = self.laser.most_tau(0) * self.scaled(m, -1, +1)
        if self.bound == "published":
            return 2 * (v_0 + self.hoeffding(sum(n)))
        # The largest s_0 with e_0 s_0 - hoeffding(s_0) <= v_0.
        half_log, e_0 = self.log_inverse / 2, self.vacuum_error_rate
        if e_0 < MIN_PROBABILITY:
            return sum(n)
        return ((math.sqrt(half_log) + math.sqrt(half_log + 4 * e_0 * min(v_0, sum(m)))) / (2 * e_0)) ** 2

    def single(self, n: Sequence[int], m: Sequence[int]) -> float:
        """s_1 from below."""
        tau_0, tau_1 = self.laser.least_tau(0), self.laser.least_tau(1)
        mu_1, mu_2 = self.laser.low[0], self.laser.high[1]
        if len(n) == 3:
            mu_3 = self.laser.low[2]
            y_0, weakest = self.vacuum(n) / tau_0, self.scaled(n, 2, +1)
        else:  # The same formula, in which a bound on the vacuum stands in for a third intensity of 0.
            mu_3 = 0.0
            y_0 = weakest = self.most_vacuum(n, m) / tau_0
        many = (mu_2**2 - mu_3**2) / mu_1**2 * (self.scaled(n, 0, +1) - y_0)
        y_1 = mu_1 * (self.scaled(n, 1, -1) - weakest - many) / ((mu_2 - mu_3) * (mu_1 - mu_2 - mu_3))
        return max(0.0, tau_1 * y_1)

    def single_errors(self, m: Sequence[int]) -> float:
        """v_1 from above, by the two weakest intensities."""
        strong, weak = self.laser.low[-2], self.laser.high[-1]
        v_1 = self.laser.most_tau(1) * (self.scaled(m, -2, +1) - self.scaled(m, -1, -1)) / (strong - weak)
        return v_1 if self.bound == "published" else min(v_1, sum(m))


def photon_bounds(laser: Laser, bound: Bound, counts: Counts, epsilon: float) -> PhotonBounds:
    """Bounds that all hold unless one of `PHOTON_ESTIMATES` estimates fails, each with probability `epsilon`."""
    if len(counts.intensities) != len(laser.intensities):
        raise InputError(f"there are {len(laser.intensities)} intensities, but counts for {len(counts.intensities)}")
    log_inverse = -math.log(epsilon) + (_LOG_MARGIN if bound == "strict" else 0)
    r_source = counts.hardware.source_ratio
    # Whoever always guesses the likelier bit of a biased source errs less than half of the time.
    estimator = _Estimator(laser, bound, log_inverse, r_source / (1 + r_source))
    n_x, n_z, m_x, m_z = zip(*((k.n_x, k.n_z, k.errors_x, k.errors_z) for k in counts.intensities), strict=True)
    return PhotonBounds(
        estimator.vacuum(n_x), estimator.single(n_x, m_x), estimator.single(n_z, m_z), estimator.single_errors(m_z)
    )


def shortfall(count: int, total: int, log_inverse: float) -> float:
    """How far the mean of a sum of `total` independent coins can lie below the `count` that it showed.

    This inverts the Chernoff-Hoeffding bound ε = exp(-total D(count/total ‖ mean/total)), which holds for unequal
    coins too. The divergence is convex in x = ln(count/mean), so each of Newton's steps ends on the safe side.
    """
    if not count:
        return 0.0
    rest = total - count
    x = math.sqrt(2 * log_inverse * rest / (count * total)) + log_inverse / count
    for _ in range(_NEWTON_STEPS if rest else 0):
        gap = -count * math.expm1(-x)
        divergence = count * x - rest * math.log1p(gap / rest)
        x -= (divergence - log_inverse) * (rest + gap) / (gap * total)
    return -count * math.expm1(-x)
