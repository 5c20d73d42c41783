"""Searches for the planners. Importing scipy.optimize would slow every daemon's start, and take longer than a plan."""

import math
from collections.abc import Callable, Sequence

# No block is planned beyond this many detections.
MAX_DETECTIONS = 10**13

_GOLDEN = (math.sqrt(5) - 1) / 2


def maximize(value: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """Where a function with one peak is highest, by golden sections. Ties go towards `low`."""
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    at_left, at_right = value(left), value(right)
    while high - low > tolerance:
        if at_left >= at_right:
            high, right, at_right = right, left, at_left
            left = high - _GOLDEN * (high - low)
            at_left = value(left)
        else:
            low, left, at_left = left, right, at_right
            right = low + _GOLDEN * (high - low)
            at_right = value(right)
    return left if at_left >= at_right else right


def maximize_over_bias(value: Callable[[float], float], detections: int, tolerance: float = 0.02) -> float:
    """The best p_x from 1/2 up to where one Z bit is left. `tolerance` is relative to 1 - p_x."""
    steepest = math.log(max(detections, 4) / 4) / 2
    p_x = 1 - math.exp(-maximize(lambda t: value(1 - math.exp(-t) / 2), 0, steepest, tolerance)) / 2
    return max(0.5, p_x, key=value)


def pattern_search(value: Callable[[Sequence[float]], float], start: Sequence[float], tolerance: float) -> list[float]:
    """A peak in the unit cube, by the pattern search of Hooke and Jeeves. Rounded counts have no slope to follow."""

    def explore(point: list[float], at_point: float) -> tuple[list[float], float]:
        for axis in range(len(point)):
            for move in (step, -step):
                trial = [*point[:axis], min(1, max(0, point[axis] + move)), *point[axis + 1 :]]
                if (at_trial := value(trial)) > at_point:
                    point, at_point = trial, at_trial
                    break
        return point, at_point

    best, at_best, step = list(start), value(start), 1 / 8
    while step > tolerance:
        point, at_point = explore(best, at_best)
        if at_point <= at_best:
            step /= 2
        while at_point > at_best:
            extrapolated = [min(1, max(0, 2 * new - old)) for new, old in zip(point, best, strict=True)]
            best, at_best = point, at_point
            point, at_point = explore(extrapolated, value(extrapolated))
    return best


def least_detections(enough: Callable[[int], bool]) -> int | None:
    """The least number of detections that is enough, to 1%; None if even `MAX_DETECTIONS` is not."""
    low, high = 1, 10**4
    while not enough(high):
        if high >= MAX_DETECTIONS:
            return None
        low, high = high, high * 1000
    while high > 1.01 * low + 1:
        middle = max(math.isqrt(low * high), low + 1)
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high
