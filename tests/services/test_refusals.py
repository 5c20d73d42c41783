"""Who gets no key, over ETSI 014 and gRPC alike. In each case the rightful client still gets the matching key."""

import json
import random
import stat
from base64 import b64encode
from datetime import UTC, datetime, timedelta
from queue import SimpleQueue
from uuid import UUID

import grpc
import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature, encode_dss_signature
from cryptography.hazmat.primitives.serialization import Encoding
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from qkdpost import InputError, KeyNotFound, NotPermitted, PoolTooLow, Unreachable
from qkdpost.common.link.endpoints import CHANNEL_OPTIONS, Tls
from qkdpost.common.site.certificates import Identity
from qkdpost.common.wire import key_pool_pb2 as wire
from qkdpost.common.wire.key_pool_pb2_grpc import KeyPoolStub
from tests.support.daemons import ALICE, BOB
from tests.support.key_clients import Etsi, Grpc, authority_of, ids, in_process, new_client, saved

P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551


@pytest.fixture
def bob(shared_link):
    return shared_link.sites[BOB]


@pytest.fixture
def waiting(shared_link):
    """The IDs of two keys that wait at Bob's site. The test must leave his pool as it is."""
    keys, before = shared_link.alice.take_keys(2), shared_link.bob.status().available_bits
    yield ids(keys)
    assert shared_link.bob.status().available_bits == before
    assert shared_link.bob.fetch_keys(ids(keys)) == keys


def gets_nothing(client, key_ids, error, match=None):
    with pytest.raises(error, match=match):
        client.fetch_keys(key_ids)
    with pytest.raises(error, match=match):
        client.take_keys(1)


def revoke(site, files):
    in_process("certificates", "revoke", site.config, "--certificate", files["certificate"])


@pytest.mark.parametrize("party", [ALICE, BOB])
def test_a_key_is_fetched_once_over_either_protocol_and_costs_no_reserve(shared_link, connect, party):
    reserve = shared_link.alice.status().reserve_bits
    keys = connect(shared_link.sites[party]).take_keys(2)
    slave = connect(shared_link.sites[party.peer])
    assert slave.fetch_keys([keys[0].key_id.upper()])[0].key == keys[0].key
    for key_ids in (ids(keys), ids(keys[1:] * 2)):  # all or nothing
        with pytest.raises(KeyNotFound):
            slave.fetch_keys(key_ids)
    assert shared_link.clients[party.peer].fetch_keys(ids(keys[1:])) == keys[1:]
    with pytest.raises(KeyNotFound):
        slave.fetch_keys(ids(keys[1:]))
    assert shared_link.alice.status().reserve_bits == reserve


def test_no_certificate(bob, waiting):
    with Etsi(bob, {}) as stranger:
        gets_nothing(stranger, waiting, NotPermitted)
    with grpc.secure_channel(
        bob.address, grpc.ssl_channel_credentials(bob.ca.read_bytes()), CHANNEL_OPTIONS
    ) as channel:
        with pytest.raises(grpc.RpcError) as refusal:
            KeyPoolStub(channel).FetchKeys(wire.FetchKeysRequest(key_ids=waiting), timeout=10)
        assert refusal.value.code() == grpc.StatusCode.UNAVAILABLE


def test_another_authority(shared_link, bob, connect, waiting, tmp_path):
    namesake = Identity.new_authority(authority_of(bob).certificate.subject.rfc4514_string().removeprefix("CN="))
    for authority in (authority_of(shared_link.sites[ALICE]), namesake):
        gets_nothing(connect(bob, saved(authority.issue("bob-client"), tmp_path)), waiting, Unreachable)


def test_an_expired_certificate(bob, connect, waiting):
    gets_nothing(connect(bob, new_client(bob, "bob-client", life=timedelta(hours=-1))), waiting, Unreachable)


def test_the_daemons_own_certificate(bob, connect, waiting):
    files = {"certificate": bob.ca.with_name("daemon.crt"), "private_key": bob.ca.with_name("daemon.key")}
    gets_nothing(connect(bob, files), waiting, NotPermitted, "not a client")


def test_a_name_that_is_not_plain_text(bob, connect, waiting):
    gets_nothing(connect(bob, new_client(bob, "bob-client\n\x1b[2J")), waiting, NotPermitted, r"bob-client\?\?")


def test_a_third_client_and_a_wrong_master(bob, connect, waiting):
    with pytest.raises(NotPermitted):
        connect(bob, new_client(bob, "carol")).fetch_keys(waiting)
    with pytest.raises(NotPermitted):
        connect(bob).fetch_keys(waiting, peer_sae_id="carol")


def test_the_master_cannot_fetch_its_own_key(shared_link, connect, waiting):
    with pytest.raises(KeyNotFound):
        connect(shared_link.sites[ALICE]).fetch_keys(waiting)


def test_altered_and_guessed_key_ids(bob, connect, waiting):
    client, guess, unknown = connect(bob), random.Random(1), 0
    numbers = [UUID(waiting[0]).int ^ 1 << bit for bit in range(128)] + [guess.getrandbits(128) for _ in range(20)]
    for number in numbers:
        with pytest.raises((KeyNotFound, NotPermitted)) as refusal:
            client.fetch_keys([waiting[1], str(UUID(int=number))])
        unknown += refusal.type is KeyNotFound
    assert unknown >= len(numbers) - 2  # one in 2^14 passes for another client's


