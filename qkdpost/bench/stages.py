"""Each stage alone, on one thread. A figure is the best of a few runs."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from timeit import timeit

import numpy as np

from qkdpost.bench.prepared import ERROR_RATE, TRANSMITTANCE, flags
from qkdpost.common.bb84 import MAX_USEFUL_ERROR_RATE
from qkdpost.common.kernels import cpu
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.kernels.sifting import decode_stamps, encode_stamps
from qkdpost.common.kernels.tag import HashKey
from qkdpost.common.kernels.toeplitz import toeplitz_hash
from qkdpost.common.planning.costs import BATCH_CLICKS
from qkdpost.common.protocol.sifted import Sifted
from qkdpost.common.reconcile.interface import Method, Task
from qkdpost.common.reconcile.reconciler import AliceReconciler, BobReconciler
from qkdpost.common.records.chunks import Records
from qkdpost.common.security.tags import degree_for
from qkdpost.common.services.status import peak_memory_bytes

TAG_BITS = 56  # at the default security
RUNS = 5


@dataclass(frozen=True)
class Measurement:
    stage: str
    bits: int  # of input
    seconds: float
    peak_memory_bytes: int  # of a process that did nothing else


Timed = Callable[[], float]


def measure(stage: str, bits: int, instruction_set: str) -> Measurement:
    """For a fresh process."""
    cpu.use(instruction_set)
    run = STAGES[stage](bits)
    return Measurement(stage, bits, min(run() for _ in range(RUNS)), peak_memory_bytes())


def _timed(work: Callable[[], object]) -> Timed:
    return lambda: timeit(work, number=1)


def _tag(bits: int) -> Timed:
    key, message = HashKey(HashKey.draw_secret(degree_for(TAG_BITS)), TAG_BITS), os.urandom(bits // 8)
    return _timed(lambda: key.hash(message))


def _key_sift(clicks: int) -> Timed:
    stamps = np.cumsum(np.random.default_rng(0).geometric(TRANSMITTANCE, clicks)).astype(np.uint64)
    batches = [stamps[at : at + BATCH_CLICKS] for at in range(0, clicks, BATCH_CLICKS)]
    return _timed(lambda: [len(decode_stamps(encode_stamps(batch), BATCH_CLICKS)) for batch in batches])


def _basis_sift(detections: int) -> Timed:
    records, peer_bases = Records(Bits.random(detections), Bits.random(detections)), Bits.random(detections)
    return _timed(lambda: Sifted.of(records, peer_bases))


def _amplify(bits: int) -> Timed:
    string, seed = Bits.random(bits), Bits.random(bits + bits // 2 - 1)
    return _timed(lambda: toeplitz_hash(string, seed, bits // 2))


def _reconcile(method: Method, bits: int) -> Timed:
    """Times Bob, who has the more to do."""
    hers = Bits.random(bits)
    his = hers ^ flags(np.random.default_rng(0), bits, ERROR_RATE)

    def run() -> float:
        task = Task((bits,), method, ERROR_RATE, MAX_USEFUL_ERROR_RATE, TAG_BITS, 0, bits, 1000, os.urandom(16))
        alice = AliceReconciler(task, hers)
        seconds, start = 0.0, time.perf_counter()
        bob = BobReconciler(task, his)
        while not (bob.done and bob.corrected() == hers):
            if bob.done:
                alice.resume()
                bob.resume()
            seconds += time.perf_counter() - start
            parities = alice.parities()
            start = time.perf_counter()
            answer = bob.answer(parities)
            seconds += time.perf_counter() - start
            alice.hear(answer)
            start = time.perf_counter()
        return seconds + time.perf_counter() - start

    return run


STAGES: dict[str, Callable[[int], Timed]] = {
    "tag": _tag,
    "key sift": _key_sift,
    "basis sift": _basis_sift,
    "cascade": lambda bits: _reconcile("cascade", bits),
    "ldpc": lambda bits: _reconcile("ldpc", bits),
    "amplify": _amplify,
}
