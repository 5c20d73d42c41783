"""The stream between the hosts, over gRPC: messages cut into frames, heartbeats, and a deadline on every wait."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from functools import partial
from typing import Any

import grpc

from qkdpost.common.errors import LinkError, Refused
from qkdpost.common.link.endpoints import AddService, Tls, link_channel, serving
from qkdpost.common.link.peer_certificate import PeerCertificate
from qkdpost.common.link.status_codes import refusal_hint, server_dates_fault
from qkdpost.common.link.stream import Stream
from qkdpost.common.wire.link_pb2 import Frame
from qkdpost.common.wire.link_pb2_grpc import LinkServicer, LinkStub, add_LinkServicer_to_server

FRAME_BYTES = 2**18  # crosses a line of 256 kbit/s within SILENCE_SECONDS
HEARTBEAT_SECONDS = 2
SILENCE_SECONDS = 10
MAX_CONNECTIONS = 64  # at Alice, at once; one more drops the oldest that is not the session
FRAME_OPTIONS = [("grpc.max_receive_message_length", FRAME_BYTES + 64)]

Handle = Callable[[Stream, Callable[[], object]], Awaitable[None]]


class GrpcStream:
    """One end of a call. `call` is either side's object with `read` and `write`."""

    def __init__(self, call: Any) -> None:
        self._call = call
        self._writing = asyncio.Lock()
        self._frames_sent = self._frames_received = 0

    async def send(self, message: bytes) -> None:
        for start in range(0, len(message), FRAME_BYTES):
            stop = start + FRAME_BYTES
            await self._write(Frame(data=message[start:stop], more=stop < len(message)))

    async def receive(self, max_bytes: int) -> bytes:
        pieces, size = [], 0
        while True:
            frame = await self._within_deadline(self._call.read())
            if not isinstance(frame, Frame):
                raise LinkError("the peer closed the connection")
            if piece := frame.data:
                self._frames_received += 1
                pieces.append(piece)
                size += len(piece)
                if size > max_bytes:
                    raise LinkError(f"a message is longer than the limit of {max_bytes:,} bytes")
                if not frame.more:
                    return b"".join(pieces)
            elif frame.frames != self._frames_received:
                raise LinkError("a message was lost on the way")

    @asynccontextmanager
    async def beating(self) -> AsyncIterator[None]:
        """Heartbeats cost no pad. They come from the event loop, so a stuck daemon stops them."""

        async def beat() -> None:
            with suppress(LinkError):
                while True:
                    await asyncio.sleep(HEARTBEAT_SECONDS)
                    await self._write(Frame())

        task = asyncio.create_task(beat())
        try:
            yield
        finally:
            task.cancel()

    async def _write(self, frame: Frame) -> None:
        async with self._writing:
            if frame.ByteSize():
                self._frames_sent += 1
            else:
                frame.frames = self._frames_sent
            await self._within_deadline(self._call.write(frame))

    @staticmethod
    async def _within_deadline(operation: Awaitable[Any]) -> Any:
        try:
            async with asyncio.timeout(SILENCE_SECONDS):
                return await operation
        except TimeoutError:
            raise LinkError(f"the peer has been silent for {SILENCE_SECONDS} s") from None
        except grpc.aio.AioRpcError as error:
            raise _explained(error) from None
        except (grpc.aio.BaseError, asyncio.InvalidStateError):
            raise LinkError("the connection broke") from None
        except asyncio.CancelledError:
            # gRPC also says so when the call was cancelled, as it is after a deadline in another task.
            if (task := asyncio.current_task()) is not None and task.cancelling():
                raise
            raise LinkError("the connection broke") from None


def _explained(error: grpc.aio.AioRpcError) -> LinkError:
    details = error.details() or ""
    if fault := server_dates_fault(details, "Alice"):
        return Refused(fault)
    if any(sign in details.lower() for sign in ("ssl", "tls", "certificate", "hostname")):
        return Refused(
            "the TLS handshake with Alice failed: the two sides come from different `qkdpost init` runs, or "
            f"only one side has link.tls on ({details})"
        )
    return LinkError(f"the connection to Alice failed ({details}){refusal_hint(details, 'Alice')}")


@asynccontextmanager
async def dial(address: str, tls: Tls | None, server_name: str | None) -> AsyncIterator[Stream]:
    async with link_channel(address, tls, server_name, FRAME_OPTIONS) as channel:
        stream = GrpcStream(LinkStub(channel).Session())
        async with stream.beating():
            yield stream


class _Listener(LinkServicer):
    def __init__(self, handle: Handle, peer: PeerCertificate | None) -> None:
        self._handle, self._peer = handle, peer
        self._not_admitted: dict[asyncio.Task[None], None] = {}  # in order of arrival

    async def Session(self, _: Any, context: Any) -> None:  # type: ignore[override]
        stream = GrpcStream(context)

        def on_admitted() -> None:
            self._not_admitted.pop(task, None)
            if self._peer is not None:
                self._peer.note_admitted(context)

        async def attend() -> None:
            async with stream.beating():
                await self._handle(stream, on_admitted)

        # Dropping the oldest, not the newest, means that idle strangers cannot keep the peer out.
        if len(self._not_admitted) >= MAX_CONNECTIONS:
            oldest = next(iter(self._not_admitted))
            del self._not_admitted[oldest]
            oldest.cancel()
        task = asyncio.create_task(attend())
        self._not_admitted[task] = None
        try:
            await asyncio.wait([task])
            if not task.cancelled():
                task.result()
        finally:
            self._not_admitted.pop(task, None)
            task.cancel()


def listen(
    address: str, tls: Tls | None, handle: Handle, peer: PeerCertificate | None = None
) -> AbstractAsyncContextManager[None]:
    """Runs `handle(stream, on_admitted)` for each connection. Once admitted, one is not dropped for a newer."""
    options = [*FRAME_OPTIONS, ("grpc.max_concurrent_streams", 4)]
    services: list[AddService] = [partial(add_LinkServicer_to_server, _Listener(handle, peer))]
    if tls and peer is not None:
        services.append(peer.add_service)
    return serving(address, tls, *services, options=options)
