"""Both state machines with real pools, joined in memory, under a schedule of faults.

A schedule maps (party, event, n) to a fault, which strikes at that party's n-th such event. trial.py has more kinds.
"""

import asyncio
import json
import random
from collections import Counter
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import structlog

from qkdpost.alice import daemon as alice_daemon
from qkdpost.bob import daemon as bob_daemon
from qkdpost.common.errors import KeyNotFound, KeyRefused, PoolTooLow
from qkdpost.common.link import admission
from qkdpost.common.link.transport import GrpcStream
from qkdpost.common.party import Party
from qkdpost.common.pool import delivery, top_up
from qkdpost.common.pool.pad import Pad
from qkdpost.common.pool.pool import Pool, create_pools
from qkdpost.common.pool.state import SHARE
from qkdpost.common.pool.store import Store
from qkdpost.common.protocol.terms import Terms
from qkdpost.common.records.source import AliceSource, Source
from qkdpost.common.security.photons import Laser
from qkdpost.common.services.status import status_of
from qkdpost.common.simulation.laser import LaserAlice, LaserBob
from qkdpost.common.simulation.single_photons import SimulatedAlice, SimulatedBob
from qkdpost.common.site.config_file import parse_settings
from tests.protocol import shortcuts
from tests.protocol.auditor import Auditor
from tests.protocol.clock import VirtualLoop
from tests.protocol.line import Call
from tests.support.daemons import ALICE, merged

ADMISSION_MESSAGES = 6 + 2 * admission.PROBES
CLIENT_SECONDS = 0.004
KEY_BITS = 64
DEADLINE_SECONDS = 3600
MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None  # a sync costs nothing there

SETTINGS = {
    "security": {"epsilon": 1e-4},
    "blocks": {"detections": 12_000, "expected_error_rate": 0.01},
    "input": {"kind": "simulated", "error_rate_x": 0.01, "error_rate_z": 0.01, "transmittance": 0.1, "p_x": 0.7},
    "link": {"address": "127.0.0.1:1"},
    "service": {"address": "127.0.0.1:1", "peer_sae_id": "client"},
}


class Crashed(Exception):
    pass


@dataclass
class Schedule:
    faults: dict = field(default_factory=dict)
    seed: int = 0
    settings: dict = field(default_factory=dict)
    top_up: bool = False
    pre_shared_bits: int = 2**18
    clients: bool = True
    records: str = "pulses"  # as "time-tags", the same simulated records go through the steps that only those have
    blocks: int = 2  # that both must commit; and one more after the last fault
    quick: bool = False  # see shortcuts.py
    snapshots: bool = False  # a copy of a folder cannot tell that it is one, as in the snapshot of a machine


