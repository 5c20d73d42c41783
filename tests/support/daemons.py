"""Real daemons as processes on loopback."""

import os
import subprocess
import sys
import time
import tomllib

from qkdpost import Client, Unreachable
from qkdpost.common.party import Party
from qkdpost.common.site.config_file import render_settings
from qkdpost.common.site.provision import provision
from qkdpost.local_link import free_ports

ALICE, BOB = Party
QKDPOST = [sys.executable, "-P", "-m", "qkdpost"]
SMALL_LINK = {
    "blocks": {"detections": 100_000, "expected_error_rate": 0.02, "max_backoff_seconds": 0.2},
    "input": {"kind": "simulated", "error_rate_x": 0.02, "error_rate_z": 0.02},
    "pool": {"capacity_bits": 200_000},
}


def qkdpost(*arguments, **options):
    """Runs a command to its end."""
    return subprocess.run([*QKDPOST, *map(str, arguments)], capture_output=True, text=True, timeout=200, **options)


def merged(table, changes):
    """A change of `input.kind` replaces the whole input, and a value of None removes a setting."""
    result = dict(table)
    for name, section in changes.items():
        both = section if "kind" in section else table.get(name, {}) | section
        result[name] = {key: value for key, value in both.items() if value is not None}
    return result


def eventually(condition, seconds=90):
    """Polls until `condition()` is true, and returns its value."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        try:
            if result := condition():
                return result
        except Unreachable:
            pass
        time.sleep(0.05)
    raise AssertionError(f"not so after {seconds} s")


class Link:
    """`Link(folder, blocks={"limit": 1})` makes both sites. Leaving its `with` ends whatever it started."""

    def __init__(self, folder, pre_shared_bits=2**22, hosts=None, **settings):
        self.folder = folder
        self.ports = free_ports()
        tables = dict.fromkeys(Party, merged(SMALL_LINK, settings))
        self.sites = provision(folder, tables, ports=self.ports, hosts=hosts, pre_shared_bits=pre_shared_bits)
        self.clients = {party: Client.from_config(self.sites[party].config) for party in Party}
        self.alice, self.bob = self.clients.values()
        self.processes = {}

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        self.kill(*self.processes)
        for party, client in self.clients.items():
            client.close()
            if kind is not None:
                print(self.log(party)[-4000:])

    def configure(self, *parties, **changes):
        for party in parties or Party:
            config = self.sites[party].config
            config.write_text(render_settings(merged(tomllib.loads(config.read_text()), changes)))

    def start(self, *parties, prefix=(), **options):
        for party in parties or Party:
            command = [*prefix, *QKDPOST, party, str(self.sites[party].config), "--parent", str(os.getpid())]
            with (self.folder / f"{party}.log").open("a") as log:
                self.processes[party] = subprocess.Popen(command, stdout=log, stderr=log, **options)
        return self

    def stop(self, *parties):
        """By SIGTERM, which must end each cleanly."""
        processes = [self.processes.pop(party) for party in parties or list(self.processes)]
        for process in processes:
            process.terminate()
        assert [process.wait(30) for process in processes] == [0] * len(processes)

    def kill(self, *parties):
        for party in list(parties):
            process = self.processes.pop(party)
            process.kill()
            process.wait()

    def until(self, condition, *parties, seconds=90):
        """Waits until `condition(status)` holds on both sides, or on those named. Returns the last status."""

        def status_if_so(party):
            assert self.processes[party].poll() is None, self.log(party)
            status = self.clients[party].status()
            return condition(status) and status

        return [eventually(lambda p=party: status_if_so(p), seconds) for party in parties or Party][-1]

    def log(self, party):
        path = self.folder / f"{party}.log"
        return path.read_text() if path.exists() else ""

    def state_dir(self, party):
        return self.folder / party / "state"
