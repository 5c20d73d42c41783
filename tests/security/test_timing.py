"""The bound on what times tell, against the information of the same densities by numerical integration."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from qkdpost.common.security import timing
from qkdpost.common.security.timing import NoBound, Pairs, Peak, leaked_share

EPSILON = 5e-12
NO_CORRECTIONS = ((0,) * 4,) * 2
PEAK = Peak(deviation_ps=707, window_ps=3000, accidental_share=0, jitter_ps=500)
SKEW_PS = np.array([150, -150, 150, -150])


def batch(count, late_ps=lambda rng, hers, his: 0, seed=1, p_z=0.5):
    """Both sides have 500 ps of jitter, and the residuals are later by `late_ps`."""
    rng = np.random.default_rng(seed)
    hers, his = np.uint8(2 * (rng.random((2, count)) < p_z) + rng.integers(2, size=(2, count)))
    his = np.where(hers >> 1 == his >> 1, hers, his)
    residuals_ps = np.int32(rng.normal(0, 707, count) + late_ps(rng, hers, his))
    kept = np.abs(residuals_ps) <= 1500
    return Pairs(PEAK, NO_CORRECTIONS, (hers[kept], his[kept]), residuals_ps[kept])


def information(densities):
    """In bits, between a fair bit and a time with one of two densities on a grid."""
    joint = densities / densities.sum(1, keepdims=True) / 2 + 1e-300
    return (joint * np.log2(2 * joint / joint.sum(0))).sum()


SKEW_BITS = information(norm.pdf(np.arange(-4000, 4000, 10), [[150], [-150]], 500))


@pytest.mark.parametrize("p_z", [0.5, 0.2])
def test_a_long_block_pays_less_than_twice_the_information(p_z):
    share = leaked_share([batch(400_000, lambda rng, hers, his: -SKEW_PS[his], p_z=p_z)], EPSILON)
    assert SKEW_BITS < share < 2 * SKEW_BITS


def test_the_bound_holds_as_often_as_a_lax_epsilon_says():
    shares = [leaked_share([batch(20_000, lambda rng, hers, his: -SKEW_PS[his], seed)], 0.1) for seed in range(15)]
    assert min(shares) > SKEW_BITS


def test_equal_skews_on_both_sides_cancel_in_the_sifted_pairs_but_not_in_the_probes():
    assert leaked_share([batch(100_000, lambda rng, hers, his: SKEW_PS[hers] - SKEW_PS[his])], EPSILON) > SKEW_BITS


@pytest.mark.parametrize("p_z", [0.5, 0.2])
@pytest.mark.parametrize(("length", "period"), [(20_000, 100_000), (100, 500)])
def test_equal_skews_that_move_probes_out_of_the_window_cost_all_the_bits_of_their_time(p_z, length, period):
    """They last for a fifth of the block, at once or in short turns."""

    def late_ps(rng, hers, his):
        return np.where(np.arange(len(his)) % period < length, 10_000.0 * (hers & 1) - 10_000.0 * (his & 1), 0)

    assert 0.2 < leaked_share([batch(100_000, late_ps, p_z=p_z)], EPSILON) < 0.45


def test_the_leading_order_with_its_margin_covers_random_gaussian_detectors():
    """Bob's times in the kept pairs, with both sides' detectors unequal. The unit is about the peak's deviation."""
    rng, times = np.random.default_rng(1), np.linspace(-6, 6, 201)
    for _ in range(100):
        spread, half_window = rng.choice([0.03, 0.1, 0.3, 0.6]), rng.choice([1, 1.5, 2.1, 3])
        bobs_share, accidentals = rng.uniform(0.15, 0.85), rng.choice([0, 0.03, 0.2])
        delays, widening = rng.normal(0, spread, (2, 2, 4)) * rng.integers(2, size=(2, 2, 1))
        delays -= delays.mean(1, keepdims=True)
        jitters = np.sqrt([[1 - bobs_share], [bobs_share]] * np.exp(widening))
        deviation = math.sqrt((jitters**2 + delays**2).mean(1).sum())
        edge = half_window * deviation
        peak = Peak(deviation, 2 * edge, accidentals, jitters.min())
        residuals = edge * np.linspace(-0.995, 0.995, 200)
        pairs = norm.pdf(residuals, np.subtract.outer(*delays)[..., None], np.hypot.outer(*jitters)[..., None])
        pairs, scores = (1 - accidentals) * pairs / pairs.mean() + accidentals, peak.scores(residuals, 2)
        hers, his = (
            np.square(np.diff(each @ scores / each.sum(1, keepdims=True), axis=0)).sum()
            for each in (pairs[:2, 2:].sum(1), pairs[2:, :2].sum(0))
        )
        nats = timing.MARGIN * (his + math.sqrt(1 - peak.kept_share) * hers) / 8 / peak.kept_share
        alice, bob = ((delays[side, :2, None], jitters[side, :2, None]) for side in (0, 1))
        kept = norm.pdf(times, *bob) * (norm.cdf(times + edge, *alice) - norm.cdf(times - edge, *alice))
        assert information(kept) <= nats / math.log(2) + 1e-12


