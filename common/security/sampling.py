"""Random sampling: what the errors seen in one basis say about the phase errors of the other.

The `sample_bits` of one basis show `sample_errors`. Had the `other_bits` been measured in that basis too, they would
have shown their phase errors. The bases are chosen at random, so the sample is drawn without replacement from both.
"""

import math
from functools import lru_cache

import numpy as np

# Added to the logarithm of the tail. It is far above the rounding error (under 1e-10 at 1e9 bits), so the computed
# tail is never below the true one.
_LOG_MARGIN = 1e-9
# The tail is summed until its terms have fallen by e^-20, or for this many terms. The rest is bounded from above.
_LOG_FALL = 20
_MAX_TERMS = 1 << 14


@lru_cache(4096)  # A block and its report ask the same, and so do the steps of a forecast.
def strict_phase_errors(sample_bits: int, sample_errors: int, other_bits: int, epsilon: float) -> int:
    """The largest number of phase errors with which so few sample errors have a probability above ε < 1/2.

    Whatever the true number is, it exceeds this bound with probability ε at most.
    """
    if sample_errors == sample_bits or other_bits == 0:
        return other_bits
    log_epsilon = math.log(epsilon)
    # At equal error rates the tail holds the median, so it is at least 1/2.
    plausible, ruled_out = sample_errors * other_bits // sample_bits, other_bits + 1
    guess = _normal_guess(sample_bits, sample_errors, other_bits, epsilon)
    while ruled_out - plausible > 1:
        phase_errors = min(max(math.floor(guess), plausible + 1), ruled_out - 1)
        log_tail, slope = _log_tail(sample_bits, sample_errors, other_bits, phase_errors)
        if log_tail > log_epsilon:
            plausible = phase_errors
        else:
            ruled_out = phase_errors
        # Newton's step. It only proposes; the result rests on the two comparisons that close the bracket.
        guess = phase_errors + (log_tail - log_epsilon) / slope
    return plausible


def published_phase_rate(sample_bits: int, sample_errors: int, other_bits: int, epsilon: float) -> float:
    """e_b + θ, with θ the least at which `Random:Pbound` is ε. It bounds one term of the tail, not the tail."""
    errors = max(sample_errors, 1)  # The paper's way around the singularity at zero errors.
    if errors >= sample_bits or other_bits == 0:
        return 1.0
    e_b = errors / sample_bits
    prefactor = math.sqrt((sample_bits + other_bits) / (e_b * (1 - e_b) * sample_bits * other_bits))
    exponent = math.log(prefactor / epsilon)
    low, high = e_b, 1.0
    while low < (rate := (low + high) / 2) < high:
        if _divergence(sample_bits, errors, other_bits, rate * other_bits) < exponent:
            low = rate
        else:
            high = rate
    return high


def _normal_guess(n: int, k: int, other: int, epsilon: float) -> float:
    """About where the tail is ε, by the normal approximation with the variance of the pooled error rate."""
    spread = -2 * math.log(epsilon) * (1 / n + 1 / other)
    e_b = k / n
    return other * (e_b + math.sqrt(spread * e_b * (1 - e_b)) + spread * other / (n + other) / 2)


def _log_tail(n: int, k: int, other: int, p: int) -> tuple[float, float]:
    """An upper bound on ln Pr{K <= k} with p phase errors, and how fast it falls with p. Needs p/other > k/n."""
    cells = (k, n - k, p, other - p)
    margins = (n, other, k + p, n + other - k - p)
    # `Random:HyperStir`, with Stirling's remainders kept. Plain log-gammas of 1e9 would cancel to six digits.
    log_term = sum(map(_stirling_rest, margins)) - sum(map(_stirling_rest, (*cells, n + other)))
    log_term -= _divergence(n, k, other, p)

    # Each term of `Random:Hypergeo` is the one above it times a ratio, and the ratios only fall.
    terms = 1.0
    if nonzero := min(k, other - p):
        first_ratio = k * (other - p) / ((p + 1) * (n - k + 1))
        deviation = math.sqrt(1 / sum(1 / cell for cell in cells))
        needed = min(_LOG_FALL / (1 - first_ratio), math.sqrt(2 * _LOG_FALL) * deviation) + _LOG_FALL
        j = np.arange(min(nonzero + 1, int(needed), _MAX_TERMS), dtype=np.float64)
        ratios = (k - j) * (other - p - j) / ((p + 1 + j) * (n - k + 1 + j))
        products = np.cumprod(ratios)
        terms += float(products[:-1].sum() + products[-1] / (1 - ratios[-1]))

    # One more phase error takes the share (n - k)/(error-free bits) of the top term out of the tail.
    lost = (n - k) / (n + other - k - p + 1) / terms
    return log_term + math.log(terms) + _LOG_MARGIN, -math.log1p(-lost)


def _divergence(n: int, k: int, other: int, p: float) -> float:
    """(n_x + n_z) ξ(θ) of `Random:XiPhase`, in nats, as a sum of terms that are no larger than the deviation."""
    shift = (p * n - k * other) / (n + other)
    cells = ((k, shift), (n - k, -shift), (p, -shift), (other - p, shift))
    return -sum(count * math.log1p(expected_excess / count) for count, expected_excess in cells if count)


def _stirling_rest(n: int) -> float:
    """ln n! - (n ln n - n), see `Random:Stirling`."""
    if n < 100:
        return math.lgamma(n + 1) - n * math.log(max(n, 1)) + n
    return math.log(2 * math.pi * n) / 2 + (1 / 12 - 1 / (360 * n * n)) / n
