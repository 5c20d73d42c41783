"""One side of Cascade. Alice and Bob run the same steps on the same answers, so no position is ever sent.

Bob's answer has one bit for each parity, set where his own differs. These are parities of the error pattern, and say
nothing of either string.
"""

from collections.abc import Sequence
from hashlib import shake_128

import numpy as np

from qkdpost.common.kernels import cpu
from qkdpost.common.kernels.bits import Bits, byte_count
from qkdpost.common.reconcile import _cascade
from qkdpost.common.reconcile.cascade.schedule import Pass, Schedule
from qkdpost.common.reconcile.interface import ReconciliationFailed
from qkdpost.common.reconcile.spending import Spending


class Cascade:
    def __init__(
        self, spending: Spending, bits: Bits, error_rates: Sequence[float], price_bits: float, *, corrects: bool
    ) -> None:
        self._seed = spending.task.seed
        self._bits = len(bits)
        self._schedule = Schedule(spending, error_rates, price_bits)
        self._passes = 0
        self._odd_blocks = 0
        self._new_pass: Pass | None = self._schedule.first_pass()
        self._search = _cascade.start(bits.words.data, corrects, self._pass_seed(), self._new_pass.span_rows)
        self._asked: Bits | None = None
        self.errors = 0  # found so far

    @property
    def done(self) -> bool:
        return not (self._new_pass or self._odd_blocks or self._schedule.closing_is_due)

    def parities(self) -> Bits:
        """Those of our own string, for this round."""
        if self._asked is None:
            cuts = self._new_pass.cuts if self._new_pass else ()
            words, count = _cascade.ask(
                self._search,
                tuple(cut.rows for cut in cuts),
                tuple(cut.block_bits for cut in cuts),
                self._schedule.pieces(self._odd_blocks),
                cpu.current(),
            )
            self._asked = Bits(np.frombuffer(words, np.uint64), count)
        return self._asked

    def answer(self, parities: Bits) -> bytes:
        """Bob must then `hear` it, as Alice does."""
        own = self.parities()
        if len(parities) != len(own):
            raise ReconciliationFailed(f"Alice sent {len(parities):,} parities where {len(own):,} were due")
        return (own ^ parities).to_bytes()

    def hear(self, answer: bytes) -> None:
        count = len(self.parities())
        if len(answer) != byte_count(count) or (count % 8 and answer[-1] >> count % 8):
            raise ReconciliationFailed(f"Bob's answer of {len(answer):,} bytes does not fit {count:,} parities")
        progress = _cascade.learn(self._search, bytes(answer), cpu.current())
        if progress is None:
            raise ReconciliationFailed("the parities contradict each other: the two sides' pads or software differ")
        self._odd_blocks, self.errors = progress
        self._asked = None
        if self._new_pass:
            if not self._passes:
                self._schedule.measure(self._new_pass.cuts, Bits.from_bytes(answer, count))
            self._passes += 1
            self._new_pass = None
        if self._passes > 1:
            self._open(self._schedule.later_pass(self._odd_blocks))
        elif not self._odd_blocks:
            self._open(self._schedule.second_pass(_cascade.regroup(self._search)))

    def resume(self) -> None:
        self._schedule.resume(self._passes)
        self._open(self._schedule.later_pass(self._odd_blocks))

    def corrected(self) -> Bits:
        return Bits(np.frombuffer(_cascade.string(self._search), np.uint64), self._bits)

    def _open(self, new_pass: Pass | None) -> None:
        if new_pass and any(new_pass.span_rows):  # There are no rows if the first pass showed every bit.
            _cascade.open_pass(self._search, self._pass_seed(), new_pass.span_rows)
            self._new_pass = new_pass

    def _pass_seed(self) -> int:
        return int.from_bytes(shake_128(b"cascade" + bytes([self._passes]) + self._seed).digest(8), "little")
