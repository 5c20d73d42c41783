"""The two ends. Alice sends parities; Bob decodes, and says which frames are done and what the others need."""

from collections.abc import Sequence
from dataclasses import replace
from math import fsum

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.reconcile.interface import ReconciliationFailed, Task
from qkdpost.common.reconcile.ldpc import request, tuning
from qkdpost.common.reconcile.ldpc.decoder import Decoder
from qkdpost.common.reconcile.ldpc.part import Part
from qkdpost.common.reconcile.ldpc.request import Action, Request
from qkdpost.common.reconcile.portable_math import entropy
from qkdpost.common.reconcile.spending import Spending, too_many_errors

# What it costs to give a segment frames of its own, which are shorter and less well measured.
SEPARATION_BITS = 500
# That share of the parities is worth paying just in case the segments differ.
SEPARATION_SHARE = 0.002
# The probe calls a block hopeless only this many standard deviations past the limit.
HOPELESS_DEVIATIONS = 6


class _Side:
    """`spent` is what the sample has taken from the task's limits. A failure is final."""

    def __init__(self, task: Task, bits: Bits, error_rates: Sequence[float], spent: Spending | None = None) -> None:
        task.check(len(bits))
        if len(error_rates) != len(task.segment_bits) or not all(0 <= rate <= 1 for rate in error_rates):
            raise ValueError(f"each of {len(task.segment_bits)} segments needs an error rate from 0 to 1")
        self._spending = replace(spent) if spent else Spending(task)
        self._task = task
        self._failure: ReconciliationFailed | None = None
        self._attempts = 0
        self._begin(bits, _split(task.segment_bits, error_rates))

    @property
    def done(self) -> bool:
        return not self._failure and not self._open

    def _begin(self, bits: Bits, parts: list[tuple[int, float]]) -> None:
        self._bits = bits
        self._parts = []
        start = 0
        for length, rate in parts:
            seed = b"ldpc" + self._attempts.to_bytes(4, "little") + start.to_bytes(8, "little") + self._task.seed
            self._parts.append(Part(bits[start : start + length], rate, seed, self._spending.round_trips_left))
            start += length
        self._attempts += 1

    def _begin_again(self, bits: Bits) -> None:
        """A frame that decoded wrongly is a few bits off, and no check of its code sees them. To a new code under a new
        shuffle they are ordinary errors, at a very low rate."""
        if not self.done or not len(bits):
            raise self._failure or ReconciliationFailed("verification failed before the errors were looked for")
        self._begin(bits, [(len(bits), tuning.LEAST_RATE)])

    @property
    def _open(self) -> list[Part]:
        return [part for part in self._parts if not part.done]

    @property
    def _error_rate(self) -> float:
        return sum(len(part.bits) * part.error_rate for part in self._parts) / len(self._bits)

    def _due_bits(self) -> int:
        """The parities of this round. Raises unless they can be paid for."""
        if self._failure:
            raise self._failure
        if self.done:
            raise ReconciliationFailed("the peer went on reconciling after the end")
        due = sum(part.parity_bits for part in self._open)
        self._spending.require(due, self._error_rate)
        return due

    def _follow(self, requests: list[Request]) -> None:
        """`requests` has one for each part that is open and was not sent plain."""
        coded = [part for part in self._open if not part.plain]
        for part in self._open:
            if part.plain:
                part.open = part.open[:0]
        measured = least = 0.0  # numbers of errors
        for part, wanted in zip(coded, requests, strict=True):
            if wanted.action == Action.CORE and part.probe_width:
                deviation = tuning.probe_deviation(part.parity_bits, part.probe_width, wanted.error_rate)
                measured += len(part.bits) * wanted.error_rate
                least += len(part.bits) * wanted.error_rate / (1 + HOPELESS_DEVIATIONS * deviation)
            try:
                part.follow(wanted, self._spending.round_trips_left)
            except ReconciliationFailed as failure:
                self._failure = failure
        if least > self._task.hopeless_error_rate * len(self._bits):
            self._failure = too_many_errors(measured / len(self._bits), self._task)


def _split(segment_bits: Sequence[int], error_rates: Sequence[float]) -> list[tuple[int, float]]:
    """The length and error rate of each part that is reconciled by itself: every segment, or else the whole."""
    apart = [(bits, tuning.clamp(rate)) for bits, rate in zip(segment_bits, error_rates, strict=True) if bits]
    if len(apart) < 2:
        return apart
    errors = fsum(bits * rate for bits, rate in apart)
    entropy_apart = fsum(bits * entropy(rate) for bits, rate in apart)
    whole = sum(segment_bits)
    saving = (1 + SEPARATION_SHARE) * whole * entropy(errors / whole) - entropy_apart
    return apart if saving > SEPARATION_BITS * (len(apart) - 1) else [(whole, errors / whole)]


class AliceLdpc(_Side):
    _sent: Bits | None = None

    def parities(self) -> Bits:
        if self._sent is None:
            self._due_bits()
            self._sent = Bits.join(part.parities() for part in self._open)
        return self._sent

    def hear(self, answer: bytes) -> None:
        if self._sent is None:
            raise self._failure or ReconciliationFailed("Bob answered parities that were never sent")
        requests = request.decode(answer, [part.reported_frames for part in self._open if not part.plain])
        self._spending.spend(len(self._sent))
        self._sent = None
        self._follow(requests)
        if self._failure:
            raise self._failure

    def resume(self) -> None:
        self._begin_again(self._bits)


class BobLdpc(_Side):
    def answer(self, parities: Bits) -> bytes:
        """Answers even when that shows the block to be lost, so that Alice learns why. The next call then raises."""
        due = self._due_bits()
        if len(parities) != due:
            raise ReconciliationFailed(f"Alice sent {len(parities):,} parities where {due:,} were due")
        self._spending.spend(due)
        requests = []
        start = 0
        for part in self._open:
            differences = part.parities() ^ parities[start : start + part.parity_bits]
            start += len(differences)
            if not part.sent_rows:
                self._decoders[part] = Decoder(part)
            if part.plain:
                self._decoders[part].take_plain(differences)
            else:
                requests.append(self._decoders[part].take(differences, self._spending))
        self._follow(requests)
        return request.encode(requests)

    def resume(self) -> None:
        self._begin_again(self.corrected())

    def corrected(self) -> Bits:
        """Until `done`, the string as it was."""
        if not self.done:
            return self._bits
        return self._bits ^ Bits.join(self._decoders[part].errors() for part in self._parts)

    def _begin(self, bits: Bits, parts: list[tuple[int, float]]) -> None:
        super()._begin(bits, parts)
        self._decoders: dict[Part, Decoder] = {}
