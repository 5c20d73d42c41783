"""Who may ask, and how often. Every request passes here, over gRPC and ETSI 014 alike."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache

from cryptography import x509

from qkdpost.common.errors import InputError, NotPermitted, OverLimit
from qkdpost.common.link.status_codes import client_remedy
from qkdpost.common.link.validity import common_name
from qkdpost.common.site.certificates import checked_sae_id, read_certificates
from qkdpost.common.site.inputs import HARDWARE_CLIENT, GrpcInput
from qkdpost.common.site.register import Register, is_revoked, serial_of
from qkdpost.common.site.settings import Settings

MAX_CLIENTS = 1024  # with a call open, or one made in the last second


@dataclass(frozen=True)
class Caller:
    sae_id: str
    serial: str
    expires_at: float
    revocation_files: tuple[str, ...]
    is_hardware: bool = False  # its certificate lies beside a lab's script, and is for sending records only


grpc_caller: ContextVar[Caller] = ContextVar("grpc_caller")


@dataclass
class _Usage:
    """One client's open calls, and a token bucket that holds one second's requests."""

    requests_left: float
    refilled_at: float
    open_calls: int = 0


class Access:
    def __init__(self, settings: Settings, on_client: Callable[[x509.Certificate], None] = lambda _: None) -> None:
        self._on_client = on_client
        self._service = service = settings.service
        self._register = Register(service.register_dir)
        files = {service.certificate} | ({settings.link.certificate} if settings.link.tls else set())
        own = [read_certificates(file)[0] for file in files]
        self._own_names = {common_name(each) for each in own}
        self._hardware_names = {HARDWARE_CLIENT}
        if isinstance(settings.input, GrpcInput):
            self._hardware_names.add(settings.input.client)
        self._usages: dict[str, _Usage] = {}
        self._open_calls = 0
        self.identify = lru_cache(MAX_CLIENTS)(self._identify)

    def _identify(self, pem: bytes) -> Caller:
        """From a certificate whose chain TLS has already checked."""
        try:
            certificate = x509.load_pem_x509_certificate(pem)
            name = common_name(certificate)
        except ValueError:
            raise NotPermitted("the client's certificate cannot be read") from None
        if name is None:
            raise NotPermitted("the client's certificate needs exactly one common name, which is its SAE ID")
        if name in self._own_names:
            raise NotPermitted("the daemon's own certificate is not a client's; use `qkdpost certificates issue`")
        try:
            checked_sae_id(name)
        except InputError as error:
            raise NotPermitted(str(error)) from None
        if self._service.clients and name not in self._service.clients:
            raise NotPermitted(f"{name!r} is not among this site's service.clients")
        self._on_client(certificate)
        expires_at = certificate.not_valid_after_utc.timestamp()
        revocation_files = self._register.revocation_files(certificate)
        return Caller(name, serial_of(certificate), expires_at, revocation_files, name in self._hardware_names)

    def check(self, caller: Caller) -> None:
        """What can change while a connection is open."""
        try:
            if is_revoked(caller.revocation_files):
                raise NotPermitted(f"the certificate {caller.serial} of {caller.sae_id!r} is revoked")
        except OSError as error:
            raise NotPermitted(
                f"the daemon cannot look for revocations in service.register_dir: {error.strerror}"
            ) from None
        if time.time() > caller.expires_at:
            raise NotPermitted(
                f"the certificate {caller.serial} of {caller.sae_id!r} has expired; {client_remedy(caller.sae_id)}"
            )

    @contextmanager
    def call(self, caller: Caller) -> Iterator[None]:
        """Refuses at once; nothing queues."""
        self.check(caller)
        usage, max_calls = self._usage(caller.sae_id), self._service.max_calls
        if usage.requests_left < 1:
            raise OverLimit(
                f"{caller.sae_id!r} asks more than {self._service.max_requests_per_second:,} times a second "
                "(service.max_requests_per_second); slow down, or take keys in batches"
            )
        if self._open_calls >= max_calls or 2 * usage.open_calls >= max_calls:
            raise OverLimit(
                f"too many calls are open: the daemon takes {max_calls:,} at once (service.max_calls), and half of "
                "that from one client; try again"
            )
        usage.requests_left -= 1
        usage.open_calls += 1
        self._open_calls += 1
        try:
            yield
        finally:
            usage.open_calls -= 1
            self._open_calls -= 1

    @contextmanager
    def grpc_call(self, pem: bytes) -> Iterator[Callable[[], None]]:
        grpc_caller.set(caller := self.identify(pem))
        with self.call(caller):
            yield lambda: self.check(caller)

    def _usage(self, sae_id: str) -> _Usage:
        now, rate = time.monotonic(), self._service.max_requests_per_second
        if sae_id not in self._usages:
            if len(self._usages) >= MAX_CLIENTS:
                self._usages = {name: u for name, u in self._usages.items() if u.open_calls or now - u.refilled_at < 1}
            if len(self._usages) >= MAX_CLIENTS:
                raise OverLimit(f"the daemon serves at max_calls {MAX_CLIENTS:,} clients in one second; try again")
            self._usages[sae_id] = _Usage(rate, now)
        usage = self._usages[sae_id]
        usage.requests_left = min(rate, usage.requests_left + (now - usage.refilled_at) * rate)
        usage.refilled_at = now
        return usage
