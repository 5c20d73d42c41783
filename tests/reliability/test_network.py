"""Each daemon in a network namespace of its own. Needs root, iproute2, nftables, vde-switch and vde-wirefilter.

alice: link ── wire: bridge, tap A ── wirefilter ── tap B, bridge ── link :bob
"""

import json
import os
import shutil
import signal
import subprocess
import time
from contextlib import ExitStack

import pytest

from qkdpost.common.party import Party
from tests.support.daemons import ALICE, BOB, QKDPOST, eventually

HOSTS = {ALICE: "10.77.0.1", BOB: "10.77.0.2"}


class Network:
    def __init__(self, cleanup, folder):
        self.cleanup, self.folder = cleanup, folder
        self.names = {name: f"qkdpost-{os.getpid()}-{name}" for name in (*Party, "wire")}
        for name in self.names.values():
            subprocess.run(["ip", "netns", "add", name], check=True)
            cleanup.callback(subprocess.run, ["ip", "netns", "delete", name])
        for party in Party:
            self.run("wire", f"ip link add to-{party} type veth peer name line netns {self.names[party]}")
            self.run("wire", f"ip tuntap add tap-{party} mode tap", f"ip link add at-{party} type bridge")
            for port in (f"to-{party}", f"tap-{party}"):
                self.run("wire", f"ip link set {port} master at-{party} up")
            self.run("wire", f"ip link set at-{party} up")
            self.run(party, f"ip address add {HOSTS[party]}/24 dev line", "ip link set line up", "ip link set lo up")
        self._spawn(f"vde_switch --hub --tap tap-alice --sock {folder}/hub")
        eventually((folder / "hub" / "ctl").exists)
        self._filter = None
        self.delay(0)

    def inside(self, name):
        return ["ip", "netns", "exec", self.names[name]]

    def run(self, name, *commands):
        for command in commands:
            subprocess.run([*self.inside(name), *command.split()], check=True)

    def delay(self, milliseconds):
        if self._filter:
            self._filter.kill()
            self._filter.wait()
        self._filter = self._spawn(f"wirefilter -v {self.folder}/hub:tap://tap-bob -d {milliseconds}")

    def _spawn(self, command):
        process = subprocess.Popen([*self.inside("wire"), *command.split()], stdin=subprocess.PIPE)
        self.cleanup.callback(process.wait)
        self.cleanup.callback(process.kill)
        return process


@pytest.fixture
def network(only_in_soak, tmp_path):
    if os.geteuid() or not all(map(shutil.which, ["ip", "nft", "vde_switch", "wirefilter"])):
        pytest.skip("needs root, iproute2, nftables, vde-switch and vde-wirefilter")
    with ExitStack() as cleanup:
        yield Network(cleanup, tmp_path)


def test_a_partition_a_slow_line_and_a_frozen_peer(network, make_link):
    link = make_link(hosts=HOSTS, pool={"capacity_bits": 2**40}, input={"detections_per_second": 300_000})
    for party in Party:
        link.start(party, prefix=network.inside(party))

    def ask(party, *arguments):
        command = [*network.inside(party), *QKDPOST, *arguments[:2], link.sites[party].config, *arguments[2:], "--json"]
        return json.loads(subprocess.run(command, capture_output=True, timeout=60).stdout or "{}")

    def goes_on():
        first = eventually(lambda: ask(BOB, "status"))["blocks_committed"]
        eventually(lambda: ask(BOB, "status")["blocks_committed"] >= first + 3)
        key = ask(ALICE, "keys", "get")
        assert ask(BOB, "keys", "fetch", key["key_id"]) == key

    def seconds_to_notice(*parties):
        start, seen = time.monotonic(), {party: len(link.log(party)) for party in parties}
        eventually(lambda: all("connecting" in link.log(party)[seen[party] :] for party in parties))
        return time.monotonic() - start

    goes_on()
    network.run(BOB, "nft add table inet cut")
    for hook, side in (("input", "iif"), ("output", "oif")):
        network.run(
            BOB,
            f"nft add chain inet cut {hook} {{ type filter hook {hook} priority 0 ; }}",
            f"nft add rule inet cut {hook} {side} line drop",
        )
    noticed = {"partition": seconds_to_notice(ALICE, BOB)}
    key = ask(BOB, "keys", "get")
    assert ask(ALICE, "keys", "fetch", key["key_id"]) == key
    time.sleep(20)
    network.delay(20)
    network.run(BOB, "nft delete table inet cut")
    goes_on()
    connect = f"import socket, time; t = time.time(); socket.create_connection(('{HOSTS[ALICE]}', {link.ports[0]}))"
    probe = [*network.inside(BOB), QKDPOST[0], "-c", f"{connect}; print(time.time() - t)"]
    round_trip = float(subprocess.run(probe, capture_output=True, check=True).stdout)
    assert round_trip >= 0.04

    for party in Party:
        link.processes[party].send_signal(signal.SIGSTOP)
        noticed[f"frozen {party}"] = seconds_to_notice(party.peer)
        link.processes[party].send_signal(signal.SIGCONT)
        goes_on()
    print(f"\nround trip {round_trip * 1000:.0f} ms; seconds to notice: {noticed}")
    assert max(noticed.values()) < 15
    link.stop()
