"""What both daemons are made of: the pool, the input, the services for the site's programs, the log, the signals."""

import asyncio
import ctypes
import logging
import os
import platform
import resource
import signal
import sys
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from typing import Any

import structlog

from qkdpost.common.kernels import cpu
from qkdpost.common.pool.pool import Pool, open_pool
from qkdpost.common.protocol.node import Node
from qkdpost.common.services.certificate_watch import CertificateWatch
from qkdpost.common.services.client_ports import open_client_ports
from qkdpost.common.services.dashboard.server import serving_dashboard
from qkdpost.common.services.inputs import Input, open_input
from qkdpost.common.services.status import UNCONNECTED
from qkdpost.common.site.settings import Log, Settings

PARENT_POLL_SECONDS = 0.5
MALLOC_OPTIONS = {-8: 1, -4: 0, -1: 2**30}  # M_ARENA_MAX: one heap; M_MMAP_MAX: for all sizes; M_TRIM_THRESHOLD

log = structlog.get_logger()


@asynccontextmanager
async def open_site(settings: Settings) -> AsyncIterator[tuple[Pool, Input]]:
    """The pool comes first: its lock keeps a second daemon away from everything else in the state folder."""
    cpu.use(settings.compute.instruction_set)
    pool = open_pool(settings.pool.state_dir, settings.party, settings.simulated)
    try:
        async with open_input(settings) as hardware:
            yield pool, hardware
    finally:
        await pool.close()


@asynccontextmanager
async def serve_site(node: Node, hardware: Input, certificates: CertificateWatch) -> AsyncIterator[None]:
    service = node.settings.service
    async with (
        certificates.running(lambda: node.state()[0] not in UNCONNECTED),
        serving_dashboard(node, certificates),
        open_client_ports(node, certificates, hardware.add_services),
    ):
        log.info("started", service=service.address, link=node.settings.link.address, simulated=node.settings.simulated)
        yield


def run_until_stopped(
    run: Callable[[Settings], Coroutine[Any, Any, None]], settings: Settings, parent: int | None = None
) -> None:
    """Until SIGTERM or Ctrl-C, or until the process `parent` is no longer this one's parent."""
    os.umask(0o077)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core dump would hold key
    _configure_log(settings.log, settings.party)
    _keep_freed_memory()

    async def main() -> None:
        task, stop = asyncio.create_task(run(settings)), asyncio.Event()
        task.add_done_callback(lambda _: stop.set())
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        while not stop.is_set() and parent in (None, os.getppid()):
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), PARENT_POLL_SECONDS if parent else None)
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task
        log.info("stopped")

    asyncio.run(main())


def _keep_freed_memory() -> None:
    """Every block needs the same large arrays. Getting fresh pages from the system costs more than the work on them."""
    if platform.libc_ver()[0] == "glibc":
        for option, value in MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)


def _configure_log(settings: Log, party: str) -> None:
    text = structlog.dev.ConsoleRenderer(
        colors=sys.stderr.isatty(), pad_event_to=18, sort_keys=False, exception_formatter=structlog.dev.plain_traceback
    )
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            lambda _, __, event: {"party": str(party), **event},
            structlog.processors.JSONRenderer() if settings.format == "json" else text,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(getattr(logging, settings.level.upper())),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
    )
