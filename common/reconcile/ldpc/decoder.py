"""Bob's work on one part: finds the errors from the differences of the parities, and decides what to ask for.

It sees the error pattern's syndrome alone, never a string, so nothing that it asks for depends on either string.
"""

from math import ceil, fsum, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.kernels import cpu
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.reconcile import _ldpc
from qkdpost.common.reconcile.ldpc import tuning
from qkdpost.common.reconcile.ldpc.code import FRAME_WORD_BITS
from qkdpost.common.reconcile.ldpc.part import LAST_CHANCE_MARGIN, Part
from qkdpost.common.reconcile.ldpc.request import MAX_AMOUNT, Action, Request, rate_amount
from qkdpost.common.reconcile.portable_math import LOG2_E, entropy, log2, odd_chance
from qkdpost.common.reconcile.spending import Spending

BELIEF_STEPS = 4  # to a factor of two in the odds; see c/ldpc/decoder.h
MAX_SWEEPS = 120
PATIENCE_SWEEPS = 6
# Frames that failed go on from where they stopped, as far as this much memory allows. The others begin again.
KEPT_STATE_BYTES = 48 << 20
# The earlier estimate counts as much as this many checks.
PRIOR_CHECKS = 24
# Unless even checks outnumber odd ones by this many standard deviations, they show only that errors are many.
SATURATED_DEVIATIONS = 2.5
# A decoder that is stuck with fewer than this share of its checks unsatisfied is trapped, and not short of parity.
TRAPPED_SHARE = 0.02
# Steps start at no less than this share of the rows, and double after so many failures, to bound the round trips.
LEAST_STEP_SHARE = 0.012
GENTLE_FAILURES = 2


class FrameState(NamedTuple):
    beliefs: NDArray[np.int16]
    messages: NDArray[np.int8]


