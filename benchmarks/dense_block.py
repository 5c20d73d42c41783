"""One block of dense pulses, from a script over gRPC through both real daemons: the time, and their peak memory.

python benchmarks/dense_block.py [PULSES] [DETECTIONS]
"""

import os
import resource
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from qkdpost import Client, Sender
from qkdpost.common.party import Party
from qkdpost.common.site.provision import live_input_settings, provision
from qkdpost.local_link import free_ports

STEP_PULSES = 10**8
ERROR_RATE = 0.02
SPARE_CLICKS = 256  # for the probe


def play(alice: Sender, bob: Sender, pulses: int, detections: int) -> None:
    rng, steps = np.random.default_rng(), pulses // STEP_PULSES
    clicks = -(-(detections + SPARE_CLICKS) // steps)
    for step in range(steps):
        bits, in_z = rng.integers(2**64, size=(2, STEP_PULSES // 64), dtype=np.uint64).view(np.uint8)
        places = np.arange(clicks) * (STEP_PULSES // clicks) + rng.integers(STEP_PULSES // clicks, size=clicks)
        bit, basis = (column[places >> 3] >> (places & 7) & 1 for column in (bits, in_z))
        own_basis = rng.integers(2, size=clicks)
        bit ^= rng.random(clicks) < np.where(own_basis == basis, ERROR_RATE, 0.5)
        alice.pulses(bits, in_z, packed=True)
        bob.clicks(step * STEP_PULSES + places, 1 << (2 * own_basis + bit))


def main(pulses: int = 10**10, detections: int = 10**7) -> None:
    table = live_input_settings("grpc", "pulses", simulated=True) | {"blocks": {"detections": detections}}
    with TemporaryDirectory() as folder, ExitStack() as stack:
        sites = provision(Path(folder), dict.fromkeys(Party, table), ports=free_ports())
        for party, site in sites.items():
            command = [sys.executable, "-m", "qkdpost", party, str(site.config), "--parent", str(os.getpid())]
            stack.callback(stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL)).terminate)
        senders = [stack.enter_context(Sender.from_config(site.config, simulated=True)) for site in sites.values()]
        clients = [stack.enter_context(Client.from_config(site.config)) for site in sites.values()]
        began = time.monotonic()
        play(senders[0], senders[1], pulses, detections)
        while not (blocks := clients[0].blocks()):
            time.sleep(0.1)
        print(f"{pulses:.0e} pulses, {blocks[0].detections:,} detections, {blocks[0].net_bits:,} net bits")
        print(f"{time.monotonic() - began:.1f} s from the first record to the key")
        for party, client in zip(Party, clients, strict=True):
            print(f"{party}: peak memory {client.status().peak_memory_bytes / 1e6:.0f} MB")
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"{used.ru_utime + used.ru_stime:.1f} s of processor time in both daemons, their start included")


if __name__ == "__main__":
    main(*(int(float(argument)) for argument in sys.argv[1:]))
