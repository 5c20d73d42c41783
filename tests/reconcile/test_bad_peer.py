"""Whatever the peer sends, a side raises ReconciliationFailed or ends within its limits.

`make fuzz-reconciliation` runs the random tests for longer, under the sanitizers.
"""

import os
import struct
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.reconciliation import independent, make_task, random_string
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.reconcile.interface import ReconciliationFailed
from qkdpost.common.reconcile.reconciler import AliceReconciler, BobReconciler

METHODS = ["cascade", "ldpc"]
FUZZ_ROUNDS = int(os.environ.get("QKDPOST_FUZZ_ROUNDS", 150))


def sides(method="cascade", bits=20_000, seed=0, **changes):
    rng = np.random.default_rng(seed)
    task = replace(make_task(rng, method, (bits // 4, bits - bits // 4), 0.04), **changes)
    string = random_string(rng, bits)
    errors = independent(rng, bits, rng.choice([0.001, 0.04]))
    return task, AliceReconciler(task, string), BobReconciler(task, string ^ errors)


def damaged(rng, message):
    kind = rng.integers(8)
    if kind == 0:
        return random_string(rng, int(rng.integers(2 * len(message) + 9)))
    if kind < 4:
        return [Bits.zeros(len(message)), ~Bits.zeros(len(message)), random_string(rng, len(message))][kind - 1]
    return message ^ Bits.from_array(np.arange(len(message)) == rng.integers(len(message) + 1))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("liar", ["alice", "bob"])
def test_damaged_messages_end_in_a_reason_or_within_the_limits(method, liar):
    """Once the two are out of step, the liar makes up messages of the length that is due, if it can know that."""
    endings = Counter()
    for seed in range(FUZZ_ROUNDS):
        rng = np.random.default_rng([seed, 1])
        task, alice, bob = sides(method, int(rng.choice([3, 70, 900, 6000])), seed, max_round_trips=60)
        share = rng.choice([0.05, 0.3, 1])
        parity_bits = round_trips = 0
        try:
            for _ in range(3):
                while not (alice.done or bob.done):
                    parities = alice.parities()
                    parity_bits, round_trips = parity_bits + len(parities), round_trips + 1
                    lie = rng.random() < share
                    answer = bob.answer(damaged(rng, parities) if lie and liar == "alice" else parities)
                    if lie and liar == "bob":
                        answer = damaged(rng, Bits.from_bytes(answer)).to_bytes()
                    alice.hear(answer)
                if bob.done:  # as in his machine; his own lie can make Alice finish first
                    assert len(bob.corrected()) == sum(task.segment_bits)
                alice.resume()
                bob.resume()
            endings["done"] += 1
        except ReconciliationFailed:
            endings["refused"] += 1
        assert parity_bits <= task.max_parity_bits
        assert round_trips <= task.max_round_trips
    assert endings["done"]
    assert endings["refused"]


@pytest.mark.parametrize("odd_share", [0.02, 0.5, 1])
def test_made_up_answers_of_the_right_length_end_within_the_limits(odd_share):
    longest = 0
    for seed in range(FUZZ_ROUNDS // 3):
        rng = np.random.default_rng([seed, 2])
        limits = {"max_round_trips": 80, "hopeless_error_rate": 1, "tag_bits": int(rng.choice([0, 100]))}
        task, alice, _ = sides("cascade", int(rng.choice([3, 70, 900, 20_000])), seed, **limits)
        parity_bits, round_trips = len(alice.parities()), 1
        alice.hear(struct.pack("<Be", 0, rng.choice([1e-7, 1e-3, 0.04, 0.5, 1])))
        with pytest.raises(ReconciliationFailed):
            while round_trips <= task.max_round_trips:
                if alice.done:
                    alice.resume()
                count = len(alice.parities())
                parity_bits, round_trips = parity_bits + count, round_trips + 1
                alice.hear(independent(rng, count, odd_share).to_bytes())
        assert parity_bits <= task.max_parity_bits
        assert round_trips <= task.max_round_trips
        longest = max(longest, round_trips)
    assert longest > 5


@pytest.mark.parametrize(
    ("answer", "complaint"),
    [
        (b"", "0 bytes where 3 were due"),
        (bytes(40), "40 bytes where 3 were due"),
        (struct.pack("<Be", 9, 0.04), "verdict"),
        *((struct.pack("<Be", 0, rate), "none can be") for rate in (0, -0.1, 1.5, float("nan"), float("inf"))),
    ],
)
def test_an_impossible_answer_to_the_sample_is_named_and_final(answer, complaint):
    _, alice, bob = sides()
    honest = bob.answer(alice.parities())
    for message in answer, honest:
        with pytest.raises(ReconciliationFailed, match=complaint):
            alice.hear(message)


def test_bob_cannot_ask_for_samples_without_end():
    _, alice, _ = sides()
    parity_bits = 0
    with pytest.raises(ReconciliationFailed, match="verdict"):
        for _ in range(9):
            parity_bits += len(alice.parities())
            alice.hear(struct.pack("<Be", 1, 0.1))
    assert parity_bits == 320 * 2**7


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("honest_rounds", [0, 1, 2])
def test_a_message_of_the_wrong_length_is_named(method, honest_rounds):
    _, alice, bob = sides(method, 100_000)
    for _ in range(honest_rounds):
        alice.hear(bob.answer(alice.parities()))
    with pytest.raises(ReconciliationFailed, match="were due"):
        bob.answer(alice.parities()[1:])
    with pytest.raises(ReconciliationFailed, match="bytes"):
        alice.hear(bytes(50_000))


@pytest.mark.parametrize("method", METHODS)
def test_a_message_out_of_turn_is_named(method):
    with pytest.raises(ReconciliationFailed, match="never sent"):
        sides(method)[1].hear(b"")
    with pytest.raises(ReconciliationFailed, match="before the errors"):
        sides(method)[1].resume()
    _, alice, bob = sides(method)
    while not alice.done:
        alice.hear(bob.answer(alice.parities()))
    with pytest.raises(ReconciliationFailed, match="after the end"):
        bob.answer(Bits.zeros(8))


@pytest.mark.parametrize(
    "terms", [{"method": "turbo"}, {"expected_error_rate": float("nan")}, {"hopeless_error_rate": -1}]
)
def test_impossible_terms_are_refused(terms):
    task = replace(make_task(np.random.default_rng(0), "auto", (100,), 0.04), **terms)
    with pytest.raises(ReconciliationFailed, match=r"no method|from 0 to 1"):
        BobReconciler(task, Bits.zeros(100))
