from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qkdpost.common.kernels import cpu
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.reconcile import _cascade
from tests.reconcile import reference_search


class Pair:
    """Both sides in C, held to the reference after every round."""

    def __init__(self, rng, segment_rows, rate):
        bits, seed = 64 * sum(segment_rows), int(rng.integers(2**63))
        self.rng = rng
        self.string = Bits.from_bytes(rng.bytes(bits // 8))
        errors = rng.random(bits) < rate
        self.error_count = int(errors.sum())
        noisy = self.string ^ Bits.from_array(errors)
        self.alice = _cascade.start(self.string.words.data, False, seed, segment_rows)
        self.bob = _cascade.start(noisy.words.data, True, seed, segment_rows)
        self.reference = reference_search.Search(np.flatnonzero(errors).tolist(), seed, segment_rows)

    def round(self, cut_rows=()):
        sizes = tuple(int(self.rng.choice([1, 2, 7, 16, 32, 100, 256])) for _ in cut_rows)
        pieces = int(self.rng.choice([2, 2, 2, 3, 8]))
        asked = [_cascade.ask(side, cut_rows, sizes, pieces, cpu.current()) for side in (self.alice, self.bob)]
        alices, bobs = (Bits(np.frombuffer(words, np.uint64), count) for words, count in asked)
        assert (alices ^ bobs).to_array().tolist() == self.reference.round(cut_rows, sizes, pieces)
        odd_blocks = sum(len(a_pass.questions) for a_pass in self.reference.passes)
        for side in self.alice, self.bob:
            progress = _cascade.learn(side, (alices ^ bobs).to_bytes(), cpu.current())
            assert progress == (odd_blocks, self.error_count - len(self.reference.errors))
        left = Bits.from_bytes(_cascade.string(self.bob)) ^ self.string
        assert set(np.flatnonzero(left.to_array())) == self.reference.errors
        return odd_blocks

    def open_pass(self, span_rows):
        seed = int(self.rng.integers(2**63))
        _cascade.open_pass(self.alice, seed, span_rows)
        _cascade.open_pass(self.bob, seed, span_rows)
        self.reference.open_pass(seed, span_rows)
        return self.round(span_rows)


@settings(max_examples=20)
@given(
    seed=st.integers(0, 2**32),
    segment_rows=st.lists(st.sampled_from([0, 1, 2, 5, 13, 66]), min_size=1, max_size=2).filter(sum).map(tuple),
    rate=st.sampled_from([0.04, 0.01, 0.1]),
)
def test_the_search_equals_the_reference(instruction_set, seed, segment_rows, rate):
    pair = Pair(np.random.default_rng(seed), segment_rows, rate)
    odd_blocks = pair.round(segment_rows)
    while odd_blocks:
        odd_blocks = pair.round()
    group_rows = pair.reference.regroup()
    assert _cascade.regroup(pair.alice) == _cascade.regroup(pair.bob) == group_rows
    if any(group_rows):
        pair.open_pass(group_rows)
        pair.round()
        odd_blocks = pair.open_pass((sum(group_rows),))
        while odd_blocks:
            odd_blocks = pair.round()
    assert Bits.from_bytes(_cascade.string(pair.alice)) == pair.string


def test_the_shuffle_parts_neighbours_as_a_random_one_would():
    rows = 256
    order = np.array(reference_search.shuffled(list(range(64 * rows)), 1, [rows]))
    assert sorted(order) == list(range(64 * rows))
    shared = np.zeros((rows, rows), int)  # bits that an old word and a new word have in common
    np.add.at(shared, (order // 64, np.arange(64 * rows) // 64), 1)
    chance_pairs = rows * (64 * 63 / 2) / rows
    assert (shared * (shared - 1) / 2).sum() < 1.2 * chance_pairs


def test_the_generator_is_splitmix64():
    assert list(islice(reference_search.splitmix64(0), 2)) == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


def started():
    return _cascade.start(Bits.zeros(128).words.data, True, 1, (1, 1))


def after_one_round(cut_rows, answer):
    search = started()
    _cascade.ask(search, cut_rows, (128,) * len(cut_rows), 2, 0)
    _cascade.learn(search, answer, 0)
    return search


def asked():
    search = started()
    _cascade.ask(search, (2,), (8,), 2, 0)
    return search


@pytest.mark.parametrize(
    ("misuse", "complaint"),
    [
        (lambda: _cascade.start(memoryview(b""), True, 1, ()), "words"),
        (lambda: _cascade.start(memoryview(bytes(9)), True, 1, (1,)), "words"),
        (lambda: _cascade.start(memoryview(bytes(8)), True, 1, (2,)), "cover"),
        (lambda: _cascade.start(memoryview(bytes(8)), True, 1, (2**31, 2**31, 1)), "cover"),
        (lambda: _cascade.start(memoryview(bytes(8)), True, 1, (0, 0, 0, 0, 1)), "segments"),
        (lambda: _cascade.ask(started(), (), (), 2, 0), "cover"),
        (lambda: _cascade.ask(started(), (2,), (), 2, 0), "block size"),
        (lambda: _cascade.ask(started(), (2,), (0,), 2, 0), "range"),
        (lambda: _cascade.ask(started(), (2,) + (0,) * 600, (8,) * 601, 2, 0), "too many"),
        (lambda: _cascade.ask(started(), (2,), (8,), 1, 0), "pieces"),
        (lambda: _cascade.ask(started(), (2,), (8,), 2, 99), "instruction set"),
        (lambda: _cascade.ask(after_one_round((1, 1), b"\0"), (2,), (8,), 2, 0), "cover"),
        (lambda: _cascade.ask(asked(), (), (), 2, 0), "turn"),
        (lambda: _cascade.learn(started(), b"", 0), "turn"),
        (lambda: _cascade.learn(asked(), b"\0", 0), "one bit"),
        (lambda: _cascade.regroup(started()), "regrouping"),
        (lambda: _cascade.regroup(after_one_round((1, 1), b"\1")), "regrouping"),
        (lambda: _cascade.regroup(after_one_round((2,), b"\0")), "regrouping"),
        (lambda: _cascade.open_pass(after_one_round((1, 1), b"\0"), 1, (2,)), "after regrouping"),
    ],
)
def test_misuse_is_refused(misuse, complaint):
    with pytest.raises(ValueError, match=complaint):
        misuse()
