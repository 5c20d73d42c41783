"""Measures reconciliation alone, with both sides in one process and no network.

python benchmarks/reconciliation.py [--json]          f_total, round trips and CPU time by block size and error rate
python benchmarks/reconciliation.py --losses 3000     lost blocks, of so many in each hard case
"""

import argparse
import json
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import fmean, median
from typing import Literal

import numpy as np
from numpy.random import Generator

from qkdpost.common.kernels.bits import Bits, byte_count
from qkdpost.common.reconcile.choice import expected_cost
from qkdpost.common.reconcile.interface import Method, ReconciliationFailed, Task
from qkdpost.common.reconcile.portable_math import entropy
from qkdpost.common.reconcile.reconciler import AliceReconciler, BobReconciler

Choice = Method | Literal["auto"]
Row = dict[str, str | int | float]

TAG_BITS = 56  # at the default security
MAX_RESUMES = 3
# Verification is a comparison here. A failed one is charged as a round trip and one more tag.
FAILED_VERIFICATION_TAGS = 3
NOISE_CHUNK_BITS = 1 << 22

EFFICIENCY_CASES: list[tuple[Choice, int, float]] = [
    *((method, bits, 0.04) for bits in (10**5, 10**6, 10**7) for method in ("auto", "cascade", "ldpc")),
    *(("auto", 10**7, percent / 100) for percent in (1, 2, 3, 5, 6, 7, 8, 9)),
    *(("ldpc", 10**6, percent / 100) for percent in (2, 3, 5, 6, 7, 8)),
    ("auto", 10**8, 0.04),
]
BITS_PER_CASE = 3 * 10**7


@dataclass
class Outcome:
    method: Method | None = None
    parity_bits: int = 0
    answer_bits: int = 0
    round_trips: int = 0
    resumes: int = 0
    alice_seconds: float = 0.0
    bob_seconds: float = 0.0
    failure: ReconciliationFailed | None = None

    @property
    def cost_bits(self) -> int:
        return self.parity_bits + TAG_BITS * (2 * self.round_trips + FAILED_VERIFICATION_TAGS * self.resumes)


def independent(rng: Generator, bits: int, rate: float) -> Bits:
    chunks = [min(NOISE_CHUNK_BITS, bits - start) for start in range(0, bits, NOISE_CHUNK_BITS)]
    return Bits.join(Bits.from_array(rng.random(chunk, np.float32) < rate) for chunk in chunks)


def bursts(rng: Generator, bits: int, rate: float, burst_bits: int) -> Bits:
    """Half of the errors come in stretches where Bob's bits are random."""
    errors = rng.random(bits, np.float32) < rate / 2
    for start in rng.integers(0, bits, max(1, round(bits * rate / burst_bits))):
        errors[start : start + burst_bits] = rng.random(min(burst_bits, bits - start)) < 0.5
    return Bits.from_array(errors)


