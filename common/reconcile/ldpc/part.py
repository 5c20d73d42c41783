"""What both sides know about one part of the string: its frames, their code, and which parities are due next."""

from math import ceil

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.reconcile.interface import ReconciliationFailed
from qkdpost.common.reconcile.ldpc import tuning
from qkdpost.common.reconcile.ldpc.code import FRAME_WORD_BITS, Code
from qkdpost.common.reconcile.ldpc.request import Action, Request
from qkdpost.common.reconcile.ldpc.shuffle import Shuffle
from qkdpost.common.reconcile.portable_math import entropy, odd_chance

MAX_STARTS = 5
# The entropy of a check of the right width.
WELL_USED_CHECK_BITS = 0.9
# When no round trip is left after this one, it carries this much more than is thought to be needed.
LAST_CHANCE_MARGIN = 1.25


class Part:
    error_rate: float  # that the code was made for
    shuffle: Shuffle
    frames: NDArray[np.uint32]  # one line each
    open: NDArray[np.intp]  # the frames that have not decoded
    code: Code
    sent_rows: int  # before this round
    probe_width: float  # zero without a probe

    def __init__(self, bits: Bits, error_rate: float, seed: bytes, round_trips_left: int) -> None:
        self.bits = bits
        self.starts = 0
        self._seed = seed
        self._start(error_rate, round_trips_left)

    @property
    def done(self) -> bool:
        return not len(self.open)

    @property
    def plain(self) -> bool:
        """The open frames are sent as they are. That is the last resort, and it cannot fail."""
        return self.code.rows >= self.code.columns

    @property
    def reported_frames(self) -> int:
        return len(self.open) if self.code.core_end else 0

    @property
    def parity_bits(self) -> int:
        """In this round."""
        if self.plain:
            return min(len(self.bits), len(self.open) * self.code.columns * self.code.lifting)
        return len(self.open) * (self.code.rows - self.sent_rows) * self.code.lifting

    def parities(self) -> Bits:
        if self.plain and self.parity_bits == len(self.bits):
            return self.bits
        frames = self.frames[self.open]
        return Bits.from_bytes((frames if self.plain else self.code.syndromes(frames, self.sent_rows)).tobytes())

    def follow(self, request: Request, round_trips_left: int) -> None:
        if self.reported_frames:
            self.open = self.open[~np.array(request.decoded)]
        self.sent_rows = self.code.rows
        if request.action is None:
            return
        if request.action == Action.START_OVER and self.may_start_over:
            self._start(request.error_rate, round_trips_left)
        elif request.action == Action.CORE and not self.code.core_end:
            self._add_core(request.error_rate, round_trips_left)
        elif request.action == Action.EXTEND_AND_COVER and self.code.core_end:
            self._extend(request.amount)
            if not self.plain:
                self.code.add_covering_rows()
        elif request.action == Action.EXTEND and self.code.core_end and request.amount:
            self._extend(request.amount)
        else:
            raise ReconciliationFailed(
                f"Bob's request ({request.action.name}, {request.amount}) cannot be made at this point: "
                "the two sides' software differs"
            )

    @property
    def may_start_over(self) -> bool:
        return self.starts < MAX_STARTS and len(self.open) == len(self.frames)

    def _start(self, error_rate: float, round_trips_left: int) -> None:
        self.error_rate = error_rate = tuning.clamp(error_rate)
        seed = bytes([self.starts]) + self._seed
        self.starts += 1
        frames, columns, lifting = tuning.frame_shape(len(self.bits), error_rate)
        # The last few bits are zeros on both sides, and are decoded like any others.
        words = np.zeros(frames * columns * lifting // FRAME_WORD_BITS, np.uint32)
        own = self.bits.words.view(np.uint32)[: len(words)]
        words[: len(own)] = own
        self.shuffle = Shuffle(len(words), seed)
        self.frames = self.shuffle.apply(words).reshape(frames, -1)
        self.open = np.arange(frames)
        self.code = Code(columns, lifting, seed)
        self.sent_rows = 0
        self.probe_width = 0.0
        if tuning.is_plain(len(self.bits), error_rate):
            self.code.rows = columns
        elif tuning.is_probed(len(self.bits), error_rate) and round_trips_left > 1:
            self.probe_width = tuning.probe_width(len(self.bits), error_rate)
            self.code.add_probe(self.probe_width, error_rate)
        else:
            self._add_core(error_rate, round_trips_left)

    def _add_core(self, error_rate: float, round_trips_left: int) -> None:
        self.error_rate = error_rate = tuning.clamp(error_rate)
        efficiency = tuning.core_efficiency(len(self.bits), len(self.frames), error_rate)
        rows = self.code.columns * entropy(error_rate) * efficiency
        if self.probe_width:  # Checks that turned out too narrow were mostly even, and said less than they cost.
            said = entropy(odd_chance(error_rate, round(self.probe_width)))
            rows += self.code.rows * max(0.0, WELL_USED_CHECK_BITS - said)
        if error_rate >= tuning.PLAIN_RATE:
            self.code.rows = self.code.columns
        else:
            self.code.add_core(round(rows) if round_trips_left > 1 else ceil(rows * LAST_CHANCE_MARGIN), error_rate)

    def _extend(self, rows: int) -> None:
        if self.code.rows + rows >= self.code.columns:
            self.code.rows = self.code.columns
        elif rows:
            self.code.extend(rows)
