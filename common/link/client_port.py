"""The gRPC port for a site's own programs: the daemon's server, which checks every call, and a program's channel."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, AbstractContextManager, aclosing
from inspect import isasyncgen
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from qkdpost.common.errors import InputError, QkdpostError, Unreachable
from qkdpost.common.link.endpoints import CHANNEL_OPTIONS, AddService, Options, Tls, serving, split_address
from qkdpost.common.link.status_codes import status_for

MAX_REQUEST_BYTES = 4 * 2**20
RECHECK_SECONDS = 0.2  # for a silent stream; one that speaks is checked at each message
CLIENT_OPTIONS: Options = [
    *CHANNEL_OPTIONS,
    ("grpc.use_local_subchannel_pool", 1),
    # By default gRPC waits up to two minutes before it tries a daemon that has restarted.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
]
# For a call that may wait for any time: only pings can tell that the daemon's host is gone.
KEEPALIVE: Options = [("grpc.keepalive_time_ms", 330_000), ("grpc.http2.ping_timeout_ms", 20_000)]

Context = grpc.aio.ServicerContext[Any, Any]
Check = Callable[[], None]  # raises once the caller is no longer permitted
Authorize = Callable[[bytes], AbstractContextManager[Check]]  # takes the caller's certificate, and spans its call


def client_channel(address: str, tls: Tls, options: Options = ()) -> grpc.Channel:
    split_address(address)
    return grpc.secure_channel(address, tls.channel_credentials(), [*CLIENT_OPTIONS, *options])


def serving_clients(
    address: str,
    tls: Tls,
    services: Sequence[AddService],
    authorize: Authorize,
    max_connections: int,
    max_calls: int,
    idle_seconds: float,
) -> AbstractAsyncContextManager[None]:
    options = [
        ("grpc.max_receive_message_length", MAX_REQUEST_BYTES),
        ("grpc.max_allowed_incoming_connections", max_connections),
        ("grpc.max_connection_idle_ms", round(1000 * idle_seconds)),
    ]
    interceptors = [_AccessInterceptor(authorize, idle_seconds)]
    # gRPC's own count also holds the calls that are being refused, and the replies that are still being sent.
    return serving(address, tls, *services, options=options, max_calls=2 * max_calls, interceptors=interceptors)


class _AccessInterceptor(grpc.aio.ServerInterceptor):
    """Authorizes every call, whichever service it is for. A QkdpostError becomes the call's status.

    To gRPC every method is declared as one that reads a stream, which is the same on the wire. Otherwise gRPC would
    wait, for ever, for up to 4 MiB of request before we could refuse it.
    """

    def __init__(self, authorize: Authorize, idle_seconds: float) -> None:
        self._authorize, self._idle_seconds = authorize, idle_seconds

    async def intercept_service(
        self, continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]], handler_call_details: Any
    ) -> Any:
        if (handler := await continuation(handler_call_details)) is None:
            return None

        async def handle(requests: AsyncIterator[Any], context: Context) -> Any:
            try:
                with self._authorize(next(iter(context.auth_context()["x509_pem_cert"]))) as check:
                    if handler.unary_unary:
                        return await handler.unary_unary(await self._single_request(context, check), context)
                    return await _while_permitted(self._stream(handler, requests, context, check), check)
            except QkdpostError as error:
                await context.abort(*status_for(error))

        codecs = handler.request_deserializer, handler.response_serializer
        if handler.response_streaming:
            return grpc.stream_stream_rpc_method_handler(handle, *codecs)
        return grpc.stream_unary_rpc_method_handler(handle, *codecs)

    async def _single_request(self, context: Context, check: Check) -> Any:
        try:
            async with asyncio.timeout(self._idle_seconds):
                request = await context.read()
        except TimeoutError:
            raise Unreachable(f"no request came within {self._idle_seconds:g} s (service.idle_seconds)") from None
        except DecodeError:
            raise InputError("the request is not this method's message") from None
        if request is grpc.aio.EOF:
            raise InputError("the call came without a request")
        check()
        return request

    async def _stream(self, handler: Any, requests: AsyncIterator[Any], context: Context, check: Check) -> Any:
        method = handler.unary_stream or handler.stream_unary or handler.stream_stream
        request = _checked(requests, check) if handler.request_streaming else await self._single_request(context, check)
        replies = method(request, context)
        if not isasyncgen(replies):
            return await replies
        async with aclosing(replies):
            async for reply in replies:
                check()
                await context.write(reply)
        return None


async def _checked(requests: AsyncIterator[Any], check: Check) -> AsyncIterator[Any]:
    async for request in requests:
        check()
        yield request


async def _while_permitted(work: Awaitable[Any], check: Check) -> Any:
    task = asyncio.ensure_future(work)
    try:
        while not (await asyncio.wait([task], timeout=RECHECK_SECONDS))[0]:
            check()
        return task.result()
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
