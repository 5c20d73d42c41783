"""What a planned block pays for its key, and the pre-shared key that lets it pay before the key exists."""

import math
from bisect import bisect_left
from dataclasses import dataclass

from qkdpost.common.planning import block_size
from qkdpost.common.planning.costs import Costs, tag_length
from qkdpost.common.planning.experiment import Experiment
from qkdpost.common.pool.policy import MIN_PRE_SHARED_BITS, allot_pre_shared
from qkdpost.common.pool.state import Lane
from qkdpost.common.security.budget import Budget
from qkdpost.common.security.counts import entropy

# Lim et al. send a verification hash in the clear, for ε_cor = 1e-15.
_PAPERS_HASH_BITS = math.ceil(math.log2(2 / 1e-15))
# The part of the parity lane that a daemon spends on one block, unless it is short of key.
_USUAL_LANE_SHARE = 0.5


@dataclass(frozen=True)
class BlockCost:
    parity_bits: int
    tag_bits: int
    answer_bits: int = 0
    """What Bob says comes off l on a decoy link. With LDPC codes that is too little to count."""

    @property
    def total_bits(self) -> int:
        return self.parity_bits + self.tag_bits + self.answer_bits


class PlannedCosts:
    """The daemons' costs, or the decoy papers' if the experiment names an efficiency."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        method = experiment.reconciliation
        if method == "auto" and experiment.source != "single-photon":
            method = "ldpc"
        self._costs = Costs(tag_length(Budget(experiment.target_epsilon), round(experiment.detections)), method)

    def block_cost(self, bits: int, error_rate: float) -> BlockCost:
        if not bits:
            return BlockCost(0, 0)
        if efficiency := self._experiment.efficiency:
            return BlockCost(math.ceil(efficiency * bits * entropy(error_rate)), _PAPERS_HASH_BITS)
        parity_bits, tag_bits = self._costs.parities_and_tags(bits, error_rate)
        if self._experiment.source != "single-photon" and self._costs.method == "cascade":
            return BlockCost(parity_bits, tag_bits, answer_bits=parity_bits)
        return BlockCost(parity_bits, tag_bits)

    def total_bits(self, bits: int, error_rate: float) -> float:
        return self.block_cost(bits, error_rate).total_bits

    def pre_shared_bits(self, detections: int, error_rate: float) -> int:
        """The least with which the daemons begin such a block."""
        parity_bits: float = block_size.SAMPLE_AND_HASH_BITS
        if self._experiment.parities == "encrypted":
            parity_bits += detections * block_size.parities_per_bit(error_rate)

        def enough(bits: int) -> bool:
            lanes = allot_pre_shared(bits)
            spare_tags = block_size.spare_tags(lanes, self._costs.tag_bits)
            usable_bits = _USUAL_LANE_SHARE * lanes[Lane.PARITIES]
            return usable_bits >= parity_bits and spare_tags >= 2 * block_size.MIN_BLOCK_TAGS

        return bisect_left(range(2**62), True, MIN_PRE_SHARED_BITS, key=enough)
