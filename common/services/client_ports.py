"""The site's two ports for clients with certificates, gRPC and ETSI 014, and what stands behind both."""

import asyncio
import resource
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import grpc

from qkdpost.common.link.endpoints import serving
from qkdpost.common.pool.expiry import expire_keys
from qkdpost.common.protocol.node import Node
from qkdpost.common.services.access import Access
from qkdpost.common.services.audit import AuditLog
from qkdpost.common.services.etsi import Etsi
from qkdpost.common.services.guard import Guard
from qkdpost.common.services.https import HttpsListener
from qkdpost.common.services.key_delivery import KeyDelivery
from qkdpost.common.services.key_pool import key_pool_services

MAX_GRPC_REQUEST_BYTES = 4 * 2**20
OTHER_FILES = 2048  # the link's port, the dashboard, the pool and the input


@asynccontextmanager
async def serve_clients(node: Node, add_services: Callable[[grpc.aio.Server], None]) -> AsyncIterator[None]:
    """`add_services` may add more to the gRPC server. The same guard stands before them."""
    service, pool = node.settings.service, node.pool
    service.files.check()
    _allow_open_files(2 * service.max_connections + OTHER_FILES)
    async with AsyncExitStack() as stack:
        access, audit = Access(node.settings), AuditLog(pool.folder, service.audit_bytes)
        stack.callback(lambda: pool.apply(lambda _: audit.close()).cancel())  # after the deliveries that still wait
        delivery = KeyDelivery(pool, service, audit)
        stack.callback(asyncio.create_task(expire_keys(pool, node.settings.pool.time_to_live_seconds)).cancel)

        if service.etsi_address is not None:
            listener = HttpsListener(service.files, service.max_connections, service.idle_seconds)
            etsi = Etsi(node, access, delivery, listener.certificate_of)
            await stack.enter_async_context(listener.serving(service.etsi_address, etsi.application()))

        add_key_pool = await key_pool_services(node, delivery)

        def add_all(server: grpc.aio.Server) -> None:
            add_key_pool(server)
            add_services(server)

        options = [
            ("grpc.max_receive_message_length", MAX_GRPC_REQUEST_BYTES),
            ("grpc.max_allowed_incoming_connections", service.max_connections),
            ("grpc.max_connection_idle_ms", round(1000 * service.idle_seconds)),
        ]
        # gRPC's own count also holds the calls that are being refused, and the replies that are still being sent.
        guard, max_calls = Guard(access, service.idle_seconds), 2 * service.max_calls
        async with serving(service.address, service.files, add_all, options, max_calls, [guard]):
            yield


def _allow_open_files(count: int) -> None:
    """Or full ports would leave the pool none."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard))
