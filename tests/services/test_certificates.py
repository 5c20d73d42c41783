"""The `certificates` commands, with the site's own authority and with a lab's."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa

from qkdpost import InputError, NotPermitted, PoolTooLow
from qkdpost.common.site.certificates import Identity, read_certificates
from tests.support.daemons import ALICE, BOB, Link, eventually
from tests.support.key_clients import Etsi, Grpc, files_of, ids, in_process, saved


def certificates(command, site, *arguments):
    return json.loads(in_process("certificates", command, site.config, *arguments, "--json"))


def states(site):
    return {entry["sae_id"]: entry["state"] for entry in certificates("list", site)["certificates"]}


def by_a_lab(subject, issuer=None, is_authority=False, serial=None, key=None):
    """RSA, and none of our code or our extensions."""
    key, name = key or rsa.generate_private_key(65537, 2048), x509.Name.from_rfc4514_string(subject)
    builder = x509.CertificateBuilder(
        issuer_name=issuer.certificate.subject if issuer else name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=serial or x509.random_serial_number(),
        not_valid_before=datetime.now(UTC) - timedelta(1),
        not_valid_after=datetime.now(UTC) + timedelta(100),
    ).add_extension(x509.BasicConstraints(is_authority, None), True)
    chain = (issuer.certificate,) if issuer and issuer.certificate.issuer != issuer.certificate.subject else ()
    return Identity(builder.sign(issuer.private_key if issuer else key, hashes.SHA256()), key, chain)


def test_issue_list_and_revoke_while_the_daemon_runs(shared_link, connect, tmp_path):
    site, name = shared_link.sites[BOB], f"vpn.{tmp_path.name}"
    issued = certificates("issue", site, name, "--out", tmp_path / "out", "--days", 2)
    assert datetime.fromisoformat(issued["expires"]) < datetime.now(UTC) + timedelta(2)
    client = connect(site, {part: issued[part] for part in ("certificate", "private_key")})
    keys = shared_link.alice.take_keys(2, peer_sae_id=name)
    assert client.fetch_keys(ids(keys[:1])) == keys[:1]
    assert states(site)[name] == "valid"

    (tmp_path / "out").rename(tmp_path / "carried away")
    assert [entry["serial"] for entry in certificates("revoke", site, name)["certificates"]] == [issued["serial"]]
    assert states(site)[name] == "revoked"
    with pytest.raises(NotPermitted):
        client.fetch_keys(ids(keys[1:]))

    again = certificates("issue", site, name, "--out", tmp_path / "out")
    successor = connect(site, {part: again[part] for part in ("certificate", "private_key")})
    assert successor.fetch_keys(ids(keys[1:])) == keys[1:]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["issue", "../escape"], "names its files"),
        (["issue", "x" * 65], "cannot be an SAE ID"),
        (["issue", "qkdpost-alice"], "not a client"),
        (["issue", "alice-client"], "exists already"),
        (["issue", "new", "--ca-key", "absent.key"], "cannot read absent.key"),
        (["revoke", "nobody"], "no certificate for 'nobody'"),
        (["revoke"], "give one of"),
        (["revoke", "--serial", "../1"], "hexadecimal"),
        (["revoke", "--certificate", __file__], "holds no certificate"),
        (["renew", "--host", "a b"], "not a host name"),
        (["renew", "--client", "nobody"], "no certificate for 'nobody'"),
        (["renew", "--client", "../escape"], "names its files"),
        (["renew", "--client", "alice-client", "--host", "a"], "--host is for the daemon"),
        (["renew", "--out", "elsewhere"], "name the client"),
    ],
)
def test_bad_input_changes_nothing(shared_link, arguments, complaint):
    site = shared_link.sites[ALICE]
    before = sorted(site.config.parent.glob("[tc]*/**/*"))
    with pytest.raises(InputError, match=complaint):
        certificates(arguments[0], site, *arguments[1:])
    assert sorted(site.config.parent.glob("[tc]*/**/*")) == before


def test_a_name_is_shown_as_plain_text(shared_link, tmp_path):
    site, files = shared_link.sites[ALICE], saved(Identity.new_authority("a").issue("[red]\x1b[2J\nx"), tmp_path)
    in_process("certificates", "revoke", site.config, "--certificate", files["certificate"])
    assert " [red]?[2J?x\n" in in_process("certificates", "list", site.config)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A lab's authority signs Alice's key service and its clients, through intermediates. The rest is renewed."""
    folder = tmp_path_factory.mktemp("lab")
    root = by_a_lab("CN=Lab root,O=Lab", is_authority=True)
    first, second = (by_a_lab(f"CN=Lab {n},O=Lab", root, is_authority=True) for n in (1, 2))
    with Link(folder / "link") as link:
        for site in link.sites.values():
            old = read_certificates(site.ca.with_name("daemon.crt"))[0]
            (renewed,) = certificates("renew", site, "--host", "kme.example", "--days", 7)["certificates"]
            assert {"kme.example", "127.0.0.1"} < set(renewed["hosts"])
            assert read_certificates(site.ca.with_name("daemon.crt"))[0].serial_number != old.serial_number
        site = link.sites[ALICE]
        (folder / "lab.pem").write_bytes(root.chain_pem() + first.chain_pem())
        key = by_a_lab("CN=key").private_key
        own = saved(second.renew(by_a_lab("CN=kme", key=key), ["127.0.0.1"]), folder) | {"ca": folder / "lab.pem"}
        link.configure(
            ALICE, service={name: str(file) for name, file in own.items()} | {"clients": ["vpn", "made-here"]}
        )
        link.sites[ALICE] = replace(site, ca=own["ca"])
        (renewed,) = certificates("renew", site, "--ca-key", site.ca.with_suffix(".key"))["certificates"]
        assert renewed["certificate"].endswith("tls/daemon.crt")  # which now serves only the link
        link.start().until(lambda status: status.blocks_committed, BOB)
        yield link, first, second, key


