"""What a link's settings say that its records must be."""

from dataclasses import dataclass, replace

import numpy as np

from qkdpost.common.errors import InputError
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.records.chunks import Chunk, Dense, Sparse, TimeTags, record_count
from qkdpost.common.records.order import MAX_PULSE
from qkdpost.common.records.squash import UNDETECTED, X0, X1, Z0, Z1
from qkdpost.common.site.names import RecordKind

NAMES = {"sifted": "sifted bits", "pulses": "pulses with their bases", "time-tags": "time tags"}


@dataclass(frozen=True)
class Requirements:
    party: Party
    kind: RecordKind
    intensities: int = 0  # how many a decoy link has; 0 on any other
    simulated: bool = False

    def check_mark(self, simulated: bool) -> None:
        if simulated and not self.simulated:
            raise InputError(
                "these records are simulated, and this link makes real key; "
                "try them on a link from `qkdpost init --simulate --input grpc` (or folder, or pipe)"
            )

    def check_source(self, has_intensities: bool) -> None:
        """Bob's chunks carry none, even where his file has them."""
        if has_intensities and not self.intensities:
            raise InputError(
                'these records have intensities, so the source is a laser, but security.source is not "decoy"; '
                "a key made as if from single photons would not be secret"
            )

    def checked(self, chunk: Chunk) -> Chunk:
        """The chunk as the sources need it, or InputError."""
        if (kind := kind_of(chunk)) != self.kind:
            raise InputError(f'these are {NAMES[kind]}, but the settings say input.records = "{self.kind}"')
        if not record_count(chunk):
            return chunk
        if not isinstance(chunk, Dense):
            self._check_detectors(chunk)
        if not isinstance(chunk, TimeTags):
            pulse = chunk.first_pulse if isinstance(chunk, Dense) else int(chunk.pulses.max())
            if not 0 <= pulse < MAX_PULSE:
                raise InputError("a pulse number must be at least 0 and below 2^62")
        match chunk:
            case Dense(first_pulse, records):
                levels = max((n for n, mask in enumerate(records.intensities, 1) if mask.count()), default=0)
                wanted = self._check_levels(levels)
                masks = (*records.intensities, *[Bits.zeros(len(records))] * (wanted - len(records.intensities)))
                return Dense(first_pulse, replace(records, intensities=masks[:wanted]))
            case Sparse(_, _, intensities):
                wanted = self._check_levels(0 if intensities is None else int(intensities.max()) + 1)
                return chunk if wanted else replace(chunk, intensities=None)
            case TimeTags():
                self._check_levels(0)
                return chunk

    def _check_detectors(self, chunk: Sparse | TimeTags) -> None:
        masks = chunk.detectors
        if self.party is Party.ALICE and self.kind == "pulses":
            masks = masks & ~np.uint8(UNDETECTED)
        if not 0 < masks.min() <= masks.max() <= X0 | X1 | Z0 | Z1:
            raise InputError("a record's detectors must be a sum of X0 = 1, X1 = 2, Z0 = 4 and Z1 = 8, and not 0")

    def _check_levels(self, levels: int) -> int:
        """The number of intensities that this side's records keep."""
        self.check_source(levels > 0)
        if self.party is Party.BOB:
            return 0
        if self.intensities and not levels:
            raise InputError("a decoy link needs the intensity of each of Alice's pulses, and these records have none")
        if levels > self.intensities:
            raise InputError(
                f"these records have an intensity numbered {levels - 1}, but security.intensities lists "
                f"{self.intensities}; they are numbered from 0, the strongest"
            )
        return self.intensities


def kind_of(chunk: Chunk) -> RecordKind:
    if isinstance(chunk, TimeTags):
        return "time-tags"
    sifted = chunk.records.in_z is None if isinstance(chunk, Dense) else chunk.sifted
    return "sifted" if sifted else "pulses"
