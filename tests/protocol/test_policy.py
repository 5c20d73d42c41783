"""What a link does with its pool over time, and what it refuses."""

import asyncio
import shutil

import pytest

from qkdpost import InputError, PoolTooLow
from qkdpost.common.party import Party
from qkdpost.common.pool import delivery, top_up
from qkdpost.common.pool.pool import Pool, create_pools
from qkdpost.common.protocol import floor, handshake, maintenance
from qkdpost.common.wire.link_pb2 import Hello, Readiness
from tests.protocol.scripts import scripted, spent
from tests.protocol.world import ADMISSION_MESSAGES, Schedule, World, simulate
from tests.support.daemons import ALICE, BOB

DEFAULT_SECURITY = {"epsilon": None}


@scripted(
    pre_shared_bits=2**16,
    settings={
        "security": DEFAULT_SECURITY,
        "blocks": {"detections": 400_000, "expected_error_rate": 0.04},
        "input": {"error_rate_x": 0.04, "error_rate_z": 0.04, "p_x": None},
    },
)
async def test_blocks_grow_from_a_small_pre_shared_key(world):
    await world.until(lambda _: any(report.detections == 400_000 for report in world.reports()))
    sizes = [report.detections for report in world.reports()]
    assert sizes[0] < 100_000
    assert {report.outcome for report in world.reports()} == {"key"}


@scripted(settings={"blocks": {"limit": 3}})
async def test_the_pool_grows_by_exactly_the_net_bits(world):
    await world.until(lambda status: status.state == "finished")
    for party in Party:
        status, reports = world.status(party), world.reports(party)
        assert status.available_bits + status.reserve_bits == 2**18 + sum(report.net_bits for report in reports)
        assert status.ledger["tags"] + status.ledger["verification"] == sum(report.tag_bits for report in reports)
        assert status.ledger["parities"] == sum(report.parity_bits for report in reports)
        assert status.zeta_sum == pytest.approx(sum(report.zeta for report in reports))
        assert all(0.9e-4 < report.epsilon <= 1e-4 for report in reports)


@scripted(settings={"pool": {"capacity_bits": 4000}})
async def test_a_full_pool_costs_nothing_and_either_site_wakes_it(world):
    for party in Party:
        await world.until(lambda status: status.state == "pool_full")
        before, status = spent(world), world.status(party)
        await asyncio.sleep(600)
        assert spent(world) == before
        await delivery.take(world.processes[party].pool, status.takeable_bits // 8 * 8, 1, "a", "b")
        await world.until(lambda now, then=status: now.blocks_committed > then.blocks_committed)


@scripted(pre_shared_bits=2**21, settings={"input": {"intercept_fraction": 1}})
async def test_a_hundred_intercepted_blocks_give_no_key_and_lock_nobody_out(world):
    await world.until(lambda status: status.state == "backing_off" and "intercept" in status.reason)
    await world.until(lambda status: status.blocks_aborted >= 100)
    assert world.now() > 100, "it did not back off"
    assert world.status(ALICE).ledger["distilled"] == world.status(BOB).ledger["distilled"] == 0
    async with world.stopped():
        world.configure(input={"intercept_fraction": 0})
    await world.until(lambda status: status.available_bits > 0)


@scripted(pre_shared_bits=2**15, settings={"input": {"intercept_fraction": 1}, "blocks": {"max_backoff_seconds": 1}})
async def test_a_starved_link_halts_above_its_floor_and_a_top_up_revives_it(world):
    await world.until(lambda status: status.state == "starved" and "top-up" in status.reason)
    async with world.stopped():
        world.configure(input={"intercept_fraction": 0})
    world.stage_top_up(ALICE, bits=2**18)
    before = spent(world)
    await asyncio.sleep(20)
    assert spent(world) == before
    assert world.status(BOB).state == "starved"
    assert world.status(BOB).authentication_bits >= world.status(BOB).floor_bits
    world.stage_top_up(BOB)
    await world.until(lambda status: status.available_bits > 0 and status.ledger["pre_shared"] == 2**15 + 2**18)
    assert not any((folder / top_up.STAGED).exists() for folder in world.folders.values())


@scripted(clients=True)
async def test_a_running_link_takes_a_top_up_once(world):
    await world.until(lambda status: status.blocks_committed)
    for _ in range(2):
        world.stage_top_up()
        goal = world.status(ALICE).blocks_committed + 4
        await world.until(lambda status, goal=goal: status.blocks_committed >= goal)
        assert [world.status(party).ledger["pre_shared"] for party in Party] == [2**18 + 2**15] * 2
    assert world.status(ALICE).blocks_aborted == 0


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"security": {"epsilon": 1e-5}}, "security.epsilon"),
        ({"security": {"bound": "published"}}, "security.bound"),
        ({"security": {"parities": "clear"}}, "security.parities"),
        ({"blocks": {"detections": 9000}}, "blocks.detections"),
    ],
)
def test_settings_that_differ_are_named_and_cost_nothing(change, named):
    async def script(world):
        async with world.stopped():
            world.configure(BOB, **change)
        await world.until(lambda status: status.state == "refused" and named in status.reason)
        await asyncio.sleep(5)
        assert spent(world) == [0, 0]

    simulate(Schedule(), script=script)


