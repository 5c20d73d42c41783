"""A site's certificate authority. It signs the daemon's certificate and those of the site's clients."""

from __future__ import annotations

import ipaddress
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from qkdpost.common.errors import InputError, printable
from qkdpost.common.files import write_private
from qkdpost.common.link.validity import RENEW
from qkdpost.common.party import Party

AUTHORITY_LIFE = timedelta(days=20 * 365)
CERTIFICATE_LIFE = timedelta(days=5 * 365)
CLOCK_SKEW = timedelta(days=1)
PEM = serialization.Encoding.PEM
MAX_NAME_CHARACTERS = 64  # of a common name: RFC 5280, ub-common-name
AUTHORITY_PREFIX = "qkdpost "  # of the name of an authority that `init` makes
DAEMON_NAMES = {party: f"qkdpost-{party}" for party in Party}

PrivateKey = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey | ed25519.Ed25519PrivateKey


@dataclass(frozen=True)
class Identity:
    certificate: x509.Certificate
    private_key: PrivateKey
    chain: tuple[x509.Certificate, ...] = ()  # the intermediate authorities above it

    @classmethod
    def new_authority(cls, name: str) -> Identity:
        return cls._self_signed(_name(name), ec.generate_private_key(ec.SECP256R1()))

    @classmethod
    def _self_signed(cls, subject: x509.Name, key: PrivateKey) -> Identity:
        builder = _builder(subject, key.public_key(), datetime.now(UTC) + AUTHORITY_LIFE, is_authority=True)
        return cls(_sign(builder.issuer_name(subject), key), key)

    @classmethod
    def load(cls, certificate_file: Path, key_file: Path) -> Identity:
        """The file may hold several certificates; ours is the one that the key belongs to."""
        certificates = read_certificates(certificate_file)
        try:
            key = serialization.load_pem_private_key(key_file.read_bytes(), None)
        except OSError as error:
            raise InputError(f"cannot read {key_file}: {error.strerror}") from None
        except (ValueError, TypeError, UnsupportedAlgorithm):
            key = None
        if not isinstance(key, PrivateKey):
            raise InputError(f"{key_file} must hold an unencrypted RSA, ECDSA or Ed25519 key, as PEM")
        own = next((each for each in certificates if each.public_key() == key.public_key()), None)
        if own is None:
            raise InputError(f"the key {key_file} belongs to no certificate in {certificate_file}")
        return cls(own, key, tuple(each for each in certificates if each != own and each.issuer != each.subject))

    def issue(self, name: str, hosts: Sequence[str] = (), life: timedelta = CERTIFICATE_LIFE) -> Identity:
        """A client's identity, or with `hosts` a server's too."""
        return self._certify(_name(name), ec.generate_private_key(ec.SECP256R1()), hosts, life)

    def renew(self, server: Identity, more_hosts: Sequence[str] = (), life: timedelta = CERTIFICATE_LIFE) -> Identity:
        """With the same key, so that one file changes and no crash can leave a pair that does not match."""
        hosts = [*hosts_of(server.certificate), *more_hosts]
        return self._certify(server.certificate.subject, server.private_key, hosts, life)

    def renew_client(self, old: x509.Certificate, life: timedelta) -> tuple[x509.Certificate, ...]:
        """The new certificate and its intermediates. It needs no private key of the client's."""
        return self._signed_chain(old.subject, old.public_key(), (), life)

    def renewed_authority(self) -> Identity:
        """With the same name and key, so that the old certificate and the new one vouch for the same others."""
        return self._self_signed(self.certificate.subject, self.private_key)

    def save(self, folder: Path, stem: str) -> None:
        key = self.private_key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        write_private(folder / f"{stem}.key", key)
        write_private(folder / f"{stem}.crt", self.chain_pem())

    def chain_pem(self) -> bytes:
        return b"".join(each.public_bytes(PEM) for each in (self.certificate, *self.chain))

    def _certify(self, subject: x509.Name, key: PrivateKey, hosts: Sequence[str], life: timedelta) -> Identity:
        certificate, *chain = self._signed_chain(subject, key.public_key(), hosts, life)
        return Identity(certificate, key, tuple(chain))

    def _signed_chain(
        self, subject: x509.Name, key: CertificatePublicKeyTypes, hosts: Sequence[str], life: timedelta
    ) -> tuple[x509.Certificate, ...]:
        own = self.certificate
        if own.not_valid_after_utc <= datetime.now(UTC):
            raise InputError(
                f"the authority expired on {own.not_valid_after_utc:%F}; renew it first, with `{RENEW}` if `init` "
                "made it"
            )
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
        if hosts:
            uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
        builder = (
            _builder(subject, key, min(datetime.now(UTC) + life, own.not_valid_after_utc), is_authority=False)
            .issuer_name(own.subject)
            .add_extension(x509.ExtendedKeyUsage(uses), False)
        )
        for extension in own.extensions:
            if isinstance(identifier := extension.value, x509.SubjectKeyIdentifier):
                builder = builder.add_extension(
                    x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(identifier), False
                )
        if hosts:
            builder = builder.add_extension(x509.SubjectAlternativeName(map(_host, dict.fromkeys(hosts))), False)
        chain = () if own.issuer == own.subject else (own, *self.chain)
        return (_sign(builder, self.private_key), *chain)


def read_certificates(path: Path) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError:
        raise InputError(f"{path} holds no certificate as PEM") from None


def hosts_of(certificate: x509.Certificate) -> list[str]:
    return [
        str(name.value)
        for extension in certificate.extensions
        if isinstance(extension.value, x509.SubjectAlternativeName)
        for name in extension.value
        if isinstance(name, x509.DNSName | x509.IPAddress)
    ]


def checked_sae_id(name: str) -> str:
    """One rule for callers and for the clients that they name, so no key is taken for a name that cannot fetch it."""
    if not 1 <= len(name) <= MAX_NAME_CHARACTERS or not name.isprintable():
        raise InputError(
            f"{printable(name, MAX_NAME_CHARACTERS)!r} cannot be an SAE ID, which has 1 to {MAX_NAME_CHARACTERS} "
            "printable characters"
        )
    if name in DAEMON_NAMES.values():
        raise InputError(f"{name!r} is a daemon's name, and a daemon is not a client")
    return name


def _sign(builder: x509.CertificateBuilder, key: PrivateKey) -> x509.Certificate:
    return builder.sign(key, None if isinstance(key, ed25519.Ed25519PrivateKey) else hashes.SHA256())


def _builder(
    subject: x509.Name, key: CertificatePublicKeyTypes, expires: datetime, is_authority: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime.now(UTC) - CLOCK_SKEW)
        .not_valid_after(expires)
        .add_extension(x509.BasicConstraints(ca=is_authority, path_length=0 if is_authority else None), True)
        .add_extension(usage, True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), False)
    )


def _name(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])


def _host(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
