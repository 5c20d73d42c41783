"""The site's two ports for clients with certificates: gRPC, and HTTPS for ETSI 014.

To add a key service, write a module like etsi.py or key_pool.py: `Access` says who calls, and `KeyDelivery` gives the
keys. Then add its routes to `routes` below, or its gRPC service to `services`.
"""

import asyncio
import resource
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from qkdpost.common.link.client_port import serving_clients
from qkdpost.common.link.endpoints import AddService
from qkdpost.common.pool.disk_check import check_daily
from qkdpost.common.pool.expiry import expire_keys
from qkdpost.common.protocol.node import Node
from qkdpost.common.services.access import Access
from qkdpost.common.services.audit import AuditLog
from qkdpost.common.services.certificate_watch import CertificateWatch
from qkdpost.common.services.etsi import Etsi
from qkdpost.common.services.https import HttpsListener
from qkdpost.common.services.key_delivery import KeyDelivery
from qkdpost.common.services.key_pool import key_pool_services

OTHER_FILES = 2048  # the link's port, the dashboard, the pool and the input


@asynccontextmanager
async def open_client_ports(
    node: Node, certificates: CertificateWatch, input_service: AddService
) -> AsyncIterator[None]:
    service, pool = node.settings.service, node.pool
    _allow_open_files(2 * service.max_connections + OTHER_FILES)
    async with AsyncExitStack() as stack:
        access, audit = Access(node.settings, certificates.note_client), AuditLog(pool.folder, service.audit_bytes)
        stack.callback(pool.apply_without_waiting, lambda _: audit.close())  # after the deliveries that still wait
        delivery = KeyDelivery(pool, service, audit, node.terms.of_key)
        stack.callback(asyncio.create_task(expire_keys(pool, node.settings.pool.time_to_live_seconds)).cancel)
        stack.callback(asyncio.create_task(check_daily(pool)).cancel)

        if service.etsi_address is not None:
            https = HttpsListener(service.files, service.max_connections, service.idle_seconds)
            routes = Etsi(node, access, delivery, https.certificate_of).routes()  # its last answers every other path
            await stack.enter_async_context(https.serving(service.etsi_address, routes))

        services = [await key_pool_services(node, delivery, certificates), input_service]
        limits = service.max_connections, service.max_calls, service.idle_seconds
        async with serving_clients(service.address, service.files, services, access.grpc_call, *limits):
            yield


def _allow_open_files(count: int) -> None:
    """Otherwise two full ports could leave the pool no file descriptor."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard))
