"""Certificates that run out under running daemons: what each side says, and the one command that mends it."""

import json
import shutil
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes

from qkdpost import InputError, NotPermitted, Sender, Unreachable
from qkdpost.common.link.validity import needed_authorities
from qkdpost.common.services.certificate_watch import CertificateWatch
from qkdpost.common.site.certificates import PEM, Identity, read_certificates
from qkdpost.common.site.config_file import load_settings
from qkdpost.common.site.register import Register
from tests.support.daemons import ALICE, BOB, Link, eventually
from tests.support.key_clients import Etsi, Grpc, authority_of, files_of, in_process, new_client
from tests.support.web import ask

DAY = timedelta(1)
EXPIRED, NOT_YET, DUE = (-2 * DAY, -DAY), (DAY, 99 * DAY), (-DAY, 29 * DAY)
RENEW = "run `qkdpost certificates renew CONFIG"


def dated(old, authority, dates):
    """The same certificate, valid between these times from now."""
    start, end = (datetime.now(UTC) + each for each in dates)
    builder = x509.CertificateBuilder(
        old.issuer, old.subject, old.public_key(), x509.random_serial_number(), start, end, list(old.extensions)
    )
    return builder.sign(authority.private_key, hashes.SHA256())


def redate(file, signing_site, dates):
    new = dated(read_certificates(file)[0], authority_of(signing_site), dates)
    file.write_bytes(new.public_bytes(PEM))
    return new


def daemon_file(site):
    return site.ca.with_name("daemon.crt")


def peer_ca(site):
    return site.ca.with_name("peer-ca.crt")


def renew(site, *arguments):
    return in_process("certificates", "renew", site.config, *arguments)


def health(site):
    try:
        reply = ask(site.dashboard_url, "/health")
    except ConnectionError:
        raise Unreachable from None
    return json.loads(reply.text) | {"code": reply.status}


def says(site, field, *words):
    """Waits until /health has all these words in that field, and returns all of it."""
    return eventually(lambda: all(each in str(health(site)[field]) for each in words) and health(site), 30)


def is_well(site):
    return eventually(lambda: (now := health(site))["severity"] == "ok" and not now["warnings"], 30)


def complaint_of(kind, site, files=None):
    with kind(site, files) as client, pytest.raises(Unreachable) as error:
        client.take_keys(1)
    return str(error.value)


@pytest.fixture(scope="module")
def link(tmp_path_factory):
    """Each test leaves it mended. Alice is never restarted."""
    with Link(tmp_path_factory.mktemp("expiry") / "link", blocks={"limit": 1}).start() as link:
        link.until(lambda status: status.state == "finished")
        yield link
        link.stop()
        assert [party for party in link.sites if "Traceback" in link.log(party)] == []


def test_every_certificate_is_in_the_status_and_the_metrics(link):
    for party, site in link.sites.items():
        other = link.sites[party.peer]
        files = {"daemon": daemon_file(site), "authority": site.ca, "client": site.certificate}
        files |= {"peer": daemon_file(other), "peer_authority": other.ca}
        dates = {role: read_certificates(file)[0].not_valid_after_utc.timestamp() for role, file in files.items()}
        status = link.until(lambda status: len(status.certificates) == 5, party, seconds=30)
        assert {each.role: each.expires_at for each in status.certificates} == dates
        series = f'qkdpost_certificate_expiry_timestamp_seconds{{name="qkdpost-{party.peer}",role="peer"}} '
        assert float(ask(site.dashboard_url, "/metrics").text.split(series)[1].split()[0]) == dates["peer"]


def test_a_daemon_outlives_its_certificate_and_is_renewed_without_a_restart(link):
    alice, bob = link.sites.values()
    sessions = link.log(BOB).count("connecting")
    redate(daemon_file(bob), bob, DUE)
    for site in (bob, alice):
        now = says(site, "warnings", "Bob's certificate", "expires on", f"{RENEW}` at Bob's site")
        assert (now["code"], now["severity"]) == (200, "ok")

    redate(daemon_file(bob), bob, (-DAY, timedelta(seconds=2)))
    now = says(bob, "reason", "Bob's certificate expired on", RENEW)
    assert (now["code"], now["severity"]) == (503, "error")
    assert "the daemon's certificate or its authority has expired; " + RENEW in eventually(lambda: _refused(bob))
    assert "certificate has expired" in complaint_of(Etsi, bob)

    renew(bob)
    assert is_well(bob) and is_well(alice)
    for kind in (Grpc, Etsi):
        with kind(bob) as client:
            (key,) = client.take_keys(1)
        assert link.alice.fetch_key(key.key_id) == key
    assert link.log(BOB).count("connecting") == sessions


def _refused(site):
    """The daemon's own clock says `expired` up to a second before TLS does."""
    with Grpc(site) as client:
        try:
            client.status()
        except Unreachable as error:
            return str(error)


