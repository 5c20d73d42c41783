"""Which faults to try."""

import random

from tests.protocol.world import TAMPERINGS, Schedule, simulate
from tests.support.daemons import ALICE, BOB

CRASH_EVENTS = ("send", "sent", "receive", "write", "written")
FULL_SIZE_EVERY = 200
EVENTS_TO_KEY = 190  # from a start to the first commit, in a quick run


def quick(method="ldpc", parities="encrypted", **options):
    """The options of a schedule with short blocks and no errors, whose detections are the same in every run."""
    settings = {
        "security": {"parities": parities},
        "blocks": {"detections": 5000, "reconciliation": method, "expected_error_rate": 0.002},
        "input": {"seed": 0, "error_rate_x": 0, "error_rate_z": 0, "p_x": 0.5},
    }
    return {"settings": settings, "pre_shared_bits": 2**16, "blocks": 1, "quick": True} | options


def single_faults(**options):
    """One schedule for each event of an undisturbed run, and each thing that can go wrong there."""
    events = simulate(Schedule(**options)).events_played
    kinds = [(event, "crash") for event in CRASH_EVENTS] + [("message", fault) for fault in TAMPERINGS]
    return [
        Schedule({(party, event, n): fault}, **options)
        for party in (ALICE, BOB)
        for event, fault in kinds
        for n in range(1, events[party, event] + 1)
    ]


def random_faults(seed):
    """Several faults, so that later ones strike during recovery, on links of several kinds."""
    rng = random.Random(seed)
    method, parities = rng.choice(["cascade", "ldpc"]), rng.choice(["encrypted", "encrypted", "clear"])
    top_up = rng.random() < 0.3
    if seed % FULL_SIZE_EVERY == FULL_SIZE_EVERY - 1:
        settings = {"security": {"parities": parities}, "blocks": {"reconciliation": method}}
        intervals = tuple(rng.randint(1, 400) for _ in range(rng.randint(2, 6)))
        return Schedule(seed=seed, intervals=intervals, settings=settings, top_up=top_up)
    later = [rng.randint(1, rng.choice([80, 80, EVENTS_TO_KEY])) for _ in range(rng.choice([1] * 8 + [2, 4]))]
    intervals = (rng.randint(1, EVENTS_TO_KEY + 20), *later)
    return Schedule(seed=seed, intervals=intervals, **quick(method, parities, top_up=top_up))
