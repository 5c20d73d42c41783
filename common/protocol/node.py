"""One end of the link. For each connection: admission, the handshake, and then blocks until it breaks."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from qkdpost.common.errors import InputError, LinkError, Outdated, QkdpostError, Refused, Starved, StoreError, TagFailed
from qkdpost.common.link.admission import Admission, admit
from qkdpost.common.link.connection import Connection
from qkdpost.common.link.stream import Stream
from qkdpost.common.pool import transactions
from qkdpost.common.pool.pool import Pool
from qkdpost.common.protocol.handshake import Handshake
from qkdpost.common.protocol.introduction import SecondCaller, introduce, new_instance
from qkdpost.common.protocol.maintenance import Maintenance
from qkdpost.common.protocol.monitor import Monitor
from qkdpost.common.protocol.scheduler import Scheduler, Steps
from qkdpost.common.protocol.terms import Terms
from qkdpost.common.records.source import Source
from qkdpost.common.reports import LinkState
from qkdpost.common.site.settings import Settings

ADMISSION_SECONDS = 10
STRANGER_SECONDS = 5  # the least time between two status messages about callers who were not admitted


class Node:
    def __init__(self, settings: Settings, pool: Pool, source: Source, steps: Steps) -> None:
        self.party, self.settings, self.pool, self.source = settings.party, settings, pool, source
        self.terms = Terms(settings, source.kind)
        self._monitor = Monitor()
        maintenance = Maintenance(pool, self.terms.of_key, self.terms.detections)
        self.scheduler = Scheduler(settings, self.terms, pool, self._monitor, maintenance, steps, source.follows_bias)
        self._handshake = Handshake(self.terms, pool, maintenance, self.scheduler.next_step)
        self._instance = new_instance()
        self._connected = b""  # the peer's instance, while it has the session
        self._session_task: asyncio.Task[object] | None = None
        self._session_lock = asyncio.Lock()
        self._sessions = 0  # a count, as a newer connection may arrive while an older one ends
        self._input_error = ""  # which only a restart mends
        self._stranger_heard = -float(STRANGER_SECONDS)

    def state(self) -> tuple[LinkState, str]:
        return self._monitor.state(self.scheduler.progress())

    def warnings(self) -> list[str]:
        return self._monitor.warnings()

    async def attend(self, stream: Stream, on_admitted: Callable[[], object] = lambda: None) -> bool:
        """Serves one connection to its end, and says whether it spent any tags. `state` says why it ended."""
        sessions, secrets, admission = self._sessions, self.pool.secrets, None
        try:
            async with asyncio.timeout(ADMISSION_SECONDS):
                admission = await admit(stream, self.party, self.pool.state.link_id, secrets)
                on_admitted()
                peer = await introduce(admission, self.pool, self._instance, self._connected)
        except (LinkError, TimeoutError) as error:
            if secrets is self.pool.secrets:  # or else they changed meanwhile, and the verdict is void
                await self._turn_away(error, is_known=admission is not None or isinstance(error, Outdated))
            return False
        if self._sessions != sessions or self._connected not in (b"", peer.instance):
            return False  # Another caller got the session meanwhile, so this one was checked against an older state.

        # The peer dials only when it has lost its session, so ours is dead too.
        if self._session_task is not None:
            self._session_task.cancel()
        self._session_task = task = asyncio.current_task()
        self._connected = peer.instance
        self._monitor.forget_second_caller()
        try:
            async with self._session_lock:
                await self._run_session(admission)
        except QkdpostError as error:
            self._note(error)
            if isinstance(error, TagFailed):
                tags = self.terms.tags_under(admission.secrets.number)
                forgery = tags.forgery(1, error.hashed_bits)
                with suppress(StoreError):
                    await self.pool.apply(transactions.count_failed_tag, forgery, tags.zeta(forgery))
        finally:
            if self._session_task is task:
                self._session_task, self._connected = None, b""
        return self._sessions > sessions

    async def _turn_away(self, error: LinkError | TimeoutError, is_known: bool) -> None:
        """`is_known`: the caller has shown that it holds secrets of this link."""
        if isinstance(error, Outdated) and error.party is self.party:
            with suppress(StoreError):
                await self.pool.apply(transactions.set_confirmed, False)
        if self._connected:
            if isinstance(error, Outdated | SecondCaller):
                self._monitor.note_second_caller()
        elif is_known or time.monotonic() - self._stranger_heard >= STRANGER_SECONDS:
            self._stranger_heard = time.monotonic()
            self._note(error if isinstance(error, LinkError) else LinkError("the other end did not answer"))

    async def _run_session(self, admission: Admission) -> None:
        try:
            async with asyncio.timeout(ADMISSION_SECONDS):
                agreement = await self._handshake.agree(admission, self._input_error)
        except TimeoutError:
            raise LinkError("the peer did not say where it stands") from None
        self._sessions += 1
        connection = Connection(admission, self.pool, agreement.tags.bits, agreement.round_trip_seconds)
        try:
            async with self.scheduler.session(connection) as tasks:
                greeting = await self._handshake.greet(connection, agreement, self.scheduler.note_change)
                await self.scheduler.make_blocks(connection, greeting, tasks)
        except InputError as error:
            self._input_error = f"{self.party.title()}'s input is unusable: {error}"
            raise Refused(self._input_error) from None

    def _note(self, error: QkdpostError) -> None:
        if isinstance(error, Starved):
            self._monitor.set("starved", str(error))
        else:
            self._monitor.set("refused" if isinstance(error, Refused | StoreError) else "connecting", str(error))
