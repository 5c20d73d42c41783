"""When each block begins, how large it is, and how it is closed. Only the scheduler knows of more than one block."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import NoReturn

from qkdpost.common.errors import BlockAborted, PeerFault, QkdpostError, Reconnect
from qkdpost.common.link.channel import Channel
from qkdpost.common.link.connection import Connection
from qkdpost.common.party import Party
from qkdpost.common.planning.block_size import Levels, Sizer
from qkdpost.common.planning.forecast import Forecaster
from qkdpost.common.pool import runs, transactions
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.state import RESERVE, SHARE, TAGS, Allotment, Lane, PoolState
from qkdpost.common.protocol import commit
from qkdpost.common.protocol.account import Account
from qkdpost.common.protocol.block import Block, InputEnded
from qkdpost.common.protocol.maintenance import Maintenance
from qkdpost.common.protocol.monitor import INPUT_STEP, READY_STEP, Monitor, Progress
from qkdpost.common.protocol.terms import Terms
from qkdpost.common.reconcile.interface import ReconciliationFailed
from qkdpost.common.site.settings import Settings
from qkdpost.common.wire.link_pb2 import Abort, Ready

Steps = Callable[[Block], Awaitable[None]]
"""One side's state machine."""

MAX_DEFAULT_THREADS = 8
PATIENCE = 2  # failures in a row that bring no pause
PAUSE_DOUBLINGS = 16  # as a tag lane goes from its peak to nothing
FAILURES_PER_DOUBLING = 32  # of the pause, however much of the reserve is left
MAINTENANCE_SECONDS = 2  # between two looks at what is due, while no block is under way
MAX_HALVINGS = 20  # of a block's size, while sessions keep breaking
GOODBYE_SECONDS = 0.1  # for the peer to close its side of the last block, before a session ends as planned
LONG_SESSION_SECONDS = 600  # one that lasts this long does not count as broken


@dataclass(frozen=True)
class _OpenBlock:
    block: Block
    channel: Channel
    account: Account
    has_turn: asyncio.Event  # all earlier blocks are closed, and this one is sifted
    closed: asyncio.Event = field(default_factory=asyncio.Event)


