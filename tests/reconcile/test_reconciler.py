import ast
import hashlib
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qkdpost.common.reconcile
from benchmarks.reconciliation import HARD_CASES, TAG_BITS, independent, losses, make_task, random_string, reconcile
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.reconcile import portable_math
from qkdpost.common.reconcile.choice import expected_cost
from qkdpost.common.reconcile.interface import ReconciliationFailed
from qkdpost.common.reconcile.reconciler import AliceReconciler, BobReconciler

METHODS = ["cascade", "ldpc"]


def run(method, bits, rate, seed=0, expected_rate=0.04, **changes):
    rng = np.random.default_rng([bits, seed])
    task = replace(make_task(rng, method, (bits,), expected_rate), **changes)
    return reconcile(task, random_string(rng, bits), independent(rng, bits, rate))


def entropy_bits(bits, rate):
    return bits * portable_math.entropy(rate)


@pytest.mark.parametrize("method", [*METHODS, "auto"])
@pytest.mark.parametrize("bits", [0, 1, 2, 63, 64, 65, 700, 4096, 30_000])
@pytest.mark.parametrize("rate", [0, 0.002, 0.04])
def test_bob_ends_with_alices_string(method, bits, rate):
    assert run(method, bits, rate, segment_bits=(bits // 3, 0, bits - bits // 3)).failure is None


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("expected_rate", [0, 1e-6, 0.3, 1])
def test_a_wild_expectation_does_no_harm(method, expected_rate):
    outcome = run(method, 200_000, 0.04, expected_rate=expected_rate)
    assert outcome.failure is None
    assert outcome.cost_bits < 1.4 * entropy_bits(200_000, 0.04)


@pytest.mark.parametrize("method", METHODS)
def test_the_hard_cases_lose_no_block(method):
    rows = list(losses([method], 30_000, 8))
    assert [row["lost"] for row in rows] == [0] * len(HARD_CASES)


@pytest.mark.parametrize(
    ("method", "bits", "rate", "most"),
    [
        ("auto", 10**5, 0.04, 1.25),
        ("auto", 10**6, 0.04, 1.15),
        ("cascade", 10**6, 0.04, 1.14),
        ("auto", 10**7, 0.04, 1.07),
    ],
)
def test_f_total_meets_its_target(method, bits, rate, most):
    outcome = run(method, bits, rate, expected_rate=rate)
    assert outcome.failure is None
    assert 1 < outcome.cost_bits / entropy_bits(bits, rate) < most


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("bits", "rate", "blocks"), [(300_000, 0.03, 12), (10**6, 0.01, 8), (10**6, 0.07, 3)])
def test_the_forecast_is_what_happens(method, bits, rate, blocks):
    outcomes = [run(method, bits, rate, seed, expected_rate=rate) for seed in range(blocks)]
    expected = expected_cost(bits, rate, method, TAG_BITS)
    assert np.mean([outcome.parity_bits for outcome in outcomes]) == pytest.approx(expected.parity_bits, rel=0.02)
    trips = np.mean([outcome.round_trips for outcome in outcomes])
    assert trips == pytest.approx(expected.round_trips, rel=0.15, abs=1)


@given(
    bits=st.integers(0, 2**31),
    rate=st.floats(0, 1),
    method=st.sampled_from([*METHODS, "auto"]),
    tag_bits=st.integers(0, 256),
    round_trip_ms=st.integers(0, 2**32),
    max_round_trips=st.none() | st.integers(0, 2000),
)
def test_there_is_a_forecast_for_any_block(bits, rate, method, tag_bits, round_trip_ms, max_round_trips):
    expected = expected_cost(bits, rate, method, tag_bits, round_trip_ms, max_round_trips)
    assert method in (expected.method, "auto")
    assert expected.parity_bits >= int(entropy_bits(bits, min(rate, 0.5)))
    assert (expected.round_trips > 0) == (bits > 0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("rate", "cause"), [(0.25, "listening"), (0.5, "misaligned"), (1, "inverted")])
def test_a_hopeless_rate_is_named_after_a_small_sample(method, rate, cause):
    for seed in range(10):
        outcome = run(method, 100_000, rate, seed)
        assert cause in str(outcome.failure)
        assert outcome.failure.error_rate == pytest.approx(rate, abs=0.1)
        assert outcome.parity_bits <= 1280


def test_a_rate_just_above_the_hopeless_one_costs_a_long_block_little():
    outcome = run("cascade", 4 * 10**6, 0.125)
    assert "no key" in str(outcome.failure)
    assert outcome.parity_bits < 0.03 * entropy_bits(4 * 10**6, 0.125)


def test_bob_learns_of_a_hopeless_rate_too():
    rng = np.random.default_rng(1)
    task = make_task(rng, "auto", (10_000,), 0.04)
    alice, bob = AliceReconciler(task, Bits.zeros(10_000)), BobReconciler(task, ~Bits.zeros(10_000))
    bob.answer(alice.parities())
    assert not bob.done
    with pytest.raises(ReconciliationFailed, match="inverted"):
        bob.answer(alice.parities())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("max_parity_bits", "most_spent"), [(100, 0), (3000, 320), (24_000, 24_000)])
def test_the_pool_is_never_overdrawn(method, max_parity_bits, most_spent):
    outcome = run(method, 100_000, 0.04, max_parity_bits=max_parity_bits)
    assert f"can pay for {max_parity_bits:,}" in str(outcome.failure)
    assert outcome.parity_bits <= most_spent


