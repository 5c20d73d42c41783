"""Clients at both sites that take keys and fetch the matching keys, while the test does its worst."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from threading import Event

from qkdpost import KeyNotFound, PoolTooLow, Unreachable
from qkdpost.common.party import Party


class Traffic:
    def __init__(self, link, count, bits):
        self.link, self.count, self.bits = link, count, bits
        self.starts = set()  # of every key taken
        self.matched = self.cut_off = 0
        self.done = Event()

    def run(self, party):
        while not self.done.is_set():
            try:
                keys = self.link.clients[party].take_keys(self.count, self.bits)
            except (PoolTooLow, Unreachable):
                time.sleep(0.02)
                continue
            for key in keys:
                assert key.key[:16] not in self.starts, "a key was delivered twice"
                self.starts.add(key.key[:16])
            self._fetch(party.peer, keys)

    def _fetch(self, party, keys):
        was_cut_off, deadline = False, time.monotonic() + 120
        while time.monotonic() < deadline:
            with suppress(PoolTooLow):
                try:
                    assert self.link.clients[party].fetch_keys([key.key_id for key in keys]) == keys, "keys differ"
                    self.matched += len(keys)
                    return
                except Unreachable:
                    was_cut_off = True
                except KeyNotFound:
                    # At most once: a daemon that dies between erasing a key and answering has lost it.
                    assert was_cut_off, "a key was delivered on one side only"
                    self.cut_off += len(keys)
                    return
            time.sleep(0.02)
        raise AssertionError("a matching key could not be fetched")


@contextmanager
def traffic(link, count=4, bits=1024):
    clients = Traffic(link, count, bits)
    with ThreadPoolExecutor() as threads:
        runs = [threads.submit(clients.run, party) for party in Party]
        try:
            yield clients
        finally:
            clients.done.set()
        for run in runs:
            run.result()


def more_blocks(link, count=1, seconds=90):
    goal = link.until(lambda status: True).blocks_committed + count
    return link.until(lambda status: status.blocks_committed >= goal, seconds=seconds)
