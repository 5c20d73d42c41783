"""The paper's optimization (its section "Optimization"): the best bias, θ_x, θ_z and tag lengths for one block.

It counts the paper's four tags. A daemon tags every message; `forecast` plans with what that really costs.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

from qkdpost.common.bb84 import sifted_sizes
from qkdpost.common.errors import InputError
from qkdpost.common.planning.search import MAX_DETECTIONS, maximize, maximize_over_bias
from qkdpost.common.security.analysis import phase_error_rate, secret_fraction
from qkdpost.common.security.budget import DEFAULT_EPSILON, Budget, forgery_probability, zeta_of
from qkdpost.common.security.counts import Bound, entropy

# f of `Finite:ECcost`: what reconciliation costs over the Shannon limit.
DEFAULT_EFFICIENCY = 1.1

_BIAS_TOLERANCE = 0.005
# The odds between the two bases' shares of ε_ph are searched from e^-25 to e^25.
_MAX_LOG_ODDS = 25.0
_LOG_ODDS_TOLERANCE = 0.1


@dataclass(frozen=True)
class Optimum:
    p_x: float
    n_x: int
    n_z: int
    kept_bits: int
    theta_x: float
    """The phase error rate of the Z bits is below qber + θ_x. 0 if they are not kept."""
    theta_z: float
    """The same for the X bits."""
    key_bits: int
    parity_bits: int
    net_bits: int
    asymptotic_bits: int
    epsilon: float
    zeta: float
    k_bs: int
    k_ev: int
    k_pa: int
    t_oe: int
    k_3: int
    reason: str
    """Why there is no net key; empty if there is."""


@dataclass(frozen=True)
class _Basis:
    """What one basis adds to `Finite:KeyOpt`. All zero if it is not kept."""

    theta: float = 0.0
    secret_bits: float = 0.0
    parity_bits: float = 0.0


@dataclass(frozen=True)
class _Problem:
    detections: int
    qber: float
    efficiency: float
    bound: Bound
    epsilon_ph: float

    def basis(self, bits: int, sample_bits: int, share: float) -> _Basis:
        if not bits or not share:
            return _Basis()
        # The expected errors lie between two whole counts. Rounding them would make the optimum jump about.
        errors, weight = divmod(self.qber * sample_bits, 1)
        below, above = (
            phase_error_rate(self.bound, sample_bits, min(count, sample_bits), bits, share * self.epsilon_ph)
            for count in (int(errors), int(errors) + 1)
        )
        rate = below + weight * (above - below)
        parity_bits = bits * self.efficiency * entropy(self.qber)
        return _Basis(rate - self.qber, bits * secret_fraction(self.bound, rate), parity_bits)

    def bases(self, p_x: float, share_x: float) -> tuple[_Basis, _Basis]:
        """X and Z, if the X bits get `share_x` of ε_ph. A basis with no share serves the estimate only."""
        n_x, n_z = sifted_sizes(self.detections, p_x)
        return self.basis(n_x, n_z, share_x), self.basis(n_z, n_x, 1 - share_x)

    def net_bits(self, p_x: float, share_x: float) -> float:
        x, z = self.bases(p_x, share_x)
        if not x.secret_bits + z.secret_bits:
            return -math.inf
        return (x.secret_bits - x.parity_bits) + (z.secret_bits - z.parity_bits)

    def best_bias(self) -> float:
        both = maximize_over_bias(
            lambda p_x: self.net_bits(p_x, _sifted_x_share(p_x)), self.detections, _BIAS_TOLERANCE
        )
        only_x = maximize_over_bias(lambda p_x: self.net_bits(p_x, 1), self.detections, _BIAS_TOLERANCE)
        return both if self.net_bits(both, _sifted_x_share(both)) >= self.net_bits(only_x, 1) else only_x

    def best_share(self, p_x: float) -> float:
        def share(log_odds: float) -> float:
            return 1 / (1 + math.exp(-log_odds))

        log_odds = maximize(lambda t: self.net_bits(p_x, share(t)), -_MAX_LOG_ODDS, _MAX_LOG_ODDS, _LOG_ODDS_TOLERANCE)
        return max(_sifted_x_share(p_x), 1, 0, share(log_odds), key=lambda share_x: self.net_bits(p_x, share_x))


def _sifted_x_share(p_x: float) -> float:
    return p_x**2 / (p_x**2 + (1 - p_x) ** 2)


@lru_cache(256)  # The search for the shortest block takes most of a plan's time, and a sweep repeats it.
def optimize(
    detections: float,
    qber: float,
    epsilon: float = DEFAULT_EPSILON,
    efficiency: float = DEFAULT_EFFICIENCY,
    bound: Bound = "strict",
    p_x: float | None = None,
) -> Optimum:
    """The most net key from a block of `detections`, at the best bias or at `p_x`, failing with at most `epsilon`."""
    _check(detections, qber, epsilon, efficiency, p_x)
    n = round(detections)
    # `Finite:kmax`, and `Opt:Opt3k` with A at its largest, 2 n^4. Each of the five terms of ε_3 is 2^-t_oe at most.
    k_max = -5 * math.log2(epsilon) + 4 * math.log2(n) + 50
    t_oe = math.ceil((k_max - 4 - math.log2(2 * n**4)) / 5)
    problem = _Problem(n, qber, efficiency, bound, epsilon_ph=epsilon - 5 * 2.0**-t_oe)

    if p_x is None:
        p_x = problem.best_bias()
        if problem.net_bits(p_x, problem.best_share(p_x)) <= 0:
            p_x = 0.5
    n_x, n_z = sifted_sizes(n, p_x)
    x, z = problem.bases(p_x, problem.best_share(p_x))
    key_bits = max(0, math.floor(x.secret_bits + z.secret_bits) - t_oe)
    parity_bits = math.ceil(x.parity_bits + z.parity_bits)

    hashed_bits = (n, n, max(n_x + n_z, 1), max(n_x + n_z + key_bits - 1, 1))
    tag_bits = [t_oe + 1 + math.ceil(math.log2(bits)) for bits in hashed_bits]
    total = problem.epsilon_ph + 2.0**-t_oe + sum(map(forgery_probability, hashed_bits, tag_bits))
    total = min(total, epsilon)  # Only rounding can put it above.
    net_bits = max(0, key_bits - parity_bits - sum(tag_bits))
    asymptotic_fraction = 1 - (1 + efficiency) * entropy(qber)

    if net_bits:
        reason = ""
    elif asymptotic_fraction <= 0:
        reason = (
            f"at an error rate of {qber:.2%} and an efficiency of {efficiency:g}, no block is long enough for a key"
        )
    else:
        reason = f"{n:,} detections are too few for a key at this error rate, bias and epsilon"
    return Optimum(
        p_x=p_x,
        n_x=n_x,
        n_z=n_z,
        kept_bits=sum(bits for bits, basis in ((n_x, x), (n_z, z)) if basis.secret_bits > 0),
        theta_x=z.theta,
        theta_z=x.theta,
        key_bits=key_bits,
        parity_bits=parity_bits,
        net_bits=net_bits,
        asymptotic_bits=max(0, math.floor(n * asymptotic_fraction)),
        epsilon=total,
        zeta=zeta_of(total),
        k_bs=tag_bits[0],
        k_ev=tag_bits[2],
        k_pa=tag_bits[3],
        t_oe=t_oe,
        k_3=sum(tag_bits) + t_oe,
        reason=reason,
    )


def _check(detections: float, qber: float, epsilon: float, efficiency: float, p_x: float | None) -> None:
    Budget(epsilon)  # raises if it is out of range
    if not 1 <= detections <= MAX_DETECTIONS:
        raise InputError(f"detections must be from 1 to {MAX_DETECTIONS:.0e}, not {detections:g}")
    if not 0 <= qber <= 0.5:
        raise InputError(f"qber must be from 0 to 0.5 (4% is 0.04), not {qber}")
    if not 1 <= efficiency < math.inf:
        raise InputError(f"efficiency must be at least 1, which is the Shannon limit, not {efficiency}")
    if p_x is not None and not 0 <= p_x <= 1:
        raise InputError(f"p_x is the probability of the X basis, from 0 to 1, not {p_x}")
