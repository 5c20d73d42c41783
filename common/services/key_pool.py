"""The gRPC service of proto/key_pool.proto, with standard health checking and reflection."""

import asyncio
from collections.abc import AsyncIterator

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from qkdpost.common.link.client_port import Context
from qkdpost.common.link.endpoints import AddService
from qkdpost.common.pool.delivery import Key
from qkdpost.common.protocol.node import Node
from qkdpost.common.services.access import grpc_caller
from qkdpost.common.services.certificate_watch import CertificateWatch
from qkdpost.common.services.key_delivery import KeyDelivery
from qkdpost.common.services.status import status_of
from qkdpost.common.site.inputs import GrpcInput
from qkdpost.common.wire import ingest_pb2
from qkdpost.common.wire import key_pool_pb2 as wire
from qkdpost.common.wire.key_pool_pb2_grpc import KeyPoolServicer, add_KeyPoolServicer_to_server

SERVICE_NAME = wire.DESCRIPTOR.services_by_name["KeyPool"].full_name
INGEST_NAME = ingest_pb2.DESCRIPTOR.services_by_name["Ingest"].full_name
WATCH_SECONDS = 0.1


class KeyPool(KeyPoolServicer):
    def __init__(self, node: Node, delivery: KeyDelivery, certificates: CertificateWatch) -> None:
        self._node, self._delivery, self._certificates = node, delivery, certificates
        self._default_peer = node.settings.service.peer_sae_id

    async def GetStatus(self, request: wire.GetStatusRequest, context: Context) -> wire.Status:
        return wire.Status(**status_of(self._node, self._certificates).model_dump(exclude_none=True))

    async def WatchStatus(self, request: wire.GetStatusRequest, context: Context) -> AsyncIterator[wire.Status]:
        last = None
        while True:
            if (status := await self.GetStatus(request, context)) != last:
                yield (last := status)
            await asyncio.sleep(WATCH_SECONDS)

    async def ListBlocks(self, request: wire.ListBlocksRequest, context: Context) -> wire.BlockReports:
        reports = list(self._node.pool.reports)[-request.limit :]
        return wire.BlockReports(blocks=[wire.BlockReport(**each.model_dump(exclude_none=True)) for each in reports])

    async def TakeKeys(self, request: wire.TakeKeysRequest, context: Context) -> wire.Keys:
        peer = request.peer_sae_id or self._default_peer
        return _reply(await self._delivery.take(grpc_caller.get(), peer, request.bits, request.count or 1, "grpc"))

    async def FetchKeys(self, request: wire.FetchKeysRequest, context: Context) -> wire.Keys:
        peer = request.peer_sae_id or self._default_peer
        return _reply(await self._delivery.fetch(grpc_caller.get(), peer, request.key_ids, "grpc"))


def _reply(keys: list[Key]) -> wire.Keys:
    reply = wire.Keys()
    for key in keys:
        reply.keys.add(key_id=key.key_id, key=key.key, simulated=key.simulated, weaker=key.weaker)
    return reply


async def key_pool_services(node: Node, delivery: KeyDelivery, certificates: CertificateWatch) -> AddService:
    checker = health.aio.HealthServicer()
    await checker.set(SERVICE_NAME, health_pb2.HealthCheckResponse.SERVING)  # with or without the peer
    names = [SERVICE_NAME, health.SERVICE_NAME, reflection.SERVICE_NAME]
    if isinstance(node.settings.input, GrpcInput):
        names.append(INGEST_NAME)

    def add(server: grpc.aio.Server) -> None:
        add_KeyPoolServicer_to_server(KeyPool(node, delivery, certificates), server)
        health_pb2_grpc.add_HealthServicer_to_server(checker, server)
        reflection.enable_server_reflection(names, server)

    return add
