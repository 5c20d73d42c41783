"""Estimates the error rate from a few parities, before a method is chosen and its parities are paid for.

A parity covers positions drawn at random with replacement. So it differs with exactly `odd_chance` of the true error
rate, however the errors are laid out. The first sample draws from the whole string and decides whether to go on.
A second, where it pays, then measures each segment. Bob never says which parities differ: he answers with a decision
and rates alone, in a few bytes, so that a link that must reconcile one way can count them as leaked.
"""

import struct
from collections.abc import Sequence
from enum import IntEnum
from hashlib import shake_128
from itertools import accumulate
from math import isqrt
from typing import NamedTuple

import numpy as np

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.reconcile.interface import ReconciliationFailed
from qkdpost.common.reconcile.likelihood import (
    RULED_OUT_BITS,
    ParityCount,
    best_fit,
    evidence_bits,
    least_plausible_rate,
)
from qkdpost.common.reconcile.portable_math import entropy
from qkdpost.common.reconcile.spending import Spending, too_many_errors, unaffordable

# Enough to rule out a working link when every photon is intercepted.
FIRST_SAMPLE_PARITIES = 320
# A rate is clearly below the hopeless one when the best fit is 2^4 times as likely.
CLEAR_EVIDENCE_BITS = 4
# Repeats of the first sample may cost this share of the parities that the block will need.
REPEATS_SHARE = 0.02
# Each repeat doubles the sample. The last tells the hopeless rate from one a tenth higher.
MAX_SAMPLES = 8
# LDPC starts with a probe of its own, which shows a rate that is only just above the hopeless one.
MAX_SAMPLES_BEFORE_LDPC = 2
# The sample is repeated only if this many round trips are left for the method.
METHOD_ROUND_TRIPS = 8
# A parity says most about the rate when it covers about this many errors, and little beyond twice that.
ERRORS_PER_PARITY = 0.3
MAX_DRAWS = 1 << 16  # for one set of parities, to bound the time it takes
# Between these, a first sample cannot tell full interception (25%) from unrelated strings (50%).
UNCLEAR_CAUSE = (0.34, 0.42)
# The methods need each segment's rate only roughly, for their first blocks or checks.
SEGMENT_PARITIES = 256
# Fewer parities than this say less about a segment than the first sample did.
LEAST_SEGMENT_PARITIES = 48
# Sampling the segments may cost this share of the errors' entropy, and the second share of that outside the longest.
SEGMENTS_SHARE, SHORT_SEGMENTS_SHARE = 0.001, 0.008
LEAST_RATE = 2e-7  # Rates travel as 16-bit floats, which end a little below this.


class ParitySet(NamedTuple):
    start: int
    bits: int  # the range that positions are drawn from
    width: int  # positions in a parity; odd, so that inverted strings show
    parities: int


class Decision(IntEnum):
    GO_ON = 0
    SAMPLE_AGAIN = 1
    HOPELESS = 2
    UNAFFORDABLE = 3


