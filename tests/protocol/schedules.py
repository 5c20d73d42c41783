"""Which faults to try."""

import random

from tests.protocol.world import Schedule, simulate
from tests.support.daemons import ALICE, BOB

CRASH_EVENTS = ("send", "sent", "receive", "write", "written")
TAMPERINGS = ("drop", "repeat", "reorder", "reflect", "truncate", "replay", "alter")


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
    rng, faults = random.Random(seed), {}
    for _ in range(rng.randint(2, 6)):
        event = rng.choice([*CRASH_EVENTS, *["message"] * 4])
        faults[rng.choice([ALICE, BOB]), event, rng.randint(1, 60)] = (
            rng.choice(TAMPERINGS) if event == "message" else "crash"
        )
    settings = {
        "security": {"parities": rng.choice(["encrypted", "encrypted", "clear"])},
        "blocks": {"reconciliation": rng.choice(["cascade", "ldpc"])},
    }
    return Schedule(faults, seed, settings, top_up=rng.random() < 0.3)
