"""What the state machines call: samples the error rate, chooses a method, and holds it to the task's limits."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import fsum
from typing import Generic, TypeVar

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.reconcile._cascade import MAX_SEGMENTS
from qkdpost.common.reconcile.cascade.side import Cascade
from qkdpost.common.reconcile.choice import expected_cost, round_trip_price_bits
from qkdpost.common.reconcile.interface import Method, ReconciliationFailed, Task
from qkdpost.common.reconcile.ldpc.side import AliceLdpc, BobLdpc
from qkdpost.common.reconcile.sample import FirstSample, SegmentSample
from qkdpost.common.reconcile.spending import Spending, too_many_errors

_Ldpc = TypeVar("_Ldpc", AliceLdpc, BobLdpc)


class _Side(Generic[_Ldpc]):
    """The stages are the first sample, that of the segments if it pays, and the method. A failure is final."""

    _ldpc: type[_Ldpc]

    def __init__(self, task: Task, bits: Bits) -> None:
        task.check(len(bits))
        if len(task.segment_bits) > MAX_SEGMENTS:
            raise ValueError(f"a string has at most {MAX_SEGMENTS} segments, not {len(task.segment_bits)}")
        self._task = task
        self._bits = bits
        self._spending = Spending(task)
        self._first_sample = FirstSample(self._spending, bits)
        self._stage: FirstSample | SegmentSample | Cascade | _Ldpc = self._first_sample
        self._failure: ReconciliationFailed | None = None
        self.method: Method | None = None  # once it is chosen

    @property
    def done(self) -> bool:
        return not self._failure and (not len(self._bits) or self._stage.done)

    def resume(self) -> None:
        """Verification failed: look for the errors that are left."""
        with self._keeping_failure():
            if not self.done or isinstance(self._stage, FirstSample | SegmentSample):
                raise ReconciliationFailed("verification failed before the errors were looked for")
            self._stage.resume()

    @contextmanager
    def _keeping_failure(self) -> Iterator[None]:
        if self._failure:
            raise self._failure
        try:
            yield
        except ReconciliationFailed as failure:
            self._failure = failure
            raise

    def _check_not_done(self) -> None:
        if self.done:
            raise ReconciliationFailed("the peer went on reconciling after the end")

    def _finish_round_trip(self, parity_bits: int) -> None:
        """Moves on to the next stage, or notes the reason to stop."""
        self._spending.spend(parity_bits)
        task, rate = self._task, self._first_sample.error_rate
        assert rate is not None
        self._failure = self._first_sample.failure
        if isinstance(self._stage, Cascade):
            found = self._stage.errors / len(self._bits)
            if found > task.hopeless_error_rate and not self._stage.done:
                self._failure = too_many_errors(max(rate, found), task)
        if isinstance(self._stage, FirstSample) and self._stage.done:
            self._stage = SegmentSample(self._spending, self._bits, rate)
        if isinstance(self._stage, SegmentSample) and self._stage.done:
            self._stage = self._start_method(self._stage.error_rates)

    def _start_method(self, error_rates: tuple[float, ...]) -> Cascade | _Ldpc:
        task, bits = self._task, len(self._bits)
        rate = fsum(length * rate for length, rate in zip(task.segment_bits, error_rates, strict=True)) / bits
        expected = expected_cost(bits, rate, task.method, task.tag_bits, task.round_trip_ms, task.max_round_trips)
        self.method = expected.method
        if self.method == "ldpc":
            return self._ldpc(task, self._bits, error_rates, self._spending)
        price_bits = round_trip_price_bits(bits, rate, task.tag_bits, task.round_trip_ms)
        return Cascade(self._spending, self._bits, error_rates, price_bits, corrects=self._ldpc is BobLdpc)


class AliceReconciler(_Side[AliceLdpc]):
    _ldpc = AliceLdpc
    _sent: Bits | None = None

    def parities(self) -> Bits:
        with self._keeping_failure():
            self._check_not_done()
            if self._sent is None:
                parities = self._stage.parities()
                self._spending.require(len(parities), self._first_sample.error_rate)
                self._sent = parities
            return self._sent

    def hear(self, answer: bytes) -> None:
        with self._keeping_failure():
            if self._sent is None:
                raise ReconciliationFailed("Bob answered parities that were never sent")
            self._stage.hear(answer)
            self._finish_round_trip(len(self._sent))
            self._sent = None
            if self._failure:
                raise self._failure


class BobReconciler(_Side[BobLdpc]):
    _ldpc = BobLdpc
    _answered: tuple[int, bytes] | None = None

    def answer(self, parities: Bits) -> bytes:
        answer = self.reply(parities)
        self.advance()
        return answer

    def reply(self, parities: Bits) -> bytes:
        """Answers even when that shows the block to be lost, so that Alice learns why. The next call then raises."""
        with self._keeping_failure():
            self._check_not_done()
            self._spending.require(len(parities), self._first_sample.error_rate)
            answer = self._stage.answer(parities)
            self._answered = len(parities), answer
            return answer

    @property
    def replies_at_once(self) -> bool:
        """`reply` has next to nothing to compute."""
        return isinstance(self._stage, Cascade)

    def advance(self) -> None:
        """The work that follows a reply. Done after sending it, it runs at the same time as Alice's."""
        with self._keeping_failure():
            assert self._answered is not None
            (parity_bits, answer), self._answered = self._answered, None
            if isinstance(self._stage, Cascade):
                self._stage.hear(answer)
            self._finish_round_trip(parity_bits)
            if isinstance(self._stage, Cascade) and not (self._stage.done or self._failure):
                self._stage.parities()

    def corrected(self) -> Bits:
        return self._bits if isinstance(self._stage, FirstSample | SegmentSample) else self._stage.corrected()