def first_sample_parities(bits: int) -> int:
    return min(FIRST_SAMPLE_PARITIES, bits // 80 * 5 + 5)


def segment_sample_parities(segment_bits: Sequence[int], error_rate: float, tag_bits: int) -> list[int]:
    """For each segment; all zeros if sampling them does not pay."""
    entropy_bits = [int(bits * entropy(min(error_rate, 0.5))) for bits in segment_bits]
    counts = [min(2 * isqrt(bits), SEGMENT_PARITIES) for bits in entropy_bits]
    counts = [count if count >= LEAST_SEGMENT_PARITIES else 0 for count in counts]
    allowance = SEGMENTS_SHARE * sum(entropy_bits) + SHORT_SEGMENTS_SHARE * (sum(entropy_bits) - max(entropy_bits))
    return counts if sum(counts) + 2 * tag_bits <= allowance else [0] * len(counts)


class FirstSample:
    """Plays either side. Bob's answer is one byte for his decision and two for the rate."""

    _ANSWER = struct.Struct("<Be")

    def __init__(self, spending: Spending, bits: Bits) -> None:
        self._spending = spending
        self._task = spending.task
        self._bits = bits
        self._counts: list[ParityCount] = []
        self._repeats = 0
        self._sets = self._plan(first_sample_parities(len(bits)), self._task.expected_error_rate)
        self.error_rate: float | None = None
        self.failure: ReconciliationFailed | None = None
        self.done = False

    def parities(self) -> Bits:
        return _parities(self._bits, self._sets, b"screen" + bytes([self._repeats]) + self._task.seed)

    def answer(self, parities: Bits) -> bytes:
        self._counts += _count(self._sets, self.parities(), parities)
        rate = best_fit(self._counts)
        answer = self._ANSWER.pack(self._decide(rate), max(rate, LEAST_RATE))
        self.hear(answer)
        return answer

    def hear(self, answer: bytes) -> None:
        decision, rate = _unpack(self._ANSWER, answer)
        self.error_rate = _checked(rate)
        if decision == Decision.SAMPLE_AGAIN and self._may_repeat():
            self._sets = self._plan(first_sample_parities(len(self._bits)) << self._repeats, rate)
            self._repeats += 1
        elif decision == Decision.GO_ON:
            self.done = True
        elif decision == Decision.HOPELESS:
            self.failure = too_many_errors(rate, self._task)
        elif decision == Decision.UNAFFORDABLE:
            self.failure = unaffordable(f"about {self._least_parities(rate):,}", rate, self._task)
        else:
            raise ReconciliationFailed(f"Bob's verdict on the sample, number {decision}, cannot be given at this point")

    def _plan(self, parities: int, rate: float) -> list[ParitySet]:
        """Single bits tell 25% from 50%, triples test the hopeless rate, and wide parities measure a good link."""
        fifth = parities // 5
        shapes = [(1, 2 * fifth), (3, 2 * fifth), (_width(rate, fifth), fifth)]
        return [ParitySet(0, len(self._bits), width, count) for width, count in shapes]

    def _may_repeat(self) -> bool:
        most = MAX_SAMPLES_BEFORE_LDPC if self._task.method == "ldpc" else MAX_SAMPLES
        return self._repeats + 1 < most and self._spending.round_trips_left > METHOD_ROUND_TRIPS

    def _least_parities(self, rate: float) -> int:
        return int(len(self._bits) * entropy(min(rate, 0.5)))

    def _decide(self, rate: float) -> Decision:
        limit = self._task.hopeless_error_rate
        evidence = evidence_bits(self._counts, rate, limit)
        hopeless = rate > limit and evidence > RULED_OUT_BITS
        sampled = sum(count.parities for count in self._counts)  # A repeat takes as many again.
        left = self._task.max_parity_bits - sampled
        allowance = min(REPEATS_SHARE * self._least_parities(rate), left / 8)
        if hopeless:
            again = not self._repeats and UNCLEAR_CAUSE[0] < rate < UNCLEAR_CAUSE[1] and sampled <= allowance
        elif rate > limit:  # Going on would probably waste all the block's parities, so a check is worth more.
            again = sampled <= 8 * allowance
        else:
            again = evidence < CLEAR_EVIDENCE_BITS and sampled + 2 * self._task.tag_bits <= allowance / 4
        if again and self._may_repeat():
            return Decision.SAMPLE_AGAIN
        if hopeless:
            return Decision.HOPELESS
        if self._least_parities(rate) > left and self._least_parities(least_plausible_rate(self._counts, rate)) > left:
            return Decision.UNAFFORDABLE
        return Decision.GO_ON


class SegmentSample:
    """Plays either side, for one round trip. Bob's answer is two bytes for the rate of each segment measured."""

    def __init__(self, spending: Spending, bits: Bits, error_rate: float) -> None:
        segment_parities = segment_sample_parities(spending.task.segment_bits, error_rate, spending.task.tag_bits)
        self._seed = spending.task.seed
        self._bits = bits
        self._measured = [index for index, parities in enumerate(segment_parities) if parities]
        self._answer = struct.Struct(f"<{len(self._measured)}e")
        self._sets = []
        edges = list(accumulate(spending.task.segment_bits, initial=0))
        for index in self._measured:
            # A segment may be several times worse than the whole, which only narrow parities can show.
            narrow = segment_parities[index] // 4
            for rate, parities in (4 * error_rate, narrow), (error_rate, segment_parities[index] - narrow):
                self._sets.append(
                    ParitySet(edges[index], edges[index + 1] - edges[index], _width(rate, parities), parities)
                )
        self.error_rates = (error_rate,) * len(segment_parities)
        self.done = not self._measured

    def parities(self) -> Bits:
        return _parities(self._bits, self._sets, b"survey" + self._seed)

    def answer(self, parities: Bits) -> bytes:
        counts = _count(self._sets, self.parities(), parities)
        answer = self._answer.pack(*(max(best_fit(counts[i : i + 2]), LEAST_RATE) for i in range(0, len(counts), 2)))
        self.hear(answer)
        return answer

    def hear(self, answer: bytes) -> None:
        heard = dict(zip(self._measured, map(_checked, _unpack(self._answer, answer)), strict=True))
        self.error_rates = tuple(heard.get(index, rate) for index, rate in enumerate(self.error_rates))
        self.done = True


def _width(rate: float, parities: int) -> int:
    return int(min(ERRORS_PER_PARITY / max(rate, LEAST_RATE), MAX_DRAWS // parities)) | 1


def _parities(string: Bits, sets: Sequence[ParitySet], seed: bytes) -> Bits:
    draw_count = sum(each.width * each.parities for each in sets)
    draws = np.frombuffer(shake_128(seed).digest(8 * draw_count), "<u8")
    parities = []
    for start, bits, width, count in sets:
        positions = (draws[: width * count] % np.uint64(bits)).astype(np.int64) + start
        drawn = string.words.view(np.uint8)[positions >> 3] >> (positions & 7)
        parities.append(np.bitwise_xor.reduce(drawn.reshape(width, count)) & 1)
        draws = draws[width * count :]
    return Bits.from_array(np.concatenate(parities))


def _count(sets: Sequence[ParitySet], own: Bits, alices: Bits) -> list[ParityCount]:
    if len(alices) != len(own):
        raise ReconciliationFailed(f"Alice sent a sample of {len(alices):,} parities where {len(own):,} were due")
    differences = own ^ alices
    starts = accumulate((each.parities for each in sets), initial=0)
    return [
        ParityCount(each.width, each.parities, differences[start : start + each.parities].count())
        for each, start in zip(sets, starts, strict=False)
    ]


def _unpack(fields: struct.Struct, answer: bytes) -> tuple[float, ...]:
    if len(answer) != fields.size:
        raise ReconciliationFailed(f"Bob's answer to the sample has {len(answer):,} bytes where {fields.size} were due")
    return fields.unpack(answer)


def _checked(rate: float) -> float:
    if not 0 < rate <= 1:
        raise ReconciliationFailed(f"Bob's answer to the sample gives an error rate of {rate}, which none can be")
    return rate
