"""A sample of the schedules that `make simulate` runs, and proof that its auditor can fail."""

import random
from dataclasses import replace

import pytest

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.pool import changes, delivery, runs, secrets, transactions
from qkdpost.common.pool.state import Lane, Purpose
from qkdpost.common.protocol import commit
from qkdpost.common.protocol.maintenance import Maintenance
from tests.protocol.auditor import WINDOW_BITS, repeats
from tests.protocol.schedules import FULL_SIZE_EVERY, quick, random_faults, single_faults, undisturbed
from tests.protocol.situations import SITUATIONS, start_of
from tests.protocol.trial import Trial, try_out
from tests.support.daemons import ALICE, BOB

SHARDS = 2
HELLO, DEPOSIT = 9, 10  # among a side's messages in a quick run, if a change follows the greeting


def name_of(schedule):
    return "-".join([schedule.situation, *(schedule.damage or ())[:2]])


@pytest.mark.parametrize("schedule", undisturbed(), ids=name_of)
def test_each_situation_ends_well_without_a_fault_and_with_one(schedule):
    trial = try_out(schedule)
    assert (trial.findings, trial.ran_to_key, len(trial.auditor.damage)) == ([], True, bool(schedule.damage))
    assert schedule.damage or set(trial.changes) == {"block", *SITUATIONS[schedule.situation].calls_for}
    assert len(trial.auditor.pads) == len(trial.auditor.pad_values) == 3
    assert len(trial.auditor.fetched) >= 2
    trial = try_out(faulty := random.Random(name_of(schedule)).choice(single_faults(schedule, trial)))
    assert (trial.findings, len(trial.struck)) == ([], 1), faulty


@pytest.mark.parametrize("shard", range(SHARDS))
def test_several_faults(shard):
    for seed in [*range(40), FULL_SIZE_EVERY - 1][shard::SHARDS]:
        schedule = random_faults(seed)
        trial = try_out(schedule)
        assert (trial.findings, len(trial.struck)) == ([], len(schedule.intervals)), seed


def test_a_discard_that_is_interrupted_counts_as_no_damage():
    trial = try_out(quick("discard at Alice", faults={(ALICE, "send", DEPOSIT): "crash"}))
    assert (trial.findings, trial.struck_during) == ([], {"discard": 1})


def test_busy_clients_at_bob_do_not_keep_bits_from_being_moved():
    class TakingDuringEachMove(Trial):
        def witness(self, party, envelope):
            super().witness(party, envelope)
            if party is ALICE and not self.changes:
                self.requests[BOB].set()

    trial = try_out(quick("low reserve"), TakingDuringEachMove)
    assert (trial.findings, trial.changes["move from shares"], trial.restarts) == ([], 1, 0)


@pytest.mark.parametrize("shift", range(9))
def test_the_auditor_finds_the_same_bits_at_any_offset(shift):
    rng = random.Random(shift)
    first, second = rng.randbytes(1000), rng.getrandbits(8000)
    assert not repeats(first + second.to_bytes(1000, "little"))
    place, ones = 4000 + shift, 2**WINDOW_BITS - 1
    second = second & ~(ones << place) | (int.from_bytes(first, "little") >> 77 & ones) << place
    assert repeats(first + second.to_bytes(1000, "little"))


def reserve_in_memory_only(store, lane, start, stop):
    return store.read_intact(lane, start, stop)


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


def read_before_the_cut(store, stretches, read=changes._read_unused):
    """Both sites err alike, and every offset and count stays right. Only the values show it."""
    read(store, stretches)
    return Bits.join([store.read(lane, start - 99, stop - 99) for lane, (start, stop) in changes._each(stretches)])


def use_secrets_as_pad_too(store, replace_secrets=changes._replace_secrets):
    bits = store.read(Lane.SECRETS, 0, secrets.SECRET_BITS)
    replace_secrets(store)
    store.write(Lane.PARITIES, store.state.lanes[Lane.PARITIES].tail - len(bits), bits)


def forget_old_key_ids(self):
    return {secrets.CURRENT: self.records[secrets.PENDING]}


def keep_old_secrets(self, records=secrets.Secrets.records_after_replacement):
    return records(self) | {"old": self.records[secrets.CURRENT]}


HELLO_LOST = quick(faults={(BOB, "message", HELLO): "drop", (BOB, "sent", HELLO): "crash"})
DEPOSIT_LOST = quick("low parities", faults={(ALICE, "message", DEPOSIT): "drop"})
TWICE = "the same bits served twice, or could"


@pytest.mark.parametrize(
    ("owner", "name", "broken", "schedule", "finding"),
    [
        (transactions, "reserve", reserve_in_memory_only, HELLO_LOST, "a pad bit of bob_tags was used twice"),
        (transactions, "claim_input", claim_nothing, quick(), "a raw bit was disclosed, and could be again"),
        (transactions, "claim_input", claim_nothing, replace(quick(), blocks=2), "a raw bit was distilled twice"),
        (delivery, "erase_taken", take_and_keep, quick(events_per_client=20), "a key was delivered twice"),
        (
            delivery,
            "erase_taken",
            take_without_ledger_entry,
            quick(events_per_client=20),
            "bob's ledger does not add up",
        ),
        (commit, "resolve", always_release, DEPOSIT_LOST, "the pools differ in parities"),
        (changes, "_read_unused", read_before_the_cut, quick("low parities"), TWICE),
        (changes, "_replace_secrets", use_secrets_as_pad_too, quick("secrets ready"), TWICE),
        (
            secrets.Secrets,
            "records_after_replacement",
            forget_old_key_ids,
            quick("secrets ready"),
            "a key was delivered on one side only",
        ),
        (
            secrets.Secrets,
            "records_after_replacement",
            keep_old_secrets,
            quick("secrets ready"),
            "bob still has secrets that were replaced",
        ),
        (Maintenance, "_to_discard", lambda *_: {}, quick("discard at Bob"), "weaker key was left for clients"),
        (runs, "explain", lambda *_: True, quick("Alice back by a key"), "an older copy got a session"),
    ],
)
def test_the_auditor_catches_a_broken_pool(monkeypatch, owner, name, broken, schedule, finding):
    start_of(schedule.situation, schedule.quick)
    monkeypatch.setattr(owner, name, broken)
    monkeypatch.setattr("tests.protocol.trial.MAX_EVENTS", 700)
    assert finding in try_out(schedule).findings


def test_alice_counts_on_a_refill_that_bob_has_applied_while_hers_is_pending():
    assert try_out(random_faults(36642)).findings == []