def test_each_fault_of_the_links_handshake_is_named_and_the_pool_outlasts_them(link, tmp_path):
    alice, bob = link.sites.values()
    key, first_authority = link.alice.take_key(), shutil.copy(bob.ca, tmp_path)
    link.stop(BOB)
    redate(daemon_file(alice), alice, NOT_YET)
    link.start(BOB)
    says(bob, "reason", "Alice's certificate, as last seen, is not valid until", "check the clocks")
    says(alice, "reason", "Alice's certificate is not valid until")
    assert "not yet valid; check the clocks" in complaint_of(Grpc, alice)

    redate(daemon_file(alice), alice, EXPIRED)
    says(bob, "reason", "Alice's certificate, as last seen, expired on", f"{RENEW}` at Alice's site")

    # Bob's authority, here and in Alice's copy, and so all that it has signed.
    for file in (daemon_file(bob), bob.certificate, bob.ca):
        redate(file, bob, EXPIRED)
    shutil.copy(bob.ca, peer_ca(alice))
    peer_ca(bob).write_text("half a cop")
    renew(alice)
    says(bob, "reason", "Bob's authority", "expired on", RENEW)
    says(bob, "warnings", "the earlier certificates stay in use")
    shutil.copy(alice.ca, peer_ca(bob))
    assert "the authority 'qkdpost bob" in complaint_of(Grpc, bob)
    says(alice, "reason", "copy of Bob's authority", "expired on", f"copy tls/ca.crt from there to {peer_ca(alice)}")

    assert f"Copy {bob.ca} to Alice's site as tls/peer-ca.crt" in renew(bob)
    says(bob, "reason", "Alice may refuse our certificate")
    shutil.copy(bob.ca, peer_ca(alice))
    assert is_well(alice) and is_well(bob)
    with Grpc(replace(bob, ca=first_authority)) as client:  # an earlier copy serves for as long as it is valid
        assert client.fetch_key(key.key_id) == key


@pytest.mark.parametrize(
    ("dates", "words", "alert"), [(EXPIRED, "expired on", "CERTIFICATE_EXPIRED"), (NOT_YET, "not valid until", "ALERT")]
)
def test_a_client_is_told_of_its_own_certificate(link, dates, words, alert):
    site = link.sites[ALICE]
    files = new_client(site, "vpn")
    redate(files["certificate"], site, dates)
    complaint = complaint_of(Grpc, site, files)
    assert words in complaint and f"{RENEW} --client vpn`" in complaint
    assert alert in complaint_of(Etsi, site, files)
    with pytest.raises(Unreachable, match=words):
        Sender(site.address, **files, ca=site.ca, timeout=3600)


def test_an_expired_client_is_a_warning_until_it_is_renewed(link, tmp_path):
    site = link.sites[ALICE]
    files = new_client(site, "router", life=timedelta(hours=-1))
    old = read_certificates(files["certificate"])[0]
    Register(site.ca.with_name("register")).add(old)
    now = says(site, "warnings", "'router' expired on", f"{RENEW} --client router`")
    assert (now["code"], now["severity"]) == (200, "warning")

    renew(site, "--client", "router", "--out", tmp_path)
    assert is_well(site)
    with Grpc(site, files | {"certificate": tmp_path / "router.crt"}) as client:
        assert client.status().party == ALICE
        in_process("certificates", "revoke", site.config, "router")
        with pytest.raises(NotPermitted, match="revoked"):
            client.status()
    link.until(lambda status: "router" not in [each.name for each in status.certificates], ALICE, seconds=30)


@pytest.fixture
def idle(tmp_path):
    """A link whose daemons do not run."""
    with Link(tmp_path, pre_shared_bits=2**15) as link:
        yield link


def test_alice_remembers_bobs_certificate_and_says_why_he_stays_away(idle):
    alice, bob = idle.sites.values()
    redate(daemon_file(bob), bob, EXPIRED)
    shutil.copy(daemon_file(bob), idle.state_dir(ALICE) / "peer.crt")
    watch = CertificateWatch(load_settings(alice.config))
    assert watch.stops("link").startswith("Bob's certificate, as last seen, expired on")
    assert watch.stops("service") == ""


def test_what_a_daemon_has_seen_of_its_peer_is_kept(link):
    for party in link.sites:
        assert read_certificates(link.state_dir(party) / "peer.crt") == read_certificates(
            daemon_file(link.sites[party.peer])
        )


def test_renewing_leaves_alone_what_is_not_due_or_not_the_sites_own(idle):
    site = idle.sites[ALICE]
    in_process("certificates", "issue", site.config, "guest", "--days", 1)
    files = [site.ca, site.certificate, site.certificate.with_name("guest.crt")]
    before = [file.read_bytes() for file in files]
    renew(site)
    assert [file.read_bytes() for file in files] == before


def test_renewing_lets_in_no_client_that_was_revoked_or_is_a_strangers(idle):
    site = idle.sites[ALICE]
    in_process("certificates", "revoke", site.config, site.sae_id)
    with pytest.raises(InputError, match="was revoked"):
        renew(site, "--client", site.sae_id)
    for signer in (site, idle.sites[BOB]):  # the revoked key under another serial number; then a forgery of a new key
        old = redate(files_of(site)["certificate"], signer, EXPIRED)
        renew(site)
        assert read_certificates(site.certificate) == [old]
        site.certificate.write_bytes(authority_of(site).issue(site.sae_id).chain_pem())


def test_an_old_authority_beside_a_good_one_stops_nothing():
    own, other = Identity.new_authority("own"), Identity.new_authority("other")
    old_own, old_other = (dated(each.certificate, each, EXPIRED) for each in (own, other))
    signed = [own.issue("a").certificate]
    assert needed_authorities([own.certificate, old_own, old_other], signed) == [own.certificate]
    assert needed_authorities([old_own, other.certificate], signed) == [old_own]
    assert needed_authorities([old_other], []) == [old_other]
