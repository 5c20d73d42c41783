"""Alice's daemon. She listens, and gives a session to whoever proves to be Bob."""

import asyncio
from collections.abc import Callable
from functools import partial

from qkdpost.alice.machine import distill
from qkdpost.common.link.stream import Stream
from qkdpost.common.link.transport import listen
from qkdpost.common.pool.pool import Pool
from qkdpost.common.protocol.node import Node
from qkdpost.common.records.source import AliceSource
from qkdpost.common.services.certificate_watch import CertificateWatch
from qkdpost.common.services.daemon import open_site, serve_site
from qkdpost.common.site.settings import Settings


def make_node(settings: Settings, pool: Pool, source: AliceSource) -> Node:
    return Node(settings, pool, source, partial(distill, source))


async def run(settings: Settings, source: AliceSource | None = None) -> None:
    """`source` replaces the one that the settings name."""
    async with open_site(settings) as (pool, hardware):
        node = make_node(settings, pool, source or hardware.alice())
        crashed: asyncio.Future[None] = asyncio.get_running_loop().create_future()

        async def attend(stream: Stream, on_admitted: Callable[[], object]) -> None:
            try:
                await node.attend(stream, on_admitted)
            except Exception as bug:  # gRPC would swallow it, and go on with the pool in an unknown state
                if not crashed.done():
                    crashed.set_exception(bug)

        link, certificates = settings.link, CertificateWatch(settings)
        async with (
            listen(link.address, link.files if link.tls else None, attend, certificates.peer),
            serve_site(node, hardware, certificates),
        ):
            await crashed
