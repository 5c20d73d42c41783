"""A sample of the schedules that `make simulate` runs, and proof that its auditor can fail."""

import random
from functools import cache

import pytest

from qkdpost.common.pool import changes, delivery, transactions
from qkdpost.common.pool.state import Purpose
from qkdpost.common.protocol import commit
from tests.protocol.schedules import quick, random_faults, single_faults
from tests.protocol.world import ADMISSION_MESSAGES, Schedule, simulate
from tests.support.daemons import BOB

SHARDS = 4


@cache
def singles():
    return single_faults(**quick())


def test_an_undisturbed_run_gives_the_auditor_something_to_check():
    world = simulate(Schedule())
    assert world.findings == []
    assert len(world.auditor.pads) == 3
    assert min(len(world.auditor.taken), len(world.auditor.fetched), len(world.auditor.stamps)) >= 2


@pytest.mark.parametrize("shard", range(SHARDS))
def test_one_fault(shard):
    for schedule in random.Random(1).sample(singles(), 100)[shard::SHARDS]:
        world = simulate(schedule)
        assert (world.findings, len(world.struck)) == ([], 1), schedule


@pytest.mark.parametrize("shard", range(SHARDS))
def test_several_faults(shard):
    for seed in range(shard, 24, SHARDS):
        assert simulate(random_faults(seed)).findings == [], seed


def reserve_in_memory_only(store, lane, start, stop):
    return store.read(lane, start, stop)


def claim_nothing(store, report, next_stamp):
    store.state.open_blocks[report.block] = report


def take_and_keep(store, ranges):
    pass


def take_without_ledger_entry(store, ranges, erase=delivery.erase_taken):
    erase(store, ranges)
    store.state.ledger[Purpose.TAKEN] -= 8


async def always_release(pool, peer):
    if pool.state.pending is not None:
        await pool.apply(changes.release)


def crashes(party, event, numbers):
    return [Schedule({(party, event, n): "crash"}) for n in numbers]


HELLO = ADMISSION_MESSAGES + 1
HELLO_LOST = Schedule({(BOB, "message", HELLO): "drop", (BOB, "sent", HELLO): "crash"})


@pytest.mark.parametrize(
    ("module", "name", "broken", "schedules", "finding"),
    [
        (transactions, "reserve", reserve_in_memory_only, [HELLO_LOST], "a pad bit of bob_tags was used twice"),
        (transactions, "claim_input", claim_nothing, [Schedule()], "a raw bit was distilled twice"),
        (delivery, "erase_taken", take_and_keep, [Schedule()], "a key was delivered twice"),
        (delivery, "erase_taken", take_without_ledger_entry, [Schedule()], "alice's ledger does not add up"),
        (
            commit,
            "resolve",
            always_release,
            crashes(BOB, "write", range(5, 20)),
            "a key was delivered on one side only",
        ),
    ],
)
def test_the_auditor_catches_a_broken_pool(monkeypatch, module, name, broken, schedules, finding):
    monkeypatch.setattr(module, name, broken)
    monkeypatch.setattr("tests.protocol.world.DEADLINE_SECONDS", 15)
    assert any(finding in simulate(schedule).findings for schedule in schedules)
