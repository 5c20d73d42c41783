"""Bob's daemon. He dials Alice, and dials again whenever the session ends."""

import asyncio
from functools import partial

from qkdpost.bob.machine import distill
from qkdpost.common.link.transport import dial
from qkdpost.common.pool.pool import Pool
from qkdpost.common.protocol.node import Node
from qkdpost.common.records.source import BobSource
from qkdpost.common.services.certificate_watch import CertificateWatch
from qkdpost.common.services.daemon import open_site, serve_site
from qkdpost.common.site.settings import Settings

# Dialling costs no pool bits until Alice has answered, so these can be short.
FIRST_REDIAL_SECONDS = 0.05
LONGEST_REDIAL_SECONDS = 2.0


def make_node(settings: Settings, pool: Pool, source: BobSource) -> Node:
    return Node(settings, pool, source, partial(distill, source))


async def run(settings: Settings, source: BobSource | None = None) -> None:
    """`source` replaces the one that the settings name."""
    link = settings.link
    tls = link.files if link.tls else None
    async with open_site(settings) as (pool, hardware):
        node = make_node(settings, pool, source or hardware.bob())
        async with serve_site(node, hardware, CertificateWatch(settings)):
            redial_seconds = FIRST_REDIAL_SECONDS
            while True:
                async with dial(link.address, tls, link.server_name) as stream:
                    had_session = await node.attend(stream)
                redial_seconds = (
                    FIRST_REDIAL_SECONDS if had_session else min(1.3 * redial_seconds, LONGEST_REDIAL_SECONDS)
                )
                await asyncio.sleep(max(redial_seconds, node.scheduler.redial_seconds() if had_session else 0))
