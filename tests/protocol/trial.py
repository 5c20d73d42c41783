"""One run of the fault simulation: from a situation, through faults, until the link makes key again."""

import asyncio
from collections import Counter
from copy import deepcopy
from dataclasses import dataclass

from qkdpost.common.errors import PoolTooLow
from qkdpost.common.link.transport import SILENCE_SECONDS
from qkdpost.common.party import Party
from qkdpost.common.pool import delivery, file_format, key_terms
from qkdpost.common.pool.policy import FLOOR_TAGS
from qkdpost.common.pool.state import RESERVE, SHARE, TAGS
from qkdpost.common.protocol.floor import FLOOR_TRIES
from tests.protocol.line import TAMPERINGS
from tests.protocol.situations import SITUATIONS, start_of
from tests.protocol.world import KEY_BITS, Crashed, Schedule, World, put_files, simulate
from tests.support.daemons import ALICE, BOB

MAX_EVENTS = 10_000  # several times what any recovery takes
STATES_THAT_MADE_KEY = set()
"""A quick run that recovers from its last fault into one of these is audited there, without one more block."""


@dataclass
class TrialSchedule(Schedule):
    situation: str = "blocks"
    intervals: tuple = ()  # a fault strikes after so many events of any kind, counted from the fault before
    damage: tuple | None = None  # (party, lane, n): a chunk of it goes bad at that party's n-th event
    events_per_client: int = 80  # on average, between two requests
    may_end_early: bool = False
    snapshots: bool = True


def kind_of(state):
    """Of the change that is pending."""
    if (pending := state.pending) is None:
        return None
    if pending.kind == "key":
        return "top-up" if pending.block is None else "block"
    if any(state.lanes[share].stored < state.lanes[share].tail for share in SHARE.values()):
        return "move from shares"
    return "new secrets" if pending.kind == "secrets" else pending.kind


