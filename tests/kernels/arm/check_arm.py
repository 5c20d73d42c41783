"""The kernels on an emulated 64-bit ARM. `make test-arm` builds the driver and runs this; `make test` does not."""

import subprocess
from pathlib import Path

import numpy as np
import pytest

from qkdpost.common.kernels import reference
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.kernels.cpu import InstructionSet
from qkdpost.common.kernels.sifting import encode_stamps
from qkdpost.common.kernels.tag import HashKey, UnusableSecret, field_modulus
from qkdpost.common.kernels.toeplitz import toeplitz_hash

DRIVER = Path(__file__).parents[3] / "build" / "arm" / "driver"


@pytest.fixture(params=[InstructionSet.PMULL, InstructionSet.PORTABLE], ids=lambda choice: choice.name.lower())
def emulated(request):
    def run(kernel, numbers, *inputs, status=0):
        command = ["qemu-aarch64", DRIVER, str(request.param.value), kernel, *map(str, numbers)]
        done = subprocess.run(command, input=b"".join(inputs), capture_output=True, timeout=60)
        assert done.returncode == status, done.stderr.decode()
        return done.stdout

    return run


def random_bits(rng, length, density=0.5):
    return Bits.from_array(rng.random(length) < density)


def as_bits(output, length):
    return Bits(np.frombuffer(output, np.uint64).copy(), length)


def usable_secret(rng, k):
    while True:
        secret = random_bits(rng, 2 * k)
        try:
            HashKey(secret)
        except UnusableSecret:
            continue
        return secret


@pytest.mark.parametrize(
    ("n", "l"), [(1, 1), (64, 64), (65, 63), (2049, 2047), (9000, 700), (100_003, 61_001), (3_000_001, 1_500_007)]
)
def test_toeplitz(emulated, n, l):
    rng = np.random.default_rng(n)
    bits, seed = random_bits(rng, n), random_bits(rng, n + l - 1)
    # Where the matrix is too large, this machine's kernel stands in; test_toeplitz.py checks that one.
    expected = (reference.toeplitz_hash if n < 10_000 else toeplitz_hash)(bits, seed, l)
    assert as_bits(emulated("toeplitz", [n, l, 2], bits.words, seed.words), l) == expected


@pytest.mark.parametrize("k", [2, 63, 64, 65, 128, 129, 192])
@pytest.mark.parametrize("part_bytes", [(0, 1), (31, 33), (45, 700)])
def test_tag(emulated, k, part_bytes):
    rng = np.random.default_rng(k)
    secret, message = usable_secret(rng, k), rng.bytes(sum(part_bytes))
    field_tail = (field_modulus(k) ^ 1 << k).to_bytes(24, "little")
    halves = [half.to_bytes().ljust(24, b"\0") for half in (secret[:k], secret[k:])]
    output = emulated("tag", [k, *part_bytes], field_tail, *halves, message)
    assert as_bits(output, k) == reference.lfsr_toeplitz_hash(secret, message)


@pytest.mark.parametrize("density", [0, 0.03, 0.5, 1])
def test_select(emulated, density):
    rng = np.random.default_rng(0)
    bits, mask = random_bits(rng, 5001), random_bits(rng, 5001, density)
    output = emulated("select", [bits.words.size], bits.words, mask.words)
    assert as_bits(output, mask.count()) == reference.select(bits, mask)


@pytest.mark.parametrize("mean_gap", [1, 2, 1000, 1e12])
def test_stamps(emulated, mean_gap):
    stamps = np.cumsum(np.random.default_rng(0).geometric(1 / mean_gap, 2503), dtype=np.uint64)
    stamps[2200:] += np.uint64(2**60)
    groups = emulated("encode", [stamps.size], stamps)
    data = stamps.size.to_bytes(8, "little") + groups
    assert data == encode_stamps(stamps)
    assert reference.decode_stamps(data) == stamps.tolist()
    assert emulated("decode", [stamps.size, len(groups)], groups) == stamps.tobytes()
    emulated("decode", [stamps.size, len(groups) - 1], groups[:-1], status=1)
