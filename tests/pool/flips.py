"""Flips one bit of a used pool's file, goes on with the pool, and compares all that it gives with what went in.

python -m tests.pool.flips TRIALS [CHUNKS]    # from about 600 chunks, SQLite's tree has a third level
"""

import asyncio
import random
import sys
from collections import Counter, defaultdict
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import structlog

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.pool import changes, disk_check, transactions
from qkdpost.common.pool.changes import PreSharedKey
from qkdpost.common.pool.database import DATABASE
from qkdpost.common.pool.file_format import CHUNK_BITS, CHUNK_BYTES, PAGE_BYTES, is_chunk
from qkdpost.common.pool.pool import Pool, create_pools
from qkdpost.common.pool.sqlite_pages import INTERIOR, LEAF, Pages
from qkdpost.common.pool.state import Lane, Purpose
from qkdpost.common.pool.store import Store
from qkdpost.common.reports import BlockReport

MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None
OWN, PEERS = Lane.BOB_SHARE, Lane.ALICE_SHARE
HALF = CHUNK_BITS // 2  # the unit in which keys are used and compared
REPORTS = 40
REPORTS_ON_A_PAGE = 5


def report(number):
    return BlockReport(block=number, reason="noise " * 170)


def fetch(store, start, stop):
    """Whether it was given. As a client's, it is refused unless all of it can be read."""
    if len(store.read_intact(PEERS, start, stop)) < stop - start:
        return False
    erased = store.erase(PEERS, start, stop)
    store.state.lanes[PEERS].holes += erased
    store.state.ledger[Purpose.FETCHED] += erased
    transactions.note_peer_share(store, stop)
    return True


def take(store, stop):
    erased = transactions.advance(store, OWN, stop)
    store.state.ledger[Purpose.TAKEN] += erased


def deposit(store, keys):
    allotment = {lane: len(key) for lane, key in keys.items()}
    changes.apply(store, PreSharedKey(Bits.join(keys[lane] for lane in Lane if lane in keys)), allotment)


def give_all(store):
    """Each half chunk that can be read, by lane and position."""
    return {
        (lane, start): bits
        for lane, lane_state in store.state.lanes.items()
        for start in range(0, lane_state.tail, HALF)
        if len(bits := store.read_intact(lane, start, min(start + HALF, lane_state.tail)))
    }


def erase_all(store):
    for lane, lane_state in store.state.lanes.items():
        transactions.advance(store, lane, lane_state.tail)


