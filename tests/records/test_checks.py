import numpy as np
import pytest

from qkdpost.common.errors import BlockAborted
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.records.checks import check_bits, diagnose, errors_are_unequal


def coins(count, ones=0.5, seed=0):
    return np.random.default_rng(seed).random(count) < ones


def is_refused(bits):
    try:
        check_bits({"X": Bits.from_array(bits)})
    except BlockAborted:
        return True
    return False


@pytest.mark.parametrize("ones", [0.45, 0.5, 0.55])
def test_independent_bits_are_never_refused(ones):
    for seed, count in enumerate([*range(70), 100, 1000, 16_384, 16_385, 16_449, 32_768, 32_769, 300_000]):
        assert not is_refused(coins(count, ones, seed))


@pytest.mark.parametrize("noise", [0, 0.04])
@pytest.mark.parametrize("period", [2, 127, 1754, 16_384, 20_011, 150_001])
def test_a_repetition_is_named_with_its_period(period, noise):
    pattern = coins(period, seed=1) if period > 2 else [False, True]
    bits = np.resize(pattern, 10**6) ^ coins(10**6, noise)
    with pytest.raises(BlockAborted, match=f"basis Z repeat with a period of {period:,},"):
        check_bits({"X": Bits.from_array(coins(1000)), "Z": Bits.from_array(bits)})


def test_a_source_that_starts_to_repeat_late_is_caught():
    bits = np.append(coins(10**6), np.resize(coins(500, seed=1), 40_000))
    with pytest.raises(BlockAborted, match="period of 500,"):
        check_bits({"": Bits.from_array(bits)})


@pytest.mark.parametrize("ones", [0, 0.04, 0.96, 1])
def test_a_one_valued_basis_is_refused_but_not_a_short_one(ones):
    with pytest.raises(BlockAborted, match="basis X have one value only"):
        check_bits({"X": Bits.from_array(coins(300, ones))})
    assert not is_refused(coins(30, ones))


def test_a_strong_bias_is_no_repetition():
    assert not is_refused(coins(10**6, 0.8))


def test_error_rates_must_differ_clearly_and_beyond_chance():
    assert errors_are_unequal(4000, 10**5, 2000, 10**5)
    for counts in [(4, 100, 2, 100), (410_000, 10**7, 400_000, 10**7), (0, 0, 0, 9)]:
        assert not errors_are_unequal(*counts)


@pytest.mark.parametrize(
    ("errors", "words"),
    [
        ({"X": 290, "Z": 9}, 'basis X is inverted; swap its detectors in the layout, or set invert_bob = "X"'),
        ({"X": 290, "Z": 285}, "anticorrelated"),
        ({"": 288}, "anticorrelated"),
        ({"X": 160, "Z": 141}, "records are misaligned"),
        ({"": 150}, "records are misaligned"),
        ({"X": 10, "Z": 150}, "basis Z is misaligned"),
        ({"X": 70, "Z": 10}, "basis X is misaligned"),
        ({"X": 70, "Z": 81}, "intercept-resend"),
    ],
)
def test_a_high_error_rate_gets_its_likely_cause(errors, words):
    assert words in diagnose({basis: (300, count) for basis, count in errors.items()})


def test_nothing_is_diagnosed_from_mere_noise_or_from_a_few_bits():
    assert diagnose({"X": (300, 36), "Z": (300, 30)}) == diagnose({"X": (4, 4), "Z": (0, 0)}) == diagnose({}) == ""
