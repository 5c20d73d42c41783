"""How the two sides agree on the run, without a common clock and without counting restarts alike.

Until Alice has found his run among hers, Bob gives up the first clicks of each batch, and shows them to her: the
probe. It belongs to no block. Her records agree with it only in the run that is his, and she tells him just that.
"""

from __future__ import annotations

import math
import struct
from dataclasses import dataclass

import numpy as np

from qkdpost.common.errors import PeerFault
from qkdpost.common.kernels.sifting import decode_stamps, encode_stamps
from qkdpost.common.records.chunks import Sparse
from qkdpost.common.records.squash import X0, X1, Z0, Z1

MIN_PROBE_CLICKS = 256  # half are sifted; with up to 11% errors they score 9, give or take 0.6
MAX_PROBE_CLICKS = 2**16
MIN_SCORE = 5  # unrelated records reach this once in a million
FOUND, NOT_FOUND = b"\1", b"\0"  # Alice's answer
HEADER = struct.Struct("<Qq?I")


@dataclass(frozen=True, repr=False)
class RunHeader:
    """What goes with each of Bob's batches."""

    run: int
    offset: int  # a stamp is the pulse number plus this, so that stamps grow from run to run
    opens_file: bool  # the user has paired this run with the start of her input, so it needs no probe
    probe: Sparse

    def encode(self) -> bytes:
        count = len(self.probe.pulses)
        return (
            HEADER.pack(self.run, self.offset, self.opens_file, count)
            + self.probe.detectors.tobytes()
            + encode_stamps(self.probe.pulses)
        )

    @staticmethod
    def decode(data: bytes) -> RunHeader:
        try:
            run, offset, opens_file, count = HEADER.unpack_from(data)
            detectors = np.frombuffer(data, np.uint8, count, HEADER.size)
            pulses = decode_stamps(data[HEADER.size + count :], MAX_PROBE_CLICKS)
            if len(pulses) == count:
                return RunHeader(run, offset, opens_file, Sparse(pulses, detectors))
        except (struct.error, ValueError):
            pass
        raise PeerFault("Bob's clicks do not say which run they are from; give both sides the same kind of input")


def agrees(probe: Sparse, own: Sparse) -> bool:
    """Each basis counts either way round, so that an inverted detector map is left for the block to name."""
    his = probe.detectors[np.searchsorted(probe.pulses, own.pulses)]
    sifted = excess = 0
    for zero, one in ((X0, X1), (Z0, Z1)):
        equal = np.count_nonzero((his == own.detectors) & ((his == zero) | (his == one)))
        opposite = np.count_nonzero(((his == zero) & (own.detectors == one)) | ((his == one) & (own.detectors == zero)))
        sifted, excess = sifted + int(equal + opposite), excess + abs(int(equal - opposite))
    return excess > MIN_SCORE * math.sqrt(sifted)
