"""What the state machines see of reconciliation, whatever the method.

One round trip is: Alice's `parities()`, Bob's `answer(parities)`, Alice's `hear(answer)`. After it both sides agree on
`done`. Every bit that depends on Alice's string goes through `parities()`, so the caller can encrypt it or count it.
An answer travels in the clear, and depends only on the error pattern and on public values. With the method "ldpc" all
answers together are a few bytes, so that a link that must reconcile one way can count them as leaked.
"""

from dataclasses import dataclass
from typing import Literal

from qkdpost.common.errors import QkdpostError

Method = Literal["cascade", "ldpc"]


class ReconciliationFailed(QkdpostError):
    """The block cannot be reconciled, or the peer's message does not fit. The message says why, for an operator."""

    def __init__(self, reason: str, error_rate: float | None = None) -> None:
        super().__init__(reason)
        self.error_rate = error_rate  # as estimated so far, if at all


@dataclass(frozen=True)
class Task:
    """The public facts about one reconciliation. Both sides hold the same."""

    segment_bits: tuple[int, ...]  # the string is these segments joined, one a basis; their error rates may differ
    method: Method | Literal["auto"]
    expected_error_rate: float  # a guess, which may be off by a factor of two or more
    hopeless_error_rate: float  # past this the block gives no net key
    tag_bits: int  # a round trip costs two tags
    round_trip_ms: int
    max_parity_bits: int  # what the pool can pay
    max_round_trips: int
    seed: bytes  # 16 public random bytes, for shuffles

    def check(self, bits: int) -> None:
        """For a string of so many bits. Bob gets the method and the rates from Alice."""
        if sum(self.segment_bits) != bits or min(self.segment_bits, default=0) < 0:
            raise ValueError(f"segments of {self.segment_bits} bits do not make up a string of {bits}")
        if self.method not in ("auto", "cascade", "ldpc"):
            raise ReconciliationFailed(f"there is no method {self.method!r}; use auto, cascade or ldpc")
        if not (0 <= self.expected_error_rate <= 1 and 0 <= self.hopeless_error_rate <= 1):
            raise ReconciliationFailed(
                f"the expected and the hopeless error rate, {self.expected_error_rate} and {self.hopeless_error_rate}, "
                "must be from 0 to 1"
            )
