"""Decides, round by round, when Cascade opens a pass, with what blocks, and how finely it cuts the odd ones.

first pass      each segment in blocks that suit its error rate; searched until no block is odd
second pass     each group (c/cascade/groups.h) in blocks that suit the chance that its bits are still wrong
closing pass    the whole string in a few large blocks, once the searches are too few to be worth their round trips
further passes  one for each failed verification, each with more blocks than the last
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from math import fsum, sqrt
from typing import NamedTuple

from qkdpost.common.kernels.bits import WORD_BITS, Bits, word_count
from qkdpost.common.reconcile._cascade import MAX_PASSES, SIZE_CLASSES
from qkdpost.common.reconcile.cascade import tuning
from qkdpost.common.reconcile.interface import ReconciliationFailed
from qkdpost.common.reconcile.portable_math import entropy, error_rate_from, log2, power, power_of_two_below
from qkdpost.common.reconcile.spending import Spending

# The closing pass opens when there are fewer odd blocks than this many times the price of a round trip.
CLOSING_ODD_BLOCKS = 0.4
# In each span about one pair of errors shares its blocks in both earlier passes. One escapes once in this many times.
LEAST_CLOSING_BLOCKS = 64
# A pass after a failed verification has this many times the blocks of the one before.
RESUME_GROWTH = 8
# With fewer errors than this to expect after the first pass, the closing pass follows at once.
SECOND_PASS_LEAST_ERRORS = 4
# With fewer round trips than this left, parities are spent freely to finish in time.
LAST_ROUND_TRIPS = 10
MAX_PIECES = 256
# The second pass shuffles stretches of about this length by themselves, so that a search stays within the caches.
SPAN_ROWS = 1 << 15
MAX_EXTRA_SPANS = 64  # beyond one a group; a very long string gets longer spans


class Cut(NamedTuple):
    """So many rows of 64 bits, in blocks of one size."""

    rows: int
    block_bits: int

    @property
    def blocks(self) -> int:
        return -(-WORD_BITS * self.rows // self.block_bits)


class Pass(NamedTuple):
    span_rows: tuple[int, ...]  # each span is shuffled by itself
    cuts: tuple[Cut, ...]


class Schedule:
    def __init__(self, spending: Spending, error_rates: Sequence[float], price_bits: float) -> None:
        self._spending = spending
        edges = [word_count(end) for end in accumulate(spending.task.segment_bits, initial=0)]
        self._segment_rows = tuple(end - start for start, end in pairwise(edges))
        self._rates = [min(rate, 0.5) for rate in error_rates]
        segments = list(zip(spending.task.segment_bits, self._rates, strict=True))
        # Not sum(), whose rounding differs between versions of Python.
        entropy_bits = fsum(bits * entropy(rate) for bits, rate in segments)
        mean_rate = fsum(bits * rate for bits, rate in segments) / sum(spending.task.segment_bits)
        self._price = tuning.tuned_price(entropy_bits, mean_rate, price_bits, spending.round_trips_left)
        self._scale = entropy_bits / self._price
        self._rows = 0
        self._closing_blocks = 0
        self.closing_is_due = True

    def first_pass(self) -> Pass:
        errors = tuning.first_pass_errors(self._scale)
        # Halving wastes nothing only if the size is a power of two, so this takes the nearest.
        cuts = tuple(
            Cut(rows, power_of_two_below(min(sqrt(2) * errors / rate, WORD_BITS * rows)))
            for rows, rate in zip(self._segment_rows, self._rates, strict=True)
        )
        return Pass(self._segment_rows, cuts)

    def measure(self, cuts: Sequence[Cut], differences: Bits) -> None:
        """The first pass's blocks give each segment's error rate far better than the sample did."""
        starts = accumulate((cut.blocks for cut in cuts), initial=0)
        for index, (cut, start) in enumerate(zip(cuts, starts, strict=False)):
            if cut.blocks:
                odd_share = (differences[start : start + cut.blocks].count() + 0.5) / (cut.blocks + 1)
                # Within the noise of one half, a share says only that the rate is high.
                ceiling = 0.5 - 0.25 / sqrt(cut.blocks + 1)
                self._rates[index] = error_rate_from(min(odd_share, ceiling), cut.block_bits)

    def second_pass(self, group_rows: tuple[int, ...]) -> Pass:
        self._rows = sum(group_rows)
        errors = tuning.second_pass_errors(self._scale)
        spans: list[int] = []
        cuts: list[Cut] = []
        errors_left = 0.0
        for group, rows in enumerate(group_rows):
            for span in self._spans(rows):
                rate = _rate_in_even_block(self._rates[group // SIZE_CLASSES], 1 << group % SIZE_CLASSES)
                spans.append(span)
                cuts += _mixed_cuts(span, min(errors / rate, WORD_BITS * span))
                errors_left += WORD_BITS * span * rate
        if errors_left < SECOND_PASS_LEAST_ERRORS:
            return self._closing_pass(0)
        return Pass(tuple(spans), tuple(cuts))

    def later_pass(self, odd_blocks: int) -> Pass | None:
        if self.closing_is_due and odd_blocks <= CLOSING_ODD_BLOCKS * self._price_now():
            return self._closing_pass(odd_blocks)
        return None

    def pieces(self, odd_blocks: int) -> int:
        """Doubles the pieces for as long as the round trips that this saves are worth more than the parities."""
        pieces, price = 2, self._price_now()
        while pieces < MAX_PIECES and odd_blocks * (pieces * (pieces.bit_length() - 2) + 1) < price:
            pieces *= 2
        return pieces

    def resume(self, passes: int) -> None:
        if passes >= MAX_PASSES or self._closing_blocks >= WORD_BITS * self._rows:
            raise ReconciliationFailed(
                f"the strings still differ after {passes} passes that found them equal: "
                "the two sides' pads or software differ"
            )
        self.closing_is_due = True

    def _closing_pass(self, odd_blocks: int) -> Pass:
        spans = max(1, len(self._spans(self._rows)))
        self._closing_blocks = max(LEAST_CLOSING_BLOCKS * spans, odd_blocks, RESUME_GROWTH * self._closing_blocks)
        self.closing_is_due = False
        return Pass((self._rows,), (Cut(self._rows, max(1, WORD_BITS * self._rows // self._closing_blocks)),))

    def _spans(self, rows: int) -> list[int]:
        count = -(-rows // max(SPAN_ROWS, self._rows // MAX_EXTRA_SPANS))
        return [(rows + index) // count for index in range(count)]

    def _price_now(self) -> float:
        left = self._spending.round_trips_left
        return (
            self._price if left >= LAST_ROUND_TRIPS else max(self._price, self._spending.parity_bits / max(left, 1) / 8)
        )


def _rate_in_even_block(error_rate: float, block_bits: int) -> float:
    """The chance that a bit is wrong, given that its block holds an even number of errors."""
    bias = power(1 - 2 * error_rate, block_bits - 1)
    return error_rate * (1 - bias) / (1 + bias * (1 - 2 * error_rate))


def _mixed_cuts(rows: int, block_bits: float) -> list[Cut]:
    """Blocks of the two nearest powers of two, with the wanted size as their geometric mean."""
    small = power_of_two_below(block_bits)
    large_rows = int(rows * log2(max(block_bits / small, 1)))
    large_rows -= large_rows % word_count(2 * small)
    return [cut for cut in (Cut(large_rows, 2 * small), Cut(rows - large_rows, small)) if cut.rows]
