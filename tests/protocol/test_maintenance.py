"""Moves between the lanes, new secrets, gaps, and weaker key."""

import sqlite3
from contextlib import closing

import pytest

from qkdpost import KeyNotFound
from qkdpost.common.errors import Outdated, TagFailed
from qkdpost.common.link.admission import admit
from qkdpost.common.link.authentication import HEADER, OFFSET, AuthenticatedStream
from qkdpost.common.link.transport import GrpcStream
from qkdpost.common.party import Party
from qkdpost.common.pool import key_terms, transactions
from qkdpost.common.pool.database import DATABASE
from qkdpost.common.pool.file_format import CHUNK_BITS, FIRST_CHUNK_ID, place_of
from qkdpost.common.pool.pad import Pad
from qkdpost.common.pool.secrets import SECRET_BITS, TAG_LENGTHS
from qkdpost.common.pool.state import RESERVE, SHARE, Lane
from tests.protocol.scripts import fetch, more_blocks, restart, scripted, take, watch
from tests.protocol.world import Call, Schedule, simulate
from tests.support.daemons import ALICE, BOB

NOISE = {"input": {"intercept_fraction": 1}, "blocks": {"max_backoff_seconds": 0}}
WEAK = {"security": {"epsilon": 0.01}, "pool": {"capacity_bits": 4000}}
LARGER = {"detections": 60_000}


def states(world):
    return [world.processes[party].pool.state for party in Party]


@scripted(pre_shared_bits=2**15, settings={"pool": {"capacity_bits": 4000}})
async def test_noise_starves_a_link_only_when_no_bits_are_left(world):
    await world.until(lambda status: status.state == "pool_full")
    before = world.status(ALICE)
    keys = {party: await take(world, party) for party in Party}
    await restart(world, **NOISE, pool={"capacity_bits": 10**6})
    await world.until(lambda status: status.state == "starved")
    for party in Party:
        status = world.status(party)
        assert status.takeable_bits == 0
        assert status.reserve_bits < 12_000 < before.reserve_bits / 3  # the floors, and less than one block needs
        assert await fetch(world, party, keys[party.peer]) == keys[party.peer]


@scripted(pre_shared_bits=2**16, settings=NOISE, clients=True)
async def test_a_link_makes_key_by_itself_after_noise_has_cost_more_than_its_tags(world):
    await world.until(lambda status: status.ledger["tags"] > 2**15)
    assert world.status(ALICE).blocks_committed == 0
    await restart(world, input={"intercept_fraction": 0})
    await more_blocks(world)
    await world.reached(lambda: world.auditor.taken)
    assert world.status(ALICE).reserve_bits < 2**15, "clients had to wait until the reserve was whole"


@scripted(settings={"pool": {"secrets_lifetime_seconds": 0}, "blocks": LARGER})
async def test_keys_outlast_the_secrets_of_their_ids_and_then_those_go(world):
    await more_blocks(world)
    keys = {party: await take(world, party) for party in Party}
    await world.until(lambda status: status.secrets_generation == 4)
    await more_blocks(world)
    for party in Party:
        assert await fetch(world, party, keys[party.peer]) == keys[party.peer]
        assert world.status(party).ledger["secrets"] >= 3 * SECRET_BITS
        assert world.status(party).blocks_aborted == 0


@scripted(settings={"pool": {"secrets_lifetime_seconds": 0}, "blocks": LARGER})
async def test_secrets_of_ids_that_nobody_holds_are_not_kept(world):
    await world.until(lambda status: status.secrets_generation == 3)
    await more_blocks(world)
    assert all(len(process.pool.secrets.key_id_secrets()) <= 2 for process in world.processes.values())


@scripted(settings={"pool": {"capacity_bits": 4000}})
async def test_a_top_up_replaces_the_secrets_even_while_the_pool_is_full(world):
    await world.until(lambda status: status.state == "pool_full")
    before = world.processes[BOB].pool.secrets.current
    world.stage_top_up()
    await world.until(lambda status: status.secrets_generation == 2 and status.state == "pool_full")
    hers, his = (world.processes[party].pool.secrets.current for party in Party)
    assert hers == his
    assert not set(his.parts.values()) & set(before.parts.values())
    assert all(state.secrets.are_pre_shared for state in states(world))