@pytest.mark.parametrize("party", Party)
def test_a_folder_restored_from_a_backup_is_refused_and_the_newest_is_taken_back(party):
    async def script(world):
        folder = world.folders[party]
        for blocks, name in ((2, "old"), (5, "new")):
            await world.until(lambda status, blocks=blocks: status.blocks_committed >= blocks)
            async with world.stopped():
                shutil.copytree(folder, folder.with_name(name))
                if name == "new":
                    shutil.copytree(folder.with_name("old"), folder, dirs_exist_ok=True)
        await world.until(lambda status: status.state == "refused" and "older copy" in status.reason)
        with pytest.raises(PoolTooLow, match="copied or restored"):
            await delivery.take(world.processes[party].pool, 8, 1, "a", "b")
        async with world.stopped():
            shutil.copytree(folder.with_name("new"), folder, dirs_exist_ok=True)
        await world.until(lambda status: status.blocks_committed >= 7)

    assert simulate(Schedule(clients=False), script=script).findings == []


def test_a_full_disk_is_named_and_the_link_goes_on_once_there_is_room(monkeypatch):
    async def script(world):
        await world.until(lambda status: status.blocks_committed)
        with monkeypatch.context() as patch:
            patch.setattr(Pool, "free_bytes", lambda pool: 0 if pool.state.party is BOB else 2**40)
            await world.until(lambda status: status.state == "refused" and "Bob's pool is full" in status.reason)
        goal = world.status(ALICE).blocks_committed + 1
        await world.until(lambda status: status.blocks_committed >= goal)

    assert simulate(Schedule(), script=script).findings == []


