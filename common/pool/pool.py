"""The pool as the event loop sees it: changes go to one writer in order, and are durable when they return."""

import asyncio
import os
import shutil
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from qkdpost.common.errors import KeyRefused, StoreError
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.pool import changes, policy, runs, secrets, transactions
from qkdpost.common.pool.state import PoolState, SecretsHistory
from qkdpost.common.pool.store import REPORTS_KEPT, Store
from qkdpost.common.reports import BlockReport

P = ParamSpec("P")
T = TypeVar("T")


def create_pools(folders: dict[Party, Path], pre_shared_bits: int, simulated: bool) -> None:
    """Makes both pools of a new link."""
    link_id, key = os.urandom(16).hex(), changes.PreSharedKey(Bits.random(pre_shared_bits))
    records = {secrets.CURRENT: Bits.random(secrets.SECRET_BITS).to_bytes()}
    for party, folder in folders.items():
        history = SecretsHistory(generation=1, since=time.time())
        Store.create(folder, PoolState(party=party, link_id=link_id, simulated=simulated, secrets=history), records)
        with closing(Store(folder)) as store, store.transaction():
            changes.apply(store, key, policy.allot_pre_shared(pre_shared_bits))


class Pool:
    def __init__(self, store: Store) -> None:
        """Takes over `store`, which `close` closes."""
        self._store, self.folder = store, store.folder
        try:
            self.reports: deque[BlockReport] = deque(store.run(_start), maxlen=REPORTS_KEPT)
        except BaseException:
            store.close()
            raise
        self.state = store.committed_state()
        """As last committed. Read it; change it only through `apply`."""
        self.secrets = store.secrets
        self._thread = ThreadPoolExecutor(1, "pool")
        self._queue: list[tuple[Callable[[], Any], asyncio.Future[Any]]] = []
        self._writer: asyncio.Task[None] | None = None
        self._changed = asyncio.Event()

    def why_no_key(self) -> str:
        """To follow "gave no key". It is empty if the last block's report was lost to damage."""
        return f": {self.reports[-1].reason}" if self.reports and self.reports[-1].outcome != "key" else ""

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.folder).free

    def apply(self, change: Callable[Concatenate[Store, P], T], *args: P.args, **kwargs: P.kwargs) -> asyncio.Future[T]:
        """Queues a change at once; it is made even if the caller is cancelled.

        A change may raise KeyRefused or Overtaken only before it alters anything: those that wait together share
        one commit. If that meets a damaged file, they are all made again on the rebuilt one.
        """
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._queue.append((lambda: change(self._store, *args, **kwargs), future))
        if self._writer is None or self._writer.done():
            self._writer = asyncio.create_task(self._write())
        return future

    def apply_without_waiting(
        self, change: Callable[Concatenate[Store, P], object], *args: P.args, **kwargs: P.kwargs
    ) -> None:
        """For a change whose failure does no harm, or is made up for by the next session's recovery."""
        self.apply(change, *args, **kwargs).cancel()

    async def until(self, condition: Callable[[PoolState], bool]) -> None:
        while not condition(self.state):
            await self._changed.wait()

    async def close(self) -> None:
        if self._writer is not None:
            await asyncio.wait([self._writer])
        self._thread.shutdown()
        self._store.close()

    async def _write(self) -> None:
        while self._queue:
            batch, self._queue = self._queue, []
            try:
                results, self.state, reports = await asyncio.get_running_loop().run_in_executor(
                    self._thread, self._commit, [change for change, _ in batch]
                )
                self.reports.extend(reports)
                if self.secrets.records is not self._store.secret_records:
                    self.secrets = self._store.secrets
            except Exception as error:
                results = [error] * len(batch)
            for (_, future), result in zip(batch, results, strict=True):
                if future.cancelled():
                    continue
                if isinstance(result, Exception):
                    future.set_exception(result)
                else:
                    future.set_result(result)
            self._changed.set()
            self._changed = asyncio.Event()

    def _commit(self, batch: list[Callable[[], Any]]) -> tuple[list[Any], PoolState, list[BlockReport]]:
        def run_batch(store: Store) -> tuple[list[Any], list[BlockReport]]:
            results, closed_before = [], _blocks_closed(store.state)
            for change in batch:
                try:
                    results.append(change())
                except (KeyRefused, changes.Overtaken) as refusal:
                    results.append(refusal)
            closed = _blocks_closed(store.state) - closed_before
            return results, store.reports(closed) if closed else []

        results, reports = self._store.run(run_batch)
        is_unchanged = self._store.state.generation == self.state.generation
        return results, self.state if is_unchanged else self._store.committed_state(), reports


def _start(store: Store) -> list[BlockReport]:
    transactions.recover(store)
    runs.close(store)
    return store.reports()


def _blocks_closed(state: PoolState) -> int:
    return state.blocks_committed + state.blocks_aborted


def open_pool(folder: Path, party: Party, simulated: bool) -> Pool:
    store = Store(folder)
    state, kinds = store.state, {True: "simulated", False: "real"}
    if state.party == party and state.simulated == simulated:
        return Pool(store)
    store.close()
    if state.party != party:
        raise StoreError(f"{folder} holds {state.party.title()}'s pool, not {party.title()}'s; check state_dir")
    raise StoreError(
        f"{folder} holds {kinds[state.simulated]} key, but the input is {kinds[simulated]}, and a pool never mixes "
        f"the two; make another with `qkdpost init{' --simulate' if simulated else ''}`"
    )
