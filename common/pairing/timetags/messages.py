"""What the two sources tell each other in `timing`. All of it is public."""

from __future__ import annotations

import struct
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import PeerFault
from qkdpost.common.pairing.timetags.clock import PS_PER_SECOND
from qkdpost.common.pairing.timetags.events import NO_DELAYS, Delays

TICK_PS = 128  # a stamp counts these; 2^63 of them last 37 years
PROBE_STRIDE = 256  # outside calibration, at least one event in so many is a probe
FIRST_BATCH_PS = PS_PER_SECOND // 4  # enough to lock and to calibrate at 4000 pairs a second
MAX_BATCH_PS = 60 * PS_PER_SECOND
FIRST_WINDOW_PS = 2000  # it only merges clicks that make no key
MAX_WINDOW_PS = 10**6

_ANNOUNCEMENT = struct.Struct("<??4iqH")
_REQUEST = struct.Struct("<?4iiqH")
_UNKNOWN = -1


@dataclass(frozen=True, repr=False)
class Announcement:
    """Bob's, with each batch. A probe is an event whose detectors he names, and which therefore never makes key."""

    calibrating: bool  # every event is a probe
    final: bool
    delays_ps: Delays  # the corrections in these stamps
    waiting_ps: int | None  # from the last stamp to his newest click, where that tells what time it is
    probes: NDArray[np.uint8]  # their detector masks
    probe_stride: int = PROBE_STRIDE

    def to_bytes(self) -> bytes:
        waiting_ps = _UNKNOWN if self.waiting_ps is None else self.waiting_ps
        header = _ANNOUNCEMENT.pack(self.calibrating, self.final, *self.delays_ps, waiting_ps, self.probe_stride)
        return header + self.probes.tobytes()

    @staticmethod
    def from_bytes(data: bytes, events: int) -> Announcement:
        if len(data) >= _ANNOUNCEMENT.size:
            calibrating, final, *delays_ps, waiting_ps, stride = _ANNOUNCEMENT.unpack_from(data)
            probes = np.frombuffer(data, np.uint8, offset=_ANNOUNCEMENT.size)
            fits = stride and len(probes) == len(range(events)[probe_places(calibrating, stride)])
            if fits and probes.max(initial=0) < 16:
                return Announcement(
                    calibrating, final, tuple(delays_ps), None if waiting_ps < 0 else waiting_ps, probes, stride
                )
        raise PeerFault("Bob's batch is not one of time tags; both sides need the same kind of input")


@dataclass(frozen=True)
class BatchRequest:
    """Alice's answer: how Bob shall make his next batch."""

    calibrating: bool = True
    delays_ps: Delays = NO_DELAYS
    window_ps: int = FIRST_WINDOW_PS
    batch_ps: int = FIRST_BATCH_PS
    probe_stride: int = PROBE_STRIDE

    def to_bytes(self) -> bytes:
        return _REQUEST.pack(self.calibrating, *self.delays_ps, self.window_ps, self.batch_ps, self.probe_stride)

    @staticmethod
    def from_bytes(data: bytes) -> BatchRequest:
        if len(data) == _REQUEST.size:
            calibrating, *delays_ps, window_ps, batch_ps, stride = _REQUEST.unpack(data)
            if 0 < window_ps <= MAX_WINDOW_PS and FIRST_BATCH_PS <= batch_ps <= MAX_BATCH_PS and stride:
                return BatchRequest(calibrating, tuple(delays_ps), window_ps, batch_ps, stride)
        raise PeerFault("Alice's answer is not one to time tags; both sides need the same kind of input")


def probe_places(calibrating: bool, stride: int) -> slice:
    return slice(None) if calibrating else slice(stride - 1, None, stride)
