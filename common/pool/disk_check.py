"""Reads the whole pool in the background, so that the peer hears of damage before it hands out the matching keys."""

import asyncio
import time
from collections.abc import Callable
from itertools import pairwise
from typing import NoReturn

import structlog

from qkdpost.common.errors import StoreError
from qkdpost.common.pool import file_format, opening
from qkdpost.common.pool.database import Damaged
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.sqlite_pages import Pages
from qkdpost.common.pool.state import Purpose
from qkdpost.common.pool.store import Store

PERIOD_SECONDS = 24 * 3600
STEP_ROWS = 32  # read in one transaction, so that deliveries do not wait long
STEP_FREE_PAGES = 256
PAUSE_SECONDS = 0.01  # between steps
FORGET_STEP_BYTES = 2**24

Step = Callable[[Store, int], int | None]
"""Is given a position, and returns the next, or None after the last."""

log = structlog.get_logger()


async def check_daily(pool: Pool) -> NoReturn:
    while True:
        try:
            await check(pool)
        except StoreError as error:
            log.error("cannot check the key pool", reason=str(error))
        await asyncio.sleep(PERIOD_SECONDS)


async def check(pool: Pool) -> None:
    began, before = time.monotonic(), pool.state
    for step in (_forget_cached, _check_all_but_chunks, _check_free_pages, _check_chunks):
        position: int | None = 0
        while position is not None:
            position = await pool.apply(_before_any_write, step, position)
            await asyncio.sleep(PAUSE_SECONDS)
    log.info(
        "checked the key pool",
        seconds=round(time.monotonic() - began, 1),
        damaged_chunks=pool.state.damaged_chunks - before.damaged_chunks,
        damaged_bits=pool.state.ledger[Purpose.DAMAGED] - before.ledger[Purpose.DAMAGED],
    )


def _before_any_write(store: Store, step: Step, position: int) -> int | None:
    """After one, the file may hold a part of this transaction, so the step waits for the next."""
    return position if store.has_written else step(store, position)


def _forget_cached(store: Store, offset: int) -> int | None:
    return offset + FORGET_STEP_BYTES if store.database.forget_cached(offset, FORGET_STEP_BYTES) else None


def _check_all_but_chunks(store: Store, _: int) -> None:
    store.database.check_tables()
    opening.checked_contents(store.database)
    store.intact_reports()
    store.state_folder.mend_link_file(store.state.link_id)


def _check_free_pages(store: Store, index: int) -> int | None:
    """SQLite does not undo what a transaction wrote to free pages, so a crash can leave a copy of key on one."""
    pages = Pages(store.database.file)
    if not pages.free_pages_are_empty(index, index + STEP_FREE_PAGES):
        raise Damaged(store.folder, "a crash or damage has left data on its free pages")
    return index + STEP_FREE_PAGES if index + STEP_FREE_PAGES < pages.free_count else None


def _check_chunks(store: Store, first_id: int) -> int | None:
    """Each row must be found both in its order and by its ID."""
    query = "SELECT id FROM chunks WHERE id >= ? ORDER BY id LIMIT ?"
    found = [row_id for (row_id,) in store.database.sql.execute(query, (first_id, STEP_ROWS + 1)).fetchall()]
    in_order = all(earlier < later for earlier, later in pairwise([first_id - 1, *found]))
    if not in_order or any(store.database.read_row(row_id) is None for row_id in found):
        raise Damaged(store.folder, "a chunk is out of place")
    next_id = found.pop() if len(found) > STEP_ROWS else None
    for chunk_id in filter(file_format.is_chunk, found):
        store.load(chunk_id)
    for chunk_id in file_format.expected_chunks(store.state, first_id, next_id or file_format.END_ID):
        if chunk_id not in found:
            store.load(chunk_id)
    return next_id
