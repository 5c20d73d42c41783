"""Both state machines with real pools, joined in memory, under a schedule of faults.

A schedule maps (party, event, n) to a fault, which strikes at that party's n-th such event. Or it gives
`intervals`: a fault strikes after so many events of any kind, counted from the fault before, so that every one strikes.
"""

import asyncio
import json
import random
from collections import Counter
from contextlib import asynccontextmanager, closing, nullcontext, suppress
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
from qkdpost.common.link.transport import FRAME_BYTES, GrpcStream
from qkdpost.common.party import Party
from qkdpost.common.pool import delivery, top_up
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
from qkdpost.common.wire.link_pb2 import Frame
from tests.protocol import shortcuts
from tests.protocol.auditor import Auditor
from tests.protocol.clock import VirtualLoop
from tests.support.daemons import ALICE, merged

ADMISSION_MESSAGES = 6 + 2 * admission.PROBES
LATENCY_SECONDS = 0.001
CLIENT_SECONDS = 0.004
KEY_BITS = 64
TAMPERINGS = ("drop", "repeat", "reorder", "reflect", "truncate", "replay", "alter")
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
    intervals: tuple = ()
    quick: bool = False  # see shortcuts.py


@cache
def _new_pools(pre_shared_bits, _quick):
    """Each party's files, by name."""
    with TemporaryDirectory(dir=MEMORY) as folder, mock.patch("os.urandom", random.Random(0).randbytes):
        create_pools({party: Path(folder, party) for party in Party}, pre_shared_bits, simulated=True)
        return {party: {path.name: path.read_bytes() for path in Path(folder, party).iterdir()} for party in Party}


@lru_cache(256)
def _parsed(table_json):
    return parse_settings(json.loads(table_json), Path(), "the test")


class Process:
    """One life of a daemon. Once it has crashed, nothing that it does reaches the disk or the wire."""

    def __init__(self, world, party):
        self.world, self.party = world, party
        self.crashed = asyncio.Event()
        self.tasks = []
        self.node = None

    def start(self):
        store, settings = Store(self.world.folders[self.party]), self.world.settings[self.party]
        commit, written = store._commit, [store.state.generation]

        def commit_or_crash():
            if store.state.generation == written[0] and not self.crashed.is_set():  # it only read
                return commit()
            self.reach("write")
            commit()
            written[0] = store.state.generation
            return self.reach("written")

        store._commit = commit_or_crash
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
        if self.world.schedule.clients:
            self.spawn(self._use_keys())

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
            if await self.attend(his):
                await asyncio.sleep(self.node.scheduler.redial_seconds())
            await asyncio.sleep(0.05 if self.world.now() < 30 else 2)

    async def _use_keys(self):
        world, share = self.world, SHARE[self.party]
        while True:
            await self.pool.until(lambda state: state.lanes[share].level >= 2 * KEY_BITS or world.unfetched[self.party])
            await asyncio.sleep(CLIENT_SECONDS)
            with suppress(PoolTooLow):
                for key in await delivery.take(self.pool, KEY_BITS, 2, "client", "client"):
                    world.auditor.taken.append((key.key_id, key.key))
                    world.unfetched[self.party.peer].append(key.key_id)
            await world.fetch_matching_keys(self.party, self.pool)


class Call:
    """One end of a connection, with Eve on the line."""

    def __init__(self, process):
        self.process, self.world, self.party = process, process.world, process.party
        self.inbox = asyncio.Queue()
        self.other = None
        self.count = 0
        self.held = None
        self.unfinished = b""

    async def read(self):
        frame = await self.inbox.get()
        if frame is not None and frame.data:
            self.process.reach("receive")
        return frame

    async def write(self, frame):
        if not frame.data:
            return self.process.crashed.is_set() or self.other.post(frame)
        self.unfinished += frame.data
        if frame.more:
            return None
        frame, self.unfinished = Frame(data=self.unfinished), b""
        self.process.reach("send")
        self.count += 1
        if self.count > self.world.admission_messages:
            self.world.witness(self.party, frame.data)
            frame = Frame(data=self.world.intercept(self.party, frame.data))
        held, self.held = self.held, None
        self._tamper(frame.data, self.world.fault_at(self.party, "message", self.count))
        if held is not None:
            self.other.post(Frame(data=held))
        self.world.recorded.append(frame.data)
        return self.process.reach("sent")

    def post(self, frame):
        arrive = partial(asyncio.get_running_loop().call_later, LATENCY_SECONDS, self.inbox.put_nowait)
        while frame is not None and len(frame.data) > FRAME_BYTES:
            arrive(Frame(data=frame.data[:FRAME_BYTES], more=True))
            frame = Frame(data=frame.data[FRAME_BYTES:])
        arrive(frame)

    def hang_up(self):
        if self.world.rng.random() < 0.5:  # or else the other end is left to notice the silence
            self.other.post(None)

    def _tamper(self, data, fault):
        rng, arriving = self.world.rng, [data]
        match fault:
            case "drop":
                arriving = []
            case "repeat":
                arriving = [data, data]
            case "reorder":
                arriving, self.held = [], data
            case "reflect":
                self.post(Frame(data=data))
            case "truncate":
                arriving = [data[: rng.randrange(1, len(data))]]
            case "replay":
                arriving = [rng.choice(self.world.recorded or [data]), data]
            case "alter":
                arriving = [(int.from_bytes(data) ^ 1 << rng.randrange(8 * len(data))).to_bytes(len(data))]
        for each in arriving:
            self.other.post(Frame(data=each))