def test_bad_requests_and_a_low_pool(bob, connect, waiting):
    client = connect(bob)
    for count, bits in [(0, 256), (-1, 256), (1025, 8), (1, 0), (1, -8), (1, 12), (1, 2**19 + 8), (33, 2**19)]:
        with pytest.raises(InputError):
            client.take_keys(count, bits)
    for key_ids in ([], ["no UUID"], waiting * 513):
        with pytest.raises(InputError):
            client.fetch_keys(key_ids)
    with pytest.raises(PoolTooLow):
        client.take_keys(32, 2**19)


@pytest.mark.parametrize("slave", ["bob-client", "x" * 65, "alice-client\n", "a\0", "qkdpost-alice"])
def test_no_key_is_taken_for_a_slave_that_cannot_exist(bob, connect, spends_no_key, slave):
    with pytest.raises(InputError):
        connect(bob).take_keys(1, peer_sae_id=slave)


def test_revocation_holds_on_open_and_new_connections(bob, connect, waiting):
    files = new_client(bob, "bob-client")
    client = connect(bob, files)
    with pytest.raises(PoolTooLow):
        client.take_keys(32, 2**19)
    revoke(bob, files)
    gets_nothing(client, waiting, NotPermitted, "revoked")
    gets_nothing(connect(bob, files), waiting, NotPermitted, "revoked")


def test_revocation_holds_for_the_same_certificate_with_its_signature_negated(bob, connect, waiting, tmp_path):
    identity = authority_of(bob).issue("bob-client")
    r, s = decode_dss_signature(signature := identity.certificate.signature)
    other = encode_dss_signature(r, P256_ORDER - s)
    signed = identity.certificate.public_bytes(Encoding.DER)[4 : -len(signature) - 3]
    body = signed + bytes([3, len(other) + 1, 0]) + other  # the signature is a BIT STRING
    variant = x509.load_der_x509_certificate(b"\x30\x82" + len(body).to_bytes(2) + body)
    (tmp_path / "variant").mkdir()
    revoke(bob, saved(identity, tmp_path))
    files = saved(Identity(variant, identity.private_key), tmp_path / "variant")
    gets_nothing(connect(bob, files), waiting, NotPermitted, "revoked")


def test_revocation_ends_silent_streams_of_every_service(bob):
    files = new_client(bob, "watcher")
    credentials = Tls(**files, ca=bob.ca).channel_credentials()
    with Grpc(bob, files) as client, grpc.secure_channel(bob.address, credentials, CHANNEL_OPTIONS) as channel:
        statuses = client.watch()
        health = health_pb2_grpc.HealthStub(channel).Watch(health_pb2.HealthCheckRequest(), timeout=20)
        assert (next(statuses).party, next(health).status) == ("bob", health_pb2.HealthCheckResponse.SERVING)
        revoke(bob, files)
        with pytest.raises(NotPermitted, match="revoked"):
            list(statuses)
        with pytest.raises(grpc.RpcError) as ending:
            next(health)
        assert ending.value.code() == grpc.StatusCode.PERMISSION_DENIED


def test_revocation_holds_from_the_next_message_of_a_two_way_stream(bob):
    files, requests = new_client(bob, "sender"), SimpleQueue()
    request = reflection_pb2.ServerReflectionRequest(list_services="")
    with grpc.secure_channel(bob.address, Tls(**files, ca=bob.ca).channel_credentials(), CHANNEL_OPTIONS) as channel:
        replies = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(iter(requests.get, None))
        requests.put(request)
        assert next(replies).list_services_response.service
        revoke(bob, files)
        requests.put(request)
        requests.put(None)
        with pytest.raises(grpc.RpcError) as ending:
            next(replies)
        assert ending.value.code() == grpc.StatusCode.PERMISSION_DENIED


def test_the_audit_log_names_each_delivery_and_holds_no_key(shared_link, connect):
    alice, bob = shared_link.sites.values()
    start, master = datetime.now(UTC) - timedelta(milliseconds=1), connect(alice)
    keys = master.take_keys(2, 128)
    connect(bob).fetch_keys([keys[1].key_id.upper()])
    via = "etsi" if isinstance(master, Etsi) else "grpc"
    for site, action, peer, delivered in [(alice, "take", bob, keys), (bob, "fetch", alice, keys[1:])]:
        (entry,) = json.loads(in_process("audit", site.config, "--key-id", keys[1].key_id, "--json"))["requests"]
        assert start <= datetime.fromisoformat(entry.pop("time")) <= datetime.now(UTC)
        serial = x509.load_pem_x509_certificate(site.certificate.read_bytes()).serial_number
        assert entry == {
            "action": action,
            "client": site.sae_id,
            "serial": f"{serial:x}",
            "peer": peer.sae_id,
            "via": via,
            "bits": 128 * len(delivered),
            "key_ids": ids(delivered),
        }
        (file,) = (site.config.parent / "state" / "audit").iterdir()
        assert stat.S_IMODE(file.stat().st_mode) == 0o600
        assert not any(form in file.read_bytes() for form in (keys[1].key.hex().encode(), b64encode(keys[1].key)))
    assert f"alice-client took {keys[0].key_id} for bob-client ({via})" in in_process("audit", alice.config)
    assert in_process("audit", alice.config, "--client", "nobody") == ""
