"""Estimates the error rate from a few parities, before a method is chosen and its parities are paid for.

A parity covers positions drawn at random with replacement. So it differs with exactly `odd_chance` of the true error
rate, however the errors are laid out. The screen draws from the whole string and decides whether there is hope. The
survey, where it pays, then measures each segment. Bob never says which parities differ: he answers with a verdict and
rates alone, in a few bytes, so that a link that must reconcile one way can count them as leaked.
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
from qkdpost.common.reconcile.budget import Budget, past_hope, unaffordable
from qkdpost.common.reconcile.interface import ReconciliationFailed
from qkdpost.common.reconcile.likelihood import RULED_OUT_BITS, Count, best_fit, evidence_bits, floor_rate
from qkdpost.common.reconcile.portable_math import entropy

# Enough to rule out a working link when every photon is intercepted.
SCREEN_PARITIES = 320
# A rate is in doubt until the best fit is 2^4 times as likely.
DOUBT_BITS = 4
# Settling a doubt may cost this share of the parities that the block will need.
DOUBT_SHARE = 0.02
# Each repeat doubles the sample. The last tells the hopeless rate from one a tenth higher.
MAX_SCREENS = 8
# LDPC starts with a probe of its own, which shows a rate that is only just past hope.
MAX_SCREENS_BEFORE_LDPC = 2
# The screen is repeated only if this many round trips are left for the method.
METHOD_ROUND_TRIPS = 8
# A parity says most about the rate when it covers about this many errors, and little beyond twice that.
ERRORS_PER_PARITY = 0.3
MAX_DRAWS = 1 << 16  # for one batch, to bound the time it takes
# Between these, a first screen cannot tell full interception (25%) from unrelated strings (50%).
UNCLEAR_CAUSE = (0.34, 0.42)
# The methods need each segment's rate only roughly, for their first blocks or checks.
SURVEY_PARITIES = 256
# Fewer parities than this say less about a segment than the screen did.
LEAST_SURVEY_PARITIES = 48
# A survey may cost this share of the entropy of all errors, and the second share of that outside the longest segment.
SURVEY_SHARE, SURVEY_SHARE_OF_OTHERS = 0.001, 0.008
LEAST_RATE = 2e-7  # Rates travel as 16-bit floats, which end a little below this.


class Batch(NamedTuple):
    start: int
    bits: int  # the stretch that positions are drawn from
    width: int  # positions in a parity; odd, so that inverted strings show
    parities: int


class Verdict(IntEnum):
    GO_ON = 0
    SCREEN_AGAIN = 1
    HOPELESS = 2
    UNAFFORDABLE = 3


def screen_parities(bits: int) -> int:
    return min(SCREEN_PARITIES, bits // 80 * 5 + 5)


def survey_parities(segment_bits: Sequence[int], error_rate: float, tag_bits: int) -> list[int]:
    """For each segment; all zeros if a survey does not pay."""
    entropy_bits = [int(bits * entropy(min(error_rate, 0.5))) for bits in segment_bits]
    counts = [min(2 * isqrt(bits), SURVEY_PARITIES) for bits in entropy_bits]
    counts = [count if count >= LEAST_SURVEY_PARITIES else 0 for count in counts]
    allowance = SURVEY_SHARE * sum(entropy_bits) + SURVEY_SHARE_OF_OTHERS * (sum(entropy_bits) - max(entropy_bits))
    return counts if sum(counts) + 2 * tag_bits <= allowance else [0] * len(counts)


class Screen:
    """Plays either side. Bob's answer is one byte for his verdict and two for the rate."""

    _ANSWER = struct.Struct("<Be")

    def __init__(self, budget: Budget, bits: Bits) -> None:
        self._budget = budget
        self._task = budget.task
        self._bits = bits
        self._counts: list[Count] = []
        self._screens = 0
        self._batches = self._plan(screen_parities(len(bits)), self._task.expected_error_rate)
        self.error_rate: float | None = None
        self.failure: ReconciliationFailed | None = None
        self.done = False

    def parities(self) -> Bits:
        return _parities(self._bits, self._batches, b"screen" + bytes([self._screens]) + self._task.seed)

    def answer(self, parities: Bits) -> bytes:
        self._counts += _count(self._batches, self.parities(), parities)
        rate = best_fit(self._counts)
        answer = self._ANSWER.pack(self._judge(rate), max(rate, LEAST_RATE))
        self.hear(answer)
        return answer

    def hear(self, answer: bytes) -> None:
        verdict, rate = _unpack(self._ANSWER, answer)
        self.error_rate = _checked(rate)
        if verdict == Verdict.SCREEN_AGAIN and self._may_repeat():
            self._batches = self._plan(screen_parities(len(self._bits)) << self._screens, rate)
            self._screens += 1
        elif verdict == Verdict.GO_ON:
            self.done = True
        elif verdict == Verdict.HOPELESS:
            self.failure = past_hope(rate, self._task)
        elif verdict == Verdict.UNAFFORDABLE:
            self.failure = unaffordable(f"about {self._least_parities(rate):,}", rate, self._task)
        else:
            raise ReconciliationFailed(f"Bob's verdict on the sample, number {verdict}, cannot be given at this point")

    def _plan(self, parities: int, rate: float) -> list[Batch]:
        """Single bits tell 25% from 50%, triples test the hopeless rate, and wide parities measure a good link."""
        fifth = parities // 5
        shapes = [(1, 2 * fifth), (3, 2 * fifth), (_width(rate, fifth), fifth)]
        return [Batch(0, len(self._bits), width, count) for width, count in shapes]

    def _may_repeat(self) -> bool:
        most = MAX_SCREENS_BEFORE_LDPC if self._task.method == "ldpc" else MAX_SCREENS
        return self._screens + 1 < most and self._budget.round_trips_left > METHOD_ROUND_TRIPS

    def _least_parities(self, rate: float) -> int:
        return int(len(self._bits) * entropy(min(rate, 0.5)))

    def _judge(self, rate: float) -> Verdict:
        limit = self._task.hopeless_error_rate
        evidence = evidence_bits(self._counts, rate, limit)
        hopeless = rate > limit and evidence > RULED_OUT_BITS
        screened = sum(count.parities for count in self._counts)  # A repeat takes as many again.
        left = self._task.max_parity_bits - screened
        allowance = min(DOUBT_SHARE * self._least_parities(rate), left / 8)
        if hopeless:
            again = not self._screens and UNCLEAR_CAUSE[0] < rate < UNCLEAR_CAUSE[1] and screened <= allowance
        elif rate > limit:  # Going on would probably waste all the block's parities, so a check is worth more.
            again = screened <= 8 * allowance
        else:
            again = evidence < DOUBT_BITS and screened + 2 * self._task.tag_bits <= allowance / 4
        if again and self._may_repeat():
            return Verdict.SCREEN_AGAIN
        if hopeless:
            return Verdict.HOPELESS
        if self._least_parities(rate) > left and self._least_parities(floor_rate(self._counts, rate)) > left:
            return Verdict.UNAFFORDABLE
        return Verdict.GO_ON


