"""ETSI GS QKD 014: other people's clients, the forms of each route, and the error table."""

import json
import subprocess
import sys
from pathlib import Path
from uuid import UUID, uuid4

import pytest
from etsi_qkd_014_client import QKD014Client

from tests.support.daemons import ALICE, BOB
from tests.support.key_clients import NOT_FOUND, Etsi, ids, new_client

both_ways = pytest.mark.parametrize("party", [ALICE, BOB])


@pytest.fixture
def alice(shared_link):
    with Etsi(shared_link.sites[ALICE]) as client:
        yield client


@pytest.fixture
def bob(shared_link):
    with Etsi(shared_link.sites[BOB]) as client:
        yield client


@pytest.fixture
def only_our_settings(monkeypatch):
    """`requests` would follow these."""
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def qkdsec(site, command, *arguments):
    files = ["--cert", site.certificate, "--key", site.private_key, "--ca-cert", site.ca]
    words = [Path(sys.executable).with_name("qkdsec"), *command.split(), site.etsi_url, *arguments, *files]
    return json.loads(subprocess.run(words, capture_output=True, timeout=60).stdout)


@both_ways
def test_etsi_qkd_014_client(shared_link, party, only_our_settings):
    master, slave = shared_link.sites[party], shared_link.sites[party.peer]
    here, there = (
        QKD014Client(site.etsi_url.removeprefix("https://"), str(site.certificate), str(site.private_key), str(site.ca))
        for site in (master, slave)
    )
    code, status = here.get_status(slave.sae_id)
    assert (code, status.master_sae_id, status.slave_sae_id) == (200, master.sae_id, slave.sae_id)
    taken = here.get_key(slave.sae_id)[1].keys + here.get_key(slave.sae_id, number=3, size=128)[1].keys
    code, fetched = there.get_key_with_key_IDs(master.sae_id, ids(taken))
    assert code == 200
    assert [(key.key_id, key.key) for key in fetched.keys] == [(key.key_id, key.key) for key in taken]
    assert len({key.key for key in taken}) == 4
    assert fetched.key_container_extension == {"qkdpost_simulated": True}
    code, error = there.get_key_with_key_IDs(master.sae_id, ids(taken))
    assert (code, error.message) == (400, NOT_FOUND)


@both_ways
def test_qkdsec(shared_link, party, only_our_settings):
    master, slave = shared_link.sites[party], shared_link.sites[party.peer]
    taken = qkdsec(master, "keys get", slave.sae_id, "--number", "2", "--json")
    assert [key["size_bits"] for key in taken] == [256, 256]
    assert qkdsec(slave, "keys retrieve", master.sae_id, *(key["key_id"] for key in taken), "--json") == taken


def test_qkdsec_doctor_passes_each_probe_that_agrees_with_the_standard(shared_link, only_our_settings):
    report = qkdsec(shared_link.sites[ALICE], "doctor", "--slave-sae-id", "bob-client", "--format", "json")
    passes = "reachability status_fields enc_keys_get enc_keys_post enc_keys_caps extensions_accepted"
    assert {probe["name"]: probe["status"] for probe in report["results"]} == {
        **dict.fromkeys([*passes.split(), "error_contract_400", "latency"], "pass"),
        "dec_keys_roundtrip": "fail",  # it has the master fetch its own key
        "error_contract_404": "warn",  # the standard has 400
    }


def test_the_get_requests_of_arnika(alice, bob):
    code, taken = alice.request("enc_keys?number=1&size=256")
    (key,) = taken["keys"]
    assert (code, len(key["key"]), str(UUID(key["key_ID"]))) == (200, 44, key["key_ID"])
    assert bob.request(f"dec_keys?key_ID={key['key_ID']}") == (200, taken)


@pytest.mark.parametrize(
    "body",
    [b"", b"null", {}, {"number": None, "size": None}, {"extension_mandatory": [], "extension_optional": [{"a": 1}]}],
)
def test_a_post_without_parameters_gives_one_key_of_the_default_size(alice, body):
    code, reply = alice.request("enc_keys", body)
    assert (code, [len(key["key"]) for key in reply["keys"]]) == (200, [44])


