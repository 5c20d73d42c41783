"""Sets of positions in a lane, as sorted lists of (start, stop) that do not touch."""

from collections.abc import Iterable

Span = tuple[int, int]
Spans = list[Span]


def merged(spans: Iterable[Span]) -> Spans:
    result: Spans = []
    for start, stop in sorted(span for span in spans if span[0] < span[1]):
        if result and start <= result[-1][1]:
            result[-1] = result[-1][0], max(stop, result[-1][1])
        else:
            result.append((start, stop))
    return result


def clipped(spans: Spans, start: int, stop: int) -> Spans:
    return [(max(low, start), min(high, stop)) for low, high in spans if max(low, start) < min(high, stop)]


def between(gaps: Spans, start: int, stop: int) -> Spans:
    """What the gaps leave of the positions from `start` to `stop`."""
    result = []
    for low, high in [*clipped(gaps, start, stop), (stop, stop)]:
        if start < low:
            result.append((start, low))
        start = high
    return result


def total(spans: Iterable[Span]) -> int:
    return sum(stop - start for start, stop in spans)


def first(spans: Spans, bits: int) -> Spans:
    """The first so many positions, or all if there are fewer."""
    result = []
    for start, stop in spans:
        if size := min(bits, stop - start):
            result.append((start, start + size))
        bits -= size
    return result


def last(spans: Spans, bits: int) -> Spans:
    mirrored = first([(-stop, -start) for start, stop in reversed(spans)], bits)
    return [(-stop, -start) for start, stop in reversed(mirrored)]