EXPECTED_RATE = 0.04
# Each gives the errors of the two bases, for a block that is expected to have EXPECTED_RATE.
HARD_CASES: dict[str, Callable[[Generator, int, int], Bits]] = {
    "as expected": lambda rng, x, z: independent(rng, x + z, 0.04),
    "half the rate": lambda rng, x, z: independent(rng, x + z, 0.02),
    "twice the rate": lambda rng, x, z: independent(rng, x + z, 0.08),
    "X 1%, Z 9%": lambda rng, x, z: Bits.join([independent(rng, x, 0.01), independent(rng, z, 0.09)]),
    "X 6%, Z 0%": lambda rng, x, z: Bits.join([independent(rng, x, 0.06), Bits.zeros(z)]),
    "bursts of 50": lambda rng, x, z: bursts(rng, x + z, 0.04, 50),
    "one long burst": lambda rng, x, z: bursts(rng, x + z, 0.04, (x + z) // 25),
}


def make_task(rng: Generator, method: Choice, segment_bits: tuple[int, ...], expected_rate: float) -> Task:
    return Task(
        segment_bits,
        method,
        expected_rate,
        hopeless_error_rate=0.11,
        tag_bits=TAG_BITS,
        round_trip_ms=0,
        max_parity_bits=2 * sum(segment_bits) + 10_000,
        max_round_trips=1000,
        seed=rng.bytes(16),
    )


def reconcile(task: Task, string: Bits, errors: Bits) -> Outcome:
    """Runs one block as the daemons do, until the strings are equal or the block is lost."""
    outcome = Outcome()
    noisy = string ^ errors
    clock = time.process_time
    alice, bob = AliceReconciler(task, string), BobReconciler(task, noisy)
    started = clock()
    try:
        while True:
            while not alice.done:
                parities = alice.parities()
                asked = clock()
                answer = bob.answer(parities)
                outcome.bob_seconds += clock() - asked
                outcome.parity_bits += len(parities)
                outcome.answer_bits += 8 * len(answer)
                outcome.round_trips += 1
                alice.hear(answer)
                if alice.done != bob.done:
                    raise AssertionError("the two sides are out of step")
            asked = clock()
            corrected = bob.corrected()
            outcome.bob_seconds += clock() - asked
            if corrected == string:
                break
            if outcome.resumes == MAX_RESUMES:
                raise ReconciliationFailed("the strings still differ")
            outcome.resumes += 1
            alice.resume()
            bob.resume()
    except ReconciliationFailed as failure:
        outcome.failure = failure
    outcome.alice_seconds = clock() - started - outcome.bob_seconds
    outcome.method = alice.method
    return outcome


def random_string(rng: Generator, bits: int) -> Bits:
    return Bits.from_bytes(rng.bytes(byte_count(bits)), bits)


def efficiency(methods: list[Choice], max_bits: int) -> Iterator[Row]:
    """Means over the blocks, but medians of the times. H is taken at each block's own share of errors."""
    for method, bits, rate in EFFICIENCY_CASES:
        if method not in methods or bits > max_bits:
            continue
        rng = np.random.default_rng(bits)
        outcomes, entropy_bits = [], []
        for _ in range(min(max(BITS_PER_CASE // bits, 1), 100)):
            errors = independent(rng, bits, rate)
            outcomes.append(reconcile(make_task(rng, method, (bits,), rate), random_string(rng, bits), errors))
            entropy_bits.append(bits * entropy(errors.count() / bits))
        expected = expected_cost(bits, rate, method, TAG_BITS)
        yield {
            "method": method,
            "bits": bits,
            "error_rate": rate,
            "took": "/".join(sorted({str(outcome.method) for outcome in outcomes})),
            "blocks": len(outcomes),
            "lost": sum(outcome.failure is not None for outcome in outcomes),
            "f_total": round(fmean(outcome.cost_bits for outcome in outcomes) / fmean(entropy_bits), 4),
            "f_parities": round(fmean(outcome.parity_bits for outcome in outcomes) / fmean(entropy_bits), 4),
            "f_forecast": round(expected.parity_bits / (bits * entropy(rate)), 4),
            "round_trips": round(fmean(outcome.round_trips for outcome in outcomes), 1),
            "most_trips": max(outcome.round_trips for outcome in outcomes),
            "alice_ms": round(1000 * median(outcome.alice_seconds for outcome in outcomes), 1),
            "bob_ms": round(1000 * median(outcome.bob_seconds for outcome in outcomes), 1),
        }


def losses(methods: list[Choice], bits: int, blocks: int) -> Iterator[Row]:
    x = 2 * bits // 3
    for method in methods:
        for case, draw_errors in HARD_CASES.items():
            rng = np.random.default_rng(bits)
            outcomes = [
                reconcile(
                    make_task(rng, method, (x, bits - x), EXPECTED_RATE),
                    random_string(rng, bits),
                    draw_errors(rng, x, bits - x),
                )
                for _ in range(blocks)
            ]
            yield {
                "case": case,
                "method": method,
                "bits": bits,
                "blocks": blocks,
                "lost": sum(outcome.failure is not None for outcome in outcomes),
                "resumed": sum(outcome.resumes > 0 for outcome in outcomes),
                "most_resumes": max(outcome.resumes for outcome in outcomes),
                "cost_per_bit": round(fmean(outcome.cost_bits for outcome in outcomes) / bits, 4),
                "round_trips": round(fmean(outcome.round_trips for outcome in outcomes), 1),
                "most_trips": max(outcome.round_trips for outcome in outcomes),
            }


def print_table(rows: Iterator[Row]) -> None:
    """Row by row, because the whole takes a while."""
    for index, row in enumerate(rows):
        widths = [max(len(name), 14 if name in ("case", "took") else 9) for name in row]
        for line in [list(row)] * (index == 0) + [list(map(str, row.values()))]:
            print(*(cell.rjust(width) for cell, width in zip(line, widths, strict=True)), flush=True)


def count(text: str) -> int:
    if not 1 <= float(text) <= 2**31:
        raise argparse.ArgumentTypeError(f"{text} is not from 1 to 2^31")
    return int(float(text))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--losses", type=count, metavar="BLOCKS", help="count lost blocks, of so many in each case")
    parser.add_argument("--bits", type=count, help="the largest block (1e7); with --losses, the size of each (1e5)")
    parser.add_argument("--method", choices=["auto", "cascade", "ldpc"], help="only this one")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if options.losses:
        rows = losses(
            [options.method] if options.method else ["cascade", "ldpc"], options.bits or 10**5, options.losses
        )
    else:
        rows = efficiency([options.method] if options.method else ["auto", "cascade", "ldpc"], options.bits or 10**7)
    if options.json:
        print(json.dumps(list(rows), indent=2))
    else:
        print_table(rows)


if __name__ == "__main__":
    main()