class Trial(World):
    def __init__(self, schedule, folder):
        self._from = start_of(schedule.situation, schedule.quick)
        super().__init__(schedule, folder)
        auditor, self.auditor = self.auditor, deepcopy(self._from.auditor)
        self.auditor.tag_bits, self.auditor.encrypts_parities = auditor.tag_bits, auditor.encrypts_parities
        if self._from.second_bob:  # or else the first makes hundreds of blocks while the second waits for a timeout
            self.configure(input={"detections_per_second": self.terms.detections / SILENCE_SECONDS})
        self.outdated = {self.folders[party] for party in self._from.newest}
        self.changes = Counter()  # that both pools committed, by kind
        self.struck_during = Counter()  # by the kind of change that was pending, or the trouble that was not over
        self.ran_to_key = self.lost_its_tags = False
        self.restarts = 0
        self._intervals, self._damage = list(schedule.intervals), schedule.damage
        self._events_of = Counter()
        self.requests = {party: asyncio.Event() for party in Party}
        self._pending = self._under_way = self._deposits = self._trouble = None
        self._sent = {}  # party -> how far it has come in its greeting, since the last fault or change
        self._recovered_state = None

    def first_files(self):
        return self._from.files

    async def act_as_clients(self, process):
        """Requests come at random events, and so in every phase, however little time it takes."""
        request = self.requests[process.party]
        while True:
            await request.wait()
            request.clear()
            await process.use_keys()

    def seconds_between_dials(self, had_session):
        """Alice may turn Bob away until she has noticed that his last process is silent."""
        return 0.05 if had_session else self.rng.choice([0.05, SILENCE_SECONDS + 1])

    def fault_at(self, party, event, count=None):
        if self.rng.random() * self.schedule.events_per_client < 1:
            self.requests[self.rng.choice([ALICE, BOB])].set()
        self._events_of[party] += 1
        if self._damage and self._damage[0] is party and self._events_of[party] >= self._damage[2]:
            self._damage_a_chunk(*self._damage[:2])
        fault = super().fault_at(party, event, count)
        if self._intervals:
            self._intervals[0] -= 1
            if not self._intervals[0]:
                del self._intervals[0]
                self.strike(fault := self.rng.choice(TAMPERINGS) if event == "message" else "crash")
        return fault

    def strike(self, fault):
        super().strike(fault)
        phases = [self._under_way, self._trouble, "the time after damage" if self.auditor.damage else None]
        self.struck_during.update(phase for phase in phases if phase)
        self._ask_for_more_key()

    def witness(self, party, envelope):
        kind = super().witness(party, envelope)
        if kind == "hello":
            self._sent[party], self._recovered_state = kind, None
        elif kind == "ready" and self._sent.get(party) == "hello":
            self._sent[party] = kind
            if list(self._sent.values()) == ["ready", "ready"]:
                self._recovered_state = self._state()

    def writing(self, store):
        if store.state.party is ALICE:
            self._under_way = kind_of(store.state) or self._pending

    def wrote(self, store):
        super().wrote(store)
        state = store.state
        if state.party is ALICE and store.folder not in self.outdated:
            if self._pending and state.deposits > self._deposits:
                self.changes[self._pending] += 1
                if self._pending != "block":
                    self._ask_for_more_key()
            self._pending, self._deposits = kind_of(state), state.deposits
            self._under_way = self._pending

    async def finish(self):
        self._ask_for_more_key()
        for party, files in self._from.newest.items():
            self._trouble = "rollback"
            if not await self._is_told(self.processes, party):
                return False
            async with self.stopped(party):
                put_files(self.folders[party], files)
                self.outdated.clear()
            self._ask_for_more_key()
        if self._from.second_bob and not await self._start_second_bob():
            return False
        self._trouble = None
        while (
            recovered := await self._within_limits(lambda: self.is_done() or self._needs_restart())
        ) and not self.is_done():
            self.restarts += 1
            await self.stop()
            await self.start()
            self._ask_for_more_key()
        self.ran_to_key, self.lost_its_tags = super().is_done(), self._has_lost_its_tags()
        if self.ran_to_key and self._recovered_state and self.schedule.may_end_early:
            STATES_THAT_MADE_KEY.add(self._recovered_state)
        self._intervals, self._damage = [], None
        return recovered

    def is_done(self):
        if self._has_lost_its_tags():
            return True
        if self._intervals or self._damage or not self._has_made_its_changes():
            return False
        may_end = self.schedule.may_end_early and len(self.struck) >= len(self.faults)
        return (may_end and self._recovered_state in STATES_THAT_MADE_KEY) or super().is_done()

    def _has_lost_its_tags(self):
        """Damage has taken the floor of a lane of tags, without which no change can be authenticated."""
        lanes = [lane for _, lane, *_ in self.auditor.damage if lane in TAGS.values()]
        processes = self.processes.values()
        if not lanes or not all(each.node and each.node.state()[0] == "starved" for each in processes):
            return False
        # At Alice, the bits of a move that is pending do not count yet.
        return any(each.pool.state.lanes[lanes[0]].level < FLOOR_TAGS * self.terms.tag_bits for each in processes)

    async def audit(self):
        for party, key_ids in self._from.held_ids.items():
            self.unfetched[party] += key_ids
        if self.changes["discard"] and self._has_weaker_key():
            self.auditor.noticed.add("weaker key was left for clients")
        return await super().audit()

    async def _within_limits(self, condition):
        return await self.in_time(lambda: condition() or self._events_of.total() > MAX_EVENTS) and condition()

    def _needs_restart(self):
        """A link that has broken so often while it spent its floor asks its operator for that."""
        if len(self.struck) + len(self.auditor.damage) < FLOOR_TRIES * (1 + self.restarts):
            return False
        return any(each.node and "restart both daemons" in each.node.state()[1] for each in self.processes.values())

    def _ask_for_more_key(self):
        self.goal = max(self.goal, 1 + max(self.committed().values()))
        self._sent.clear()
        self._recovered_state = None

    def _has_made_its_changes(self):
        """Damage may have taken the bits for one of them."""
        return self.auditor.damage or all(self.changes[kind] for kind in SITUATIONS[self.schedule.situation].calls_for)

    def _has_weaker_key(self):
        terms = self.terms.of_key
        return any(key_terms.weaker_spans(p.pool.state, terms)[SHARE[party]] for party, p in self.processes.items())

    def _state(self):
        """What the next block rests on, but for the values of the bits. The auditor compares those."""
        states = [process.pool.state for process in self.processes.values()]
        lanes = [(state.used(lane), state.unused(lane)) for state in states for lane in RESERVE]
        rest = [(state.next_stamp, state.deposits, state.pending, state.secrets.generation) for state in states]
        return hash(repr((self.schedule.situation, self.schedule.settings, self.auditor.damage, lanes, rest)))

    def _damage_a_chunk(self, party, lane):
        """Flips a bit in the first or the last of the lane, which are those that are read soon."""
        process = self.processes[party]
        if process.node is None or process.is_outdated or process.crashed.is_set():
            return
        database, first = process.pool._store.database, file_format.FIRST_CHUNK_ID[lane]
        if database.sql.in_transaction:  # which a crash would undo
            return
        self._damage = None
        query = "SELECT id, data FROM chunks WHERE id >= ? AND id < ? ORDER BY id"
        if chunks := database.sql.execute(query, (first, first + 2**file_format.CHUNK_INDEX_BITS)).fetchall():
            chunk_id, data = self.rng.choice([chunks[0], chunks[0], chunks[-1]])
            flipped = int.from_bytes(data) ^ 1 << self.rng.randrange(8 * len(data))
            database.update_row(chunk_id, flipped.to_bytes(len(data)))
            self.auditor.damage.append((party, *file_format.place_of(chunk_id)))
            self._ask_for_more_key()

    async def _start_second_bob(self):
        """At a random time, before or while the first has his session. His operator stops him once he has been told."""
        events = self.rng.randrange(SITUATIONS[self.schedule.situation].events)
        await self.in_time(lambda: self._events_of.total() >= events)
        folder, processes = self.folders[BOB].with_name("second"), {}
        put_files(folder, self._from.second_bob)
        self.outdated.add(folder)
        self._trouble = "second Bob"
        host = asyncio.create_task(self.host(BOB, folder, processes))
        try:
            return await self._is_told(processes, BOB)
        finally:
            host.cancel()
            await asyncio.wait([host])

    async def _is_told(self, processes, party):
        def is_told():
            process = processes[party]
            return process.node and process.pool.state.unconfirmed and not process.crashed.is_set()

        if not await self._within_limits(lambda: self.auditor.noticed or is_told()):
            return False
        try:
            await delivery.take(processes[party].pool, KEY_BITS, 1, "client", "client")
        except (PoolTooLow, Crashed):
            return not self.auditor.noticed
        self.auditor.noticed.add("an older copy gave key after it had met its peer")
        return False


def try_out(schedule, make_trial=Trial):
    start_of(schedule.situation, schedule.quick)  # which is a run of its own
    return simulate(schedule, make_trial)
