"""Alice and Bob, joined in memory."""

import contextlib
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost.common.kernels import cpu
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.reconcile.interface import ReconciliationFailed, Task
from qkdpost.common.reconcile.ldpc import decoder
from qkdpost.common.reconcile.ldpc.request import Action, Request, encode, rate_amount
from qkdpost.common.reconcile.ldpc.side import AliceLdpc, BobLdpc
from qkdpost.common.reconcile.ldpc.tuning import expected_cost
from qkdpost.common.reconcile.portable_math import entropy
from qkdpost.common.reconcile.spending import Spending

TAG_BITS = 104


@dataclass
class Link:
    string: Bits
    alice: AliceLdpc
    bob: BobLdpc
    parity_bits: int = 0
    answers: list = field(default_factory=list)

    def round_trip(self):
        parities = self.alice.parities()
        self.parity_bits += len(parities)
        self.answers.append(self.bob.answer(parities))
        self.alice.hear(self.answers[-1])
        assert self.alice.done == self.bob.done

    def run(self):
        while not self.alice.done:
            self.round_trip()
        return self

    def resume(self):
        self.alice.resume()
        self.bob.resume()
        assert not self.alice.done and not self.bob.done
        return self.run()

    @property
    def agreed(self):
        return self.bob.corrected() == self.string

    def f_total(self, entropy_bits):
        """With the sample's 320 parities and its round trip."""
        return (self.parity_bits + 320 + 2 * TAG_BITS * (len(self.answers) + 1)) / entropy_bits


def noise(bits, rate, seed=0):
    return np.random.default_rng([seed, 1]).random(bits) < rate


def connect(errors, estimates, seed=0, segments=None, spent=None, string=None, **terms):
    rng = np.random.default_rng(seed)
    task = Task(segments or (len(errors),), "ldpc", 0.04, 0.5, TAG_BITS, 0, 10**9, 40, rng.bytes(16))
    task = replace(task, **terms)
    string = string or Bits.from_array(rng.integers(0, 2, len(errors)))
    spending = Spending(task, *spent) if spent else None
    bobs = string ^ Bits.from_array(errors)
    return Link(string, AliceLdpc(task, string, estimates, spending), BobLdpc(task, bobs, estimates, spending))


@given(
    st.lists(st.integers(0, 700) | st.integers(0, 20_000), min_size=1, max_size=3),
    st.sampled_from([0, 0.001, 0.01, 0.04, 0.11, 0.3, 1]),
    st.lists(st.sampled_from([0, 0.003, 0.04, 0.2, 1]), min_size=3, max_size=3),
    st.integers(0, 1000),
)
def test_any_string_is_reconciled_whatever_the_estimate(segments, rate, estimates, seed):
    errors = noise(sum(segments), rate, seed)
    assert connect(errors, estimates[: len(segments)], seed, tuple(segments)).run().agreed


@pytest.mark.parametrize("bits", [1, 31, 511, 512, 513])
def test_the_shortest_strings(bits):
    assert connect(noise(bits, 0.04), [0.04]).run().agreed


@pytest.mark.parametrize(
    ("bits", "rate", "most"),
    [(10**6, 0.005, 1.22), (10**6, 0.02, 1.15), (10**6, 0.04, 1.14), (10**6, 0.08, 1.13), (10**5, 0.04, 1.22)],
)
def test_efficiency(bits, rate, most):
    link = connect(noise(bits, rate), [1.15 * rate]).run()
    assert link.agreed
    assert link.f_total(bits * entropy(rate)) < most
    assert len(link.answers) <= 7
    assert sum(map(len, link.answers)) <= 24


@pytest.mark.parametrize(("factor", "most"), [(0.01, 1.35), (0.5, 1.22), (2, 1.22)])
def test_an_estimate_that_is_off_costs_little(factor, most):
    link = connect(noise(400_000, 0.04), [0.04 * factor]).run()
    assert link.agreed
    assert link.f_total(400_000 * entropy(0.04)) < most


