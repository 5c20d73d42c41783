"""Which faults to try."""

import random
from dataclasses import replace

from qkdpost.common.pool.state import Lane
from tests.protocol.line import TAMPERINGS
from tests.protocol.situations import SHORT_BLOCKS, SITUATIONS
from tests.protocol.trial import TrialSchedule
from tests.support.daemons import ALICE, BOB, merged

CRASH_EVENTS = ("send", "sent", "receive", "write", "written")
FULL_SIZE_EVERY = 200  # such a schedule has no shortcuts, and longer blocks that have errors and overlap
DAMAGED_SHARE = 0.15
GREETING_EVENTS, CHANGE_EVENTS = 80, 40  # about as many as pass in each
FIRST_CHANGE_ENDS = GREETING_EVENTS + CHANGE_EVENTS


def quick(situation="blocks", method="ldpc", parities="encrypted", **options):
    settings = merged(SHORT_BLOCKS, {"security": {"parities": parities}, "blocks": {"reconciliation": method}})
    return TrialSchedule(settings=settings, situation=situation, blocks=1, quick=True, **options)


def undisturbed():
    """One schedule for each situation, and for damage to each lane at each site."""
    damaged = [quick(damage=(party, lane, 1)) for party in (ALICE, BOB) for lane in Lane if lane is not Lane.SECRETS]
    damaged += [quick("secrets ready", damage=(party, Lane.SECRETS, 1)) for party in (ALICE, BOB)]
    return [quick(method="cascade"), *map(quick, SITUATIONS), *damaged]


def single_faults(schedule, trial):
    """One schedule for each event of its run without faults, and each thing that can go wrong there."""
    events = trial.events_played
    kinds = [(event, "crash") for event in CRASH_EVENTS] + [("message", fault) for fault in TAMPERINGS]
    return [
        replace(schedule, faults={(party, event, n): fault}, may_end_early=True)
        for party in (ALICE, BOB)
        for event, fault in kinds
        for n in range(1, events[party, event] + 1)
    ]


def random_faults(seed):
    """Several faults, so that later ones strike during recovery, on links of several kinds."""
    rng = random.Random(seed)
    situation = rng.choice([*SITUATIONS, "blocks", "blocks", "blocks", "low reserve"])
    method, parities = rng.choice(["cascade", "ldpc"]), rng.choice(["encrypted", "encrypted", "clear"])
    if seed % FULL_SIZE_EVERY == FULL_SIZE_EVERY - 1:
        settings = {"security": {"parities": parities}, "blocks": {"reconciliation": method}}
        intervals = tuple(rng.randint(1, 400) for _ in range(rng.randint(2, 6)))
        return TrialSchedule(seed=seed, settings=settings, situation=situation, intervals=intervals)
    if situation != "blocks" and rng.random() < 0.9:  # so that more runs recover into the same states
        method, parities = "ldpc", "encrypted"
    events = SITUATIONS[situation].events
    first = rng.randint(1, events)
    if SITUATIONS[situation].calls_for and rng.random() < 0.5:  # in its first or its last change
        first = rng.choice([FIRST_CHANGE_ENDS, events - GREETING_EVENTS]) - rng.randrange(CHANGE_EVENTS)
    later = [rng.randint(1, FIRST_CHANGE_ENDS) for _ in range(rng.choice([1] * 8 + [2, 4]))]
    damage = rng.choice([ALICE, BOB]), rng.choice(list(Lane)), rng.randint(1, events // 2)
    return quick(
        situation,
        method,
        parities,
        seed=seed,
        intervals=(first, *later),
        damage=damage if rng.random() < DAMAGED_SHARE else None,
        events_per_client=25 if situation == "low reserve" else 80,
        may_end_early=True,
    )
