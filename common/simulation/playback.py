"""The simulators' links as hardware would record them. The same settings always give the same records, so each side
can be played alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.records.chunks import Chunk, Dense, Records, Sparse
from qkdpost.common.security.photons import Laser
from qkdpost.common.simulation.entangled import EntangledLink, simulate
from qkdpost.common.simulation.laser import LaserAlice, LaserBob
from qkdpost.common.simulation.single_photons import SimulatedAlice, detect
from qkdpost.common.site.inputs import SimulatedInput, SimulatedLaser
from qkdpost.common.site.names import RecordKind

CHUNK_CLICKS = 2**18
CHUNK_PULSES = 2**22
DOUBLE_CLICK_PROBABILITY = 1e-3


@dataclass(frozen=True)
class Playback:
    kind: RecordKind
    detections: int  # Bob's clicks, or sifted bits, or about so many pairs
    error_rate: float
    transmittance: float  # for time tags, the part of the clicks that have a partner
    p_x: float
    seed: int
    laser: Laser | None = None

    def chunks(self, party: Party) -> Iterator[Chunk]:
        if self.kind == "time-tags":
            return self._time_tags(party)
        if self.kind == "sifted":
            return self._sifted(party)
        return self._pulses() if party is Party.ALICE else self._clicks()

    @property
    def _photons(self) -> SimulatedInput:
        return SimulatedInput(
            kind="simulated",
            seed=self.seed,
            transmittance=self.transmittance,
            error_rate_x=self.error_rate,
            error_rate_z=self.error_rate,
            double_click_probability=DOUBLE_CLICK_PROBABILITY if self.error_rate else 0,
        )

    @property
    def _line(self) -> SimulatedLaser:
        return SimulatedLaser(
            kind="simulated-laser",
            seed=self.seed,
            detector_efficiency=self.transmittance,
            misalignment=min(self.error_rate, 0.5),
            afterpulse_probability=0,
        )

    def _clicks(self) -> Iterator[Sparse]:
        link, rng, first = self._photons, np.random.default_rng(self.seed), 0
        for done in range(0, self.detections, CHUNK_CLICKS):
            count = min(CHUNK_CLICKS, self.detections - done)
            if self.laser:
                batch = LaserBob(self._line, self.laser).batch(first, count, self.p_x)
                assert batch.records.in_z is not None
                states = batch.records.bits.to_array() + 2 * batch.records.in_z.to_array()
                clicks = Sparse(batch.stamps, np.uint8(1) << states)
            else:
                clicks = Sparse(*detect(link, rng, first, count, self.p_x))
            first = int(clicks.pulses[-1]) + 1
            yield clicks

    def _pulses(self) -> Iterator[Dense]:
        """Every pulse, up to Bob's last click."""
        alice, done = LaserAlice(self._line, self.laser) if self.laser else SimulatedAlice(self._photons), 0
        for clicks in self._clicks():
            stop = int(clicks.pulses[-1]) + 1
            for first in range(done, stop, CHUNK_PULSES):
                pulses = np.arange(first, min(first + CHUNK_PULSES, stop), dtype=np.uint64)
                yield Dense(first, alice.records(pulses, self.p_x))
            done = stop

    def _sifted(self, party: Party) -> Iterator[Dense]:
        rng = np.random.default_rng(self.seed)
        for first in range(0, self.detections, CHUNK_CLICKS):
            count = min(CHUNK_CLICKS, self.detections - first)
            bits, errors = rng.random(count) < 0.5, rng.random(count) < self.error_rate
            yield Dense(first, Records(Bits.from_array(bits if party is Party.ALICE else bits ^ errors), None))

    def _time_tags(self, party: Party) -> Iterator[Chunk]:
        link = EntangledLink(self.seed, coincidence_share=self.transmittance, error_rate=self.error_rate, p_x=self.p_x)
        for piece in simulate(link, self.detections / (link.singles_per_second * self.transmittance)):
            yield (piece.alice if party is Party.ALICE else piece.bob).tags
