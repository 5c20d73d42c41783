"""Input as hardware gives it, a bounded piece at a time. Readers and the ingest service make these."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from common.sources.interface import Records


@dataclass(frozen=True, repr=False)
class Dense:
    """A record for every pulse from `first_pulse` on. Bits that were sifted already come like this, with no bases."""

    first_pulse: int
    records: Records


@dataclass(frozen=True, repr=False)
class Sparse:
    """Records by pulse number, in the hardware's order: Bob's clicks, or those pulses that Alice wrote down."""

    pulses: NDArray[np.uint64]
    detectors: NDArray[np.uint8]  # a non-zero mask of squash.X0, X1, Z0 and Z1; for Alice, the one state that she sent
    intensities: NDArray[np.uint8] | None = None  # 0 for the strongest
    sifted: bool = field(default=False, kw_only=True)  # bits with no bases, as X0 and X1, of some of a table's rows


@dataclass(frozen=True, repr=False)
class TimeTags:
    """Clicks by one tagger's own clock. The times may step backwards by a little."""

    times_ps: NDArray[np.int64]
    detectors: NDArray[np.uint8]  # as in Sparse


Chunk = Dense | Sparse | TimeTags