@scripted(settings={"pool": {"secrets_lifetime_seconds": 0, "capacity_bits": 50_000}, "blocks": LARGER})
async def test_the_first_folder_is_of_no_use_once_the_secrets_are_replaced(world):
    alice = world.processes[ALICE]
    stolen, tag_bits = alice.pool.secrets, alice.node.terms.tag_bits
    await world.until(lambda status: status.secrets_generation > 1 and status.state == "pool_full")
    assert not any(state.secrets.are_pre_shared for state in states(world))

    hers, thiefs = Call(alice), Call(world.processes[BOB])
    hers.other, thiefs.other = thiefs, hers
    alice.spawn(alice.attend(hers))
    with pytest.raises(Outdated):
        await admit(GrpcStream(thiefs), BOB, alice.pool.state.link_id, stolen)
    assert not world.status(ALICE).warnings[1:]
    assert await take(world, ALICE)

    # Say that she were admitted, and knew the session, the pad and its mask too. Only the hash key is left.
    async def holds(hash_key):
        pad = Pad(alice.pool, Lane.BOB_TAGS, b"mask", 0, tag_bits)
        offset = alice.pool.state.lanes[Lane.BOB_TAGS].first_fit(alice.pool.state.used(Lane.BOB_TAGS), 1, tag_bits)
        tag = hash_key.hash(HEADER.pack(2, False, bytes(32), 0, offset), b"hi") ^ await pad.follow(offset, tag_bits)

        class Line:
            async def receive(self, _):
                return OFFSET.pack(offset) + tag.to_bytes() + b"hi"

        key = alice.pool.secrets.current.message_hash_key(tag_bits)
        try:
            return await AuthenticatedStream(Line(), ALICE, bytes(32), key, {BOB: pad}).receive() == b"hi"
        except TagFailed:
            return False

    assert not await holds(stolen.current.message_hash_key(tag_bits))
    assert await holds(alice.pool.secrets.current.message_hash_key(tag_bits))
    on_disk = (world.folders[ALICE] / DATABASE).read_bytes()
    assert not any(stolen.current.parts[name] in on_disk for name in ("admission", f"messages/{TAG_LENGTHS[0]}"))


def damage(world, party, lane, position):
    chunk_id = FIRST_CHUNK_ID[lane] + position // CHUNK_BITS
    world.auditor.damage.append((party, *place_of(chunk_id)))
    with closing(sqlite3.connect(world.folders[party] / DATABASE)) as db, db:
        (data,) = db.execute("SELECT data FROM chunks WHERE id = ?", (chunk_id,)).fetchone()
        db.execute("UPDATE chunks SET data = ? WHERE id = ?", (data[:9] + bytes([data[9] ^ 1]) + data[10:], chunk_id))


@pytest.mark.parametrize("party", Party)
@pytest.mark.parametrize("lane", RESERVE)
def test_a_damaged_pad_costs_one_chunk(party, lane):
    async def script(world):
        await more_blocks(world)
        position = states(world)[0].lanes[lane].next_unused
        async with world.stopped():
            damage(world, party, lane, position)
        await more_blocks(world, 2)
        for each in Party:
            ledger = world.status(each).ledger
            assert CHUNK_BITS / 2 < ledger["damaged"] + ledger["skipped"] < 1.2 * CHUNK_BITS
            assert world.status(each).failed_tags == 0

    assert simulate(Schedule(clients=False), script=script).findings == []


def test_a_long_pad_steps_over_a_gap():
    async def script(world):
        async with world.stopped():
            damage(world, ALICE, Lane.PARITIES, CHUNK_BITS)
        await more_blocks(world)
        for party in Party:
            ledger = world.status(party).ledger
            assert ledger["parities"] > 2 * CHUNK_BITS
            assert (ledger["damaged"] + ledger["skipped"]) / CHUNK_BITS == pytest.approx(1, abs=0.1)

    blocks = {"detections": 1_500_000, "reconciliation": "ldpc"}
    schedule = Schedule(settings={"blocks": blocks}, clients=False, pre_shared_bits=2**21)
    assert simulate(schedule, script=script).findings == []


