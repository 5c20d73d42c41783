"""The dashboard's port, and the commands that show the same, against one pair of daemons."""

import base64
import csv
import json
import os
import pty
import re
import select
import signal
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families
from ruamel.yaml import YAML

from qkdpost import BlockReport, Status
from qkdpost.common.link.endpoints import split_address
from qkdpost.common.services.dashboard.server import MAX_CONNECTIONS
from tests.support.daemons import ALICE, BOB, QKDPOST, Link, qkdpost
from tests.support.web import ask

ROOT = Path(__file__).parents[3]
ROUTES = ["/", "/static/main.js", "/status.json", "/blocks.json", "/blocks.csv", "/metrics", "/health"]


@pytest.fixture(scope="module")
def link(tmp_path_factory):
    settings = {"blocks": {"limit": 3}, "dashboard": {"host_names": ["QKD.lab.test"]}}
    with Link(tmp_path_factory.mktemp("routes"), **settings).start() as link:
        link.until(lambda status: status.state == "finished")
        yield link


@pytest.fixture
def url(link):
    return link.sites[ALICE].dashboard_url


def samples(url):
    families = text_string_to_metric_families(ask(url, "/metrics").text)
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


def test_the_routes_say_what_grpc_says(link, url):
    changing = {"peak_memory_bytes", "recommended_p_x"}
    status = Status.model_validate_json(ask(url, "/status.json").text)
    assert status.model_dump(exclude=changing) == link.alice.status().model_dump(exclude=changing)
    assert [BlockReport(**each) for each in json.loads(ask(url, "/blocks.json").text)["blocks"]] == link.alice.blocks()
    assert [each["block"] for each in json.loads(ask(url, "/blocks.json?limit=2").text)["blocks"]] == [2, 3]
    health = ask(url, "/health")
    assert (health.status, json.loads(health.text)["state"]) == (200, "finished")


def test_the_metrics_are_the_statuss_figures(link, url):
    metrics, status, last = samples(url), link.alice.status(), link.alice.blocks()[-1]
    assert metrics["qkdpost_available_bits",] == status.available_bits > 0
    assert (metrics["qkdpost_blocks_total", "key"], metrics["qkdpost_blocks_total", "aborted"]) == (3, 0)
    assert [key[1] for key, value in metrics.items() if key[0] == "qkdpost_state" and value] == ["finished"]
    assert metrics["qkdpost_last_block_error_rate", "z"] == last.errors_z / last.n_z
    came, went = (
        sum(v for k, v in metrics.items() if k[0] == f"qkdpost_pool_{way}_bits_total") for way in ("in", "out")
    )
    assert came - went == status.available_bits + status.reserve_bits


def test_every_series_that_an_alert_names_exists(url):
    (group,) = YAML(typ="safe").load(ROOT / "deploy/prometheus/alerts.yml")["groups"]
    expressions = " ".join(rule["expr"] for rule in group["rules"])
    named = re.findall(r'(qkdpost_\w+)(?:\{\w+=~?"(.*?)"\})?', expressions)
    series = {(name, *[value] * bool(value)) for name, values in named for value in values.split("|")}
    assert len(series) > 10
    assert series - {key[:length] for key in samples(url) for length in (1, 2)} == set()


def test_every_metric_and_field_is_documented(url):
    manual = (ROOT / "docs/monitoring.md").read_text()
    metrics = {name for name, *_ in samples(url) if name.startswith("qkdpost_")}
    assert [
        name for name in [*metrics, *Status.model_fields, *BlockReport.model_fields] if f"`{name}`" not in manual
    ] == []


def test_the_commands_export_what_the_dashboard_does(link, url):
    config = link.sites[ALICE].config
    exported = qkdpost("blocks", config, "--csv").stdout
    assert exported.splitlines() == ask(url, "/blocks.csv").text.splitlines()
    assert [int(row["net_bits"]) for row in csv.DictReader(exported.splitlines())] == [
        block.net_bits for block in link.alice.blocks()
    ]
    assert json.loads(qkdpost("blocks", config, "--json", "--limit", 1).stdout) == json.loads(
        ask(url, "/blocks.json?limit=1").text
    )