class Decoder:
    def __init__(self, part: Part) -> None:
        self._part = part
        self._errors = np.zeros_like(part.frames)
        self._plain_errors: Bits | None = None
        self._syndromes = np.zeros((len(part.frames), 0), np.uint32)  # of the open frames
        self._states: dict[int, FrameState] = {}
        self._failures = 0

    def errors(self) -> Bits:
        """Those of the frames that have decoded."""
        if self._plain_errors is not None:
            return self._plain_errors
        words = self._part.shuffle.undo(self._errors.ravel())
        return Bits.from_bytes(words.view(np.uint8).data)[: len(self._part.bits)]

    def take_plain(self, differences: Bits) -> None:
        if len(differences) == len(self._part.bits):
            self._plain_errors = differences
        else:
            self._errors[self._part.open] = self._lines(differences)
        self._states.clear()

    def take(self, differences: Bits, spending: Spending) -> Request:
        """`spending` includes this round."""
        part = self._part
        self._syndromes = np.hstack([self._syndromes, self._lines(differences)])
        rate = self._estimate()
        if not part.code.core_end:
            return self._after_probe(rate, spending)
        left = np.array(
            [self._decode(int(frame), line, rate) for frame, line in zip(part.open, self._syndromes, strict=True)]
        )
        decoded = tuple(map(bool, left == 0))
        self._syndromes = self._syndromes[left > 0]
        if all(decoded):
            return Request(decoded)
        return Request(decoded, *self._after_failure(left[left > 0], any(decoded), spending))

    def _lines(self, differences: Bits) -> NDArray[np.uint32]:
        return np.frombuffer(differences.to_bytes(), np.uint32).reshape(len(self._part.open), -1)

    def _estimate(self) -> float:
        """The error rate at which as many checks of the open frames would be odd as are."""
        code, prior = self._part.code, self._part.error_rate
        widths, rows = np.unique(code.row_degrees(), return_counts=True)
        checks = [
            (int(width), int(count) * len(self._syndromes) * code.lifting)
            for width, count in zip(widths, rows, strict=True)
        ]
        prior_width = ceil(0.3 / prior)
        checks.append((prior_width, PRIOR_CHECKS))
        odd = _ones(self._syndromes) + PRIOR_CHECKS * odd_chance(prior, prior_width)
        low, high = tuning.LEAST_RATE, max(prior, min(self._greatest_measurable_rate(), 0.5))
        while high > 1.002 * low:
            rate = sqrt(low * high)
            too_few = fsum(count * odd_chance(rate, width) for width, count in checks) < odd
            low, high = (rate, high) if too_few else (low, rate)
        return low

    def _least_bias(self) -> float:
        """Checks of w bits are even more often than odd by about e^(-2 w p). Less than this is lost in the noise."""
        return SATURATED_DEVIATIONS / sqrt(FRAME_WORD_BITS * self._syndromes.size)

    def _greatest_measurable_rate(self) -> float:
        return -log2(self._least_bias()) / LOG2_E / (2 * float(np.median(self._part.code.row_degrees())))

    def _saturated(self) -> bool:
        return 1 - 2 * _ones(self._syndromes) / (FRAME_WORD_BITS * self._syndromes.size) < self._least_bias()

    def _after_probe(self, rate: float, spending: Spending) -> Request:
        if self._saturated() and self._part.may_start_over and spending.round_trips_left > 2:
            return Request((), Action.START_OVER, _rate_to_start_over(rate))
        return Request((), Action.CORE, rate_amount(rate))

    def _decode(self, frame: int, syndrome: NDArray[np.uint32], rate: float) -> int:
        """The number of checks that are still unsatisfied."""
        code = self._part.code
        messages = np.zeros(len(code.edges) * code.lifting, np.int8)
        if state := self._states.pop(frame, None):
            beliefs = state.beliefs
            messages[: len(state.messages)] = state.messages
        else:
            prior = max(1, ceil(BELIEF_STEPS * log2((1 - rate) / rate)))
            beliefs = np.full(code.columns * code.lifting, prior, np.int16)
        checks = np.unpackbits(syndrome.view(np.uint8), bitorder="little")
        for _ in range(2):  # A bit may flip back during the sweep that finds nothing wrong.
            _, unsatisfied = _ldpc.propagate(
                code.graph, checks.data, beliefs.data, messages.data, MAX_SWEEPS, PATIENCE_SWEEPS, cpu.current()
            )
            errors = np.packbits(beliefs < 0, bitorder="little").view(np.uint32)
            left = _ones(code.syndromes(errors[None], 0) ^ syndrome)
            if unsatisfied or not left:
                break
        if not left:
            self._errors[frame] = errors
        elif (len(self._states) + 1) * (beliefs.nbytes + messages.nbytes) <= KEPT_STATE_BYTES:
            self._states[frame] = FrameState(beliefs, messages)
        return left

    def _after_failure(self, left: NDArray[np.int64], progress: bool, spending: Spending) -> tuple[Action, int]:
        """`left` has the unsatisfied checks of each frame that failed."""
        part, rate = self._part, self._estimate()
        self._failures += 1
        # Not at the first failure, since few checks can look saturated by chance.
        if self._failures > 1 and self._saturated() and part.may_start_over and not progress:
            return Action.START_OVER, _rate_to_start_over(rate)
        rows = self._rows_wanted(rate, len(left), spending)
        trapped = left < ceil(TRAPPED_SHARE * part.code.rows * part.code.lifting)
        if not trapped.any():
            return Action.EXTEND, rows
        if self._failures > GENTLE_FAILURES:  # The kept beliefs may be the trap.
            self._states.clear()
        elif trapped.all():
            rows = 0
        return Action.EXTEND_AND_COVER, rows

    def _rows_wanted(self, rate: float, frames: int, spending: Spending) -> int:
        code = self._part.code
        row_bits = frames * code.lifting
        # A frame's need is known only to within this many rows. A step wastes half of itself, and each of the
        # deviation / step round trips costs two tags; this step makes the sum least.
        deviation = code.rows * (0.01 + 1.5 / sqrt(code.rows * code.lifting))
        step = max(sqrt(4 * spending.task.tag_bits * deviation / row_bits), LEAST_STEP_SHARE * code.rows)
        step *= 1 << max(0, self._failures - GENTLE_FAILURES)
        needed = code.columns * entropy(rate) * tuning.threshold(code.columns * code.lifting, rate)
        step = max(step, min(needed - code.rows, code.rows))
        if spending.round_trips_left <= 2:  # The last round trip gets the whole margin, and the one before it a little.
            step += (LAST_CHANCE_MARGIN - 1) * code.rows / (1 if spending.round_trips_left < 2 else 8)
        return min(max(1, min(round(step), spending.parity_bits_left // row_bits)), MAX_AMOUNT)


def _rate_to_start_over(least_rate: float) -> int:
    """Saturated checks show only that the rate is at least so high. A guess alone must not lead to plain bits."""
    return rate_amount(max(least_rate, min(2 * least_rate, tuning.PLAIN_RATE / 2)))


def _ones(words: NDArray[np.uint32]) -> int:
    return int(np.bitwise_count(words).sum(dtype=np.int64))
