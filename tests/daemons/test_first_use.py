"""What a new user does, from `init` to a key at both sites."""

import base64
import json
import os
import signal
import stat
import subprocess
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from qkdpost import Client, InputError, KeyNotFound, PoolTooLow, Unreachable
from qkdpost.common.link.endpoints import CHANNEL_OPTIONS, Tls
from qkdpost.local_link import free_ports
from tests.support.daemons import QKDPOST, eventually, qkdpost


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first") / "my link"
    made = qkdpost("init", folder, "--simulate", "--base-port", free_ports()[0], "--key-bits", "4e6", "--json")
    sites = json.loads(made.stdout)
    for site in sites.values():
        config = Path(site["config"])
        config.write_text(config.read_text().replace("#limit =", "limit = 1 #"))
    daemons = [
        subprocess.Popen([*QKDPOST, party, sites[party]["config"], "--parent", str(os.getpid())])
        for party in ("bob", "alice")
    ]
    try:
        for site in sites.values():
            with Client.from_config(site["config"]) as client:
                eventually(lambda client=client: client.status().state == "finished")
        yield sites
    finally:
        daemons[0].send_signal(signal.SIGINT)
        daemons[1].send_signal(signal.SIGTERM)
        assert [daemon.wait(20) for daemon in daemons] == [0, 0]


def test_a_key_and_its_matching_key_by_command(sites):
    taken = json.loads(qkdpost("keys", "get", sites["bob"]["config"], "--bits", "1e3", "--json").stdout)
    fetched = json.loads(qkdpost("keys", "fetch", sites["alice"]["config"], taken["key_id"], "--json").stdout)
    assert fetched == taken
    assert len(base64.b64decode(taken["key"])) == 125
    assert taken["simulated"]


def test_status_by_address(sites):
    site = sites["alice"]
    files = ["--certificate", site["certificate"], "--private-key", site["private_key"], "--ca", site["ca"]]
    status = json.loads(qkdpost("status", site["address"], *files, "--json").stdout)
    assert status["blocks_committed"] == 1
    assert status["available_bits"] > 100_000


def test_the_python_client(sites):
    with Client.from_config(sites["alice"]["config"]) as alice, Client.from_config(sites["bob"]["config"]) as bob:
        changes = alice.watch()
        before = next(changes)
        keys = alice.take_keys(3, 128)
        assert next(changes).takeable_bits == before.takeable_bits - 384
        assert bob.fetch_keys([key.key_id for key in reversed(keys)]) == keys[::-1]
        assert repr(keys[0].key) not in repr(keys[0])
        with pytest.raises(KeyNotFound):
            bob.fetch_key(keys[0].key_id)
        with pytest.raises(PoolTooLow):
            alice.take_keys(8, 2**19)
        with pytest.raises(InputError, match="multiple of 8"):
            alice.take_key(12)
        own, peers = alice.blocks(), bob.blocks()
        assert [block.model_dump(exclude={"seconds", "finished_at"}) for block in own] == [
            block.model_dump(exclude={"seconds", "finished_at"}) for block in peers
        ]


def test_the_other_sites_certificate_gets_no_key(sites):
    alice, bob = sites["alice"], sites["bob"]
    with (
        Client(alice["address"], certificate=bob["certificate"], private_key=bob["private_key"], ca=alice["ca"]) as c,
        pytest.raises(Unreachable),
    ):
        c.take_key()


def test_health_and_reflection(sites):
    site = sites["bob"]
    credentials = Tls(*(Path(site[name]) for name in ("certificate", "private_key", "ca"))).channel_credentials()
    with grpc.secure_channel(site["address"], credentials, CHANNEL_OPTIONS) as channel:
        reply = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service="qkdpost.v1.KeyPool"))
        assert reply.status == health_pb2.HealthCheckResponse.SERVING
        assert "qkdpost.v1.KeyPool" in ProtoReflectionDescriptorDatabase(channel).get_services()


def test_a_site_is_its_owners_alone_and_is_never_overwritten(sites):
    home = Path(sites["alice"]["config"]).parent
    assert [path for path in [home, *home.rglob("*")] if stat.S_IMODE(path.stat().st_mode) & 0o077] == []
    again = qkdpost("init", home.parent)
    assert (again.returncode, again.stdout) == (2, "")
    assert "exists already" in again.stderr


def test_a_second_daemon_on_the_same_state_is_refused(sites):
    second = qkdpost("bob", sites["bob"]["config"])
    assert second.returncode == 2
    assert "another daemon is using the key pool" in second.stderr
