"""The Chernoff-Hoeffding bound, as a test of a count."""

import math


def surprise_nats(count: int, trials: int, probability: float) -> float:
    """Chance puts a count this far to one side of its mean with a probability below e^-nats.

    That holds for independent trials, and for draws without replacement (Hoeffding 1963, theorems 1 and 4).
    """
    outcomes = [(count, probability), (trials - count, 1 - probability)]
    return sum(seen * math.log(seen / (trials * p)) if p > 0 else math.inf for seen, p in outcomes if seen)
