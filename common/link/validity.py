"""When a certificate is valid, in words. A daemon's status and a client's errors say it the same way."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from cryptography import x509
from cryptography.x509.oid import NameOID

from qkdpost.common.errors import printable

NOTICE = timedelta(days=30)  # deploy/prometheus/alerts.yml has the same
RENEW = "qkdpost certificates renew CONFIG"


@lru_cache(maxsize=32)
def parse(pem: bytes) -> tuple[x509.Certificate, ...]:
    """TLS reads a few old forms that `cryptography` does not. Those go unwatched, and still work."""
    try:
        certificates = tuple(x509.load_pem_x509_certificates(pem))
        _ = [(each.subject, each.issuer) for each in certificates]  # names are parsed at their first use
    except (ValueError, x509.InvalidVersion):
        return ()
    return certificates


def common_name(certificate: x509.Certificate) -> str | None:
    """Untrusted text. None unless there is exactly one."""
    names = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    return str(names[0].value) if len(names) == 1 else None


def name_of(certificate: x509.Certificate) -> str:
    return printable(common_name(certificate) or certificate.subject.rfc4514_string())


def is_valid(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= datetime.now(UTC) < certificate.not_valid_after_utc


def is_due(certificate: x509.Certificate) -> bool:
    """Not valid, or not for much longer."""
    return not is_valid(certificate) or certificate.not_valid_after_utc < datetime.now(UTC) + NOTICE


def complaint(what: str, certificate: x509.Certificate, remedy: str) -> str:
    now, start, end = datetime.now(UTC), certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if now < start:
        return f"{what} is not valid until {start:%F %R} UTC; check the clocks, and if they are right, {remedy}"
    return f"{what} {'expires' if now < end else 'expired'} on {end:%F %R} UTC; {remedy}"


def best_of_each(certificates: Sequence[x509.Certificate]) -> list[x509.Certificate]:
    """A file may hold an authority's old certificate beside its new one."""
    ranked = sorted(certificates, key=lambda each: (is_valid(each), each.not_valid_after_utc))
    return list({each.subject: each for each in ranked}.values())


def needed_authorities(
    authorities: Sequence[x509.Certificate], signed: Sequence[x509.Certificate]
) -> list[x509.Certificate]:
    """Those that the certificates `signed` lead up to, by name. If none of them is valid, all."""
    by_subject = {each.subject: each for each in best_of_each(authorities)}
    if not any(map(is_valid, authorities)):
        return list(by_subject.values())
    needed = []
    for certificate in signed:
        while certificate.issuer in by_subject:
            certificate = by_subject.pop(certificate.issuer)
            needed.append(certificate)
    return needed
