"""gRPC servers and channels, with the options and the certificates that all of ours need."""

import socket
import ssl
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

import grpc

from qkdpost.common.errors import InputError

Options = Sequence[tuple[str, int | str]]
AddService = Callable[[grpc.aio.Server], None]

CHANNEL_OPTIONS: Options = [("grpc.enable_http_proxy", 0)]  # or proxy variables divert even loopback
MAX_TCP_CONNECTIONS = 512  # a port; under the usual limit of 1,024 open files
SERVER_OPTIONS: Options = [
    ("grpc.so_reuseport", 0),  # or a second daemon shares the port in silence
    ("grpc.max_allowed_incoming_connections", MAX_TCP_CONNECTIONS),
    ("grpc.server_handshake_timeout_ms", 5_000),
    ("grpc.max_connection_idle_ms", 30_000),
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.http2.ping_timeout_ms", 20_000),
]


@dataclass(frozen=True)
class TlsContents:
    certificate: bytes
    private_key: bytes = field(repr=False)
    ca: bytes


@dataclass
class Tls:
    """Our certificate and its key, and the authority that must have signed the other end's."""

    certificate: Path
    private_key: Path
    ca: Path
    trouble: str = field(default="", init=False)  # why `current` gives earlier contents
    _usable: TlsContents | None = field(default=None, init=False)

    def current(self) -> TlsContents:
        """What the files hold now. While they are unusable, as in the middle of a copy, what they held before."""
        try:
            contents = self._read()
            if contents != self._usable:
                self.load()
        except InputError as error:
            if self._usable is None:
                raise
            self.trouble = f"the earlier certificates stay in use: {error}"
            return self._usable
        self._usable, self.trouble = contents, ""
        return contents

    def server_credentials(self) -> grpc.ServerCredentials:
        """gRPC asks before each handshake, so renewed files need no restart."""
        served = self.current()

        def configuration() -> grpc.ServerCertificateConfiguration:
            return grpc.ssl_server_certificate_configuration([(served.private_key, served.certificate)], served.ca)

        def configuration_if_changed() -> grpc.ServerCertificateConfiguration | None:
            nonlocal served
            before, served = served, self.current()
            return None if served == before else configuration()

        return grpc.dynamic_ssl_server_credentials(
            configuration(),
            configuration_if_changed,  # type: ignore[arg-type]  # None means unchanged
            require_client_authentication=True,
        )

    def channel_credentials(self) -> grpc.ChannelCredentials:
        contents = self.current()
        return grpc.ssl_channel_credentials(contents.ca, contents.private_key, contents.certificate)

    def load(self) -> ssl.SSLContext:
        """For a server. It says why the files are unusable, where gRPC says only that it failed."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(self.certificate, self.private_key, password="")
            context.load_verify_locations(self.ca)
        except OSError as error:
            raise InputError(
                f"cannot use {self.certificate} with the key {self.private_key} and the authority {self.ca} "
                f"({error}); all three must be readable PEM files, and the key unencrypted"
            ) from None
        return context

    def _read(self) -> TlsContents:
        try:
            return TlsContents(self.certificate.read_bytes(), self.private_key.read_bytes(), self.ca.read_bytes())
        except FileNotFoundError as error:
            raise InputError(f"the certificate file {error.filename} does not exist") from None
        except OSError as error:
            raise InputError(f"cannot read the certificate file {error.filename}: {error.strerror}") from None


def link_channel(address: str, tls: Tls | None, server_name: str | None, options: Options = ()) -> grpc.aio.Channel:
    """From Bob to Alice, on a connection of its own: a shared one may be as dead as the last session."""
    options = [*CHANNEL_OPTIONS, *options, ("grpc.use_local_subchannel_pool", 1)]
    if tls is None:
        return grpc.aio.insecure_channel(address, options)
    named = [("grpc.ssl_target_name_override", server_name)] if server_name else []
    return grpc.aio.secure_channel(address, tls.channel_credentials(), [*options, *named])


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536 or (":" in host and not host.startswith("[")):
        raise InputError(f"{address!r} is not an address; write HOST:PORT, such as 127.0.0.1:7400 or [::1]:7400")
    return host.strip("[]"), int(port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def listening_socket(address: str, dual_stack: bool = False) -> socket.socket:
    try:
        family, _, _, _, resolved = socket.getaddrinfo(*split_address(address), type=socket.SOCK_STREAM)[0]
        return socket.create_server(resolved, family=family, backlog=socket.SOMAXCONN, dualstack_ipv6=dual_stack)
    except OSError as error:
        raise InputError(
            f"cannot listen on {address} ({error.strerror}); stop the daemon that uses this port, or choose another"
        ) from None


@asynccontextmanager
async def serving(
    address: str,
    tls: Tls | None,
    *services: AddService,
    options: Options = (),
    max_calls: int | None = None,
    interceptors: Sequence[grpc.aio.ServerInterceptor] = (),
) -> AsyncIterator[None]:
    # This gives the reason that gRPC would not. gRPC also settles for one of a name's addresses if another is taken.
    listening_socket(address).close()
    options = list((dict(SERVER_OPTIONS) | dict(options)).items())
    server = grpc.aio.server(options=options, maximum_concurrent_rpcs=max_calls, interceptors=interceptors)
    for add in services:
        add(server)
    try:
        if tls:
            server.add_secure_port(address, tls.server_credentials())
        else:
            server.add_insecure_port(address)
    except RuntimeError:
        raise InputError(f"cannot listen on {address}; another program has just taken the port") from None
    await server.start()
    try:
        yield
    finally:
        await server.stop(grace=0.5)
