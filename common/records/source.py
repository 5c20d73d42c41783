"""What the state machines need of any hardware.

Every click of Bob's has a stamp: a pulse number or a time, which grows for the whole life of the link. The pool
remembers the first stamp that is not yet begun, and that is what keeps input from being distilled twice.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from qkdpost.common.errors import InputError
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.records.chunks import Records, Stamps
from qkdpost.common.site.names import RecordKind


@dataclass(frozen=True, repr=False)
class Batch:
    """Bob's clicks, in order. Double clicks are already squashed."""

    stamps: Stamps
    records: Records
    final: bool = False  # the input ends here; only such a batch may be empty
    timing: bytes = b""  # for Alice's clock recovery; it travels in the clear


@dataclass(frozen=True, repr=False)
class Match:
    """Alice's answer to a batch."""

    kept: Bits  # for each of Bob's clicks, whether she has a record that goes with it
    records: Records  # those records
    timing: bytes = b""  # for Bob's clock recovery; it travels in the clear


class InputStatus:
    """What the status shows of the input. Each stage adds its own to that of the stage before."""

    _trouble = ""

    def counters(self) -> dict[str, int]:
        """What the status says about the input: gaps, repeats and the like."""
        return {}

    def trouble(self) -> str:
        """Why input is missing or was refused, if that is known."""
        return self._trouble

    def notes(self) -> list[str]:
        """What of the input was left out or guessed: columns, channels, events that are no photons."""
        return []


class Source(InputStatus):
    """A call may be cancelled at any wait. It raises BlockAborted to give up the block, with the reason."""

    kind: RecordKind = "pulses"
    follows_bias = False
    """It uses the `p_x` that it is given. Only a simulator can."""

    def begin_block(self) -> None:
        """The batches from here to the next `check_block` make one block."""

    async def check_block(self) -> None:
        """Raises BlockAborted if the block's records, taken together, are not what the proof assumes."""


class BobSource(Source, ABC):
    @abstractmethod
    async def read(self, first_stamp: int, limit: int, p_x: float) -> Batch:
        """Up to `limit` clicks from `first_stamp` on. Each batch costs two tags, so it waits for a sizeable one."""

    async def erase(self, next_stamp: int) -> None:
        """The pool has durably marked all clicks before this stamp as begun."""
        return

    async def hear(self, batch: Batch, kept: Bits, timing: bytes) -> None:
        """What Alice made of the batch."""
        return


class AliceSource(Source, ABC):
    @abstractmethod
    async def match(self, stamps: Stamps, timing: bytes, p_x: float) -> Match:
        """Bob's stamps are later than all that she has matched before, also across restarts.

        Where her records have stamps of their own, as time tags do, she must durably drop them before she returns.
        """

    def source_percent(self) -> int | None:
        """After `check_block`: how often she sent the rarer bit over how often the other, before any loss.

        It is in whole percent, and becomes public. None unless her records hold every pulse.
        """
        return None

    def percent_by_pulse_number(self) -> int:
        """The same among the detections, where the bit goes with the pulse number."""
        return 100

    def hear_probes(self, differ: Bits, bits: Bits) -> None:
        """After the basis sift of time tags: the block's pairs whose bases differ, and Bob's bits in those."""
        return

    def timing_leak(self, epsilon: float) -> float | None:
        """After `hear_probes`: the most that Bob's stamps tell of the sifted bits, except with probability `epsilon`.

        It is a share of all of them, and public. None where stamps are not times. Raises BlockAborted if the probes
        give no bound.
        """
        return None


class UnusableSource(AliceSource, BobSource):
    """Stands in for an input that could not be opened. It halts the link at its first block."""

    def __init__(self, kind: RecordKind, reason: str) -> None:
        self.kind, self._trouble = kind, reason

    def begin_block(self) -> None:
        raise InputError(self._trouble)

    async def read(self, first_stamp: int, limit: int, p_x: float) -> Batch:
        raise InputError(self._trouble)

    async def match(self, stamps: Stamps, timing: bytes, p_x: float) -> Match:
        raise InputError(self._trouble)
