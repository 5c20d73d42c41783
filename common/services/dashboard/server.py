"""The dashboard's port: the page, the reports behind it, metrics and health.

Every route is made from `Status` and `BlockReport` alone, which hold nothing secret, and none changes anything.
"""

import asyncio
import ipaddress
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from contextlib import asynccontextmanager, closing
from functools import partial
from importlib import resources
from pathlib import PurePath

import structlog
from aiohttp import hdrs, web

from qkdpost.common.errors import InputError
from qkdpost.common.link.endpoints import split_address
from qkdpost.common.protocol.node import Node
from qkdpost.common.reports import BlockReport, Status
from qkdpost.common.services import export, metrics
from qkdpost.common.services.certificate_watch import CertificateWatch
from qkdpost.common.services.https import start_runner
from qkdpost.common.services.status import status_of

MAX_CONNECTIONS = 64  # a browser keeps six; past this the oldest goes, so idlers use up neither files nor the port
BACKLOG = 32

HEADERS = {
    # With Trusted Types the browser refuses to parse any string as markup, so a name can only ever be text.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Server": "qkdpost",
}
CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

log = structlog.get_logger()


@asynccontextmanager
async def serving_dashboard(node: Node, certificates: CertificateWatch) -> AsyncIterator[None]:
    if (settings := node.settings.dashboard) is None:
        yield
        return
    host, port = split_address(settings.address)
    app = application(
        lambda: status_of(node, certificates), lambda: list(node.pool.reports), [host, *settings.host_names]
    )
    runner = await start_runner(app)

    def accept() -> asyncio.Protocol:
        assert runner.server is not None
        for old in runner.server.connections[: 1 - MAX_CONNECTIONS]:
            if old.transport is not None:
                old.transport.abort()
        return runner.server()

    try:
        try:
            listener = await asyncio.get_running_loop().create_server(accept, host, port, backlog=BACKLOG)
        except OSError as error:
            raise InputError(
                f"the dashboard cannot listen on {settings.address} ({error.strerror}); stop the program that uses "
                "this port, or change dashboard.address"
            ) from None
        with closing(listener):
            log.info("dashboard", url=f"http://{settings.address}/")
            yield
    finally:
        await runner.cleanup()


def application(
    status: Callable[[], Status], reports: Callable[[], list[BlockReport]], host_names: Collection[str]
) -> web.Application:
    def newest(request: web.Request) -> list[BlockReport]:
        if (limit := request.query.get("limit")) is None:
            return reports()
        if not (limit.isdecimal() and len(limit) < 10 and int(limit)):
            raise web.HTTPBadRequest(text="limit must be a whole number from 1 up; leave it out for all blocks\n")
        return reports()[-int(limit) :]

    async def status_json(request: web.Request) -> web.Response:
        return web.json_response(text=status().model_dump_json())

    async def blocks_json(request: web.Request) -> web.Response:
        return web.json_response(text=await asyncio.to_thread(export.as_json, newest(request)))

    async def blocks_csv(request: web.Request) -> web.Response:
        return web.Response(text=await asyncio.to_thread(export.as_csv, newest(request)), content_type="text/csv")

    async def scrape(request: web.Request) -> web.Response:
        return web.Response(body=metrics.render(status(), reports()), headers={hdrs.CONTENT_TYPE: metrics.CONTENT_TYPE})

    async def health(request: web.Request) -> web.Response:
        now = status()
        facts = now.model_dump(include={"state", "headline", "severity", "reason", "warnings"})
        return web.json_response(facts, status=503 if now.severity == "error" else 200)

    @web.middleware
    async def check_host(request: web.Request, handler: Handler) -> web.StreamResponse:
        if not is_our_host(request.headers.get(hdrs.HOST, "localhost"), host_names):
            raise web.HTTPMisdirectedRequest(
                text="This daemon is not known by that name. Use its IP address, or add the name to "
                "dashboard.host_names in its config.toml.\n"
            )
        return await handler(request)

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(HEADERS)

    app = web.Application(middlewares=[check_host])
    app.on_response_prepare.append(add_headers)
    routes: dict[str, Handler] = {
        "/status.json": status_json,
        "/blocks.json": blocks_json,
        "/blocks.csv": blocks_csv,
        "/metrics": scrape,
        "/health": health,
    }
    app.add_routes(web.get(path, handler) for path, handler in (routes | _static_routes()).items())
    return app


def is_our_host(header: str, host_names: Collection[str]) -> bool:
    """Against DNS rebinding: a foreign page can point its own name at this port, but must then send that name."""
    host = header[1:].partition("]")[0] if header.startswith("[") else header.partition(":")[0]
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return host.lower().rstrip(".") in {"localhost", *(name.lower().rstrip(".") for name in host_names)}
    return True


def _static_routes() -> dict[str, Handler]:
    """Read once, so that no request opens a file, and an upgrade never mixes a new page with an old daemon."""

    async def serve(body: bytes, content_type: str, request: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    return {
        "/" if file.name == "index.html" else f"/static/{file.name}": partial(serve, file.read_bytes(), content_type)
        for file in resources.files(__package__).joinpath("static").iterdir()
        if (content_type := CONTENT_TYPES.get(PurePath(file.name).suffix))
    }