class Survey:
    """Plays either side, for one round trip. Bob's answer is two bytes for the rate of each segment measured."""

    def __init__(self, budget: Budget, bits: Bits, error_rate: float) -> None:
        segment_parities = survey_parities(budget.task.segment_bits, error_rate, budget.task.tag_bits)
        self._seed = budget.task.seed
        self._bits = bits
        self._measured = [index for index, parities in enumerate(segment_parities) if parities]
        self._answer = struct.Struct(f"<{len(self._measured)}e")
        self._batches = []
        edges = list(accumulate(budget.task.segment_bits, initial=0))
        for index in self._measured:
            # A segment may be several times worse than the whole, which only narrow parities can show.
            narrow = segment_parities[index] // 4
            for rate, parities in (4 * error_rate, narrow), (error_rate, segment_parities[index] - narrow):
                self._batches.append(
                    Batch(edges[index], edges[index + 1] - edges[index], _width(rate, parities), parities)
                )
        self.error_rates = (error_rate,) * len(segment_parities)
        self.done = not self._measured

    def parities(self) -> Bits:
        return _parities(self._bits, self._batches, b"survey" + self._seed)

    def answer(self, parities: Bits) -> bytes:
        counts = _count(self._batches, self.parities(), parities)
        answer = self._answer.pack(*(max(best_fit(counts[i : i + 2]), LEAST_RATE) for i in range(0, len(counts), 2)))
        self.hear(answer)
        return answer

    def hear(self, answer: bytes) -> None:
        heard = dict(zip(self._measured, map(_checked, _unpack(self._answer, answer)), strict=True))
        self.error_rates = tuple(heard.get(index, rate) for index, rate in enumerate(self.error_rates))
        self.done = True


def _width(rate: float, parities: int) -> int:
    return int(min(ERRORS_PER_PARITY / max(rate, LEAST_RATE), MAX_DRAWS // parities)) | 1


def _parities(string: Bits, batches: Sequence[Batch], seed: bytes) -> Bits:
    draw_count = sum(batch.width * batch.parities for batch in batches)
    draws = np.frombuffer(shake_128(seed).digest(8 * draw_count), "<u8")
    parities = []
    for start, bits, width, count in batches:
        positions = (draws[: width * count] % np.uint64(bits)).astype(np.int64) + start
        drawn = string.words.view(np.uint8)[positions >> 3] >> (positions & 7)
        parities.append(np.bitwise_xor.reduce(drawn.reshape(width, count)) & 1)
        draws = draws[width * count :]
    return Bits.from_array(np.concatenate(parities))


def _count(batches: Sequence[Batch], own: Bits, alices: Bits) -> list[Count]:
    if len(alices) != len(own):
        raise ReconciliationFailed(f"Alice sent a sample of {len(alices):,} parities where {len(own):,} were due")
    differences = own ^ alices
    starts = accumulate((batch.parities for batch in batches), initial=0)
    return [
        Count(batch.width, batch.parities, differences[start : start + batch.parities].count())
        for batch, start in zip(batches, starts, strict=False)
    ]


def _unpack(layout: struct.Struct, answer: bytes) -> tuple[float, ...]:
    if len(answer) != layout.size:
        raise ReconciliationFailed(f"Bob's answer to the sample has {len(answer):,} bytes where {layout.size} were due")
    return layout.unpack(answer)


def _checked(rate: float) -> float:
    if not 0 < rate <= 1:
        raise ReconciliationFailed(f"Bob's answer to the sample gives an error rate of {rate}, which none can be")
    return rate