class UsedPool:
    """Bob's, with keys taken, keys fetched out of order, keys yet to fetch, reports and free pages."""

    def __init__(self, folder, chunks=24):
        self.folder, share_bits = folder, chunks // 2 * CHUNK_BITS
        create_pools({Party.BOB: folder}, 2**16, simulated=True)
        with closing(Store(folder)) as store:
            for _ in range(2):
                store.run(lambda _: deposit(store, {lane: Bits.random(share_bits // 2) for lane in (OWN, PEERS)}))
            with store.transaction():
                for number in range(REPORTS):
                    transactions.close_block(store, report(number))
                take(store, 5 * HALF)
                for start, stop in ((0, 1), (2, 6), (9, 10)):
                    fetch(store, start * HALF, stop * HALF)
            self.held, self.secrets = give_all(store), store.secret_records
            self.more = {lane: Bits.random(4 * CHUNK_BITS) for lane in (OWN, PEERS)}
        self.files = {name: (folder / name).read_bytes() for name in (DATABASE, "witness")}
        self.all_key = self.held | {
            (lane, share_bits + at): key[at : at + HALF]
            for lane, key in self.more.items()
            for at in range(0, len(key), HALF)
        }

    def use(self, store):
        """Returns the places that it erased."""
        deposit(store, self.more)
        take(store, 9 * HALF)
        transactions.close_block(store, report(REPORTS))
        fetched = [at for at in (6 * HALF, 7 * HALF, 11 * HALF) if fetch(store, at, at + HALF)]
        return {(OWN, at) for at in range(0, 9 * HALF, HALF)} | {(PEERS, at) for at in fetched}

    def places(self):
        """The offsets of the file's bytes, by what they hold."""
        data, places = self.files[DATABASE], defaultdict(list)
        places["file header"].append(range(100))
        places["schema"] += [range(100, 112), range(data.index(b"table") - 10, PAGE_BYTES)]
        with (self.folder / DATABASE).open("rb") as file:
            pages = Pages(file.fileno())
            for start in range(PAGE_BYTES, len(data), PAGE_BYTES):
                page, end = data[start : start + PAGE_BYTES], start + PAGE_BYTES
                cells, content = int.from_bytes(page[3:5]), start + int.from_bytes(page[5:7])
                if page[0] == INTERIOR:
                    places["interior page header"].append(range(start, start + 12))
                    places["interior pointers and IDs"] += [
                        range(start + 12, start + 12 + 2 * cells),
                        range(content, end),
                    ]
                elif page[0] == LEAF:
                    places["leaf page header"].append(range(start, start + 8 + 2 * cells))
                    for row_id, blob in pages.rows(start // PAGE_BYTES + 1):
                        at = start + page.index(blob)
                        kind = (
                            "report" if len(blob) < CHUNK_BYTES else "chunk" if is_chunk(row_id) else "state, secrets"
                        )
                        places[kind].append(range(at, at + len(blob)))
                        places["row ID and sizes"].append(range(at - 6 - -(-max(1, row_id.bit_length()) // 7), at))
                elif any(page):
                    places["free list"].append(range(start, start + 8 + 4 * int.from_bytes(page[4:8])))
        return dict(places) | {"anywhere": [range(len(data))]}

    def flip(self, bit):
        """In place, so that a running daemon has the same file."""
        with (self.folder / DATABASE).open("r+b") as file:
            file.seek(bit // 8)
            (byte,) = file.read(1)
            file.seek(bit // 8)
            file.write(bytes([byte ^ 1 << bit % 8]))

    async def trial(self, bit, is_checked_first, is_running):
        """Returns whether the file was rebuilt, and the chunks and the reports that were lost."""
        for name, data in self.files.items():
            (self.folder / name).write_bytes(data)
        with (self.folder / DATABASE).open("rb") as old, mock.patch.object(disk_check, "PAUSE_SECONDS", 0):
            if not is_running:
                self.flip(bit)
            pool = Pool(Store(self.folder))
            try:
                if is_running:
                    self.flip(bit)
                    await pool.apply(lambda store: store.database.forget_cached(0, 0))
                if is_checked_first:
                    await disk_check.check(pool)
                erased = await pool.apply(self.use)
                await disk_check.check(pool)
            finally:
                await pool.close()
            with closing(Store(self.folder)) as store:
                lost_chunks, lost_reports = self._compare(store, erased)
                store.run(erase_all)
            left = b"".join(path.read_bytes() for path in self.folder.iterdir())
            remains = old.read()
        is_rebuilt = remains != (self.folder / DATABASE).read_bytes()
        assert not is_rebuilt or remains == bytes(len(remains)), "the old file was not overwritten"
        left = b"".join(page for at in range(0, len(left), 4096) if (page := left[at : at + 4096]) != bytes(4096))
        assert not any(bits[:128].to_bytes() in left for bits in self.held.values()), "key was left behind"
        return is_rebuilt, lost_chunks, lost_reports

    def _compare(self, store, erased):
        expected = {place: bits for place, bits in self.all_key.items() if place not in erased}
        given, state = give_all(store), store.state
        assert all(expected.get(place) == bits for place, bits in given.items()), "a wrong or an erased bit"
        assert store.secret_records == self.secrets
        assert not state.unconfirmed
        balance = sum(bits if purpose is Purpose.PRE_SHARED else -bits for purpose, bits in state.ledger.items())
        assert balance == sum(lane.level for lane in state.lanes.values()), "the ledger does not add up"
        lost = expected.keys() - given.keys()
        for lane, start in lost:
            is_handed_out = lane is PEERS and start < state.peer_share_head
            assert is_handed_out or not state.lanes[lane].intact(start, start + HALF), "a loss that is no gap"
        lost_chunks = max(state.damaged_chunks, len({(lane, start // CHUNK_BITS) for lane, start in lost}))
        return lost_chunks, REPORTS + 1 - len(store.reports())

    async def trials(self, count, seed=0):
        """Equally many for each kind of place, which weights them toward SQLite's structure."""
        rng, places, outcomes = random.Random(seed), self.places(), defaultdict(Counter)
        for number in range(count):
            kind = sorted(places)[number % len(places)]
            (span,) = rng.choices(places[kind], map(len, places[kind]))
            case = 8 * rng.choice(span) + rng.randrange(8), rng.random() < 0.5, rng.random() < 0.3
            try:
                outcomes[kind][await self.trial(*case)] += 1
            except Exception as error:
                error.add_note(f"{kind}: trial{case}")
                raise
        return outcomes


def main(trials, chunks=24):
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    with TemporaryDirectory(dir=MEMORY) as folder:
        outcomes = asyncio.run(UsedPool(Path(folder, "state"), chunks).trials(trials))
    print(f"{'flipped in':26} trials  rebuilt  lost a chunk  most chunks  most reports")
    for kind, counts in outcomes.items():
        rebuilt, chunks, reports = zip(*counts.elements(), strict=True)
        figures = len(rebuilt), sum(rebuilt), sum(map(bool, chunks)), max(chunks), max(reports)
        print("{:26} {:6} {:8} {:13} {:12} {:13}".format(kind, *figures))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
