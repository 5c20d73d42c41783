"""Simulated detections that are drawn before the daemon starts, so that drawing them is not measured."""

import numpy as np

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.planning.costs import BATCH_CLICKS
from qkdpost.common.records.chunks import Records, Stamps
from qkdpost.common.records.source import AliceSource, Batch, BobSource, Match

ERROR_RATE = 0.04
TRANSMITTANCE = 1e-3
P_X = 0.95


def flags(rng: np.random.Generator, count: int, probability: float) -> Bits:
    pieces = (min(BATCH_CLICKS, count - at) for at in range(0, count, BATCH_CLICKS))
    return Bits.join(Bits.from_array(rng.integers(0, 2**16, n, np.uint16) < probability * 2**16) for n in pieces)


class _Prepared:
    def __init__(self, bits: Bits, in_z: Bits) -> None:
        self._bits, self._in_z, self._used = bits, in_z, 0

    def _next(self, count: int) -> Records:
        span = slice(self._used, self._used + count)
        self._used += count
        return Records(self._bits[span], self._in_z[span])


def _alices_bits(detections: int) -> Bits:
    return Bits.from_bytes(np.random.default_rng(0).bytes(-(-detections // 8)), detections)


class PreparedAlice(_Prepared, AliceSource):
    def __init__(self, detections: int) -> None:
        super().__init__(_alices_bits(detections), flags(np.random.default_rng(1), detections, 1 - P_X))

    async def match(self, stamps: Stamps, timing: bytes, p_x: float) -> Match:
        return Match(~Bits.zeros(len(stamps)), self._next(len(stamps)))


class PreparedBob(_Prepared, BobSource):
    """Every batch has the same gaps between its clicks: all the stamps of a run would not fit in memory."""

    def __init__(self, detections: int) -> None:
        rng = np.random.default_rng(2)
        bits = _alices_bits(detections) ^ flags(rng, detections, ERROR_RATE)
        super().__init__(bits, flags(rng, detections, 1 - P_X))
        self._stamps = np.cumsum(rng.geometric(TRANSMITTANCE, BATCH_CLICKS)).astype(np.uint64)
        self._shifted = self._stamps.copy()

    async def read(self, first_stamp: int, limit: int, p_x: float) -> Batch:
        stamps = np.add(self._stamps[:limit], np.uint64(first_stamp), out=self._shifted[:limit])
        return Batch(stamps, self._next(limit))
