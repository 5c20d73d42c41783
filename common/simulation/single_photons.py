"""A seeded BB84 link with single photons. Each daemon runs its own half, and both halves agree.

Alice's basis and bit in a pulse are a hash of the seed and the pulse number, so either side can work them out for
just the pulses that clicked. Bob's side draws the gaps between clicks. So the cost follows the detections.
"""

import asyncio
from abc import abstractmethod
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.records.chunks import Records, Stamps
from qkdpost.common.records.source import AliceSource, Batch, BobSource, Match, Source
from qkdpost.common.records.squash import squash
from qkdpost.common.site.inputs import SimulatedInput, Simulation

Flags = NDArray[np.bool_]
Link = TypeVar("Link", bound=Simulation)
DETECTORS = 4
PIECE = 2**15  # detections at a time, so that the arrays stay in the cache


def pulse_hash(link: Simulation, pulses: Stamps) -> NDArray[np.uint64]:
    """SplitMix64. The top half picks Alice's basis, the last bit is her bit, and the rest picks a laser's intensity."""
    mixed = pulses * np.uint64(0x9E3779B97F4A7C15) + np.random.SeedSequence(link.seed).generate_state(1, np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    mixed ^= mixed >> np.uint64(31)
    return mixed


def prepare(link: Simulation, pulses: Stamps, p_x: float) -> tuple[Flags, Flags]:
    """Alice's bit, and whether her basis is Z, in these pulses."""
    mixed = pulse_hash(link, pulses)
    return mixed & np.uint64(1) == 1, mixed >> np.uint64(32) >= round(p_x * 2**32)


def detect(
    link: SimulatedInput, rng: np.random.Generator, first_pulse: int, count: int, p_x: float
) -> tuple[Stamps, NDArray[np.uint8]]:
    """The next pulses in which something clicks at Bob, and the mask of the detectors that fire in each."""

    def chance(probability: float | NDArray[np.float64]) -> Flags:
        return rng.random(count) < probability

    any_dark = 1 - (1 - link.dark_count_probability) ** DETECTORS
    any_click = link.transmittance + (1 - link.transmittance) * any_dark
    pulses = (first_pulse - 1 + np.cumsum(rng.geometric(any_click, count))).astype(np.uint64)
    bit, in_z = prepare(link, pulses, p_x)

    if link.intercept_fraction:  # Eve measures in a basis picked by a fair coin, and sends on what she found
        disturbed = chance(link.intercept_fraction) & (chance(0.5) != in_z)
        bit, in_z = np.where(disturbed, chance(0.5), bit), in_z ^ disturbed

    bob_in_z = ~chance(p_x)
    bit = bit ^ chance(np.where(bob_in_z == in_z, np.where(in_z, link.error_rate_z, link.error_rate_x), 0.5))
    pair = bob_in_z.view(np.uint8) * np.uint8(2)
    clicks = np.uint8(1) << (pair + bit.view(np.uint8))
    if link.double_click_probability:
        clicks = np.where(chance(link.double_click_probability), np.uint8(3) << pair, clicks)

    if any_dark:
        photon = chance(link.transmittance / any_click)
        dark = ~photon | chance(any_dark)
        fired = np.bitwise_count(masks := np.arange(1, 2**DETECTORS, dtype=np.uint8))
        weights = link.dark_count_probability**fired * (1 - link.dark_count_probability) ** (DETECTORS - fired)
        clicks = np.where(photon, clicks, np.uint8(0))
        clicks[dark] |= rng.choice(masks, dark.sum(), p=weights / weights.sum())
    return pulses, clicks


class _Simulated(Source, Generic[Link]):
    def __init__(self, link: Link) -> None:
        self._link = link
        self.follows_bias = link.p_x is None

    def _bias(self, planned: float) -> float:
        return planned if self._link.p_x is None else self._link.p_x


class SimulatedAlice(_Simulated[Simulation], AliceSource):
    async def match(self, stamps: Stamps, timing: bytes, p_x: float) -> Match:
        return Match(~Bits.zeros(len(stamps)), await asyncio.to_thread(self.records, stamps, p_x))

    def records(self, pulses: Stamps, p_x: float) -> Records:
        pieces = (prepare(self._link, pulses[at : at + PIECE], self._bias(p_x)) for at in range(0, len(pulses), PIECE))
        return Records.join([Records(Bits.from_array(bit), Bits.from_array(in_z)) for bit, in_z in pieces])


class PacedBob(_Simulated[Link], BobSource):
    async def read(self, first_stamp: int, limit: int, p_x: float) -> Batch:
        rate = self._link.detections_per_second
        batch, _ = await asyncio.gather(
            asyncio.to_thread(self.batch, first_stamp, limit, p_x), asyncio.sleep(limit / rate if rate else 0)
        )
        return batch

    @abstractmethod
    def batch(self, first_pulse: int, count: int, p_x: float) -> Batch: ...


class SimulatedBob(PacedBob[SimulatedInput]):
    def batch(self, first_pulse: int, count: int, p_x: float) -> Batch:
        rng = np.random.default_rng([self._link.seed, first_pulse])
        stamps, records = np.empty(count, np.uint64), []
        for at in range(0, count, PIECE):
            pulses, clicks = detect(self._link, rng, first_pulse, min(PIECE, count - at), self._bias(p_x))
            stamps[at : at + PIECE], first_pulse = pulses, int(pulses[-1]) + 1
            coins = Bits.from_bytes(rng.bytes(PIECE // 4))
            records.append(squash(clicks, coins[: len(clicks)], coins[-len(clicks) :]))
        return Batch(stamps, Records.join(records))