@scripted(settings={"pool": {"capacity_bits": 4000}})
async def test_a_full_site_does_not_leave_a_needy_one_waiting_after_aborts(world):
    await world.until(lambda status: status.state == "pool_full")
    async with world.stopped():
        world.configure(input={"intercept_fraction": 1})
    await world.until(lambda status: status.state == "pool_full")
    await delivery.take(world.processes[BOB].pool, world.status(BOB).takeable_bits // 8 * 8, 1, "a", "b")
    await world.until(lambda status: status.blocks_aborted >= 8)


def every_session_breaks_at(party, number):
    class Cutting(World):
        cuts = True

        def fault_at(self, sender, event, count=None):
            return "drop" if self.cuts and (sender, event, count) == (party, "message", number) else None

    return Cutting


@pytest.mark.parametrize(("party", "number"), [(ALICE, ADMISSION_MESSAGES), (BOB, ADMISSION_MESSAGES + 1)])
def test_a_line_that_breaks_every_session_drains_little(party, number):
    async def script(world):
        await asyncio.sleep(600)
        assert max(spent(world)) < 0.5 * 2**13  # of a lane
        world.cuts = False
        await world.until(lambda status: status.blocks_committed)

    schedule = Schedule(pre_shared_bits=2**15, clients=False)
    assert simulate(schedule, every_session_breaks_at(party, number), script=script).findings == []


def test_a_broken_line_cannot_use_up_the_floor_on_a_top_up():
    async def script(world):
        world.cuts = False
        await world.until(lambda status: status.state == "starved")
        world.cuts = True
        world.stage_top_up(bits=2**18)
        await world.until(lambda status: "mend the line" in status.reason)
        async with world.stopped():
            world.cuts = False
            world.configure(input={"intercept_fraction": 0})
        await world.until(lambda status: status.blocks_committed)

    settings = {"input": {"intercept_fraction": 1}, "blocks": {"max_backoff_seconds": 1}}
    cutting = every_session_breaks_at(ALICE, ADMISSION_MESSAGES + 2)
    assert simulate(Schedule(settings=settings, pre_shared_bits=2**15), cutting, script=script).findings == []


@scripted(settings={"pool": {"capacity_bits": 4000}})
async def test_a_restored_folder_is_noticed_by_a_peer_that_crashed_in_between(world):
    await world.until(lambda status: status.state == "pool_full")
    folder = world.folders[ALICE]
    shutil.copytree(folder, folder.with_name("old"))
    world.faults = {(BOB, "receive", world.events[BOB, "receive"] + 6): "crash"}
    world.redials = False
    await delivery.take(world.processes[BOB].pool, world.status(BOB).takeable_bits // 8 * 8, 1, "a", "b")
    await world.reached(lambda: world.struck)
    await asyncio.sleep(15)
    async with world.stopped(ALICE):
        shutil.copytree(folder.with_name("old"), folder, dirs_exist_ok=True)
    world.redials = True
    await world.until(lambda status: status.state == "refused" and "older copy" in status.reason)


def test_a_top_up_serves_one_link_only(tmp_path):
    for name in ("one", "other"):
        create_pools({ALICE: tmp_path / name}, 2**15, simulated=True)
    top_up.create(tmp_path / "fresh", 2**15, tmp_path / "one")
    with pytest.raises(InputError, match="another link"):
        top_up.stage(tmp_path / "fresh", tmp_path / "other")


@scripted(pre_shared_bits=2**22, settings={"blocks": {"limit": 4}})
async def test_with_a_full_reserve_clients_get_all_the_net_key(world):
    await world.until(lambda status: status.state == "finished")
    assert world.status(BOB).available_bits == sum(report.net_bits for report in world.reports())


@scripted(pre_shared_bits=2**22, top_up=True, settings={"blocks": {"limit": 2}})
async def test_the_blocks_after_a_top_up_still_repay_the_reserve(world):
    await world.until(lambda status: status.state == "finished")
    assert world.status(ALICE).available_bits <= sum(report.net_bits for report in world.reports()) + 1000


@pytest.mark.parametrize("message", [Readiness, Hello])
@pytest.mark.parametrize("replaced", [False, True])
def test_a_top_up_that_changes_after_it_was_agreed_splits_no_pools_and_stops_no_daemon(monkeypatch, message, replaced):
    async def script(world):
        staged, other = world.folders[ALICE] / top_up.STAGED, world.folders[ALICE].with_name("other")
        top_up.create(other, 2**15, staged.parent)
        changes = []

        def agreed_id(own, peer, real=maintenance.agreed_top_up):
            if isinstance(own, message) and not changes:
                changes.append(staged.unlink())
                if replaced:
                    top_up.stage(other, staged.parent)
            return real(own, peer)

        for module in (floor, handshake):
            monkeypatch.setattr(module, "agreed_top_up", agreed_id)
        await world.until(lambda status: status.blocks_committed >= 1)
        assert changes and [process.pool.state.top_up_ids for process in world.processes.values()] == [[], []]

    assert simulate(Schedule(top_up=True, clients=False), script=script).findings == []
