"""One block under attack: the records of both sides, and how many of Alice's bits Eve does not know."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import product
from typing import Literal, NamedTuple

import numpy as np
from scipy.stats import entropy

from tests.attacks.optics import DETECTORS, Receiver, Source, X, Z, rounds


class Stretch(NamedTuple):
    """A block is made of some of these, each of as many pulses. Eve knows which one a pulse is in."""

    moves: dict
    drift: tuple[float, ...] = (1, 1, 1)


@dataclass(frozen=True)
class Attack:
    name: str
    source: Source
    receiver: Receiver
    stretches: tuple[Stretch, ...]
    true_values: dict  # for [security.imperfections]
    detections: float
    security: dict = field(default_factory=dict)
    records: Literal["clicked pulses", "every pulse", "sifted bits"] = "clicked pulses"  # what Alice lists


class Block(NamedTuple):
    alice: dict  # the columns of her file
    bob: dict
    sifted_bits: np.ndarray  # in X and in Z
    unknown_bits: np.ndarray


def simulate(attack, seed=0):
    rng = np.random.default_rng(seed)
    tables = [list(rounds(attack.source, attack.receiver, *stretch)) for stretch in attack.stretches]
    stretch_pulses = round(attack.detections / sum(each.chance for table in tables for each in table if each.clicks))
    parts, tallies = [], np.zeros((2, 2))
    for number, table in enumerate(tables):
        listed = [each for each in table if each.clicks or attack.records == "every pulse"]
        chances = np.array([each.chance for each in listed])
        counts = rng.multinomial(stretch_pulses, [*chances * (1 - 1e-12), 0])[:-1]
        pulses = np.sort(rng.choice(stretch_pulses, counts.sum(), replace=False, shuffle=False))
        values = np.array([(each.level, each.basis, each.bit, each.clicks) for each in listed], np.uint8).reshape(-1, 4)
        order = rng.permutation(np.repeat(np.arange(len(listed), dtype=np.uint16), counts))
        parts.append((number * stretch_pulses + pulses, *values[order].T))
        tallies += sifted_and_unknown(listed, counts)
    return Block(*_columns(attack, *map(np.concatenate, zip(*parts, strict=True))), *tallies)


def sifted_and_unknown(table, counts):
    """By basis: the sifted bits, and their Shannon entropy given all that Eve knows and where Bob's errors are.

    The rounds are independent, so their entropies add. The coins for multiple clicks are Bob's secret, so such a round
    counts with its chance of being sifted.
    """
    chances, seen = defaultdict(lambda: np.zeros(2)), defaultdict(float)
    for each, count in zip(table, counts, strict=True):
        outcomes = _squashed(each.clicks)
        for basis, bit in outcomes:
            if basis == each.basis:
                view = (basis, each.known, bit != each.bit)
                chances[view][each.bit] += each.chance / len(outcomes)
                seen[view] += count / len(outcomes)
    sifted, unknown = np.zeros(2), np.zeros(2)
    for view, count in seen.items():
        sifted[view[0]] += count
        unknown[view[0]] += count * entropy(chances[view], base=2)
    return sifted, unknown


def _squashed(clicks):
    """The bases and bits, all equally likely, that Bob makes of a pattern."""
    fired = [(basis, bit) for basis, bit in product((X, Z), (0, 1)) if clicks >> (2 * basis + bit) & 1]
    return fired if len(fired) < 2 else list(product({basis for basis, _ in fired}, (0, 1)))


def _columns(attack, pulses, levels, bases, bits, clicks):
    if attack.records == "sifted bits":
        assert not (clicks & (clicks - 1)).any(), "sifted files cannot show multiple clicks"
        his = clicks >> 2 * bases & 3
        return {"bit": bits[his > 0]}, {"bit": his[his > 0] >> 1}
    alice = {"pulse": pulses, "basis": (bases == X).astype(np.uint8), "bit": bits}  # files number X as 1
    if attack.source.intensities:
        alice["intensity"] = levels
    clicked = clicks > 0
    return alice, {"pulse": pulses[clicked]} | {name: clicks[clicked] >> k & 1 for k, name in enumerate(DETECTORS)}
