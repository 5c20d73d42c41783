"""How large a block the reserve can pay for, and how long to pause when blocks fail."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from common.errors import Starved
from common.pool.policy import FLOOR_TAGS
from common.pool.state import RESERVE, TAGS, Lane, PoolState
from common.protocol.costs import Costs
from common.protocol.terms import Terms
from common.security.counts import entropy
from common.security.outlook import best_bias, detections_needed

MIN_BLOCK_TAGS = 32  # above the floor, in each direction: the fixed messages, and a short reconciliation
PATIENCE = 2  # failures in a row that bring no pause
PAUSE_DOUBLINGS = 16  # as a tag lane goes from its peak to nothing

# For sizing only, so they err on the dear side.
WORST_EFFICIENCY = 1.25
LEAST_ERROR_RATE = 0.005
SAMPLE_AND_HASH_BITS = 2048
RESERVE_BLOCKS = 3  # the parity lane grows until it can pay for this many full blocks
LAST_STAKE = 0.9
SIZE_MARGIN = 1.25  # over the shortest block that gives key

TOP_UP_ADVICE = "add pre-shared key at both sites with `qkdpost top-up`"

Levels = Mapping[Lane, int]

_best_bias = lru_cache(256)(best_bias)
_detections_needed = lru_cache(256)(detections_needed)


@dataclass(frozen=True)
class Extent:
    detections: int
    p_x: float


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


def pause_seconds(failures: int, state: PoolState, longest: float) -> float:
    """A second after a few failures in a row, and more the more of the reserve they have cost.

    It doubles with each sixteenth of the tags. One block may stake half the parities, so those count by their ratio.
    """
    if failures <= PATIENCE:
        return 0
    left = {lane: max(1, state.lanes[lane].level) / state.lanes[lane].peak for lane in RESERVE}
    tags_lost = 1 - min(left[lane] for lane in TAGS.values())
    return min(longest, max(2 ** (PAUSE_DOUBLINGS * tags_lost), left[Lane.PARITIES] ** -4))


class Sizer:
    """Alice's choice of each block's size. Nothing secret rests on it."""

    def __init__(self, terms: Terms, expected_error_rate: float) -> None:
        self._terms = terms
        self._expected_error_rate = expected_error_rate
        self._costs = Costs(terms.tag_bits, terms.method)
        self._hardware = terms.security.imperfections.hardware(terms.detections)

    def best_p_x(self, detections: int, state: PoolState) -> float:
        return _best_bias(self._terms.analysis, detections, self.error_rate(state), self._costs, self._hardware)[0]

    def error_rate(self, state: PoolState) -> float:
        """Rounded, so that a steady link asks the same questions again."""
        return self._expected_error_rate if state.error_rate is None else float(f"{state.error_rate:.2g}")

    def parity_target(self, state: PoolState) -> int:
        return parity_reserve(self._terms.detections * self._terms.encrypts_parities, self.error_rate(state))

    def is_comfortable(self, state: PoolState, levels: Levels) -> bool:
        """Even if one full block fails at its very end, the next can be paid for."""
        full = self._affordable(levels[Lane.PARITIES] / 2, self.error_rate(state), None) == self._terms.detections
        return full and spare_tags(levels, self._terms.tag_bits) > 32 * MIN_BLOCK_TAGS

    def size(self, state: PoolState, levels: Levels, fixed_p_x: float | None, broken_sessions: int) -> int:
        """A block stakes half the parity lane, and less while sessions keep breaking; more only to get any key."""
        check_tags(levels, self._terms.tag_bits)
        halvings = min(20, max(0, broken_sessions - PATIENCE))
        stakes = [2.0**-n for n in range(halvings + 1, 0, -1)] + [LAST_STAKE]
        p_x = None if fixed_p_x is None else round(fixed_p_x, 2)
        # The last rate seen may have been a disturbance that is over. Only a block can tell.
        for rate in (self.error_rate(state), self._expected_error_rate, self._expected_error_rate / 2):
            for stake in stakes:
                size = self._affordable(levels[Lane.PARITIES] * stake, rate, p_x)
                if size == self._terms.detections:
                    return size
                shortest = _detections_needed(self._terms.analysis, rate, self._costs, p_x, self._hardware)
                if shortest is not None and size >= SIZE_MARGIN * shortest:
                    return size
        raise Starved(
            f"the {levels[Lane.PARITIES]:,} bits left for parities cannot pay for a block that is long enough to give "
            f"key; {TOP_UP_ADVICE}"
        )

    def _affordable(self, parity_bits: float, error_rate: float, p_x: float | None) -> int:
        if parity_bits < SAMPLE_AND_HASH_BITS:
            return 0
        if not self._terms.encrypts_parities:
            return self._terms.detections
        sifted_share = 1.0 if p_x is None else p_x**2 + (1 - p_x) ** 2
        size = (parity_bits - SAMPLE_AND_HASH_BITS) / (sifted_share * parities_per_bit(error_rate))
        return min(self._terms.detections, int(size))
