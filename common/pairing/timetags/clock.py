"""A straight line from Bob's time to Alice's, and the clicks that it brings together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.pairing import _coincidences

Times = NDArray[np.int64]  # in ps, sorted, and counted from some recent moment
Places = NDArray[np.int64]

PS_PER_SECOND = 10**12
MAX_NEIGHBOURS = 2**22  # in one answer; only clicks that stand still in time come near it


@dataclass(frozen=True)
class Clock:
    """When Bob's time is `at_ps`, Alice's is `offset_ps` more, and it gains `rate` on his."""

    at_ps: int
    offset_ps: int = 0
    rate: float = 0

    def offset_at(self, bob_ps: int) -> int:
        return self.offset_ps + round(self.rate * (bob_ps - self.at_ps))

    def alice_ps(self, bob_ps: int) -> int:
        return bob_ps + self.offset_at(bob_ps)

    def adjusted(self, at_ps: int, offset_ps: float, rate: float = 0) -> Clock:
        return Clock(at_ps, self.offset_at(at_ps) + round(offset_ps), self.rate + rate)

    def counted_from(self, bob_origin_ps: int, alice_origin_ps: int) -> Clock:
        """The same line, where each side's times are less by its origin."""
        return Clock(self.at_ps - bob_origin_ps, self.offset_ps + bob_origin_ps - alice_origin_ps, self.rate)


def neighbours(alice: Times, bob: Times, clock: Clock, reach_ps: int) -> tuple[Places, Places, Times]:
    """Every two clicks within reach of each other, in Bob's order: her place, his place, and how late hers is."""
    capacity = min(len(bob) + 64, MAX_NEIGHBOURS)
    while True:
        rows = np.empty(3 * capacity, np.int64)
        count = _coincidences.near_into(
            alice.data, bob.data, clock.at_ps, clock.offset_ps, clock.rate, reach_ps, rows.data
        )
        if count < capacity or capacity == MAX_NEIGHBOURS:
            return rows[0 : 3 * count : 3], rows[1 : 3 * count : 3], rows[2 : 3 * count : 3]
        capacity = min(8 * capacity, MAX_NEIGHBOURS)
