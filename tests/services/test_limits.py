"""Past a limit, a quick refusal; and a silent client does not keep its connection."""

import socket
import threading
import time
from contextlib import ExitStack
from itertools import count

import grpc
import pytest

from qkdpost import InputError, NotPermitted, OverLimit, PoolTooLow, Unreachable
from qkdpost.common.link.endpoints import CHANNEL_OPTIONS, Tls, split_address
from qkdpost.common.services import access
from qkdpost.common.services.access import Access, Caller
from qkdpost.common.site.config_file import load_settings
from tests.support.daemons import ALICE, Link, eventually
from tests.support.key_clients import Etsi, Grpc, files_of, new_client

LIMITS = {"max_connections": 6, "max_calls": 4, "max_requests_per_second": 20, "idle_seconds": 1.5}
TAKE = "/qkdpost.v1.KeyPool/TakeKeys"
names = (f"client-{number}" for number in count())


@pytest.fixture(scope="module")
def link(tmp_path_factory):
    """Alice alone, with no key: a request that passes every limit finds the pool too low."""
    with Link(tmp_path_factory.mktemp("limits") / "link", service=LIMITS | {"peer_clients": ["bob-client"]}) as link:
        link.start(ALICE).until(lambda status: True, ALICE)
        link.alice.close()
        yield link
        link.stop()
        assert "Traceback" not in link.log(ALICE)


@pytest.fixture
def site(link):
    return link.sites[ALICE]


def is_served(client):
    with pytest.raises((PoolTooLow, OverLimit, Unreachable)) as refusal:
        client.take_keys(1)
    return refusal.type is PoolTooLow


def plain_socket(site):
    return socket.create_connection(split_address(site.etsi_url.removeprefix("https://")), timeout=20)


def has_ended(connection):
    """Waits for it."""
    try:
        while connection.recv(4096):
            pass
    except TimeoutError:
        return False
    except OSError:
        pass
    return True


def test_one_clients_rate_is_limited_and_others_go_on(site, connect):
    hasty = connect(site, new_client(site, next(names)))
    with pytest.raises(OverLimit, match="max_requests_per_second"):
        for served in range(5000):  # noqa: B007
            with pytest.raises(PoolTooLow):
                hasty.take_keys(1)
    assert served >= LIMITS["max_requests_per_second"]
    assert is_served(connect(site, new_client(site, next(names))))
    eventually(lambda: is_served(hasty))


def test_open_calls_are_limited_for_each_client_and_in_all(site, connect):
    first, second, third = (new_client(site, next(names)) for _ in range(3))
    with ExitStack() as stack:
        for files, refused, served in ((first, first, third), (second, third, None)):
            client = stack.enter_context(Grpc(site, files))
            for stream in (client.watch(), client.watch()):
                next(stream)
                stack.callback(stream.close)
            with pytest.raises(OverLimit, match="max_calls"):
                connect(site, refused).take_keys(1)
            assert served is None or is_served(connect(site, served))
    client = connect(site, first)
    eventually(lambda: is_served(client))


@pytest.mark.parametrize("kind", [Etsi, Grpc])
def test_connections_are_limited_until_idle_ones_end(site, kind):
    with ExitStack() as stack:
        clients = (stack.enter_context(kind(site, new_client(site, next(names)))) for _ in range(200))
        refused = next(client for client in clients if not is_served(client))
        eventually(lambda: is_served(refused), 30)


def test_strangers_give_way_to_a_client(site):
    with ExitStack() as stack:
        strangers = [stack.enter_context(plain_socket(site)) for _ in range(3 * LIMITS["max_connections"])]
        assert is_served(stack.enter_context(Etsi(site)))
        assert has_ended(strangers[0])


def test_slow_and_malformed_http_requests_are_ended(site):
    start = b"POST /api/v1/keys/bob-client/enc_keys HTTP/1.1\r\nHost: a\r\n"
    with ExitStack() as stack:
        connections = []
        for request in (
            b"",
            start,
            start + b"Content-Length: 9\r\n\r\n{",
            start + b"A: " + bytes(100_000),
            b"\0\r\n\r\n",
        ):
            client = stack.enter_context(Etsi(site))
            client.connection.connect()
            client.connection.sock.sendall(request)
            connections.append(client.connection.sock)
        assert all(map(has_ended, connections))


def test_a_grpc_request_that_is_late_malformed_or_too_large(site):
    def silence():
        done.wait(30)
        yield from ()

    credentials, done = Tls(**files_of(site), ca=site.ca).channel_credentials(), threading.Event()
    with grpc.secure_channel(site.address, credentials, CHANNEL_OPTIONS) as channel:
        call = channel.stream_unary(TAKE)
        endings = [call.future(r, timeout=20).exception() for r in (iter([]), iter([b"\xff"]), iter([bytes(2**23)]))]
        late = call.future(silence(), timeout=20).exception()
        done.set()
    assert [ending.code().name for ending in endings] == ["INVALID_ARGUMENT", "INVALID_ARGUMENT", "RESOURCE_EXHAUSTED"]
    assert (late.code().name, "idle_seconds" in late.details()) == ("UNAVAILABLE", True)


def test_a_slave_that_is_not_listed(site, connect):
    with pytest.raises(InputError, match="peer_clients"):
        connect(site).take_keys(1, peer_sae_id="bob-cleint")


def test_clients_are_limited_and_then_forgotten(site, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(access.time, "monotonic", lambda: now[0])
    gate = Access(load_settings(site.config))

    def ask(name):
        with gate.call(Caller(name, "1", time.time() + 1000, ())):
            return True

    assert all(ask(str(number)) for number in range(access.MAX_CLIENTS))
    with pytest.raises(OverLimit):
        ask("one more")
    now[0] += 1
    assert ask("one more")


def test_nobody_is_let_in_whose_certificate_cannot_be_vouched_for(site):
    gate = Access(load_settings(site.config))
    with pytest.raises(NotPermitted, match="expired"):
        gate.check(Caller("a", "1", time.time() - 1, ()))
    with pytest.raises(NotPermitted, match="cannot look for revocations"):
        gate.check(Caller("a", "1", time.time() + 1000, (f"{site.config}/1.revoked",)))