def test_no_route_shows_key(link, url):
    before = "".join(ask(url, route).text for route in ROUTES)
    key = link.alice.take_key(96).key
    shown = before + "".join(ask(url, route).text for route in ROUTES)
    assert [form for form in (key.hex(), base64.b64encode(key).decode(), repr(key)[2:-1]) if form in shown] == []
    for path in ("/static/../server.py", "/static/%2e%2e/server.py", "/config.toml", "/state/pool.sqlite"):
        assert ask(url, path).status == 404


@pytest.mark.parametrize("route", ROUTES)
def test_each_route_is_read_only_and_known_by_our_names_alone(url, route):
    for host in ("localhost:80", "[::1]:7403", "qkd.lab.test.", "127.0.0.1"):
        response = ask(url, route, Host=host)
        assert response.status == 200
        assert response.headers["Content-Security-Policy"].startswith("default-src 'none'; script-src 'self';")
    for host in ("other.test", "localhost.other.test", "127.0.0.1.other.test:7403", "x.qkd.lab.test", "[other.test]"):
        response = ask(url, route, Host=host)
        assert (response.status, "dashboard.host_names" in response.text) == (421, True)
    assert {ask(url, route, method).status for method in ("POST", "PUT", "DELETE")} == {405}


@pytest.mark.parametrize("limit", ["0", "-1", "x", "", "9" * 5000])
def test_a_bad_limit_is_refused(url, limit):
    response = ask(url, f"/blocks.csv?limit={limit}")
    assert (response.status, "whole number" in response.text) == (400, True)


def test_idle_and_garbled_connections_fill_neither_the_port_nor_the_log(link, url):
    address, files_before = split_address(url.split("/")[2]), samples(url).get(("process_open_fds",), 0)
    with ExitStack() as stack:
        for _ in range(3 * MAX_CONNECTIONS // 16):
            for _ in range(16):
                stack.enter_context(socket.create_connection(address))
            assert ask(url, "/health").status == 200
        assert samples(url).get(("process_open_fds",), 0) <= files_before + MAX_CONNECTIONS + 8
        garbled = stack.enter_context(socket.create_connection(address, timeout=30))
        garbled.sendall(b"GET / HTTP/1.1\r\nbad header\r\n\r\n")
        assert b" 400 " in garbled.recv(100)
    assert "Traceback" not in link.log(ALICE)


def test_a_port_in_use_is_named(make_link):
    other = make_link()
    with socket.create_server(("127.0.0.1", other.ports[3])):
        refused = qkdpost("alice", other.sites[ALICE].config)
    assert refused.returncode == 2
    assert f"the dashboard cannot listen on 127.0.0.1:{other.ports[3]}" in refused.stderr


@contextmanager
def watching(config, *options):
    """`status --watch` on a terminal. Gives a function that reads on until some words appear."""
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "LINES": "30"}
    process = subprocess.Popen([*QKDPOST, "status", config, "--watch", *options], stdout=theirs, env=environment)

    def see(words):
        seen = b""
        while words.encode() not in seen:
            assert select.select([ours], [], [], 60)[0], seen.decode(errors="replace")
            seen = seen[-4096:] + os.read(ours, 4096)

    try:
        yield see
        process.send_signal(signal.SIGINT)
        while process.poll() is None:
            if select.select([ours], [], [], 0.05)[0]:
                os.read(ours, 4096)
        assert process.returncode == 0
    finally:
        process.kill()
        process.wait()
        os.close(ours)
        os.close(theirs)


def test_watch_survives_a_restart_and_health_follows_the_peer(link):
    """It leaves the link without Alice, so it comes last."""
    config = link.sites[BOB].config
    with watching(config) as screen, watching(config, "--json") as lines:
        screen("Bob: Finished")
        screen("key (simulated)")
        lines('"state":"finished"')
        link.stop()
        screen("No answer from the daemon since")
        lines('"state":"unreachable"')
        link.start(BOB)
        screen("Bob: Not connected to Alice")
        lines('"state":"connecting"')
    health = ask(link.sites[BOB].dashboard_url, "/health")
    assert (health.status, json.loads(health.text)["headline"]) == (503, "Not connected to Alice")
