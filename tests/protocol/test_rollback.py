"""A pool that was rolled back."""

import asyncio

import pytest

from qkdpost import PoolTooLow
from qkdpost.common.link.admission import CHALLENGE, GENERATIONS, MAGIC
from qkdpost.common.party import Party
from qkdpost.common.pool import runs
from qkdpost.common.pool.database import DATABASE
from qkdpost.common.pool.state_folder import GENERATION_FILE
from qkdpost.common.protocol import commit
from qkdpost.common.wire.link_pb2 import Introduction
from tests.protocol.scripts import fetch, more_blocks, take, watch
from tests.protocol.world import Call, Schedule, simulate
from tests.support.daemons import ALICE, BOB

FULL = {"pool": {"capacity_bits": 4000}}


def snapshot(world, party):
    """Gives a function that rolls the whole disk back, which leaves no trace in the folder."""
    files = {path: path.read_bytes() for path in (world.folders[party] / name for name in (DATABASE, GENERATION_FILE))}
    return lambda: [path.write_bytes(data) for path, data in files.items()]


def play(script, **settings):
    simulate(Schedule(settings=settings, clients=False), script=script, audit=False)


async def is_refused(world, party):
    await world.until(
        lambda status: status.state == "refused" and f"{party.title()}'s pool is an older" in status.reason
    )
    with pytest.raises(PoolTooLow, match="copied or restored"):
        await take(world, party)


@pytest.mark.parametrize("party", Party)
@pytest.mark.parametrize(("fetched_late", "catches_up"), [(False, True), (True, True), (True, False)])
def test_a_rollback_is_noticed_although_the_counter_has_caught_up(party, fetched_late, catches_up):
    async def script(world):
        await world.until(lambda status: status.state == "pool_full")
        roll_back = snapshot(world, party)
        first = await take(world, party, 8)
        if not fetched_late:
            await fetch(world, party.peer, first)
        world.redials = False
        async with world.stopped(party):
            roll_back()
        if catches_up:
            assert (await take(world, party, 8, 2))[0].key == first[0].key
        world.redials = True
        if fetched_late:
            await asyncio.sleep(30)
            assert world.status(party).state == "pool_full"
            await fetch(world, party.peer, first)
        await is_refused(world, party)

    play(script, **FULL)


@pytest.mark.parametrize("party", Party)
def test_a_rollback_past_new_secrets_is_noticed(party):
    async def script(world):
        await more_blocks(world)
        roll_back = snapshot(world, party)
        await world.until(lambda status: status.secrets_generation >= 3)
        async with world.stopped(party):
            roll_back()
        await is_refused(world, party)
        assert await take(world, party.peer)

    play(script, pool={"secrets_lifetime_seconds": 0}, blocks={"detections": 60_000})


def test_restarts_and_late_fetches_are_no_rollback():
    async def script(world):
        await world.until(lambda status: status.state == "pool_full")
        keys = []
        for _ in range(runs.RUNS_KEPT + 3):
            keys += await take(world, ALICE, 8)
            async with world.stopped(ALICE):
                pass
        assert [(await fetch(world, BOB, [key]))[0] for key in reversed(keys)] == keys[::-1]
        async with world.stopped():
            pass
        await take(world, BOB, world.status(BOB).takeable_bits // 8 * 8)
        await more_blocks(world)

    play(script, **FULL)


def test_a_restored_pending_change_is_not_taken_for_the_one_that_the_peer_applied():
    async def script(world):
        pool = world.processes[ALICE].pool
        await pool.until(lambda state: state.pending is not None)
        state = pool.state
        applied = [Introduction(deposits=state.deposits + 1, last_change=state.pending.id ^ flip) for flip in (0, 1)]
        assert [commit.is_behind(state, peer) for peer in applied] == [False, True]

    play(script)


def test_false_generations_on_the_line_make_nobody_look_old(monkeypatch):
    async def script(world):
        await world.until(lambda status: status.state == "pool_full")
        alice = world.processes[ALICE].pool
        world.stage_top_up()

        def lie(call, data, fault, tamper=Call._tamper):
            if data.startswith(MAGIC) and alice.secrets.newest.number == 2:
                data = data[: CHALLENGE.size] + GENERATIONS.pack(*((2, 2) if call.party is ALICE else (3, 1)))
            tamper(call, data, fault)

        watch(world, lambda _, message: message.HasField("deposit") and alice.secrets.newest.number == 2)
        monkeypatch.setattr(Call, "_tamper", lie)
        await asyncio.sleep(15)
        assert alice.state.pending.kind == "secrets"
        assert [world.status(party).state for party in Party] == ["connecting"] * 2
        assert await take(world, BOB)

    play(script, **FULL)


def test_pads_that_repeat_after_both_sites_are_restored_have_other_masks():
    async def script(world):
        await world.until(lambda status: status.state == "pool_full")
        async with world.stopped():
            roll_backs = [snapshot(world, party) for party in Party]
        hellos = []
        world.witness = lambda party, envelope: hellos.append(envelope) if party is BOB else None
        for _ in range(2):
            async with world.stopped():
                for roll_back in roll_backs:
                    roll_back()
                hellos.append(None)
            await world.until(lambda status: status.state == "pool_full")
        first, second = (hellos[at + 1] for at, each in enumerate(hellos) if each is None)
        tag = slice(8, 8 + world.processes[BOB].node.terms.tag_bits // 8)
        assert (first[: tag.start], first[tag.stop :]) == (second[: tag.start], second[tag.stop :])
        assert first[tag] != second[tag]

    with pytest.MonkeyPatch.context() as patch:  # Without the session in the hash, only the mask can differ.
        patch.setattr("qkdpost.common.link.authentication.AuthenticatedStream._session_id", _Unset(), raising=False)
        play(script, **FULL)


class _Unset:
    def __get__(self, *_):
        return b""

    def __set__(self, *_):
        pass