def test_the_sifted_pairs_bits_and_times_do_not_enter():
    pairs = batch(50_000)
    sifted = np.uint8(pairs.in_bases(0, 0) | pairs.in_bases(1, 1))
    other = replace(
        pairs,
        detectors=tuple(each & ~sifted for each in pairs.detectors),
        residuals_ps=pairs.residuals_ps * (1 - sifted),
    )
    assert leaked_share([other], EPSILON) == leaked_share([pairs], EPSILON)


def test_a_shape_that_the_probes_show_is_paid_for():
    """Mirrored tails leave the mean and the variance equal."""

    def tails(rng, hers, his):
        return (rng.exponential(400, len(his)) - 400) * (1 - 2.0 * (his & 1))

    def widened(rng, hers, his):
        return rng.normal(0, 400, len(his))

    peak = replace(PEAK, deviation_ps=812)
    plain, shaped = (leaked_share([replace(batch(300_000, each), peak=peak)], EPSILON) for each in (widened, tails))
    times = np.arange(-5000, 5001, 10)
    tail = np.convolve(norm.pdf(times, -400, 500), np.exp(-times[times >= 0] / 400))[: len(times)]
    assert plain < information(np.array([tail, tail[::-1]])) + 0.005 < shaped


def test_corrections_that_change_within_a_stretch_are_paid_for():
    steady = [batch(500, seed=seed) for seed in range(32)]
    moving = [
        replace(each, corrections_ps=((0,) * 4, tuple((-1) ** number * SKEW_PS))) for number, each in enumerate(steady)
    ]
    assert leaked_share(moving, EPSILON) > leaked_share(steady, EPSILON) + SKEW_BITS


def test_a_block_in_parts_pays_for_each(monkeypatch):
    batches = [batch(50_000, seed=seed) for seed in range(3)]
    monkeypatch.setattr(timing, "PART_PAIRS", 50_000)
    alone = [leaked_share([each], EPSILON / 3) for each in batches]
    assert leaked_share(batches, EPSILON) == pytest.approx(np.mean(alone), abs=0.001)


def reversed_often(rng, hers, his):
    return 2 * SKEW_PS[his] * (-1) ** (np.arange(len(his)) // 20)


@pytest.mark.parametrize(
    ("pairs", "reason"),
    [
        (batch(40), "Alice's X detectors have too few probes"),
        (batch(1000, p_z=0), "Alice's X detectors have too few probes"),
        (batch(2000), "cannot rule out"),
        (batch(50_000, lambda rng, hers, his: 1e4 * (hers & 1) - 1e4 * (his & 1)), "cannot rule out"),
        (batch(50_000, reversed_often), "Bob's X detectors changes faster"),
    ],
)
def test_no_bound_has_a_reason(pairs, reason):
    with pytest.raises(NoBound, match=reason):
        leaked_share([pairs], EPSILON)