class Scheduler:
    def __init__(
        self,
        settings: Settings,
        terms: Terms,
        pool: Pool,
        monitor: Monitor,
        maintenance: Maintenance,
        steps: Steps,
        chooses_bias: bool,
    ) -> None:
        self.recommended_p_x: float | None = None
        self._settings, self._terms, self._pool, self._monitor = settings, terms, pool, monitor
        self._maintenance, self._steps, self._chooses_bias = maintenance, steps, chooses_bias
        self._is_alice = settings.party is Party.ALICE
        hardware, rate = terms.security.imperfections.hardware(terms.detections), settings.blocks.expected_error_rate
        forecaster = Forecaster(terms.analysis, terms.costs, hardware, terms.security.key_basis)
        self._sizer = Sizer(forecaster, terms.tag_bits, terms.detections, terms.encrypts_parities, rate)
        threads = settings.compute.threads or max(1, min(MAX_DEFAULT_THREADS, (os.cpu_count() or 1) // 2))
        self._new_block = partial(Block, terms, pool, self._sizer, threads)
        self._open: list[_OpenBlock] = []  # the oldest first
        self._blocks_begun = 0
        self._sessions_since_key = 0  # only those that spent tags

    def progress(self) -> Progress:
        return self._open[0].block.progress if self._open else Progress()

    def redial_seconds(self) -> float:
        """Each session costs a tag, so they must not break in quick succession for ever."""
        return self._pause_seconds(self._sessions_since_key)

    def note_change(self) -> None:
        """This session changed the pools, and the last one ended for that. Neither of them broke."""
        self._sessions_since_key = max(0, self._sessions_since_key - 2)

    async def next_step(self, levels: Levels) -> int | Allotment:
        """The detections of the next block, or the move that must come first. Raises Starved if there is neither."""
        state, halvings = self._pool.state, min(MAX_HALVINGS, max(0, self._sessions_since_key - PATIENCE))
        fixed_p_x = None if self._chooses_bias else state.p_x
        return await asyncio.to_thread(self._sizer.next_step, state, levels, fixed_p_x, halvings)

    @asynccontextmanager
    async def session(self, connection: Connection) -> AsyncIterator[asyncio.TaskGroup]:
        """Listens to the peer. The first error of any task ends them all, and the open blocks are dropped."""
        self._sessions_since_key += 1
        self._monitor.set("running")
        start, cause = time.monotonic(), "the daemon stopped"
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(connection.listen())
                yield tasks
        except ExceptionGroup as errors:
            expected, bugs = errors.split(QkdpostError)
            if bugs or not expected:
                raise
            cause = str(expected.exceptions[0])
            raise expected.exceptions[0] from None
        finally:
            for each in self._open:  # A cancelled session cannot wait for these.
                report = each.account.aborted_report(f"{transactions.INTERRUPTED}: {cause}")
                self._pool.apply_without_waiting(transactions.interrupt, report)
            self._pool.apply_without_waiting(transactions.settle, connection.spendings())
            self._pool.apply_without_waiting(transactions.close_open_blocks)
            self._pool.apply_without_waiting(runs.close)
            self._blocks_begun -= sum(bool(each.block.size) and not each.block.has_input for each in self._open)
            self._open = []
            if time.monotonic() - start > LONG_SESSION_SECONDS:
                self._sessions_since_key = 0

    async def make_blocks(self, connection: Connection, greeting: Channel, tasks: asyncio.TaskGroup) -> NoReturn:
        """A block may be sifted while the one before it is distilled, but goes no further."""
        previous: _OpenBlock | None = None
        tasks.create_task(self._end_idle_session_when_due())
        for number in count(self._pool.state.next_block):
            channel = connection.open(number)
            if previous is None:  # the first block pays for the greeting, so that the reports explain every bit
                channel.messages, channel.hashed_bits = greeting.messages, greeting.hashed_bits
            await self._wait_until_due(connection, channel.has_message, previous)
            if await self._maintenance.needs_handshake():
                await self._end_session(connection, self._open)
            account, has_turn = Account(self._terms, channel, self._pool.state), asyncio.Event()
            wait_for_turn = partial(_take_turn, [each.closed for each in self._open], has_turn)
            block = self._new_block(connection, channel, account, wait_for_turn)
            self._open.append(current := _OpenBlock(block, channel, account, has_turn))
            tasks.create_task(self._run(connection, current))
            await has_turn.wait()
            previous = current
        raise AssertionError("block numbers do not end")

    async def _end_idle_session_when_due(self) -> NoReturn:
        while True:
            await asyncio.sleep(MAINTENANCE_SECONDS)
            if await self._maintenance.needs_handshake() and not any(each.block.has_input for each in self._open):
                raise Reconnect("the pools need a change")

    async def _end_session(self, connection: Connection, earlier: list[_OpenBlock]) -> NoReturn:
        for each in list(earlier):
            await each.closed.wait()
        await asyncio.sleep(2 * connection.round_trip_seconds + GOODBYE_SECONDS)
        raise Reconnect("the pools need a change")

    async def _wait_until_due(
        self, connection: Connection, peer_began: asyncio.Event, previous: _OpenBlock | None
    ) -> None:
        """A block begins when either side has room for key. Only Alice starts one early, and Bob goes along."""
        input_ended = previous is not None and previous.block.is_last
        if input_ended or self._blocks_begun == self._settings.blocks.limit:
            if previous is not None:
                await previous.closed.wait()
            self._monitor.set("finished", "the input has ended" if input_ended else "blocks.limit is reached")
            await asyncio.Event().wait()  # until the session ends

        or_when_alice_does = [] if self._is_alice else [peer_began.wait]
        if previous is not None and not self._may_overlap(connection, previous.block):
            await _first(previous.closed.wait, *or_when_alice_does)
        aborts = self._pool.state.aborts_in_a_row
        if pause := self._pause_seconds(aborts):
            self._monitor.set("backing_off", f"{aborts} blocks in a row gave no key{self._pool.why_no_key()}")
            await _first(lambda: asyncio.sleep(pause), *or_when_alice_does)
        if not self._has_room(self._pool.state) and not peer_began.is_set():
            self._monitor.set("pool_full", "the pool is full; the link goes on when clients take key")
            await _first(peer_began.wait, lambda: self._pool.until(self._has_room))

    def _has_room(self, state: PoolState, coming_bits: int = 0) -> bool:
        """Half of the capacity, and half of a block's key, is this site's share."""
        return state.lanes[SHARE[state.party]].level + coming_bits / 2 < self._settings.pool.capacity_bits / 2

    def _may_overlap(self, connection: Connection, previous: Block) -> bool:
        state = self._pool.state
        return (
            self._is_alice
            and not state.aborts_in_a_row
            and self._sessions_since_key <= PATIENCE
            and self._has_room(state, previous.detections)
            and self._sizer.has_ample_reserve(state, connection.levels())
        )

    def _pause_seconds(self, failures: int) -> float:
        """A second after a few failures in a row, and more the more of the reserve they have cost.

        It doubles with each sixteenth of the tags. One block may stake half the parities, so each halving of those
        makes it 16 times as long. Moves refill the lanes, so it also grows with the number of failures.
        """
        if failures <= PATIENCE:
            return 0
        lanes = self._pool.state.lanes
        left = {lane: max(1, lanes[lane].level) / lanes[lane].peak for lane in RESERVE}
        tags_lost = 1 - min(left[lane] for lane in TAGS.values())
        doublings = max(PAUSE_DOUBLINGS * tags_lost, min(PAUSE_DOUBLINGS + 1, failures // FAILURES_PER_DOUBLING))
        seconds = max(2**doublings, left[Lane.PARITIES] ** -4)
        return min(self._settings.blocks.max_backoff_seconds, seconds)

    async def _run(self, connection: Connection, current: _OpenBlock) -> None:
        pool, block = self._pool, current.block
        try:
            await self._begin(connection, current)
            await self._steps(block)
        except InputEnded:
            await block.wait_for_turn()
        except (BlockAborted, ReconciliationFailed) as error:
            await current.channel.abort(Abort(reason=str(error), error_rate=error.error_rate))
            await block.wait_for_turn()
            await pool.apply(transactions.close_block, current.account.aborted_report(str(error), error.error_rate))
        await pool.apply(transactions.settle, connection.spendings())
        if pool.reports and (report := pool.reports[-1]).block == current.channel.block:
            self._monitor.tell(report)
            if report.outcome == "key":
                self._sessions_since_key = 0
        connection.close(current.channel)
        self._open.remove(current)
        current.closed.set()
        if pool.state.error_rate is not None and self._terms.records != "sifted":
            self.recommended_p_x = await self._best_p_x(self._terms.detections)

    async def _begin(self, connection: Connection, current: _OpenBlock) -> None:
        pool, block = self._pool, current.block
        commit.check_disk(pool, self._terms.detections)
        own = Ready()
        if self._is_alice:
            step = await self.next_step(connection.levels())
            if not isinstance(step, int):
                await self._end_session(connection, self._open[: self._open.index(current)])
            own.detections = step
            own.p_x = await self._best_p_x(own.detections) if self._chooses_bias else 0.5
        own.share.CopyFrom(commit.own_share(pool.state))
        await block.send(own)
        block.step(READY_STEP)
        peer = await block.receive(Ready, patient=True)
        alices = own if self._is_alice else peer
        if not (1 <= alices.detections <= self._terms.detections and 0 <= alices.p_x <= 1):
            raise PeerFault("the peer asks for a block outside the terms")
        block.size, block.p_x = alices.detections, alices.p_x
        self._blocks_begun += 1
        commit.note_peer_share(pool, peer.share)
        if pool.state.secrets.key_id_limits:
            pool.apply_without_waiting(transactions.limit_old_key_ids, peer.share.head)
        self._monitor.set("running")
        block.step(INPUT_STEP)

    async def _best_p_x(self, detections: int) -> float:
        return await asyncio.to_thread(self._sizer.best_p_x, detections, self._pool.state)


async def _take_turn(earlier_closed: list[asyncio.Event], has_turn: asyncio.Event) -> None:
    for closed in earlier_closed:
        await closed.wait()
    has_turn.set()


async def _first(*waits: Callable[[], Awaitable[object]]) -> None:
    tasks = [asyncio.ensure_future(wait()) for wait in waits]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