@pytest.mark.parametrize("kind", [Etsi, Grpc])
def test_a_labs_clients_get_key_until_revoked_without_its_key(lab, kind, tmp_path):
    link, first, second, key = lab
    site, serial = link.sites[ALICE], 0x10 + (kind is Etsi)
    (tmp_path / "2").mkdir()
    one = saved(by_a_lab("CN=vpn,OU=Net,O=Lab", first, serial=serial, key=key), tmp_path)
    other = saved(by_a_lab("CN=vpn", second, serial=serial, key=key), tmp_path / "2")
    with kind(site, one) as client, kind(site, other) as same_serial:
        keys = eventually(lambda: _taken(client))
        assert link.bob.fetch_keys(ids(keys), peer_sae_id="vpn") == keys
        certificates("revoke", site, "--certificate", one["certificate"])
        with pytest.raises(NotPermitted, match="revoked"):
            client.take_keys(1)
        assert same_serial.take_keys(1)
        certificates("revoke", site, "--serial", f"00:{serial:X}")
        with pytest.raises(NotPermitted, match="revoked"):
            same_serial.take_keys(1)


@pytest.mark.parametrize("subject", ["O=Lab", "CN=vpn,CN=other", "CN=printer"])
def test_a_client_needs_one_name_that_is_listed(lab, connect, subject, tmp_path):
    link, first, _, key = lab
    with pytest.raises(NotPermitted):
        connect(link.sites[ALICE], saved(by_a_lab(subject, first, key=key), tmp_path)).take_keys(1)


def test_issuing_needs_the_labs_key(lab, connect, tmp_path):
    link, first, *_ = lab
    site, arguments = link.sites[ALICE], ["made-here", "--out", tmp_path]
    with pytest.raises(InputError, match="--ca-key"):
        certificates("issue", site, *arguments)
    issued = certificates("issue", site, *arguments, "--ca-key", saved(first, tmp_path)["private_key"])
    assert datetime.fromisoformat(issued["expires"]) == first.certificate.not_valid_after_utc
    client = connect(site, {part: issued[part] for part in files_of(site)})
    assert eventually(lambda: _taken(client))


def test_the_daemon_warns_before_its_certificate_expires(lab):
    assert "qkdpost certificates renew" in lab[0].log(BOB)


def test_the_status_has_a_labs_authorities_and_the_clients_that_called(lab, tmp_path):
    link, first, _, key = lab
    expected = {("daemon", "kme"), ("link", "qkdpost-alice"), ("client", "vpn")}
    expected |= {("authority", f"Lab {name}") for name in ("root", 1, 2)}
    with Grpc(link.sites[ALICE], saved(by_a_lab("CN=vpn", first, key=key), tmp_path)) as client:
        eventually(lambda: expected <= {(each.role, each.name) for each in client.status().certificates}, 20)


def _taken(client):
    try:
        return client.take_keys(1)
    except PoolTooLow:
        return None