@pytest.mark.parametrize("party", Party)
def test_a_damaged_share_is_skipped_at_both_sites(party):
    async def script(world):
        await world.until(lambda status: status.state == "pool_full")
        lost = await take(world, ALICE)
        async with world.stopped():
            damage(world, party, SHARE[ALICE], 0)
        if party is BOB:
            with pytest.raises(KeyNotFound, match="damaged"):
                await fetch(world, BOB, lost)
            await world.until(lambda status: status.ledger["damaged"])
        keys = await take(world, ALICE, 256, 3)
        assert await fetch(world, BOB, keys) == keys
        assert world.status(ALICE).ledger["damaged"] == CHUNK_BITS - 64

    settings = {"pool": {"capacity_bits": 80_000}, "blocks": {"detections": 300_000}}
    assert simulate(Schedule(settings=settings, clients=False, pre_shared_bits=2**21), script=script).findings == []


@pytest.mark.parametrize("party", Party)
def test_weaker_key_is_shown_and_either_site_discards_it_at_both(party):
    async def script(world):
        await world.until(lambda status: status.state == "pool_full")
        assert world.status(party).weaker_bits == 0
        await restart(world, security={"epsilon": 1e-4})
        await world.until(lambda status: status.state == "pool_full")
        status = world.status(party)
        assert (status.weaker_bits, status.severity) == (status.available_bits, "warning")
        assert status.pool_zeta == pytest.approx(0.141, abs=0.001)
        assert "zeta = 0.141 (now 0.0141)" in status.warnings[0]
        handed_out = {each: await take(world, each) for each in Party}

        request = key_terms.request_discard(world.folders[party])
        await world.until(lambda status: status.ledger["discarded"] and status.state == "pool_full")
        assert not request.exists()
        for each in Party:
            status = world.status(each)
            assert (status.weaker_bits, status.warnings, status.pool_zeta) == (0, [], status.zeta)
            assert handed_out[each][0].weaker
            assert await fetch(world, each.peer, handed_out[each]) == handed_out[each]
            keys = await take(world, each, 8, 20)
            assert await fetch(world, each.peer, keys) == keys
            assert not any(key.weaker for key in keys)

    assert simulate(Schedule(settings=WEAK, clients=False), script=script).findings == []


@scripted(settings=WEAK)
async def test_parities_under_weaker_pads_come_off_the_key(world):
    await world.until(lambda status: status.state == "pool_full")
    await restart(world, security={"epsilon": 1e-4}, pool={"capacity_bits": 10**6}, blocks={"limit": 1})
    for process in world.processes.values():  # as if the pre-shared pads were used up
        weaker = key_terms.weaker_spans(process.pool.state, process.node.terms.of_key)[Lane.PARITIES]
        await process.pool.apply(transactions.settle, [transactions.Spending(Lane.PARITIES, weaker[0][0], {})])
    await world.until(lambda status: status.state == "finished")
    for party in Party:
        report, tag_bits = world.reports(party)[-1], world.processes[party].node.terms.tag_bits
        assert (report.outcome, report.rests_on[-1].item) == ("key", "pads")
        assert report.rests_on[-1].paid_bits == report.parity_bits + 2 * tag_bits
        assert sum(each.paid_bits for each in report.rests_on) == report.sifted_bits - report.key_bits


@scripted(settings={"pool": {"capacity_bits": 4000}})
async def test_failed_tags_that_total_zeta_halt_the_link_until_a_top_up_even_if_its_answer_is_lost(world):
    await world.until(lambda status: status.state == "pool_full")
    status, spoilt = world.status(ALICE), []
    await world.processes[ALICE].pool.apply(transactions.count_failed_tag, status.zeta, status.zeta)
    await restart(world)
    await world.until(lambda status: status.state == "refused" and "so many tags have failed" in status.reason)
    watch(world, lambda _, message: message.HasField("stored") and not spoilt and not spoilt.append(message))
    world.stage_top_up()
    await world.until(lambda status: status.state == "pool_full")
    assert (len(spoilt), world.status(ALICE).failed_tags, world.status(ALICE).secrets_generation) == (1, 2, 2)


@pytest.mark.parametrize(
    ("name", "made", "now", "is_weaker"),
    [
        ("zeta", 1e-12, 1e-10, False),
        ("bound", "published", "strict", True),
        ("bound", "strict", "published", False),
        ("efficiency_ratio", None, 0.9, True),
        ("efficiency_ratio", 0.8, 0.9, False),
        ("intensity_tolerance", 0.01, 0.02, True),
        ("intensity_tolerance", 0.01, None, False),
        ("source", "single-photon", "decoy", True),
    ],
)
def test_which_settings_make_earlier_key_weaker(name, made, now, is_weaker):
    assert bool(key_terms.weakness({name: made}, {name: now})) == is_weaker