def test_one_long_burst_costs_no_more_than_scattered_errors():
    errors = np.zeros(400_000, bool)
    errors[70_000:102_000] = noise(32_000, 0.5)
    link = connect(errors, [0.04]).run()
    assert link.agreed
    assert link.f_total(400_000 * entropy(0.04)) < 1.15


def test_segments_that_differ_cost_less_than_their_mixture():
    errors = np.concatenate([noise(300_000, 0.005), noise(100_000, 0.08)])
    link = connect(errors, [0.005, 0.08], segments=(300_000, 100_000)).run()
    assert link.agreed
    assert link.parity_bits < 400_000 * entropy(errors.mean())


def test_frames_decode_without_their_kept_state(monkeypatch):
    monkeypatch.setattr(decoder, "KEPT_STATE_BYTES", 0)
    link = connect(noise(8000, 0.026), [0.02]).run()
    assert link.agreed and len(link.answers) > 1


def test_answers_depend_on_neither_the_string_nor_the_instruction_set():
    errors, answers = noise(30_000, 0.05), []
    try:
        for name in [*cpu.AVAILABLE, "auto"]:
            cpu.use(name)
            answers.append(connect(errors, [0.03], string=Bits.random(30_000)).run().answers)
    finally:
        cpu.use("auto")
    assert all(other == answers[0] for other in answers)


def light_codeword(link):
    """Errors that no parity of the first round sees, by elimination over Alice's responses to single bits."""
    task, bits, basis = link.alice._task, len(link.string), {}
    for position in range(bits):
        single = Bits.from_array(np.arange(bits) == position)
        syndrome, word = int.from_bytes(AliceLdpc(task, single, [0.001]).parities().to_bytes()), {position}
        while syndrome.bit_length() in basis:
            other_syndrome, other_word = basis[syndrome.bit_length()]
            syndrome, word = syndrome ^ other_syndrome, word ^ other_word
        if not syndrome:
            return np.isin(np.arange(bits), list(word))
        basis[syndrome.bit_length()] = syndrome, word
    raise AssertionError("a code with fewer checks than bits has a codeword")


def test_resume_mends_a_frame_that_decoded_wrongly():
    link = connect(light_codeword(connect(noise(5000, 0), [0.001])), [0.001]).run()
    assert not link.agreed
    assert link.resume().agreed


def test_a_trapped_decoder_is_freed_by_covering_rows(monkeypatch):
    """Traps are too rare to wait for, so the first decoding ends in a made-up one: a sure, wrong belief."""
    propagate, calls = decoder._ldpc.propagate, []

    def trapping(graph, syndrome, beliefs, *rest):
        result = propagate(graph, syndrome, beliefs, *rest)
        calls.append(result)
        if len(calls) == 1:
            beliefs[0] = -1000 if beliefs[0] >= 0 else 1000
            return result[0], 2
        return result

    monkeypatch.setattr(decoder._ldpc, "propagate", trapping)
    link = connect(noise(8000, 0.01), [0.02]).run()
    assert link.answers[0] == encode([Request((False,), Action.EXTEND_AND_COVER, 0)])
    assert link.agreed and len(link.answers) <= 4


def test_resume_is_cheap_and_can_be_repeated():
    link = connect(noise(200_000, 0.04), [0.04]).run()
    before = link.parity_bits
    assert link.resume().resume().agreed
    assert link.parity_bits < 1.03 * before


@pytest.mark.parametrize("round_trips", [1, 2, 3])
def test_few_round_trips_are_made_up_for_with_parity(round_trips):
    for seed in range(5):
        link = connect(noise(50_000, 0.04, seed), [0.037], seed, spent=(320, 1), max_round_trips=round_trips + 1)
        assert link.run().agreed


