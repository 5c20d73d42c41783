"""How each daemon knows the other's certificate. All of it comes from TLS handshakes, and no message is read."""

import asyncio
import socket
import ssl
from contextlib import suppress
from pathlib import Path
from typing import Any

import grpc
from cryptography import x509

from qkdpost.common.errors import InputError
from qkdpost.common.files import replace_private
from qkdpost.common.link.endpoints import Tls, link_channel, split_address
from qkdpost.common.link.validity import parse

SERVICE, METHOD = "qkdpost.v1.PeerCertificate", "Show"  # an empty call, made for the sake of its handshake
TIMEOUT_SECONDS = 3
NO_CHECK_TIME = 0x200000  # OpenSSL's X509_V_FLAG_NO_CHECK_TIME, for which `ssl` has no name


class PeerCertificate:
    """The one last seen. It is kept in a file, because gRPC does not tell Alice whom its handshake turned away."""

    def __init__(self, state_dir: Path) -> None:
        self._file = state_dir / "peer.crt"
        self.certificate: x509.Certificate | None = None
        with suppress(OSError):
            self.certificate = next(iter(parse(self._file.read_bytes())), None)

    def note_admitted(self, context: Any) -> None:
        """At Alice, for a call that has proved to be Bob's."""
        self._note(_pem_of(context))

    def add_service(self, server: grpc.aio.Server) -> None:
        """At Alice. Bob's authority signs his clients too, so only the name that was last admitted counts."""

        async def show(_: bytes, context: Any) -> bytes:
            shown = parse(pem := _pem_of(context))
            if shown and self.certificate and shown[0].subject == self.certificate.subject:
                self._note(pem)
            return b""

        methods: dict[str, Any] = {METHOD: grpc.unary_unary_rpc_method_handler(show)}
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(SERVICE, methods)])

    async def look_at_alice(self, address: str, tls: Tls, server_name: str | None) -> None:
        """At Bob, to whom gRPC does not give her certificate."""
        with suppress(OSError, UnicodeError):
            self._note(await asyncio.to_thread(_server_certificate, address, tls, server_name))

    def _note(self, pem: bytes) -> None:
        if (seen := parse(pem)) and seen[0] != self.certificate:
            self.certificate = seen[0]
            with suppress(InputError):  # a full disk is the pool's to report
                replace_private(self._file, pem)


async def show_to_alice(address: str, tls: Tls, server_name: str | None) -> bool:
    """At Bob, after a renewal: their session may last for years with no new handshake. Says whether she saw it."""
    async with link_channel(address, tls, server_name) as channel:
        show: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(f"/{SERVICE}/{METHOD}")
        try:
            await show(b"", timeout=TIMEOUT_SECONDS)
        except grpc.aio.AioRpcError:
            return False
    return True


def _pem_of(context: Any) -> bytes:
    return b"".join(context.auth_context().get("x509_pem_cert", ()))


def _server_certificate(address: str, tls: Tls, server_name: str | None) -> bytes:
    """Checked in all but its dates. Nothing is sent over this connection."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= NO_CHECK_TIME
    context.set_alpn_protocols(["h2"])
    context.load_verify_locations(tls.ca)
    context.load_cert_chain(tls.certificate, tls.private_key, password="")
    host, port = split_address(address)
    with (
        socket.create_connection((host, port), TIMEOUT_SECONDS) as plain,
        context.wrap_socket(plain, server_hostname=server_name or host) as secured,
    ):
        return ssl.DER_cert_to_PEM_cert(secured.getpeercert(binary_form=True) or b"").encode()
