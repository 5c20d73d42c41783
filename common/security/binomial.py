"""Exact binomial tails, inverted. Each bound fails with probability ε < 1/2 at most."""

from bisect import bisect_left
from functools import lru_cache

# ε is lowered by this share, which is far above the rounding error of the incomplete beta function.
_MARGIN = 1e-6


@lru_cache(1024)  # A planner asks the same of every bias that it tries.
def most_successes(trials: int, chance: float, epsilon: float) -> int:
    """U(n, π): the least u with Pr{Bin(n, π) > u} <= ε."""
    if chance <= 0:
        return 0
    if chance >= 1:
        return trials
    return bisect_left(
        range(trials), True, int(trials * chance), key=lambda u: _is_rare(u + 1, trials, chance, epsilon)
    )


def least_successes(trials: int, chance: float, epsilon: float) -> int:
    """L(n, π): the greatest l with Pr{Bin(n, π) < l} <= ε."""
    return trials - most_successes(trials, 1 - chance, epsilon)


def most_trials(successes: int, chance: float, epsilon: float, limit: int) -> int:
    """V(c, π): the greatest n with Pr{Bin(n, π) <= c} > ε, or `limit` if that is less."""
    if successes >= limit:
        return limit
    return bisect_left(
        range(limit), True, successes, key=lambda n: _is_rare(n + 1 - successes, n + 1, 1 - chance, epsilon)
    )


def _is_rare(least: int, trials: int, chance: float, epsilon: float) -> bool:
    """Whether Pr{Bin(trials, chance) >= least} <= ε."""
    # Imported late: it would double the time that a daemon takes to start, and ideal hardware does not need it.
    from scipy.special import betainc

    return bool(betainc(least, trials - least + 1, chance) <= epsilon * (1 - _MARGIN))
