"""The C against the explicit matrix and a short numpy decoder."""

import hashlib
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost.common.kernels import cpu
from qkdpost.common.reconcile import _ldpc
from qkdpost.common.reconcile.ldpc.code import Code
from qkdpost.common.reconcile.ldpc.shuffle import Shuffle

CERTAIN = 63


def weight(magnitude):
    return -np.log(np.tanh(magnitude * np.log(2) / 8)) * 2**14


WEIGHTS = np.append(np.round(weight(np.maximum(np.arange(CERTAIN), 0.25))), 0).astype(int)
BOUNDARIES = weight(np.arange(1, CERTAIN + 1) - 0.5)


def rows_of(code):
    """For each row: its edges, and the bit that each edge gives to each check."""
    for row in range(code.rows):
        edges = np.flatnonzero(code.edges[:, 0] == row)
        _, columns, shifts = code.edges[edges].astype(int).T[:, :, None]
        yield edges, columns * code.lifting + (np.arange(code.lifting) + shifts) % code.lifting


def reference_syndrome(code, bits):
    return np.array([bits[covered].sum(axis=0) % 2 for _, covered in rows_of(code)], np.uint8)


def reference_sweep(code, syndrome, beliefs, messages):
    unsatisfied = 0
    for (edges, covered), odd in zip(rows_of(code), syndrome, strict=True):
        unsatisfied += (((beliefs[covered] < 0).sum(axis=0) + odd) % 2).sum()
        inputs = beliefs[covered] - messages[edges]
        least = np.minimum(abs(inputs).min(axis=0), CERTAIN)
        weights = WEIGHTS[np.minimum(abs(inputs), CERTAIN)]
        sums = weights.sum(axis=0) - np.where(abs(inputs) == least, weights, 0)
        magnitudes = (sums[..., None] <= BOUNDARIES).sum(axis=-1)
        negative = ((inputs < 0).sum(axis=0) + odd + (inputs < 0)) % 2
        messages[edges] = np.where(negative, -magnitudes, magnitudes)
        beliefs[covered] = inputs + messages[edges]
    return unsatisfied


def make_code(columns, lifting, rate, rows, seed=b""):
    code = Code(columns, lifting, seed)
    code.add_probe(0.6 / rate, rate)
    code.add_core(rows, rate)
    code.extend(2)
    code.add_covering_rows()
    return code


codes = st.builds(
    make_code,
    columns=st.integers(16, 40),
    lifting=st.sampled_from([32, 64, 96, 128, 160, 288]),
    rate=st.floats(0.001, 0.2),
    rows=st.integers(1, 14),
    seed=st.binary(max_size=4),
)


@given(codes, st.integers(0, 2**32), st.integers(0, 5))
def test_syndromes_equal_the_matrix_product(code, seed, first_row):
    frames = np.random.default_rng(seed).integers(0, 2, (3, code.columns * code.lifting), np.uint8)
    packed = code.syndromes(np.packbits(frames, axis=1, bitorder="little").view(np.uint32), first_row)
    for frame, line in zip(frames, packed, strict=True):
        expected = reference_syndrome(code, frame)[first_row:].ravel()
        assert np.array_equal(np.unpackbits(line.view(np.uint8), bitorder="little"), expected)


@given(codes, st.integers(0, 2**32), st.sampled_from([(0, 6), (18, 8), (50, 20), (0, 300)]))
def test_every_instruction_set_decodes_like_the_reference(code, seed, mean_and_spread):
    rng = np.random.default_rng(seed)
    syndrome = (rng.random((code.rows, code.lifting)) < 0.3).astype(np.uint8)
    start = rng.normal(*mean_and_spread, code.columns * code.lifting).astype(np.int16)
    earlier = rng.integers(-3, 4, (len(code.edges), code.lifting), np.int8)
    expected_beliefs, expected_messages = start.astype(int), earlier.astype(int)
    counts = [reference_sweep(code, syndrome, expected_beliefs, expected_messages) for _ in range(2)]
    for choice in cpu.AVAILABLE.values():
        beliefs, messages = start.copy(), earlier.copy()
        assert _ldpc.propagate(code.graph, syndrome.data, beliefs.data, messages.data, 2, 9, choice) == (2, counts[1])
        assert np.array_equal(beliefs, expected_beliefs)
        assert np.array_equal(messages, expected_messages)


