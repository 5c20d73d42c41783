"""Which client certificates a site has issued, and which it has revoked: a folder with a file for each fact.

A certificate is known by its issuer and serial number, which the signature covers. Its fingerprint would not do:
whoever holds an ECDSA certificate can make a second valid one with another.
"""

import hashlib
import os
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from cryptography import x509

from qkdpost.common.errors import InputError
from qkdpost.common.files import os_errors, write_private
from qkdpost.common.link.validity import common_name
from qkdpost.common.site.certificates import PEM, read_certificates

ISSUED, REVOKED = ".crt", ".revoked"


@dataclass(frozen=True)
class Entry:
    """Of a certificate that was revoked by its serial number alone, nothing else is known."""

    sae_id: str | None
    serial: str
    expires: datetime | None
    state: Literal["valid", "expired", "revoked"]


def serial_of(certificate: x509.Certificate) -> str:
    return f"{certificate.serial_number:x}"


class Register:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._unrevoked: tuple[set[Path], list[x509.Certificate]] = set(), []  # and the files that gave them

    def add(self, certificate: x509.Certificate) -> None:
        self._write(_stem(certificate) + ISSUED, certificate.public_bytes(PEM))

    def revoke(self, certificate: x509.Certificate) -> None:
        self._write(_stem(certificate) + REVOKED, certificate.public_bytes(PEM))

    def revoke_serial(self, serial: int) -> None:
        """Whoever issued it."""
        self._write(f"{serial:x}{REVOKED}", b"")

    def revocation_files(self, certificate: x509.Certificate) -> tuple[str, ...]:
        """For `is_revoked`, which a daemon calls on every request."""
        return tuple(str(self.folder / f"{stem}{REVOKED}") for stem in (_stem(certificate), serial_of(certificate)))

    def certificates(self) -> list[x509.Certificate]:
        known = {path.stem: read_certificates(path)[0] for path in self._files() if "-" in path.stem}
        return sorted(known.values(), key=lambda certificate: certificate.not_valid_before_utc)

    def has_revoked(self, certificate: x509.Certificate) -> bool:
        with os_errors(f"cannot read {self.folder}"):
            return is_revoked(self.revocation_files(certificate))

    def unrevoked(self) -> list[x509.Certificate]:
        """Cheap to ask again: no file here ever changes, so their names tell whether anything did."""
        if (files := set(self._files())) != self._unrevoked[0]:
            self._unrevoked = files, [each for each in self.certificates() if not self.has_revoked(each)]
        return self._unrevoked[1]

    def entries(self) -> list[Entry]:
        known = [self.entry(certificate) for certificate in self.certificates()]
        serials = {path.stem for path in self._files() if "-" not in path.stem} - {entry.serial for entry in known}
        return known + [Entry(None, serial, None, "revoked") for serial in sorted(serials)]

    def entry(self, certificate: x509.Certificate) -> Entry:
        expires = certificate.not_valid_after_utc
        state: Literal["valid", "expired"] = "valid" if datetime.now(UTC) < expires else "expired"
        revoked = self.has_revoked(certificate)
        return Entry(common_name(certificate), serial_of(certificate), expires, "revoked" if revoked else state)

    def _files(self) -> list[Path]:
        try:
            return [path for path in self.folder.iterdir() if path.suffix in (ISSUED, REVOKED)]
        except FileNotFoundError:
            return []
        except OSError as error:
            raise InputError(f"cannot read {self.folder}: {error.strerror}") from None

    def _write(self, name: str, data: bytes) -> None:
        """Durably: a revocation must outlast a power cut."""
        with os_errors(f"cannot write to {self.folder}"):
            self.folder.mkdir(mode=0o700, exist_ok=True)
            if not (self.folder / name).exists():
                write_private(self.folder / name, data)
            folder = os.open(self.folder, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def is_revoked(files: tuple[str, ...]) -> bool:
    """Raises OSError if that cannot be known."""
    for file in files:
        try:
            os.lstat(file)
        except FileNotFoundError:
            continue
        return True
    return False


def _stem(certificate: x509.Certificate) -> str:
    return f"{serial_of(certificate)}-{hashlib.sha256(certificate.issuer.public_bytes()).hexdigest()[:16]}"
