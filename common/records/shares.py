"""What Alice sent: the shares of her intensities, and of her ones.

Only her records of every pulse show them before the channel.
Among the pulses that clicked, the shares are Eve's to choose.
"""

import math
from collections.abc import Sequence

import numpy as np

from qkdpost.common.errors import BlockAborted
from qkdpost.common.kernels.bits import WORD_BITS, Bits
from qkdpost.common.records.chernoff import surprise_nats
from qkdpost.common.records.chunks import Chunk, Dense, Records, Sparse, Stamps, cut, record_count
from qkdpost.common.records.order import count_through, span
from qkdpost.common.records.squash import X1, Z0, Z1
from qkdpost.common.security.bias import (
    PHASES,
    Tallies,
    ones_by_stretch,
    percent_by_phase,
    percent_in_stretches,
    sizes_by_stretch,
)

REFUSAL_NATS = math.log(1e20 * 2**16)  # six tails for each batch, and up to 1e4 batches a block
MIN_UNBROKEN_PULSES = 256  # on average; a list of the pulses that clicked skips numbers far more often
MAX_CLICKING_SHARE = 0.9  # no weak source gives more; such records are the clicks alone, numbered anew
STRETCHES = 256  # of a batch, in each of which the ones are counted
MIN_STRETCH_WORDS = 16
PHASE_SAMPLE = 2**19  # of a larger batch, only some detections are counted by their phase
PHASE_STEP = 11  # which has no factor in common with a period that is tested


class SentTally:
    """Her records from one pulse to another."""

    def __init__(self, intensities: int, first: int, last: int) -> None:
        self.by_intensity = np.zeros(intensities, np.int64)
        self.stretches: list[Tallies] = []  # in rows: the ones in X, the pulses in X, and the same in Z
        self._stretch_pulses = WORD_BITS * max(MIN_STRETCH_WORDS, (last - first) // (WORD_BITS * STRETCHES))
        self._first, self._last = first, last
        self._pulses, self._skips, self._next = 0, 0, first

    def take(self, chunk: Chunk) -> None:
        if isinstance(chunk, Dense) and chunk.records.in_z is None:
            return
        chunk = cut(chunk, count_through(chunk, self._first - 1), count_through(chunk, self._last))
        if not (count := record_count(chunk)):
            return
        if isinstance(chunk, Dense):
            bits, in_z = chunk.records.bits, chunk.records.in_z
            weaker = [mask.count() for mask in chunk.records.intensities[1:]]
        else:
            assert isinstance(chunk, Sparse)
            bits, in_z = (Bits.from_array(chunk.detectors & np.uint8(mask)) for mask in (X1 | Z1, Z0 | Z1))
            weaker = [int(np.count_nonzero(chunk.intensities == level)) for level in range(1, len(self.by_intensity))]
            steps = np.diff(chunk.pulses.view(np.int64), prepend=self._next - 1)
            self._skips += int(np.count_nonzero(steps > 1))
        assert in_z is not None
        ones, ones_z, pulses_z = (ones_by_stretch(each, self._stretch_pulses) for each in (bits, bits & in_z, in_z))
        pulses = sizes_by_stretch(count, self._stretch_pulses)
        self.stretches.append(np.array([ones - ones_z, pulses - pulses_z, ones_z, pulses_z]))
        if weaker:
            self.by_intensity += [count - sum(weaker), *weaker]
        self._pulses += count
        self._next = span(chunk)[1] + 1

    def is_of_every_pulse(self, clicked: int) -> bool:
        """Rows that a file flags as disclosed leave many short gaps, and a lost buffer a few long ones."""
        is_unbroken = self._skips * MIN_UNBROKEN_PULSES <= self._pulses or 2 * self._pulses > self._last - self._first
        return is_unbroken and clicked <= MAX_CLICKING_SHARE * self._pulses


class PhaseTally:
    """The ones among a block's detections, by their basis and their pulse number, which are both public."""

    def __init__(self) -> None:
        self._counts = np.zeros((2, 2, PHASES), np.int64)  # by basis, bit and phase

    def add(self, pulses: Stamps, records: Records) -> None:
        step = 1 if len(pulses) <= PHASE_SAMPLE else PHASE_STEP
        states = records.bits.to_array()[::step].astype(np.int64)
        if records.in_z is not None:
            states += 2 * records.in_z.to_array()[::step]
        cells = states * PHASES + pulses[::step].view(np.int64) % PHASES
        self._counts += np.bincount(cells, minlength=self._counts.size).reshape(self._counts.shape)

    def percent(self) -> int:
        return min(percent_by_phase(ones, zeros + ones) for zeros, ones in self._counts)


class ShareCheck:
    """Tests each batch of a block, and all of them together. The decoy bounds divide by the declared shares."""

    def __init__(self, declared: Sequence[float]) -> None:
        self._declared = declared
        self.begin()

    def begin(self) -> None:
        self._batches: list[list[int]] = []
        self._stretches: list[Tallies] = []

    def add(self, tally: SentTally, clicked: int) -> None:
        if tally.stretches and tally.is_of_every_pulse(clicked):
            self._batches.append(tally.by_intensity.tolist())
            self._stretches.append(np.hstack(tally.stretches))

    def source_percent(self) -> int | None:
        if not self._stretches:
            return None
        ones_x, pulses_x, ones_z, pulses_z = np.hstack(self._stretches)
        return min(percent_in_stretches(ones_x, pulses_x), percent_in_stretches(ones_z, pulses_z))

    def check(self) -> None:
        for counts in ([sum(each) for each in zip(*self._batches, strict=True)], *self._batches):
            total = sum(counts)
            if total and max(map(surprise_nats, counts, [total] * len(counts), self._declared)) > REFUSAL_NATS:
                declared = ", ".join(f"{share:.6g}" for share in self._declared)
                seen = ", ".join(f"{count / total:.6g}" for count in counts)
                raise BlockAborted(
                    f"security.intensity_probabilities declares [{declared}], but the intensities of {total:,} of "
                    f"Alice's pulses have the shares [{seen}]; a key sized by wrong probabilities is not secret, so "
                    "declare on both sides the exact ones with which her transmitter chooses"
                )
