"""What a block costs the pool. The daemons and the planner both count with this."""

import math
from dataclasses import dataclass
from typing import Literal

from qkdpost.common.reconcile.choice import expected_cost
from qkdpost.common.reconcile.interface import Method
from qkdpost.common.security.budget import Budget
from qkdpost.common.security.counts import Bound, entropy
from qkdpost.common.security.tags import PapersTags, ShortTags, Tags

BATCH_CLICKS = 2**21  # in one message of the key sift: 16 MiB of stamps in memory
# Ready 2, Bases 2, Strategy, Verification and its hash, Verdict, Seed, Deposit and its hash, Stored.
# A long block's Bases and Seed come in pieces, whose few more tags are not worth forecasting.
FIXED_TAGS = 12
# Lim et al. send a verification hash in the clear, for ε_cor = 1e-15.
_PAPERS_HASH_BITS = math.ceil(math.log2(2 / 1e-15))

# About three times what a block really hashes. Time taggers name some 50 clicks for each that has a partner.
HASHED_BITS_PER_DETECTION = 80
HASHED_BITS_PER_COINCIDENCE = 8000
HASHED_BITS_FIXED = 2**20
HASHED_BITS_FOR_LOCKING = 2**28


def tags_for(budget: Budget, bound: Bound, detections: int, time_tags: bool = False) -> Tags:
    """For blocks of up to this size. What a block really used is checked against `allowed` before it is committed."""
    if bound == "strict":
        return ShortTags.within(budget)
    if time_tags:
        return PapersTags.within(budget, HASHED_BITS_PER_COINCIDENCE * detections + HASHED_BITS_FOR_LOCKING)
    return PapersTags.within(budget, HASHED_BITS_PER_DETECTION * detections + HASHED_BITS_FIXED)


@dataclass(frozen=True)
class BlockCost:
    parity_bits: int
    tag_bits: int
    answer_bits: int = 0

    @property
    def total_bits(self) -> int:
        return self.parity_bits + self.tag_bits + self.answer_bits


@dataclass(frozen=True)
class Costs:
    """A `forecast.CostFunction`: parities and all tags. Clear parities cost the same, as they come off l."""

    tag_bits: int
    method: Method | Literal["auto"] = "auto"
    round_trip_ms: int = 0
    max_round_trips: int | None = None
    efficiency: float | None = None
    """Count as the decoy papers do, with this f."""
    answers_leak: bool = False
    """What Bob says comes off l, as on a decoy link. With LDPC codes that is too little to count."""

    def __call__(self, bits: int, error_rate: float) -> float:
        return self.of_block(bits, error_rate).total_bits

    def of_block(self, bits: int, error_rate: float) -> BlockCost:
        if not bits:
            return BlockCost(0, 0)
        if self.efficiency:
            return BlockCost(math.ceil(self.efficiency * bits * entropy(error_rate)), _PAPERS_HASH_BITS)
        expected = expected_cost(bits, error_rate, self.method, self.tag_bits, self.round_trip_ms, self.max_round_trips)
        tags = FIXED_TAGS + 2 * math.ceil(bits / BATCH_CLICKS) + 2 * expected.round_trips
        answer_bits = expected.parity_bits if self.answers_leak and self.method == "cascade" else 0
        return BlockCost(expected.parity_bits, tags * self.tag_bits, answer_bits)
