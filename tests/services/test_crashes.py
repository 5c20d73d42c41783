"""32 clients at each site, over both protocols, while the daemons are killed. `make soak-delivery` kills more often."""

import os
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import pytest

from qkdpost import KeyNotFound, PoolTooLow, Unreachable
from qkdpost.common.party import Party
from qkdpost.common.services.audit import read_audit_log
from tests.support.daemons import ALICE, BOB, eventually
from tests.support.key_clients import Etsi, Grpc, ids

CLIENTS = 32
KILLS = int(os.environ.get("QKDPOST_SOAK_KILLS", 1))
KEYS_BETWEEN_KILLS = 150  # taken, and fetched, at each site
WINDOW_BYTES = 8  # every key is at least this long, so two that overlap by as much share a window


@pytest.mark.timeout(240 + 30 * KILLS)
def test_no_key_bit_is_delivered_twice(make_link):
    link = make_link(blocks={"detections": 1_000_000}, pool={"capacity_bits": 10**6}).start()
    link.until(lambda status: status.blocks_committed)
    taken, fetched = {party: [] for party in Party}, {party: [] for party in Party}
    done = threading.Event()

    def work(party, number):
        """Fetches race one another for the newest keys, and also ask again for old ones."""
        choose, fetchable = random.Random(f"{party} {number}"), taken[party.peer]
        with (Etsi, Grpc)[number % 2](link.sites[party]) as client:
            while not done.is_set():
                try:
                    if fetchable and choose.random() < 0.7:
                        among = fetchable[-40:] if choose.random() < 0.8 else fetchable
                        fetched[party].extend(client.fetch_keys(ids(choose.sample(among, min(len(among), 2)))))
                    else:
                        taken[party].extend(client.take_keys(choose.randint(1, 3), 8 * choose.randint(8, 40)))
                except KeyNotFound:
                    pass
                except (Unreachable, PoolTooLow):
                    time.sleep(0.3)

    def wait_for_traffic():
        goals = [(keys, len(keys) + KEYS_BETWEEN_KILLS) for keys in (*taken.values(), *fetched.values())]
        eventually(lambda: any(w.done() for w in workers) or all(len(keys) >= goal for keys, goal in goals))

    with ThreadPoolExecutor(2 * CLIENTS) as threads:
        workers = [threads.submit(work, party, number) for party in Party for number in range(CLIENTS)]
        try:
            for kill in range(KILLS):
                wait_for_traffic()
                link.kill(*(victims := [(ALICE, BOB), (ALICE,), (BOB,)][kill % 3]))
                link.start(*victims)
            wait_for_traffic()
        finally:
            done.set()
    for worker in workers:
        worker.result()

    everything = [*taken[ALICE], *taken[BOB]]
    windows = Counter(k.key[at : at + WINDOW_BYTES] for k in everything for at in range(len(k.key) - WINDOW_BYTES + 1))
    assert max(windows.values()) == 1
    assert len(set(ids(everything))) == len(everything)
    for party in Party:
        # An ID begins with its size and its place (docs/clients.md), which shows even an overlap of one byte.
        places = sorted((int(h[4:12] + h[13:15], 16), int(h[:4], 16) + 1) for h in _digits(taken[party]))
        assert all(start + size <= after for (start, size), (after, _) in pairwise(places))
        assert len(set(ids(fetched[party]))) == len(fetched[party])
        assert set(fetched[party]) <= set(taken[party.peer])
        logged = {each for entry in read_audit_log(link.state_dir(party), print) for each in entry["key_ids"]}
        assert set(ids(taken[party] + fetched[party])) <= logged


def _digits(keys):
    return [key.key_id.replace("-", "") for key in keys]
