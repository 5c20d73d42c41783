"""The time from the start of Alice's daemon to its first key, with a small pool and with a large one.

    python benchmarks/start_up.py [--small BITS] [--large BITS] [--starts N] [--folder DIR]

The two are started in turn, each with its pool out of the page cache, and the medians are compared. A pool takes a
quarter of a byte on disk for each bit, and is deleted at the end.
"""

import argparse
import statistics
import time
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from qkdpost import Client, Unreachable
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.pool import changes
from qkdpost.common.pool.changes import PreSharedKey
from qkdpost.common.pool.state import Lane
from qkdpost.common.pool.store import Store
from qkdpost.common.site.provision import provision
from qkdpost.local_link import daemon_process, free_ports

STOCK_STEP_BITS = 2**27
POLL_SECONDS = 0.01


def make_site(folder: Path, bits: int) -> Path:
    """Returns its settings file."""
    tables = {party: {"input": {"kind": "simulated"}} for party in Party}
    config = provision(folder, tables, ports=free_ports(), pre_shared_bits=2**17)[Party.ALICE].config
    with closing(Store(config.parent / "state")) as store:
        for done in range(0, bits, STOCK_STEP_BITS):
            key = Bits.random(min(STOCK_STEP_BITS, bits - done))
            with store.transaction():
                changes.apply(store, PreSharedKey(key), {Lane.ALICE_SHARE: len(key)})
    return config


def seconds_to_first_key(config: Path) -> float:
    with closing(Store(config.parent / "state")) as store:
        store.database.forget_cached(0, 0)  # a size of 0 means all
    start = time.perf_counter()
    with daemon_process(Party.ALICE, config) as check_alive:
        while True:
            check_alive()
            with suppress(Unreachable), Client.from_config(config) as client:
                client.take_key()
                return time.perf_counter() - start
            time.sleep(POLL_SECONDS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--small", type=float, default=1e7)
    parser.add_argument("--large", type=float, default=1e10)
    parser.add_argument("--starts", type=int, default=7)
    parser.add_argument("--folder", type=Path)
    options = parser.parse_args()
    with TemporaryDirectory(dir=options.folder) as folder:
        sizes = {"small": int(options.small), "large": int(options.large)}
        configs = {name: make_site(Path(folder, name), bits) for name, bits in sizes.items()}
        rounds = [{name: seconds_to_first_key(configs[name]) for name in sizes} for _ in range(options.starts)]
    medians = {}
    for name, bits in sizes.items():
        times = [each[name] for each in rounds]
        medians[name] = statistics.median(times)
        print(f"{bits:.0e} bits: {medians[name]:.2f} s ({min(times):.2f} to {max(times):.2f})")
    print(f"ratio: {medians['large'] / medians['small']:.2f}")


if __name__ == "__main__":
    main()
