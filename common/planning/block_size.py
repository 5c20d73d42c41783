"""How large a block the reserve can pay for, and how much pre-shared key a block needs."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass

from qkdpost.common.errors import Starved
from qkdpost.common.planning.forecast import Forecaster
from qkdpost.common.pool.policy import (
    FLOOR_TAGS,
    HANDSHAKE_TAGS,
    LOW_TAG_LANE_BITS,
    MIN_PRE_SHARED_BITS,
    allot_pre_shared,
    rebalance,
)
from qkdpost.common.pool.state import TAGS, Allotment, Lane, PoolState
from qkdpost.common.security.counts import entropy

MIN_BLOCK_TAGS = 32  # above the floor, in each direction: the fixed messages, and a short reconciliation

# For sizing only, so they overestimate the cost.
WORST_EFFICIENCY = 1.25
LEAST_ERROR_RATE = 0.005
SAMPLE_AND_HASH_BITS = 2048
RESERVE_BLOCKS = 3  # the parity lane grows until it can pay for this many full blocks
MAX_LANE_SHARE = 0.9
SIZE_MARGIN = 1.25  # over the shortest block that gives key

TOP_UP_ADVICE = "add pre-shared key at both sites with `qkdpost top-up`"

Levels = Mapping[Lane, int]


def parities_per_bit(error_rate: float) -> float:
    return WORST_EFFICIENCY * entropy(max(error_rate, LEAST_ERROR_RATE))


def parity_reserve(detections: int, error_rate: float) -> int:
    """What the parity lane should hold, for blocks of this size."""
    return RESERVE_BLOCKS * (int(detections * parities_per_bit(error_rate)) + SAMPLE_AND_HASH_BITS)


def spare_tags(levels: Levels, tag_bits: int) -> int:
    """How many more messages each side can send before one reaches the floor."""
    return min(levels[lane] for lane in TAGS.values()) // tag_bits - FLOOR_TAGS


def check_tags(levels: Levels, tag_bits: int, more: int = 0) -> None:
    if spare_tags(levels, tag_bits) < MIN_BLOCK_TAGS + more:
        raise Starved(f"the pool is down to its authentication floor; {TOP_UP_ADVICE}")


def pre_shared_bits_for(padded_detections: int, error_rate: float, tag_bits: int) -> int:
    """The least with which the daemons begin a block in which so many detections need encrypted parities."""
    parity_bits = padded_detections * parities_per_bit(error_rate) + SAMPLE_AND_HASH_BITS

    def enough(bits: int) -> bool:
        levels = allot_pre_shared(bits)  # A block spends half the parity lane, unless the link is short of key.
        return levels[Lane.PARITIES] / 2 >= parity_bits and spare_tags(levels, tag_bits) >= 2 * MIN_BLOCK_TAGS

    return bisect_left(range(2**62), True, MIN_PRE_SHARED_BITS, key=enough)


@dataclass(frozen=True)
class Sizer:
    """Alice's choice of each block's size. Nothing secret rests on it."""

    forecaster: Forecaster
    tag_bits: int
    full_size: int
    encrypts_parities: bool
    expected_error_rate: float

    def best_p_x(self, detections: int, state: PoolState) -> float:
        return self.forecaster.best_bias(detections, self.error_rate(state))[0]

    def error_rate(self, state: PoolState) -> float:
        """Rounded, so that a steady link asks the same questions again."""
        return self.expected_error_rate if state.error_rate is None else float(f"{state.error_rate:.2g}")

    def parity_target(self, state: PoolState) -> int:
        return parity_reserve(self.full_size if self.encrypts_parities else 0, self.error_rate(state))

    def has_ample_reserve(self, state: PoolState, levels: Levels) -> bool:
        """Even if one full block fails at its very end, the next can be paid for."""
        full = self._affordable(levels[Lane.PARITIES] / 2, self.error_rate(state), None) == self.full_size
        return full and spare_tags(levels, self.tag_bits) > 32 * MIN_BLOCK_TAGS

    def next_step(self, state: PoolState, levels: Levels, fixed_p_x: float | None, halvings: int) -> int | Allotment:
        """The next block's size, unless bits should first move between the lanes. Raises Starved if neither can be."""
        p_x = None if fixed_p_x is None else round(fixed_p_x, 2)
        least_tag_bits = (FLOOR_TAGS + MIN_BLOCK_TAGS + HANDSHAKE_TAGS) * self.tag_bits
        has_tags = all(levels[lane] >= least_tag_bits + LOW_TAG_LANE_BITS for lane in TAGS.values())
        if not has_tags or self._affordable(levels[Lane.PARITIES] / 2, self.error_rate(state), p_x) < self.full_size:
            # Clients' key is not drawn on for a rate at which no block could give key.
            rates = [rate for rate in self._rates(state) if self._shortest(rate, p_x) <= self.full_size]
            for rate in rates or [self.expected_error_rate / 2]:
                move = rebalance(state, levels, least_tag_bits, self._least_parity_bits(rate, p_x))
                if move:
                    return move
                if move is not None:
                    break
        return self.size(state, levels, p_x, halvings)

    def size(self, state: PoolState, levels: Levels, p_x: float | None, halvings: int) -> int:
        """A block may spend half the parity lane, halved `halvings` times more. It takes more only to get any key."""
        check_tags(levels, self.tag_bits)
        shares = [2.0**-n for n in range(halvings + 1, 0, -1)] + [MAX_LANE_SHARE]
        for rate in self._rates(state):
            for share in shares:
                size = self._affordable(levels[Lane.PARITIES] * share, rate, p_x)
                if size == self.full_size:
                    return size
                if size >= SIZE_MARGIN * self._shortest(rate, p_x):
                    return size
        raise Starved(
            f"the {levels[Lane.PARITIES]:,} bits left for parities cannot pay for a block that is long enough to give "
            f"key; {TOP_UP_ADVICE}"
        )

    def _affordable(self, parity_bits: float, error_rate: float, p_x: float | None) -> int:
        if parity_bits < SAMPLE_AND_HASH_BITS:
            return 0
        if not self.encrypts_parities:
            return self.full_size
        size = (parity_bits - SAMPLE_AND_HASH_BITS) / _parities_per_detection(error_rate, p_x)
        return min(self.full_size, int(size))

    def _least_parity_bits(self, error_rate: float, p_x: float | None) -> int:
        """With which `size` finds a block."""
        size = min(self.full_size, SIZE_MARGIN * self._shortest(error_rate, p_x)) + 2 if self.encrypts_parities else 0
        return math.ceil((size * _parities_per_detection(error_rate, p_x) + SAMPLE_AND_HASH_BITS + 1) / MAX_LANE_SHARE)

    def _shortest(self, error_rate: float, p_x: float | None) -> float:
        return self.forecaster.detections_needed(error_rate, p_x) or math.inf

    def _rates(self, state: PoolState) -> tuple[float, ...]:
        """The last rate seen may have been a disturbance that is over. Only a block can tell."""
        return self.error_rate(state), self.expected_error_rate, self.expected_error_rate / 2


def _parities_per_detection(error_rate: float, p_x: float | None) -> float:
    sifted_share = 1.0 if p_x is None else p_x**2 + (1 - p_x) ** 2
    return sifted_share * parities_per_bit(error_rate)
