"""The image and the compose file under a real Docker engine, with the commands of docs/deployment.md."""

import json
import re
from pathlib import Path

import pytest
from shell import PATIENCE_SECONDS, eventually, run

from qkdpost import Client

DEPLOY = Path("/source/deploy")
CREDENTIALS = DEPLOY / "credentials"
PARTIES = ("alice", "bob")


def compose(arguments):
    return run(f"docker compose --progress plain {arguments}", DEPLOY)


def client(site):
    return Client.from_config(site, timeout=PATIENCE_SECONDS)


def link_ids():
    return [compose(f"exec -T {party} cat {party}/state/link") for party in PARTIES]


@pytest.fixture(scope="module", autouse=True)
def engine():
    """With the stand-in for the base image. Of an earlier run it keeps only that and the build cache."""
    run("docker version --format '{{.Server.Version}}' && docker compose version")
    run("docker ps --all --quiet | xargs --no-run-if-empty docker rm --force")
    compose("down --volumes --rmi all")
    base = re.search(r"^FROM (\S+)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)[1]
    if not run(f"docker images --quiet {base}"):
        run(f"docker import --change 'ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin' /srv/base-image.tar {base}")


@pytest.fixture(scope="class")
def link():
    try:
        compose("up --wait")
        compose("run --rm -T credentials | tar -x")
        with client(CREDENTIALS / "alice") as alice:
            eventually(lambda: alice.status().takeable_bits)
        yield
    finally:
        compose("ps --all")
        compose("logs --tail 20")
        compose("down --volumes")


@pytest.mark.usefixtures("link")
class TestCompose:
    def test_both_nodes_are_healthy_and_share_one_built_image(self):
        assert compose("ps --format '{{.Health}}'").split() == ["healthy", "healthy"]
        assert run("docker images --format '{{.Repository}}' | sort").split() == ["python", "qkdpost"]

    def test_the_ports_are_on_loopback_only(self):
        listening = run("ss --no-header --listening --tcp --numeric 'sport >= 7400 and sport <= 7406'")
        assert {line.split()[3] for line in listening.splitlines()} == {f"127.0.0.1:{p}" for p in range(7401, 7407)}

    @pytest.mark.parametrize("party", PARTIES)
    def test_a_node_has_no_swap_no_core_dumps_and_only_its_own_site(self, party):
        assert compose(f"exec -T {party} cat /sys/fs/cgroup/memory.swap.max") == "0"
        assert compose(f"exec -T {party} sh -c 'ulimit -H -c; id -u'").split() == ["0", "10001"]
        assert compose(f"exec -T {party} find . -name config.toml") == f"./{party}/config.toml"

    @pytest.mark.parametrize("party", PARTIES)
    def test_the_host_reads_the_pool_status_over_grpc(self, party):
        status = json.loads(run(f"qkdpost status credentials/{party} --json", DEPLOY))
        assert status["party"] == party
        assert status["available_bits"] > 0

    def test_a_key_taken_over_etsi_014_is_fetched_with_exec(self):
        answer = run(
            "curl --silent --show-error --fail --cacert tls/ca.crt --cert clients/alice-client.crt "
            "--key clients/alice-client.key https://127.0.0.1:7402/api/v1/keys/bob-client/enc_keys",
            CREDENTIALS / "alice",
        )
        (key,) = json.loads(answer)["keys"]
        fetched = json.loads(compose(f"exec -T bob qkdpost keys fetch bob {key['key_ID']} --json"))
        assert fetched["key"] == key["key"]

    @pytest.mark.parametrize("port", [7403, 7406])
    def test_the_host_reads_the_dashboard(self, port):
        assert "qkdpost" in run(f"curl --silent --show-error --fail http://127.0.0.1:{port}/ | grep '<title>'")

    def test_the_link_goes_on_after_down_and_up(self):
        before = link_ids()
        with client(CREDENTIALS / "alice") as alice:
            key = alice.take_key()
            blocks_before = alice.status().blocks_committed
        compose("stop")
        assert compose("ps --all --format '{{.ExitCode}}' alice bob").split() == ["0", "0"]
        compose("down")
        assert compose("ps --all --quiet") == ""

        compose("up --wait")
        assert link_ids() == before
        with client(CREDENTIALS / "alice") as alice, client(CREDENTIALS / "bob") as bob:
            assert bob.fetch_key(key.key_id) == key
            blocks = alice.status().blocks_committed
            assert blocks >= blocks_before
            eventually(lambda: min(alice.status().blocks_committed, bob.status().blocks_committed) > blocks)
            print(f"Blocks: {blocks_before} before `down`, {alice.status().blocks_committed} after `up`.")


def test_the_image_serves_a_mounted_site(tmp_path):
    run("docker build --quiet --file deploy/Dockerfile --tag qkdpost .")
    run("qkdpost init . --simulate --alice-host alice.test --bob-host bob.test", tmp_path)
    run("mkdir alice-used && chown -R 10001:10001 alice alice-used", tmp_path)
    container = run(
        "docker run --detach --read-only --cap-drop ALL --memory 2g --memory-swap 2g --ulimit core=0 "
        f"--volume {tmp_path}/alice:/var/lib/qkdpost/alice --volume {tmp_path}/alice-used:/used "
        "--env XDG_STATE_HOME=/used --publish 127.0.0.1:7401:7401 qkdpost qkdpost alice alice"
    )
    try:
        with client(tmp_path / "alice") as alice:
            eventually(lambda: alice.status().state == "connecting")
        assert run(f"docker exec {container} cat /sys/fs/cgroup/memory.swap.max") == "0"
    finally:
        run(f"docker logs {container} && docker rm --force {container}")
