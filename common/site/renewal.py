"""Signing a site's certificates anew. Each keeps its key, so one file changes at a time, and no secret travels."""

from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature

from qkdpost.common.errors import InputError
from qkdpost.common.files import os_errors, replace_private
from qkdpost.common.link.validity import common_name, is_due
from qkdpost.common.site.certificates import AUTHORITY_PREFIX, PEM, Identity, read_certificates
from qkdpost.common.site.inputs import HARDWARE_CLIENT, GrpcInput
from qkdpost.common.site.register import Register
from qkdpost.common.site.settings import Settings


@dataclass(frozen=True)
class Renewed:
    file: Path
    certificate: x509.Certificate


class Renewal:
    def __init__(self, settings: Settings, authority: Identity, life: timedelta) -> None:
        self._settings, self._authority, self._life = settings, authority, life
        self._register = Register(settings.service.register_dir)
        self.notes: list[str] = []  # what was left as it is, and why

    def authority_if_due(self, authority_file: Path) -> list[Renewed]:
        """Only one that `init` made, in every file of this site that holds it. What it has signed stays valid."""
        old = self._authority.certificate
        if not is_due(old):
            return []
        if old.issuer != old.subject or not (common_name(old) or "").startswith(AUTHORITY_PREFIX):
            self.notes.append(f"The authority in {authority_file} is due too, and is a lab's own. Renew it there.")
            return []
        self._authority = self._authority.renewed_authority()
        new, renewed = self._authority.certificate, []
        copies = {self._settings.service.ca, (self._settings.client or self._settings.service).ca} - {authority_file}
        for file in [*filter(Path.is_file, sorted(copies)), authority_file]:  # last, so a second try finds it due
            held = read_certificates(file)
            others = [each for each in held if (each.subject, each.public_key()) != (old.subject, old.public_key())]
            if others != held:
                replace_private(file, b"".join(each.public_bytes(PEM) for each in (new, *others)))
                renewed.append(Renewed(file, new))
        return renewed

    def daemon(self, more_hosts: list[str]) -> list[Renewed]:
        settings, identities = self._settings, {}
        for section in [settings.service, settings.link] if settings.link.tls else [settings.service]:
            old = Identity.load(section.certificate, section.private_key)
            if old.certificate.issuer == self._authority.certificate.subject:
                identities[section.certificate] = self._authority.renew(old, more_hosts, self._life)
            else:
                self.notes.append(
                    f"{section.certificate} is of another authority, and was left as it is. Renew it there."
                )
        for file, identity in identities.items():
            replace_private(file, identity.chain_pem())
        return [Renewed(file, identity.certificate) for file, identity in identities.items()]

    def own_clients_if_due(self, folder: Path) -> list[Renewed]:
        """Those of `[client]` and of the input. Any other may be meant to run out, so it is renewed only by name."""
        source = self._settings.input
        files = [folder / f"{source.client if isinstance(source, GrpcInput) else HARDWARE_CLIENT}.crt"]
        if self._settings.client is not None:
            files.append(self._settings.client.certificate)
        renewed = []
        for file in filter(Path.is_file, files):
            try:
                if is_due(old := read_certificates(file)[0]):
                    renewed.append(self._client(old, file))
            except InputError as error:
                self.notes.append(f"{file} was left as it is: {error}.")
        return renewed

    def client(self, name: str, folder: Path) -> Renewed:
        """The last one that was issued for this name."""
        issued = [each for each in self._register.certificates() if common_name(each) == name]
        if not issued:
            raise InputError(f"no certificate for {name!r} was issued here; `qkdpost certificates issue` makes one")
        old = max(issued, key=lambda each: (each.not_valid_before_utc, each.not_valid_after_utc))
        file = folder / f"{name}.crt"
        if file.exists() and read_certificates(file)[0].public_key() != old.public_key():
            raise InputError(f"{file} belongs to another key, and was left as it is; give another folder with --out")
        return self._client(old, file)

    def _client(self, old: x509.Certificate, file: Path) -> Renewed:
        name = common_name(old)
        try:
            old.verify_directly_issued_by(self._authority.certificate)
        except (ValueError, TypeError, InvalidSignature):
            raise InputError(f"the certificate of {name!r} is of another authority; renew it there") from None
        same_key = [old, *(each for each in self._register.certificates() if each.public_key() == old.public_key())]
        if any(map(self._register.has_revoked, same_key)):
            raise InputError(f"{name!r} was revoked, so it needs a new key from `qkdpost certificates issue`")
        chain = self._authority.renew_client(old, self._life)
        with os_errors(f"cannot write to {file.parent}"):
            file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._register.add(chain[0])  # first, so that none exists that cannot be revoked by name
        replace_private(file, b"".join(each.public_bytes(PEM) for each in chain))
        return Renewed(file, chain[0])