@pytest.mark.parametrize("max_round_trips", [12, 20, 40])
def test_cascade_spends_parities_to_fit_a_limit_on_round_trips(max_round_trips):
    for seed in range(3):
        outcome = run("cascade", 10**6, 0.04, seed, max_round_trips=max_round_trips)
        assert outcome.failure is None
        assert outcome.round_trips <= max_round_trips


@pytest.mark.parametrize("method", METHODS)
def test_too_few_round_trips_are_named(method):
    assert "1 round trips allowed" in str(run(method, 100_000, 0.04, max_round_trips=1).failure)


@pytest.mark.parametrize(
    ("bits", "changes", "method"),
    [
        (10**5, {}, "ldpc"),
        (10**7, {}, "cascade"),
        (10**7, {"round_trip_ms": 200}, "ldpc"),
        (10**7, {"max_round_trips": 20}, "ldpc"),
    ],
)
def test_auto_takes_cascade_for_long_blocks_on_fast_lines(bits, changes, method):
    assert expected_cost(bits, 0.04, "auto", TAG_BITS, **changes).method == method
    rng = np.random.default_rng(6)
    task = replace(make_task(rng, "auto", (bits,), 0.04), **changes)
    alice, bob = AliceReconciler(task, Bits.zeros(bits)), BobReconciler(task, independent(rng, bits, 0.04))
    while not alice.method:
        alice.hear(bob.answer(alice.parities()))
    assert alice.method == bob.method == method


@pytest.mark.parametrize("rate", [0.02, 0.05, 0.08])
def test_ldpc_takes_few_round_trips_and_bob_says_little(rate):
    outcome = run("ldpc", 10**6, rate, expected_rate=rate, segment_bits=(600_000, 400_000))
    assert outcome.failure is None
    assert outcome.cost_bits < 1.22 * entropy_bits(10**6, rate)
    assert outcome.round_trips <= 8
    assert outcome.answer_bits <= 256


def test_real_measurements_cost_little_though_their_rate_is_unknown(lab_data):
    alices, bobs = (Bits.from_array(np.loadtxt(lab_data / "sifted-pair" / name)) for name in ("alice.txt", "bob.txt"))
    outcome = reconcile(make_task(np.random.default_rng(7), "auto", (len(alices),), 0.08), alices, alices ^ bobs)
    assert outcome.failure is None
    assert outcome.cost_bits < 56_000


def test_a_slow_line_gets_fewer_round_trips():
    assert run("cascade", 10**6, 0.04, round_trip_ms=200).round_trips < 0.7 * run("cascade", 10**6, 0.04).round_trips


def test_resuming_finds_errors_that_hid_each_other():
    """Two errors that share a block in every pass are rare, so this looks for a seed that has them."""
    errors = Bits.from_array(np.isin(np.arange(20_000), [5, 12_345]))
    rng = np.random.default_rng(3)
    outcomes = (reconcile(make_task(rng, "cascade", (20_000,), 1e-5), Bits.zeros(20_000), errors) for _ in range(2000))
    assert next(outcome for outcome in outcomes if outcome.resumes).failure is None


@pytest.mark.parametrize("method", METHODS)
def test_answers_depend_on_the_errors_alone(method):
    rng = np.random.default_rng(4)
    task, errors = make_task(rng, method, (20_000, 9_000), 0.04), independent(rng, 29_000, 0.04)
    first, second = (transcript(task, random_string(rng, 29_000), errors) for _ in range(2))
    assert first[1::2] == second[1::2]
    assert first[::2] != second[::2]


def transcript(task, string, errors):
    alice, bob = AliceReconciler(task, string), BobReconciler(task, string ^ errors)
    messages = []
    while not alice.done:
        messages += [alice.parities().to_bytes(), bob.answer(alice.parities())]
        alice.hear(messages[-1])
    return messages


def test_every_machine_has_the_same_conversation(instruction_set):
    """The digest is of our own transcript. If it changes, this version cannot reconcile with the last."""
    stream = np.frombuffer(hashlib.shake_128(b"conversation").digest(400_000), np.uint8)
    task = replace(make_task(np.random.default_rng(), "cascade", (150_000, 50_000), 0.02), seed=bytes(16), tag_bits=112)
    messages = transcript(task, Bits.from_array(stream[:200_000] & 1), Bits.from_array(stream[200_000:] < 9))
    assert hashlib.sha256(b"".join(messages)).hexdigest()[:16] == "38b442f624a99b52"


def test_no_decision_rests_on_the_c_library():
    exact = {"ceil", "floor", "frexp", "fsum", "isqrt", "ldexp", "sqrt"}
    package = Path(qkdpost.common.reconcile.__file__).parent
    for path in [*package.glob("*.py"), *package.glob("cascade/*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            assert not isinstance(node, ast.Pow), path
            if isinstance(node, ast.Import):
                assert "math" not in [alias.name for alias in node.names], path
            if isinstance(node, ast.ImportFrom) and node.module == "math":
                assert {alias.name for alias in node.names} <= exact, path


@given(st.floats(1e-300, 1e300))
def test_the_portable_logarithm_is_accurate(x):
    assert portable_math.log2(x) == pytest.approx(math.log2(x), abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_resuming_comes_to_an_end(method):
    """Strings that are equal, and a verification that keeps failing."""
    task = replace(make_task(np.random.default_rng(5), method, (5000,), 0.04), max_round_trips=30)
    alice, bob = AliceReconciler(task, Bits.zeros(5000)), BobReconciler(task, Bits.zeros(5000))
    with suppress(ReconciliationFailed):
        for _ in range(31):
            while not alice.done:
                alice.hear(bob.answer(alice.parities()))
            alice.resume()
            bob.resume()
        pytest.fail("it went on past the limit")
    assert not alice.done