class World:
    def __init__(self, schedule, folder):
        self.schedule = schedule
        self.faults = schedule.faults
        self.rng = random.Random(schedule.seed)
        self.intervals = list(schedule.intervals)
        self.folders = {party: folder / party for party in Party}
        for party, files in _new_pools(schedule.pre_shared_bits, schedule.quick).items():
            self.folders[party].mkdir()
            for name, data in files.items():
                (self.folders[party] / name).write_bytes(data)
        self.tables = dict.fromkeys(Party, merged(SETTINGS, {"input": {"seed": schedule.seed}}))
        self.settings = {}
        self.configure(**schedule.settings)
        terms = Terms(self.settings[ALICE], schedule.records)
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
        self.ran_to_key = False
        self.recovered_state = None  # both pools, when the first block after the last fault begins
        self._greeted = {}  # party -> what it has sent since the last fault
        self._hosts = {}
        if schedule.top_up:
            self.stage_top_up()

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
        await self._stop(parties or Party)
        yield
        await self._start(parties or Party)

    def now(self):
        return asyncio.get_running_loop().time()

    def can_dial(self):
        alice = self.processes[ALICE]
        return self.redials and alice.node and not alice.crashed.is_set()

    def witness(self, party, envelope):
        kind = self.auditor.sent(party, envelope)
        if kind == "hello" or (kind == "ready" and party in self._greeted):
            self._greeted[party] = kind
        if self.schedule.quick and not self.recovered_state and list(self._greeted.values()) == ["ready"] * 2:
            self.recovered_state = shortcuts.state_of(self)

    def intercept(self, party, envelope):
        return envelope

    def fault_at(self, party, event, count=None):
        """`count` is a message's number on its connection."""
        self.events[party, event] += 1
        fault = self.faults.get((party, event, self.events[party, event]))
        if self.intervals:
            self.intervals[0] -= 1
            if not self.intervals[0]:
                del self.intervals[0]
                fault = self.rng.choice(TAMPERINGS) if event == "message" else "crash"
        if fault:
            self.strike(fault)
        return fault

    def strike(self, fault):
        self.struck.append(fault)
        self.goal = max(self.goal, 1 + max(self.committed().values()))
        self._greeted.clear()
        self.recovered_state = None

    def committed(self):
        return {party: p.pool.state.blocks_committed if p.node else 0 for party, p in self.processes.items()}

    def is_done(self):
        if self.intervals:
            return False
        if self.recovered_state in shortcuts.STATES_THAT_MADE_KEY and len(self.struck) >= len(self.faults):
            return True
        return self.made_key()

    def made_key(self):
        return min(self.committed().values()) >= self.goal

    async def fetch_matching_keys(self, party, pool):
        while self.unfetched[party] and not pool.state.unconfirmed:
            key_id = self.unfetched[party][0]
            try:
                (key,) = await delivery.fetch(pool, [key_id], "client", "client")
                self.auditor.fetched.append((key_id, key.key))
            except KeyNotFound:
                pass
            except BaseException:
                self.auditor.cut_off.add(key_id)
                raise
            self.unfetched[party].pop(0)

    async def play(self, script):
        await self._start(Party)
        try:
            if script is not None:
                await script(self)
            return script is not None or await self._finish()
        finally:
            self.faults, self.intervals, self.events_played = {}, [], self.events.copy()
            await self._stop(Party)
            if self.bugs:
                raise self.bugs[0]

    async def _finish(self):
        with suppress(TimeoutError):
            async with asyncio.timeout(DEADLINE_SECONDS):
                await asyncio.get_running_loop().until(lambda: self.bugs or self.is_done())
                self.ran_to_key = self.made_key()
                if self.ran_to_key and self.recovered_state:
                    shortcuts.STATES_THAT_MADE_KEY.add(self.recovered_state)
                return not self.bugs
        return False

    async def reached(self, condition):
        start = self.now()
        while not condition():
            if self.bugs or self.now() > start + DEADLINE_SECONDS:
                return False
            await asyncio.sleep(0.005 if self.now() < start + 30 else 1)
        return True

    async def _start(self, parties):
        self._hosts |= {party: asyncio.create_task(self._host(party)) for party in parties}
        await asyncio.sleep(0)

    async def _stop(self, parties):
        hosts = [self._hosts.pop(party) for party in parties if party in self._hosts]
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

    async def _host(self, party):
        while True:
            self.processes[party] = process = Process(self, party)
            try:
                with suppress(Crashed):
                    process.start()
                await process.crashed.wait()
            finally:
                await process.end()
            await asyncio.sleep(self.rng.choice([0.001, 0.1, 12]))


def simulate(schedule, make_world=World, audit=True, script=None):
    """Returns the world, with the auditor's `findings`. `script(world)` replaces the plain wait for key."""
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory(), processors=[lambda *_: ""])
    with (
        TemporaryDirectory(dir=MEMORY) as folder,
        mock.patch("os.urandom", random.Random(schedule.seed + 1).randbytes),
        mock.patch("qkdpost.common.protocol.commit.SPARE_DISK_BYTES", 0),
        mock.patch.object(Source, "kind", schedule.records),
        mock.patch.object(AliceSource, "timing_leak", lambda *_: 0.01 if schedule.records == "time-tags" else None),
        shortcuts.taken() if schedule.quick else nullcontext(),
        closing(VirtualLoop()) as loop,
    ):
        world = make_world(schedule, Path(folder))
        world.findings = [] if loop.run_until_complete(world.play(script)) else ["the link made no key again"]
        if audit:
            world.findings += loop.run_until_complete(world.audit())
    structlog.reset_defaults()
    return world