def test_the_decoder_stops_when_it_is_done_and_when_it_is_stuck():
    code = make_code(200, 64, 0.04, 60)
    for rate, decodes in (0.02, True), (0.1, False):
        errors = np.random.default_rng(0).random(200 * 64) < rate
        beliefs, messages = np.full(errors.size, 18, np.int16), np.zeros((len(code.edges), 64), np.int8)
        syndrome = reference_syndrome(code, errors)
        sweeps, left = _ldpc.propagate(code.graph, syndrome.data, beliefs.data, messages.data, 99, 4, cpu.current())
        assert sweeps < 20
        assert (left == 0) == np.array_equal(beliefs < 0, errors) == decodes


def test_light_columns_close_no_cycle_of_length_four():
    code = Code(400, 32, b"")
    code.add_probe(15, 0.04)
    code.add_core(100, 0.04)
    differences = []
    for column in np.flatnonzero(np.bincount(code.edges[:, 1]) <= 3):
        edges = code.edges[code.edges[:, 1] == column].tolist()
        differences += [(a[0], b[0], (a[2] - b[2]) % 32) for a, b in combinations(edges, 2)]
    assert len(set(differences)) == len(differences) > 600


def test_codes_and_shuffles_are_the_same_on_every_machine():
    """Our own output, pinned: two versions that differ here cannot reconcile with each other."""
    digest = hashlib.sha256(make_code(370, 384, 0.04, 98, b"seed").edges.tobytes())
    digest.update(Shuffle(1000, b"seed").apply(np.arange(1000, dtype=np.uint32)).tobytes())
    assert digest.hexdigest()[:16] == "15de0135ff59bfdd"


@given(st.integers(1, 300), st.binary(max_size=4))
def test_a_shuffle_is_undone_and_keeps_the_ones(count, seed):
    words = np.random.default_rng(count).integers(0, 2**32, count, np.uint32)
    shuffle = Shuffle(count, seed)
    shuffled = shuffle.apply(words)
    assert np.bitwise_count(shuffled).sum() == np.bitwise_count(words).sum()
    assert np.array_equal(shuffle.undo(shuffled), words)


@pytest.mark.parametrize("wrong", [slice(5000, 15000), slice(0, None, 32)], ids=["burst", "periodic"])
def test_a_shuffle_spreads_errors_like_chance(wrong):
    errors = np.zeros(320_000, np.uint8)
    errors[wrong] = 1
    shuffled = Shuffle(10_000, b"").apply(np.packbits(errors, bitorder="little").view(np.uint32))
    grid = np.unpackbits(shuffled.view(np.uint8)).reshape(100, 100, 32)
    for counts in grid.sum(axis=(1, 2)), grid.sum(axis=(0, 1)):
        assert counts.var() < 2 * counts.mean()


def edges(*triples):
    return np.array(triples, np.uint32).tobytes()


@pytest.mark.parametrize(
    "graph",
    [
        (edges((0, 2, 0)), 2, 32),
        (edges((0, 0, 32)), 2, 32),
        (edges((1, 0, 0)), 2, 32),
        (edges((2**32 - 1, 0, 0)), 2, 32),
        (edges((0, 1, 0), (0, 1, 5)), 2, 32),
        (edges((0, 0, 0), (2, 1, 0)), 2, 32),
        (edges((0, 0, 0))[:-1], 2, 32),
        (b"", 2, 48),
        (b"", 0, 32),
        (b"", 2**40, 32),
    ],
)
def test_a_malformed_graph_is_refused(graph):
    with pytest.raises(ValueError, match="out of range"):
        _ldpc.syndromes(graph, 0, np.zeros(2, np.uint32).data)


def test_arguments_that_do_not_fit_the_graph_are_refused():
    graph = (edges((0, 0, 1), (0, 1, 2)), 2, 32)
    good = [graph, bytes(32), np.zeros(64, np.int16).data, bytearray(64), 1, 1, cpu.current()]
    assert _ldpc.propagate(*good) == (1, 0)
    for place, bad in (1, bytes(31)), (2, bytearray(126)), (3, bytearray(65)), (4, 0), (6, 9):
        with pytest.raises(ValueError):
            _ldpc.propagate(*good[:place], bad, *good[place + 1 :])
    for degrees, rows, chained in (b"\1", 2, 0), (b"\3\1", 2, 0), (b"\1\1", 2, 1), (b"\2\2", 2, 2), (b"\0\0", 0, 0):
        with pytest.raises(ValueError):
            _ldpc.grow(graph, degrees, rows, chained, 0)
    for first_row, words in (2, 2), (-1, 2), (0, 3):
        with pytest.raises(ValueError):
            _ldpc.syndromes(graph, first_row, np.zeros(words, np.uint32).data)