def files_of(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def put_files(folder, files):
    folder.mkdir(exist_ok=True)
    for name, data in files.items():
        (folder / name).write_bytes(data)


@cache
def _new_pools(pre_shared_bits, *_shortcuts):
    with TemporaryDirectory(dir=MEMORY) as folder, mock.patch("os.urandom", random.Random(0).randbytes):
        create_pools({party: Path(folder, party) for party in Party}, pre_shared_bits, simulated=True)
        return {party: files_of(Path(folder, party)) for party in Party}


@lru_cache(256)
def _parsed(table_json):
    return parse_settings(json.loads(table_json), Path(), "the test")


class Process:
    """One life of a daemon. Once it has crashed, nothing that it does reaches the disk or the wire."""

    def __init__(self, world, party, folder):
        self.world, self.party, self.folder = world, party, folder
        self.is_outdated = folder in world.outdated
        self.crashed = asyncio.Event()
        self.tasks = []
        self.node = None

    def start(self):
        store, settings = Store(self.folder), self.world.settings[self.party]
        commit, written = store._commit, [store.state.generation]

        def commit_or_crash():
            if store.state.generation == written[0]:  # it only read
                return commit()
            self.world.writing(store)
            self.reach("write")
            commit()
            self.world.wrote(store)
            written[0] = store.state.generation
            return self.reach("written")

        def transaction_while_alive(transaction=store.transaction):
            """A dead process would find the file ahead of its state, and rebuild it."""
            if self.crashed.is_set():
                raise Crashed
            return transaction()

        store._commit, store.transaction = commit_or_crash, transaction_while_alive
        self.pool = Pool(store)
        alices, bobs = SimulatedAlice, SimulatedBob
        if settings.security.source == "decoy":
            laser = Laser(settings.security.intensities, settings.security.intensity_probabilities)
            alices, bobs = partial(LaserAlice, laser=laser), partial(LaserBob, laser=laser)
        if self.party is ALICE:
            self.node = alice_daemon.make_node(settings, self.pool, alices(settings.input))
        else:
            self.node = bob_daemon.make_node(settings, self.pool, bobs(settings.input))
            self.spawn(self._dial())
        if self.world.schedule.clients and not self.is_outdated:
            self.spawn(self.world.act_as_clients(self))

    def reach(self, event):
        if not self.crashed.is_set() and self.world.fault_at(self.party, event):
            self.crashed.set()
        if self.crashed.is_set():
            raise Crashed

    def spawn(self, work):
        def note_bug(task):
            self.tasks.remove(task)
            if not task.cancelled() and task.exception() and not self.crashed.is_set():
                self.world.bugs.append(task.exception())

        self.tasks.append(task := asyncio.create_task(work))
        task.add_done_callback(note_bug)

    async def end(self):
        node, self.node = self.node, None
        for task in self.tasks:
            task.cancel()
        await asyncio.gather(*self.tasks, return_exceptions=True)
        if node is not None:
            await self.pool.close()

    async def attend(self, call):
        stream = GrpcStream(call)
        try:
            async with stream.beating():
                return await self.node.attend(stream)
        finally:
            call.hang_up()

    async def _dial(self):
        while True:
            await asyncio.get_running_loop().until(self.world.can_dial)
            alice = self.world.processes[ALICE]
            hers, his = Call(alice), Call(self)
            hers.other, his.other = his, hers
            alice.spawn(alice.attend(hers))
            if had_session := await self.attend(his):
                await asyncio.sleep(self.node.scheduler.redial_seconds())
            await asyncio.sleep(self.world.seconds_between_dials(had_session))

    async def use_keys(self):
        """A client takes two keys, and another fetches those that were taken at the other site."""
        world = self.world
        if self.pool.state.lanes[SHARE[self.party]].level >= 2 * KEY_BITS:
            with suppress(PoolTooLow):
                key_ids = await world.take_keys(self.pool)
                world.unfetched[self.party.peer] += key_ids
        await world.fetch_matching_keys(self.party, self.pool)


class World:
    def __init__(self, schedule, folder):
        self.schedule = schedule
        self.faults = schedule.faults
        self.rng = random.Random(schedule.seed)
        self.folders = {party: folder / party for party in Party}
        for party, files in self.first_files().items():
            put_files(self.folders[party], files)
        self.tables = dict.fromkeys(Party, merged(SETTINGS, {"input": {"seed": schedule.seed}}))
        self.settings = {}
        self.configure(**schedule.settings)
        self.terms = terms = Terms(self.settings[ALICE], schedule.records)
        self.auditor = Auditor(terms.tag_bits, terms.encrypts_parities)
        self.admission_messages = 6 + 2 * admission.PROBES
        self.events = Counter()
        self.struck = []
        self.recorded = []
        self.bugs = []
        self.processes = {}
        self.unfetched = {party: [] for party in Party}
        self.goal = schedule.blocks
        self.redials = True
        self.outdated = set()  # the folders that hold an older copy
        self._hosts = {}
        if schedule.top_up:
            self.stage_top_up()

    def first_files(self):
        return _new_pools(self.schedule.pre_shared_bits, self.schedule.quick, self.schedule.snapshots)

    def configure(self, *parties, **changes):
        """For the next start."""
        for party in parties or Party:
            self.tables[party] = merged(self.tables[party], changes)
            self.settings[party] = _parsed(json.dumps(self.tables[party] | {"party": party}))

    def stage_top_up(self, *parties, bits=2**15):
        fresh = self.folders[ALICE].with_name("fresh")
        if not fresh.exists():
            top_up.create(fresh, bits, self.folders[ALICE])
        for party in parties or Party:
            top_up.stage(fresh, self.folders[party])

    def status(self, party):
        return status_of(self.processes[party].node)

    def reports(self, party=ALICE):
        return list(self.processes[party].pool.reports)

    async def until(self, condition, *parties):
        """Waits until `condition(status)` holds on both sides, or on those named."""
        assert await self.reached(lambda: all(condition(self.status(party)) for party in parties or Party)), [
            self.status(party) for party in Party
        ]

    @asynccontextmanager
    async def stopped(self, *parties):
        await self.stop(*parties)
        yield
        await self.start(*parties)

    def now(self):
        return asyncio.get_running_loop().time()

    def seconds_between_dials(self, had_session):
        return 0.05 if self.now() < 30 else 2

    def can_dial(self):
        alice = self.processes[ALICE]
        return self.redials and alice.node and not alice.crashed.is_set()

    async def act_as_clients(self, process):
        party = process.party
        while True:
            await process.pool.until(
                lambda state: state.lanes[SHARE[party]].level >= 2 * KEY_BITS or self.unfetched[party]
            )
            await asyncio.sleep(CLIENT_SECONDS)
            await process.use_keys()

    def witness(self, party, envelope):
        return self.auditor.sent(party, envelope)

    def writing(self, store):
        """Is told of each transaction that changes something, just before its commit."""

    def wrote(self, store):
        self.auditor.wrote(store)

    def intercept(self, party, envelope):
        return envelope

    def fault_at(self, party, event, count=None):
        """`count` is a message's number on its connection."""
        self.events[party, event] += 1
        if fault := self.faults.get((party, event, self.events[party, event])):
            self.strike(fault)
        return fault

    def strike(self, fault):
        self.struck.append(fault)
        self.goal = max(self.goal, 1 + max(self.committed().values()))

    def committed(self):
        return {party: p.pool.state.blocks_committed if p.node else 0 for party, p in self.processes.items()}

    def is_done(self):
        return min(self.committed().values()) >= self.goal

    async def take_keys(self, pool):
        """Returns their IDs."""
        keys = await delivery.take(pool, KEY_BITS, 2, "client", "client")
        self.auditor.taken += [(key.key_id, key.key) for key in keys]
        return [key.key_id for key in keys]

    async def fetch_matching_keys(self, party, pool):
        while self.unfetched[party] and not pool.state.unconfirmed:
            key_id = self.unfetched[party][0]
            try:
                (key,) = await delivery.fetch(pool, [key_id], "client", "client")
                self.auditor.fetched.append((key_id, key.key))
            except KeyNotFound as error:
                if "damaged" in str(error) and self.auditor.is_damaged(party, SHARE[party.peer]):
                    self.auditor.cut_off.add(key_id)
            except BaseException:
                self.auditor.cut_off.add(key_id)
                raise
            self.unfetched[party].pop(0)

    async def play(self, script):
        await self.start()
        try:
            if script is not None:
                await script(self)
            return script is not None or await self.finish()
        finally:
            self.faults, self.events_played = {}, self.events.copy()
            await self.stop()
            if self.bugs:
                raise self.bugs[0]

    async def finish(self):
        return await self.in_time(self.is_done)

    async def in_time(self, condition):
        """As `reached`, but asks at every step of the clock, and at no other time."""
        with suppress(TimeoutError):
            async with asyncio.timeout(DEADLINE_SECONDS):
                await asyncio.get_running_loop().until(lambda: self.bugs or condition())
                return not self.bugs
        return False

    async def reached(self, condition):
        start = self.now()
        while not condition():
            if self.bugs or self.now() > start + DEADLINE_SECONDS:
                return False
            await asyncio.sleep(0.005 if self.now() < start + 30 else 1)
        return True

    async def start(self, *parties):
        self._hosts |= {party: asyncio.create_task(self.host(party, self.folders[party])) for party in parties or Party}
        await asyncio.sleep(0)

    async def stop(self, *parties):
        hosts = [self._hosts.pop(party) for party in parties or Party if party in self._hosts]
        for host in hosts:
            host.cancel()
        self.bugs += [end for end in await asyncio.gather(*hosts, return_exceptions=True) if isinstance(end, Exception)]

    async def audit(self):
        pools = {party: Pool(Store(self.folders[party])) for party in Party}
        for party, pool in pools.items():
            await self.fetch_matching_keys(party, pool)
            for key_id, _ in self.auditor.fetched[:2]:
                with suppress(KeyRefused):
                    (key,) = await delivery.fetch(pool, [key_id], "client", "client")
                    self.auditor.fetched.append((key_id, key.key))
        findings = list(self.auditor.findings(*(pool._store for pool in pools.values())))
        for pool in pools.values():
            await pool.close()
        return findings

    async def host(self, party, folder, processes=None):
        """Starts the daemon again after each crash."""
        processes = self.processes if processes is None else processes
        while True:
            processes[party] = process = Process(self, party, folder)
            try:
                with suppress(Crashed):
                    process.start()
                await process.crashed.wait()
            finally:
                await process.end()
            await asyncio.sleep(self.rng.choice([0.001, 0.1, 12]))


def _watching_pads(auditor, masked=Pad._masked):
    """The wire shows where a pad lies, but not what it is."""

    def watch(pad, offset, bits):
        if pad.lane.owner is pad._pool.state.party:
            auditor.pad_values[pad.lane].append(bits.to_bytes())
        return masked(pad, offset, bits)

    return watch


def simulate(schedule, make_world=World, audit=True, script=None):
    """Returns the world, with the auditor's `findings`. `script(world)` replaces the plain wait for key."""
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory(), processors=[lambda *_: ""])
    with (
        TemporaryDirectory(dir=MEMORY) as folder,
        mock.patch("os.urandom", random.Random(schedule.seed + 1).randbytes),
        mock.patch("qkdpost.common.protocol.commit.SPARE_DISK_BYTES", 0),
        mock.patch.object(Source, "kind", schedule.records),
        mock.patch.object(AliceSource, "timing_leak", lambda *_: 0.01 if schedule.records == "time-tags" else None),
        shortcuts.replaced(shortcuts.QUICK if schedule.quick else []),
        shortcuts.replaced(shortcuts.SNAPSHOTS if schedule.snapshots else []),
        closing(VirtualLoop()) as loop,
    ):
        world = make_world(schedule, Path(folder))
        with shortcuts.replaced([(Pad, "_masked", _watching_pads(world.auditor))]):
            world.findings = [] if loop.run_until_complete(world.play(script)) else ["the link did not recover"]
        if audit:
            world.findings += loop.run_until_complete(world.audit())
    structlog.reset_defaults()
    return world
