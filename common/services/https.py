"""An HTTPS listener for clients with certificates. It bounds connections from their first byte, as aiohttp cannot."""

import asyncio
import json
import logging
import socket
import ssl
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import cast

import structlog
from aiohttp import web
from aiohttp.http import HttpProcessingError

from qkdpost.common.errors import InputError, NotPermitted
from qkdpost.common.link.endpoints import Tls, listening_socket

HANDSHAKE_SECONDS = 5  # and for a caller without a certificate, all the time that it gets
POLL_SECONDS = 0.25
STOP_SECONDS = 0.5
MAX_BODY_BYTES = 2**18  # 256 bytes for each key ID
READS_AFTER_REFUSAL = 4  # a TLS 1.3 client sends its request before it reads the alert
LOG_SECONDS = 5  # the least time between two log lines about refused connections

_BODY = json.dumps({"message": "a client certificate is required; `qkdpost certificates issue` makes one"})
NO_CERTIFICATE = (
    "HTTP/1.1 401 Unauthorized\r\nContent-Type: application/json\r\nConnection: close\r\n"
    f"Content-Length: {len(_BODY)}\r\n\r\n{_BODY}"
).encode()

log = structlog.get_logger()


@dataclass
class _Connection(asyncio.Protocol):
    """Goes to aiohttp only with a certificate. A stranger gets a fixed reply, and nothing that it sends is parsed."""

    socket: socket.socket
    deadline: float
    idle_seconds: float
    http: Callable[[], asyncio.Protocol]
    certificate: bytes = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if der := transport.get_extra_info("ssl_object").getpeercert(binary_form=True):
            self.certificate = ssl.DER_cert_to_PEM_cert(der).encode()
            self.extend_deadline()
            transport.set_protocol(http := self.http())
            http.connection_made(transport)

    def data_received(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(NO_CERTIFICATE)
            self._transport.close()

    def extend_deadline(self) -> None:
        self.deadline = time.monotonic() + self.idle_seconds


def _alerting(on_refusal: Callable[[str], None]) -> type[ssl.SSLObject]:
    """asyncio drops a failed handshake before TLS has sent its alert, which tells a client `certificate expired`."""

    class Alerting(ssl.SSLObject):
        reads_left: int | None = None  # once it is set, the handshake can only fail

        def do_handshake(self) -> None:
            if self.reads_left is None:
                try:
                    return super().do_handshake()
                except ssl.SSLCertVerificationError as error:
                    on_refusal(error.verify_message)
                    self.reads_left = READS_AFTER_REFUSAL
            if self.reads_left == 0:
                raise ConnectionAbortedError
            self.reads_left -= 1
            raise ssl.SSLWantReadError  # on which asyncio sends what TLS has written

    return Alerting


class HttpsListener:
    def __init__(self, tls: Tls, max_connections: int, idle_seconds: float) -> None:
        self._tls, self._loaded = tls, tls.current()
        self._context = self._new_context()
        self._max_connections, self._idle_seconds = max_connections, idle_seconds
        self._connections: dict[int, _Connection] = {}  # by file descriptor, the oldest first
        self._tasks: set[asyncio.Task[None]] = set()
        self._logged_at = -float(LOG_SECONDS)

    def certificate_of(self, request: web.Request) -> bytes:
        """As PEM. The connection then has `idle_seconds` to finish this request and send the next one's headers."""
        own = request.get_extra_info("socket")
        if own is None or (connection := self._connections.get(own.fileno())) is None:
            raise NotPermitted("the connection has ended")
        connection.extend_deadline()
        return connection.certificate

    @asynccontextmanager
    async def serving(self, address: str, routes: Iterable[web.RouteDef]) -> AsyncIterator[None]:
        app = web.Application(client_max_size=MAX_BODY_BYTES)
        app.add_routes(routes)
        with listening_socket(address, dual_stack=address.startswith("[::]:")) as listening:
            listening.setblocking(False)
            runner = await start_runner(app)
            assert runner.server is not None
            loops = [asyncio.create_task(self._accept(listening, runner.server)), asyncio.create_task(self._watch())]
            try:
                yield
            finally:
                for task in (tasks := [*loops, *self._tasks]):
                    task.cancel()
                await asyncio.wait(tasks)
                await runner.cleanup()
                for descriptor in list(self._connections):
                    self._disconnect(descriptor)

    def _new_context(self) -> ssl.SSLContext:
        context = self._tls.load()
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        context.verify_mode = ssl.CERT_OPTIONAL  # a wrong one still fails; none at all gets the standard's 401
        context.options |= ssl.OP_NO_RENEGOTIATION
        context.sslobject_class = _alerting(self._log_refusal)
        return context

    def _current_context(self) -> ssl.SSLContext:
        if (contents := self._tls.current()) != self._loaded:
            with suppress(InputError):  # the files have just changed again
                self._context, self._loaded = self._new_context(), contents
        return self._context

    async def _accept(self, listening: socket.socket, http: web.Server) -> None:
        while True:
            await asyncio.sleep(0)  # sock_accept does not yield while callers wait
            try:
                accepted, _ = await asyncio.get_running_loop().sock_accept(listening)
            except OSError as error:
                self._log_refusal(str(error))
                await asyncio.sleep(POLL_SECONDS)
                continue
            self._connections.pop(accepted.fileno(), None)
            if not self._make_room():
                self._log_refusal(f"{self._max_connections} are open already (service.max_connections)")
                accepted.close()
                continue
            connection = _Connection(accepted, time.monotonic() + HANDSHAKE_SECONDS, self._idle_seconds, http)
            self._connections[accepted.fileno()] = connection
            self._tasks.add(task := asyncio.create_task(self._handshake(connection)))
            task.add_done_callback(self._tasks.discard)

    async def _handshake(self, connection: _Connection) -> None:
        try:
            connection.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: connection, connection.socket, ssl=self._current_context()
            )
        except ssl.SSLError as error:
            self._log_refusal(str(error.reason))
        except OSError:
            pass  # the caller left

    def _make_room(self) -> bool:
        """Strangers cannot keep a client out: the oldest one without a certificate is dropped."""
        if len(self._connections) >= self._max_connections:
            self._drop_ended()
        if len(self._connections) < self._max_connections:
            return True
        stranger = next((number for number, each in self._connections.items() if not each.certificate), None)
        if stranger is not None:
            self._disconnect(stranger)
        return stranger is not None

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(POLL_SECONDS)
            self._drop_ended()

    def _drop_ended(self) -> None:
        now = time.monotonic()
        for descriptor, connection in list(self._connections.items()):
            if connection.socket.fileno() < 0 or now > connection.deadline:
                self._disconnect(descriptor)

    def _disconnect(self, descriptor: int) -> None:
        """Works at every stage, the handshake included: asyncio sees the stream end, and closes the socket."""
        with suppress(OSError):
            self._connections.pop(descriptor).socket.shutdown(socket.SHUT_RDWR)

    def _log_refusal(self, reason: str) -> None:
        if time.monotonic() - self._logged_at >= LOG_SECONDS:
            self._logged_at = time.monotonic()
            log.warning("refused an ETSI connection", reason=reason)


async def start_runner(app: web.Application) -> web.AppRunner:
    """The caller accepts the connections itself, and gives them to the runner's `server`."""
    logger = logging.getLogger(__name__)
    logger.addFilter(_is_our_fault)
    runner = web.AppRunner(app, access_log=None, logger=logger, auto_decompress=False, shutdown_timeout=STOP_SECONDS)
    await runner.setup()
    return runner


def _is_our_fault(record: logging.LogRecord) -> bool:
    """aiohttp would log a traceback for each malformed request."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | web.RequestPayloadError))
