"""A seeded decoy-state link: an attenuated laser, the fibre model, and an Eve who splits off photons or measures them.

As in single_photons.py, Alice's choices in a pulse are a hash of its number. Bob's side draws pulses at the detection
rate of the strongest intensity, thins out those of the others, and only then draws each detection's photon number.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import InputError
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.planning.fibre import detections_and_errors, laser_arrival, transmittance
from qkdpost.common.records.chunks import Records, Stamps
from qkdpost.common.records.source import Batch
from qkdpost.common.security.photons import Laser
from qkdpost.common.simulation.single_photons import PIECE, Flags, PacedBob, SimulatedAlice, prepare, pulse_hash
from qkdpost.common.site.inputs import SimulatedLaser, Simulation

# Even at the highest intensity allowed, fewer than 1e-15 of the pulses hold more photons.
MAX_PHOTONS = 47
# Below this many detections a pulse, the pulse numbers of a long run would overflow.
MIN_DETECTION_RATE = 1e-8
# Thinning costs 1/p draws for a detection, at most, if the strongest intensity has the probability p.
MIN_STRONGEST_PROBABILITY = 0.01


@dataclass(frozen=True, repr=False)
class Detections:
    pulses: Stamps
    bits: Flags
    in_z: Flags
    photons: NDArray[np.intp]  # how many left Alice; only a simulator knows


def intensity_of(link: Simulation, laser: Laser, pulses: Stamps) -> NDArray[np.uint8]:
    """0 for the strongest."""
    draws = pulse_hash(link, pulses).astype(np.uint32) >> np.uint32(1)
    intensity = np.zeros(len(pulses), np.uint8)
    for edge in np.cumsum(laser.probabilities[:-1]):
        intensity += draws >= round(edge * 2**31)
    return intensity


def arrivals(link: SimulatedLaser, laser: Laser) -> list[float]:
    """For each photon number, the chance that light is detected.

    Where Eve splits, she stops single photons, and passes on just enough of the rest to keep up the rate of the
    strongest intensity. She adds no errors, so only the decoys can show her.
    """
    mu = laser.intensities[0]
    passed_on = min(1.0, laser_arrival(link, mu) / (-math.expm1(-mu) - mu * math.exp(-mu)))
    lost, split = 1 - transmittance(link), link.splitting_fraction
    return [(1 - split) * (1 - lost**j) + (split * passed_on if j > 1 else 0) for j in range(MAX_PHOTONS + 1)]


class LaserAlice(SimulatedAlice):
    def __init__(self, link: SimulatedLaser, laser: Laser) -> None:
        super().__init__(link)
        self._laser = laser

    def records(self, pulses: Stamps, p_x: float) -> Records:
        intensity = np.empty(len(pulses), np.uint8)
        for at in range(0, len(pulses), PIECE):
            intensity[at : at + PIECE] = intensity_of(self._link, self._laser, pulses[at : at + PIECE])
        masks = tuple(Bits.from_array(intensity == k) for k in range(len(self._laser.intensities)))
        return replace(super().records(pulses, p_x), intensities=masks)


class LaserBob(PacedBob[SimulatedLaser]):
    def __init__(self, link: SimulatedLaser, laser: Laser) -> None:
        super().__init__(link)
        self._laser = laser
        # Eve picks her basis by a fair coin, so half of what she measures loses its bit.
        rates = [detections_and_errors(link, each, link.intercept_fraction / 2) for each in arrivals(link, laser)]
        self._error_rates = np.array([errors / detections if detections else 0 for detections, errors in rates])
        # For each intensity, the detections that a pulse gives by holding j photons or fewer.
        self._detections = np.cumsum(
            [
                [math.exp(-mu) * mu**j / math.factorial(j) * detections for j, (detections, _) in enumerate(rates)]
                for mu in laser.intensities
            ],
            axis=1,
        )
        self._top_rate = float(self._detections[:, -1].max())
        if self._top_rate < MIN_DETECTION_RATE:
            raise InputError(f"fewer than {MIN_DETECTION_RATE:g} of the simulated pulses are detected; lower the loss")
        if laser.probabilities[0] < MIN_STRONGEST_PROBABILITY:
            raise InputError(
                f"the simulator needs the strongest intensity in {MIN_STRONGEST_PROBABILITY:.0%} of pulses"
            )

    def batch(self, first_pulse: int, count: int, p_x: float) -> Batch:
        stamps, records, at = np.empty(count, np.uint64), [], 0
        for piece in self.detections(first_pulse, count, p_x):
            stamps[at : at + len(piece.pulses)] = piece.pulses
            at += len(piece.pulses)
            records.append(Records(Bits.from_array(piece.bits), Bits.from_array(piece.in_z)))
        return Batch(stamps, Records.join(records))

    def detections(self, first_pulse: int, count: int, p_x: float) -> Iterator[Detections]:
        """The next `count` detections, a piece at a time."""
        rng, p_x = np.random.default_rng([self._link.seed, first_pulse]), self._bias(p_x)
        while count:
            drawn = (first_pulse - 1 + np.cumsum(rng.geometric(min(self._top_rate, 1), PIECE))).astype(np.uint64)
            first_pulse = int(drawn[-1]) + 1
            intensity, level = intensity_of(self._link, self._laser, drawn), rng.random(PIECE) * self._top_rate
            seen = np.flatnonzero(level < self._detections[:, -1][intensity])[:count]
            pulses, intensity, level = drawn[seen], intensity[seen], level[seen]
            photons = np.empty(len(seen), np.intp)
            for k, steps in enumerate(self._detections):
                mine = intensity == k
                photons[mine] = np.searchsorted(steps, level[mine], side="right")

            bits, in_z = prepare(self._link, pulses, p_x)
            bob_in_z = rng.random(len(seen)) >= p_x
            wrong = rng.random(len(seen)) < np.where(bob_in_z == in_z, self._error_rates[photons], 0.5)
            yield Detections(pulses, bits ^ wrong, bob_in_z, photons)
            count -= len(seen)
