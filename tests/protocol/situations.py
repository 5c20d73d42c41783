"""The states from which a trial starts. Each is made once, by a run without faults, and calls for one operation."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache, partial

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.pool import changes, delivery, key_terms, transactions
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.secrets import SECRET_BITS
from qkdpost.common.pool.state import RESERVE, SHARE, Lane
from qkdpost.common.pool.store import Store
from tests.protocol.auditor import Auditor
from tests.protocol.world import KEY_BITS, Schedule, files_of, put_files, simulate
from tests.support.daemons import ALICE, BOB, merged

PRE_SHARED_BITS = 2**16
STOCK_BITS = 12_000  # in each share
LOW_TAG_BITS = 3400  # too few to begin a block, and enough for many tries of a move
SHORT_BLOCKS = {
    "blocks": {"detections": 5000, "expected_error_rate": 0.002},
    "input": {"seed": 0, "error_rate_x": 0, "error_rate_z": 0, "p_x": 0.5},
    "pool": {"secrets_lifetime_seconds": 1e12},
}


@dataclass
class Start:
    files: dict = field(default_factory=dict)  # party -> its folder's
    auditor: Auditor | None = None
    held_ids: dict = field(default_factory=dict)  # party -> the keys that it is asked for only at the very end
    newest: dict = field(default_factory=dict)  # party -> the files that its operator puts back after a rollback
    second_bob: dict | None = None


@dataclass(frozen=True)
class Situation:
    prepare: Callable
    calls_for: tuple = ()  # the changes that both pools must come to commit
    events: int = 220  # about as many as pass until its operation is over, and the next greeting too
    settings: dict = field(default_factory=dict)  # while it is prepared


def change_both(world, change):
    for folder in world.folders.values():
        with closing(Store(folder)) as store, store.transaction():
            change(store)


def add(world, allotment):
    key = changes.PreSharedKey(Bits.random(sum(allotment.values())))
    change_both(world, lambda store: changes.apply(store, key, allotment))


def drain(world, levels):
    def spend(store):
        lanes = store.state.lanes
        transactions.settle(
            store, [transactions.Spending(lane, lanes[lane].tail - n, {}) for lane, n in levels.items()]
        )

    change_both(world, spend)


async def run_blocks(world, count=1):
    """Then the link stands still, and has nothing pending."""
    world.configure(blocks={"limit": count})
    await world.start()
    await world.until(lambda status: status.state == "finished")
    await world.stop()


async def take_keys(world, party):
    pool = Pool(Store(world.folders[party]))
    key_ids = await world.take_keys(pool)
    await pool.close()
    return key_ids


async def nothing(world, start):
    pass


async def top_up(world, start):
    world.stage_top_up()


async def low_lanes(levels, world, start):
    drain(world, levels)


async def full_secrets_lane(world, start):
    add(world, {Lane.SECRETS: SECRET_BITS})


async def nearly_full_secrets_lane(world, start):
    """The next block fills it, so a running session has to end for the change."""
    add(world, {Lane.SECRETS: SECRET_BITS - 16})
    change_both(world, lambda store: setattr(store.state.secrets, "since", 0))


async def weaker_key(party, world, start):
    await run_blocks(world, 6)
    add(world, dict.fromkeys(SHARE.values(), 1001))
    (world.folders[party] / key_terms.DISCARD_REQUEST).touch()


async def rolled_back(party, by_a_block, world, start):
    """The peer has fetched a later key. The copy has then handed out as much again, so that no counter is behind."""
    folder = world.folders[party]
    older = files_of(folder)
    key_ids = await take_keys(world, party)
    pool = Pool(Store(world.folders[party.peer]))
    world.unfetched[party.peer] += key_ids
    await world.fetch_matching_keys(party.peer, pool)
    await pool.close()
    if by_a_block:
        await run_blocks(world)
    start.newest[party] = files_of(folder)
    put_files(folder, older)
    pool = Pool(Store(folder))
    await delivery.take(pool, KEY_BITS, 2, "client", "client")
    await pool.close()


async def second_bob(with_older_secrets, world, start):
    start.second_bob = files_of(world.folders[BOB])
    if with_older_secrets:
        add(world, {Lane.SECRETS: SECRET_BITS})
    await run_blocks(world)


WEAKER = {"security": {"epsilon": 2e-4}}
SITUATIONS = {
    "blocks": Situation(nothing),
    "top-up": Situation(top_up, ("top-up", "new secrets"), 330),
    "low tags at Alice": Situation(partial(low_lanes, {Lane.ALICE_TAGS: LOW_TAG_BITS}), ("move",), 200),
    "low tags at Bob": Situation(partial(low_lanes, {Lane.BOB_TAGS: LOW_TAG_BITS}), ("move",), 200),
    "low parities": Situation(partial(low_lanes, {Lane.PARITIES: 1001}), ("move",), 200),
    "low reserve": Situation(partial(low_lanes, dict.fromkeys(RESERVE, LOW_TAG_BITS)), ("move from shares",), 200),
    "secrets ready": Situation(full_secrets_lane, ("new secrets",), 200),
    "secrets after a block": Situation(nearly_full_secrets_lane, ("new secrets",), 410),
    "discard at Alice": Situation(partial(weaker_key, ALICE), ("discard",), 200, WEAKER),
    "discard at Bob": Situation(partial(weaker_key, BOB), ("discard",), 200, WEAKER),
    "Alice back by a key": Situation(partial(rolled_back, ALICE, False), (), 130),
    "Alice back by a block": Situation(partial(rolled_back, ALICE, True), (), 130),
    "Bob back by a key": Situation(partial(rolled_back, BOB, False), (), 130),
    "Bob back by a block": Situation(partial(rolled_back, BOB, True), (), 130),
    "second Bob": Situation(partial(second_bob, False)),
    "second Bob, older secrets": Situation(partial(second_bob, True)),
}


@cache
def start_of(name, quick):
    """In each, both shares hold key, and clients have taken some that is not yet fetched."""
    situation, start = SITUATIONS[name], Start()

    async def script(world):
        await world.stop()
        add(world, dict.fromkeys(SHARE.values(), STOCK_BITS if name == "low reserve" else STOCK_BITS // 8))
        start.held_ids = {party.peer: await take_keys(world, party) for party in Party}
        await situation.prepare(world, start)
        start.files, start.auditor = {party: files_of(world.folders[party]) for party in Party}, world.auditor

    settings = merged(SHORT_BLOCKS, situation.settings)
    bits = PRE_SHARED_BITS if quick else 2**18  # from which blocks overlap
    simulate(
        Schedule(seed=-2, settings=settings, pre_shared_bits=bits, clients=False, quick=quick, snapshots=True),
        script=script,
        audit=False,
    )
    return start