@pytest.mark.parametrize(
    ("terms", "complaint"),
    [
        ({"max_parity_bits": 20_000}, "key pool can pay for 20,000"),
        ({"max_parity_bits": 30_000, "spent": (10_000, 1)}, "key pool can pay for 30,000"),
        ({"max_round_trips": 1}, "more than the 1 round trips"),
        ({"hopeless_error_rate": 0.02}, "past 2.0% a block gives no key"),
    ],
)
def test_both_sides_give_up_at_a_limit(terms, complaint):
    link = connect(noise(100_000, 0.04), [0.025], **terms)
    with pytest.raises(ReconciliationFailed, match=complaint):
        link.run()
    with pytest.raises(ReconciliationFailed, match=complaint):
        link.bob.answer(Bits.zeros(0))
    assert not link.alice.done and not link.bob.done
    assert link.parity_bits <= terms.get("max_parity_bits", 10**9)


def test_calls_out_of_turn_and_parities_that_do_not_fit():
    link = connect(noise(20_000, 0.04), [0.04])
    with pytest.raises(ReconciliationFailed, match="never sent"):
        link.alice.hear(b"\0\0")
    with pytest.raises(ReconciliationFailed, match="before the errors were looked for"):
        link.bob.resume()
    with pytest.raises(ReconciliationFailed, match="sent 5 parities where"):
        link.bob.answer(Bits.zeros(5))
    assert link.run().agreed
    with pytest.raises(ReconciliationFailed, match="after the end"):
        link.alice.parities()


@pytest.mark.parametrize(
    "answer", [b"", b"\0", b"\0\0\0", b"\0\xf0", bytes(10**6), encode([Request((), Action.EXTEND, 3)])], ids=len
)
def test_an_answer_that_does_not_fit_is_refused(answer):
    alice = connect(noise(20_000, 0.04), [0.04]).alice
    alice.parities()
    with pytest.raises(ReconciliationFailed, match="software differs"):
        alice.hear(answer)


@given(st.lists(st.tuples(st.sampled_from(Action), st.integers(0, 1023)), max_size=6), st.sampled_from([600, 20_000]))
def test_no_series_of_requests_breaks_alice(actions, bits):
    alice = connect(noise(bits, 0), [0.04]).alice
    with contextlib.suppress(ReconciliationFailed):
        for action, amount in actions:
            assert 0 < len(alice.parities()) < 1.1 * bits
            alice.hear(encode([Request((False,) * alice._open[0].reported_frames, action, amount)]))


def test_parities_of_nothing_end_in_bounded_time():
    link, rng = connect(noise(20_000, 0.04), [0.04]), np.random.default_rng(0)
    while not link.alice.done:
        link.alice.hear(link.bob.answer(Bits.from_array(rng.integers(0, 2, len(link.alice.parities())))))
    assert link.bob.done and not link.agreed


@pytest.mark.parametrize(
    ("segments", "estimates"), [((99,), [0.1]), ((100,), []), ((100,), [float("nan")]), ((101, -1), [0.1, 0.1])]
)
def test_a_task_that_does_not_fit_is_refused(segments, estimates):
    with pytest.raises(ValueError, match="segments"):
        connect(noise(100, 0), estimates, segments=segments)


@given(st.floats(1e-4, 0.5))
def test_a_rate_survives_its_encoding(rate):
    assert Request((), Action.CORE, rate_amount(rate)).error_rate == pytest.approx(rate, rel=0.008)


@pytest.mark.parametrize(("bits", "rate", "runs"), [(10_000, 0.04, 60), (100_000, 0.02, 24), (10**6, 0.03, 4)])
def test_the_forecast_is_what_happens(bits, rate, runs):
    guesses = rate * np.exp(np.linspace(-0.25, 0.25, runs))
    links = [connect(noise(bits, rate, seed), [guess], seed).run() for seed, guess in enumerate(guesses)]
    parity_bits, round_trips = expected_cost(bits, rate)
    assert np.mean([link.parity_bits for link in links]) == pytest.approx(parity_bits, rel=0.02)
    assert np.mean([len(link.answers) for link in links]) == pytest.approx(round_trips, abs=1.2)