def test_status_fits_clients_in_c(shared_link, alice):
    _, status = alice.request("status")
    assert status["stored_key_count"] == shared_link.alice.status().takeable_bits // 256
    assert 0 < status["stored_key_count"] <= status["max_key_count"] < 2**31
    assert 0 < status["min_key_size"] <= status["key_size"] <= status["max_key_size"] < 2**31
    assert (status["max_SAE_ID_count"], status["status_extension"]) == (0, {"qkdpost_simulated": True})


@pytest.mark.parametrize(
    ("route", "body", "message"),
    [
        ("enc_keys?size=257", None, "size shall be a multiple of 8"),
        ("enc_keys", {"size": 4}, "size shall be a multiple of 8"),
        ("enc_keys", {"extension_mandatory": [{"x": 1}]}, "not all extension_mandatory parameters are supported"),
        ("enc_keys", {"extension_mandatory": {"x": 0}}, "not all extension_mandatory parameters are supported"),
        (f"dec_keys?key_ID={UUID(int=0)}", None, NOT_FOUND),
    ],
)
def test_the_standards_own_messages(alice, spends_no_key, route, body, message):
    code, reply = alice.request(route, body)
    assert (code, reply["message"]) == (400, message)


def test_bad_requests_get_400(alice, spends_no_key):
    requests = [
        *(
            (f"enc_keys?{name}={value}", None)
            for name in ("size", "number")
            for value in (0, -8, "x", "", "8.0", 2**20)
        ),
        *(("enc_keys", {name: value}) for name in ("size", "number") for value in (0, -8, "8", 8.5, True, [], 10**400)),
        ("enc_keys?number=1025&size=8", None),
        ("enc_keys?number=1&number=2", None),
        ("enc_keys?number=%D9%A3", None),
        ("enc_keys", {"number": 1024, "size": 2**19}),
        ("enc_keys", {"additional_slave_SAE_IDs": ["carol"]}),
        *(("enc_keys", body) for body in (b"{", b"[]", b"\xff\xfe\x00", b"[" * 100_000, b" " * 300_000 + b"{}")),
        ("dec_keys", None),
        *(("dec_keys?key_ID=" + text, None) for text in ("", "no-uuid", uuid4().hex, f"{uuid4()}%0A")),
        *(("dec_keys", {"key_IDs": value}) for value in ([], "a", [1], [{}], [{"key_ID": 1}], {"key_ID": "a"})),
        ("dec_keys", {"key_IDs": [{"key_ID": str(UUID(int=0))}] * 1025}),
    ]
    for route, body in requests:
        code, reply = alice.request(route, body)
        assert code == 400, route
        assert reply["message"] not in ("", NOT_FOUND), route


@pytest.mark.parametrize("route", ["status", "enc_keys", f"dec_keys?key_ID={UUID(int=0)}"])
def test_master_equal_to_slave_gets_400(alice, spends_no_key, route):
    code, reply = alice.request(route, peer="alice-client")
    assert code == 400
    assert "master and slave" in reply["message"]


def test_a_pool_that_is_too_low_gets_503(alice, spends_no_key):
    code, reply = alice.request("enc_keys?number=32&size=524288")
    assert (code, reply["details"]) == (503, [{"qkdpost_refusal": "pool-too-low"}])


def test_other_methods_and_routes_spend_nothing(alice, spends_no_key):
    assert [alice.request("enc_keys", method=method)[0] for method in ("HEAD", "PUT", "OPTIONS")] == [405] * 3
    code, reply = alice.request("other")
    assert (code, list(reply)) == (404, ["message"])


def test_no_certificate_gets_401_as_json(shared_link, spends_no_key):
    for body in (None, {"number": 1}):
        with Etsi(shared_link.sites[ALICE], {}) as stranger:
            code, reply = stranger.request("enc_keys", body)
        assert code == 401
        assert "certificate is required" in reply["message"]


def test_an_sae_id_may_need_url_encoding(shared_link, alice):
    name = "VPN {1}/é %2F?"
    keys = alice.take_keys(1, peer_sae_id=name)
    with Etsi(shared_link.sites[BOB], new_client(shared_link.sites[BOB], name)) as slave:
        assert slave.fetch_keys(ids(keys)) == keys
