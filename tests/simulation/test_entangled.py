from dataclasses import replace

import numpy as np
import pytest

from qkdpost.common.simulation.entangled import NO_PAIR, Apparatus, EntangledLink, simulate


def test_pairs_have_the_rate_the_errors_and_the_offset_that_were_asked():
    link = EntangledLink(coincidence_share=0.2, error_rate=0.05, alice=Apparatus(), bob=Apparatus(origin_seconds=0.25))
    (piece,) = simulate(link, 0.3)
    numbers, at_alice, at_bob = np.intersect1d(piece.alice.pairs, piece.bob.pairs, return_indices=True)
    at_alice, at_bob = at_alice[numbers != NO_PAIR], at_bob[numbers != NO_PAIR]
    assert len(piece.bob.pairs) == pytest.approx(60_000, rel=0.02)
    assert len(at_bob) == pytest.approx(12_000, rel=0.04)
    lag_ps = piece.bob.tags.times_ps[at_bob] - piece.alice.tags.times_ps[at_alice]
    assert lag_ps.mean() == pytest.approx(0.25e12, abs=30)
    assert lag_ps.std() == pytest.approx(707, rel=0.03)
    hers, his = piece.alice.tags.detectors[at_alice], piece.bob.tags.detectors[at_bob]
    assert (hers != his)[(hers > 2) == (his > 2)].mean() == pytest.approx(0.05, abs=0.01)


def test_a_seed_fixes_the_clicks_and_uncorrelated_streams_have_no_pairs():
    link = EntangledLink(correlated=False)
    first, again, other = (next(simulate(each, 0.01)).bob for each in (link, link, replace(link, seed=2)))
    assert np.array_equal(first.tags.times_ps, again.tags.times_ps)
    assert not np.array_equal(first.tags.times_ps, other.tags.times_ps)
    assert (first.pairs == NO_PAIR).all()


def test_outages_restarts_and_dead_time():
    apparatus = Apparatus(jitter_ps=0, dead_time_ps=10**6, outages=((0.1, 0.2),), restarts=(0.2,))
    tags = next(simulate(EntangledLink(alice=apparatus), 0.3)).alice.tags
    (restart,) = np.flatnonzero(np.diff(tags.times_ps) < 0)
    assert tags.times_ps.max() < 0.1e12
    assert np.diff(tags.times_ps[:restart][tags.detectors[:restart] == 4]).min() >= 10**6
