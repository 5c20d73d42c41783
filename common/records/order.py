"""Putting chunks in order, and telling a counter that starts again from one that is only out of order."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import InputError
from qkdpost.common.records.chunks import Chunk, Dense, Sparse, TimeTags, cut, record_count

MAX_PULSE = 2**62  # leaves room for a run's offset within a stamp
DISORDER_PULSES = 64  # a step back by so few is disorder, even at the start of a run
LEAP_PULSES = 2**40  # a quarter of an hour at 1 GHz; starting a run there keeps a wild number out of the stamps
DISORDER_PS = 10**10  # a tagger merges its channels within far less
MAX_BREAKS = 64  # in one chunk; more is no counter at all


def span(chunk: Chunk) -> tuple[int, int]:
    """The first and the last pulse number or time."""
    match chunk:
        case Dense(first_pulse, records):
            return first_pulse, first_pulse + len(records) - 1
        case Sparse(pulses):
            return int(pulses[0]), int(pulses[-1])
        case TimeTags(times_ps):
            return int(times_ps[0]), int(times_ps.max())


def breaks(chunk: Chunk, before: Any, after: Any) -> Any:
    """Whether a run that has reached `before` cannot go on with `after`. For numbers, or arrays of them."""
    if isinstance(chunk, TimeTags):
        return after < before - DISORDER_PS
    return ((2 * after < before) & (before - after > DISORDER_PULSES)) | (after - before > LEAP_PULSES)


def stretches(chunk: Chunk) -> Iterator[Chunk]:
    """The chunk, cut wherever a run breaks. Pulses come sorted, with one record for each."""
    if not record_count(chunk):
        return
    if isinstance(chunk, Dense):
        yield chunk
        return
    numbers = chunk.times_ps if isinstance(chunk, TimeTags) else chunk.pulses.view(np.int64)
    cuts = np.flatnonzero(breaks(chunk, numbers[:-1], numbers[1:])) + 1
    if len(cuts) > MAX_BREAKS:
        what = "times" if isinstance(chunk, TimeTags) else "pulse numbers"
        raise InputError(f"the {what} jump {len(cuts):,} times in {len(numbers):,} records; they must be in order")
    for start, stop in pairwise([0, *cuts.tolist(), len(numbers)]):
        stretch = cut(chunk, start, stop)
        yield merged(stretch) if isinstance(stretch, Sparse) else stretch


def merged(clicks: Sparse) -> Sparse:
    """In order of pulse number. Several rows for one pulse become one double click."""
    if np.all(clicks.pulses[1:] > clicks.pulses[:-1]):
        return clicks
    clicks = picked(clicks, np.argsort(clicks.pulses, kind="stable"))
    firsts = np.flatnonzero(np.append(True, clicks.pulses[1:] != clicks.pulses[:-1]))
    once = picked(clicks, firsts)
    return Sparse(once.pulses, np.bitwise_or.reduceat(clicks.detectors, firsts), once.intensities)


def picked(clicks: Sparse, which: NDArray[Any] | slice) -> Sparse:
    levels = None if clicks.intensities is None else clicks.intensities[which]
    return Sparse(clicks.pulses[which], clicks.detectors[which], levels)


def count_through(chunk: Chunk, last: int) -> int:
    """How many records there are up to the last one that is numbered or timed `last` or less."""
    match chunk:
        case Dense(first_pulse, records):
            return min(max(0, last + 1 - first_pulse), len(records))
        case Sparse(pulses):
            return int(np.searchsorted(pulses, np.uint64(last), "right")) if last >= 0 else 0
        case TimeTags(times_ps):
            return int(np.flatnonzero(times_ps <= last).max(initial=-1)) + 1


def beyond(chunk: Chunk, last: int) -> Chunk:
    return cut(chunk, count_through(chunk, last), record_count(chunk))
