"""Tells a pool that was rolled back, even after it has handed out as much key again.

A run is the keys that a site hands out from a start of its daemon, or the end of a session, to the next. It has a
random number, which is in their IDs. A pool that was rolled back hands out the same positions under another number.
"""

import os
from collections.abc import Mapping, Sequence

from qkdpost.common.pool.state import SHARE, PoolState
from qkdpost.common.pool.store import Store

RUN_BITS = 16
RUNS_KEPT = 32

Run = tuple[int, int]
"""Its number, and the position in the share at which it began."""


def current(store: Store) -> int:
    """The number for the keys that are taken now."""
    state = store.state
    while not state.run_is_open:
        number = int.from_bytes(os.urandom(RUN_BITS // 8))
        if number not in dict(state.runs):
            state.runs = [*with_keys(state), (number, state.lanes[SHARE[state.party]].head)][-RUNS_KEPT:]
            state.run_is_open = True
    return state.runs[-1][0]


def with_keys(state: PoolState) -> list[Run]:
    return [(number, start) for number, start in state.runs if start < state.lanes[SHARE[state.party]].head]


def close(store: Store) -> None:
    store.state.run_is_open = False


def note_seen(state: PoolState, number: int, position: int) -> None:
    """In this run, the peer has handed out its share up to `position`."""
    if position > state.peer_runs.get(number, 0):
        furthest_last = sorted((state.peer_runs | {number: position}).items(), key=lambda seen: seen[1])
        state.peer_runs = dict(furthest_last[-RUNS_KEPT:])


def explain(runs: Sequence[Run], head: float, seen: Mapping[int, int]) -> bool:
    """Whether a site with these `runs`, and its share handed out up to `head`, knows all that its peer has `seen`."""
    edges = [*(start for _, start in runs), head]
    ends = {number: end for (number, _), end in zip(runs, edges[1:], strict=True)}
    return all(position <= ends.get(number, edges[0]) for number, position in seen.items())
