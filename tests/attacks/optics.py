"""One pulse, from Alice through Eve to Bob's four detectors: every way that it can go, with its chance.

Eve learns a pulse's photon number, and picks a `Move`. She is never shown its state, so each attack is physical.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import product
from typing import Literal, NamedTuple

X, Z = 0, 1
DETECTORS = ("x0", "x1", "z0", "z1")  # a pattern of clicks has the bit 1 << (2 * basis + bit) for each
ALL_FOUR = 0b1111
MAX_PHOTONS = 12


def coin(first):
    """0 with the chance `first`, and else 1."""
    return [(value, chance) for value, chance in enumerate((first, 1 - first)) if chance]


@dataclass(frozen=True)
class Source:
    p_x: float = 0.5
    ones: tuple[float, float] = (0.5, 0.5)  # in X and in Z
    intensities: tuple[float, ...] = ()  # none for single photons
    probabilities: tuple[float, ...] = ()

    def photons(self, drift):
        """The intensity's number, the photons and their chance, with each intensity off by its factor in `drift`."""
        if not self.intensities:
            yield 0, 1, 1.0
        for level, (nominal, chance) in enumerate(zip(self.intensities, self.probabilities, strict=True)):
            mu = nominal * drift[level]
            for photons in range(MAX_PHOTONS + 1):
                yield level, photons, chance * math.exp(-mu) * mu**photons / math.factorial(photons)

    def states(self):
        for basis, basis_chance in coin(self.p_x):
            for bit, bit_chance in coin(1 - self.ones[basis]):
                yield basis, bit, basis_chance * bit_chance


@dataclass(frozen=True)
class Receiver:
    """A passive one. Each tuple is in the order of `DETECTORS`."""

    x_share: float = 0.5
    early: tuple[float, ...] = (1, 1, 1, 1)  # the efficiencies for light that comes early
    late: tuple[float, ...] = (1, 1, 1, 1)
    dark: tuple[float, ...] = (0, 0, 0, 0)
    misalignment: float = 0

    def photon(self, basis, bit, is_late):
        """The patterns of one photon in this state, and their chances."""
        for arm, arm_chance in coin(self.x_share):
            for flip, flip_chance in coin(1 - self.misalignment if arm == basis else 0.5):
                detector = 2 * arm + (bit ^ flip)
                efficiency = (self.late if is_late else self.early)[detector]
                yield 1 << detector, arm_chance * flip_chance * efficiency
                yield 0, arm_chance * flip_chance * (1 - efficiency)

    def with_dark_counts(self, patterns):
        for detector, dark in enumerate(self.dark):
            chances = defaultdict(float)
            for (pattern, chance), (fires, dark_chance) in product(patterns, coin(1 - dark)):
                chances[pattern | fires << detector] += chance * dark_chance
            patterns = chances.items()
        return patterns


class Move(NamedTuple):
    """What Eve sends to Bob. She stores the other photons until the bases are public, and then reads Alice's bit."""

    sends: Literal["nothing", "photon", "bright light"]
    is_late: bool = False
    only_ones: bool = False  # she first spends a spare photon on a measurement in X, and sends nothing if it gives 0


class Round(NamedTuple):
    chance: float
    level: int
    basis: int
    bit: int
    clicks: int
    known: tuple  # all that Eve knows of it once the bases and the intensities are public


def rounds(source, receiver, moves, drift):
    """`moves` gives the chance of each `Move` by photon number. In all other cases Eve sends nothing."""
    for (level, photons, sent), (basis, bit, state) in product(source.photons(drift), source.states()):
        chosen = moves.get(photons, {})
        for move, moved in (*chosen.items(), (Move("nothing"), 1 - sum(chosen.values()))):
            stored = photons - (move.sends == "photon") - move.only_ones
            assert stored >= 0, "Eve cannot copy a photon"
            assert moved >= 0, "her moves add up to more than 1"
            readings = coin(1 - bit if basis == X else 0.5) if move.only_ones else [(None, 1)]
            for reading, read in readings:
                if move.sends == "nothing" or reading == 0:
                    light = [(0, 1)]
                elif move.sends == "photon":
                    light = receiver.photon(basis, bit, move.is_late)
                else:
                    light = [(ALL_FOUR, 1)]
                known = (level, basis, photons, move, reading, bit if stored else None)
                for clicks, clicked in receiver.with_dark_counts(light):
                    if chance := sent * state * moved * read * clicked:
                        yield Round(chance, level, basis, bit, clicks, known)
