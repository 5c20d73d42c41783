"""Puts every call to the site's gRPC server through `Access`, whichever service it is for."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing
from contextvars import ContextVar
from inspect import isasyncgen
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from qkdpost.common.errors import InputError, QkdpostError, Unreachable
from qkdpost.common.link.status_codes import status_for
from qkdpost.common.services.access import Access, Caller

RECHECK_SECONDS = 0.2  # for a silent stream; one that speaks is checked at each message

Context = grpc.aio.ServicerContext[Any, Any]

caller: ContextVar[Caller] = ContextVar("caller")
"""Whose call this is."""


class Guard(grpc.aio.ServerInterceptor):
    """A service may raise QkdpostError, which becomes the call's status.

    To gRPC every method is declared as one that reads a stream, which is the same on the wire. Otherwise gRPC would
    wait, for ever, for up to 4 MiB of request before we could refuse it.
    """

    def __init__(self, access: Access, idle_seconds: float) -> None:
        self._access, self._idle_seconds = access, idle_seconds

    async def intercept_service(
        self, continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]], handler_call_details: Any
    ) -> Any:
        if (handler := await continuation(handler_call_details)) is None:
            return None

        async def guarded(requests: AsyncIterator[Any], context: Context) -> Any:
            try:
                caller.set(self._access.identify(next(iter(context.auth_context()["x509_pem_cert"]))))
                with self._access.call(caller.get()):
                    if handler.unary_unary:
                        return await handler.unary_unary(await self._only(context), context)
                    return await self._while_permitted(self._stream(handler, requests, context))
            except QkdpostError as error:
                await context.abort(*status_for(error))

        declare = (
            grpc.stream_stream_rpc_method_handler
            if handler.response_streaming
            else grpc.stream_unary_rpc_method_handler
        )
        return declare(guarded, handler.request_deserializer, handler.response_serializer)

    async def _only(self, context: Context) -> Any:
        try:
            async with asyncio.timeout(self._idle_seconds):
                request = await context.read()
        except TimeoutError:
            raise Unreachable(f"no request came within {self._idle_seconds:g} s (service.idle_seconds)") from None
        except DecodeError:
            raise InputError("the request is not this method's message") from None
        if request is grpc.aio.EOF:
            raise InputError("the call came without a request")
        self._access.check(caller.get())
        return request

    async def _each(self, requests: AsyncIterator[Any]) -> AsyncIterator[Any]:
        async for request in requests:
            self._access.check(caller.get())
            yield request

    async def _stream(self, handler: Any, requests: AsyncIterator[Any], context: Context) -> Any:
        method = handler.unary_stream or handler.stream_unary or handler.stream_stream
        replies = method(self._each(requests) if handler.request_streaming else await self._only(context), context)
        if not isasyncgen(replies):
            return await replies
        async with aclosing(replies):
            async for reply in replies:
                self._access.check(caller.get())
                await context.write(reply)
        return None

    async def _while_permitted(self, work: Awaitable[Any]) -> Any:
        task = asyncio.ensure_future(work)
        try:
            while not (await asyncio.wait([task], timeout=RECHECK_SECONDS))[0]:
                self._access.check(caller.get())
            return task.result()
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
