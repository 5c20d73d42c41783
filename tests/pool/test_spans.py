from hypothesis import given
from hypothesis import strategies as st

from qkdpost.common.pool import spans
from qkdpost.common.pool.state import LaneState

places = st.integers(0, 60)


def positions(some):
    return [at for start, stop in some for at in range(start, stop)]


@given(st.lists(st.tuples(places, places), max_size=6), places, places, st.integers(1, 9), st.integers(1, 8))
def test_spans_behave_as_sets_of_positions(some, start, stop, bits, step):
    merged, inside = spans.merged(some), sorted(set(positions(some)))
    assert (positions(merged), spans.total(merged)) == (inside, len(inside))
    assert positions(spans.clipped(merged, start, stop)) == [at for at in inside if start <= at < stop]
    assert positions(spans.between(merged, start, stop)) == [at for at in range(start, stop) if at not in inside]
    assert (positions(spans.first(merged, bits)), positions(spans.last(merged, bits))) == (
        inside[:bits],
        inside[-bits:],
    )
    fits = (at for at in range(start, 99) if not at % step and not set(range(at, at + bits)) & set(inside))
    assert LaneState(gaps=merged).first_fit(start, bits, step) == next(fits)
