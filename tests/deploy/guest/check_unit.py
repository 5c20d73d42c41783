"""The unit under a live systemd, installed as docs/deployment.md says."""

import json

import pytest
from shell import PATIENCE_SECONDS, eventually, run

from qkdpost import Client

SITES = "/var/lib/qkdpost"


@pytest.fixture
def link():
    run("install -D -m 644 deploy/systemd/sysusers.conf /etc/sysusers.d/qkdpost.conf")
    run("install -m 644 deploy/systemd/qkdpost@.service /etc/systemd/system/")
    run("systemd-sysusers && systemctl daemon-reload && systemctl --version | sed -n 1p")
    run("qkdpost init /dev/shm/link --simulate --base-port 7500", "/")
    run(f"rm -rf {SITES} && mkdir {SITES} && mv /dev/shm/link/* {SITES}/")
    run(f"chown -R qkdpost: {SITES}/* && chmod -R go= {SITES}/*")
    # Only until the guest is off, so that a run that was cut short leaves nothing to start in the next.
    run("systemctl enable --runtime --now qkdpost@alice qkdpost@bob")
    yield
    run("systemctl stop qkdpost@alice qkdpost@bob")
    run("journalctl --boot --unit 'qkdpost@*' --output cat --lines 40")


def shown(party, name):
    return run(f"systemctl show --value --property {name} qkdpost@{party}")


def test_the_unit_gives_key_restarts_after_a_crash_and_waits_for_an_operator(link):
    with Client.from_config(f"{SITES}/alice", timeout=PATIENCE_SECONDS) as alice:
        eventually(lambda: alice.status().takeable_bits)
        key = json.loads(run(f"sudo -u qkdpost qkdpost keys get {SITES}/alice --json"))
        assert json.loads(run(f"sudo -u qkdpost qkdpost keys fetch {SITES}/bob {key['key_id']} --json")) == key
        assert run(f"cat /sys/fs/cgroup{shown('alice', 'ControlGroup')}/memory.swap.max") == "0"
        assert run(f"prlimit --pid {shown('alice', 'MainPID')} --core --output HARD --noheadings") == "0"

        run("systemctl kill --signal KILL qkdpost@alice")
        eventually(lambda: shown("alice", "NRestarts") == "1")
        eventually(alice.status)
        blocks = alice.status().blocks_committed
        eventually(lambda: alice.status().blocks_committed > blocks)

    run("systemctl stop qkdpost@alice qkdpost@bob")
    assert [shown(party, "Result") for party in ("alice", "bob")] == ["success", "success"]

    run(f"echo 'unknown = 1' >> {SITES}/bob/config.toml && systemctl start qkdpost@bob")
    eventually(lambda: shown("bob", "ActiveState") == "failed")
    assert (shown("bob", "ExecMainStatus"), shown("bob", "NRestarts")) == ("2", "0")
