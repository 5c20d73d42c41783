"""ETSI GS QKD 014 V1.1.1: its three routes, its JSON and its errors. Keys come from `KeyDelivery`, as gRPC's do."""

import json
import re
from binascii import b2a_base64
from collections.abc import Awaitable, Callable
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError

from qkdpost.common.errors import InputError, KeyNotFound, NotPermitted, OverLimit, PoolTooLow, QkdpostError
from qkdpost.common.pool.delivery import MAX_KEYS_PER_REQUEST, Key
from qkdpost.common.pool.key_id import MAX_KEY_BITS
from qkdpost.common.pool.state import SHARE
from qkdpost.common.protocol.node import Node
from qkdpost.common.services.access import Access, Caller
from qkdpost.common.services.https import MAX_BODY_BYTES
from qkdpost.common.services.key_delivery import KeyDelivery
from qkdpost.common.site.certificates import DAEMON_NAMES

ROUTE = "/api/v1/keys/{peer:[^/]+}/"
KEY_BITS = 256  # where a request names no size
MAX_COUNT = 2**31 - 1  # clients in C read counts as int32
INTEGER = re.compile(r"-?[0-9]{1,18}")
HEADERS = {"Cache-Control": "no-store", "Content-Type": "application/json", "Server": "qkdpost"}

# The standard's own words.
NOT_WHOLE_BYTES = "size shall be a multiple of 8"
UNKNOWN_EXTENSION = "not all extension_mandatory parameters are supported"
NOT_FOUND = "one or more keys specified are not found on KME"

Json = dict[str, Any]
Route = Callable[[Caller, str, web.Request], Awaitable[Json]]


class Etsi:
    def __init__(
        self, node: Node, access: Access, delivery: KeyDelivery, certificate_of: Callable[[web.Request], bytes]
    ) -> None:
        self._node, self._access, self._delivery, self._certificate_of = node, access, delivery, certificate_of

    def routes(self) -> list[web.RouteDef]:
        return [
            web.route("*", ROUTE + "status", self._handler(self._status, "GET")),
            web.route("*", ROUTE + "enc_keys", self._handler(self._enc_keys, "GET", "POST")),
            web.route("*", ROUTE + "dec_keys", self._handler(self._dec_keys, "GET", "POST")),
            web.route("*", "/{rest:(?s:.*)}", self._handler(None)),
        ]

    def _handler(self, route: Route | None, *methods: str) -> Callable[[web.Request], Awaitable[web.Response]]:
        async def handle(request: web.Request) -> web.Response:
            try:
                caller = self._access.identify(self._certificate_of(request))
                with self._access.call(caller):
                    if route is None:
                        return _reply({"message": "the routes are /api/v1/keys/SAE_ID/{status,enc_keys,dec_keys}"}, 404)
                    if request.method not in methods:  # a HEAD would spend a key and show none
                        return _reply({"message": f"use {' or '.join(methods)}"}, 405, Allow=", ".join(methods))
                    return _reply(await route(caller, request.match_info["peer"], request))
            except QkdpostError as error:
                return _refusal(error)

        return handle

    async def _status(self, caller: Caller, slave: str, request: web.Request) -> Json:
        self._delivery.check_peer(caller, slave)
        party, state = self._node.party, self._node.pool.state
        stored = 0 if state.unconfirmed else state.lanes[SHARE[party]].level // KEY_BITS
        capacity = self._node.settings.pool.capacity_bits // 2 // KEY_BITS
        return {
            "source_KME_ID": DAEMON_NAMES[party],
            "target_KME_ID": DAEMON_NAMES[party.peer],
            "master_SAE_ID": caller.sae_id,
            "slave_SAE_ID": slave,
            "key_size": KEY_BITS,
            "stored_key_count": min(stored, MAX_COUNT),
            "max_key_count": min(max(stored, capacity), MAX_COUNT),  # the last block may overfill the pool
            "max_key_per_request": MAX_KEYS_PER_REQUEST,
            "max_key_size": MAX_KEY_BITS,
            "min_key_size": 8,
            "max_SAE_ID_count": 0,
            **self._marks("status_extension"),
        }

    async def _enc_keys(self, caller: Caller, slave: str, request: web.Request) -> Json:
        body = await self._body(caller, request)
        mandatory = body.get("extension_mandatory")
        if any(mandatory) if isinstance(mandatory, list) else mandatory:
            raise InputError(UNKNOWN_EXTENSION)
        if body.get("additional_slave_SAE_IDs"):
            raise InputError("additional_slave_SAE_IDs are not supported: max_SAE_ID_count is 0")
        number, size = _integer("number", body, request, 1), _integer("size", body, request, KEY_BITS)
        if size > 0 and size % 8:
            raise InputError(NOT_WHOLE_BYTES)
        return self._container(await self._delivery.take(caller, slave, size, number, "etsi"))

    async def _dec_keys(self, caller: Caller, master: str, request: web.Request) -> Json:
        entries = (await self._body(caller, request)).get("key_IDs")
        if entries is None:
            entries = [{"key_ID": key_id} for key_id in request.query.getall("key_ID", [])]
        if not (isinstance(entries, list) and entries and all(map(_names_a_key, entries))):
            raise InputError('name the keys as ?key_ID=UUID, or in a body {"key_IDs": [{"key_ID": "UUID"}]}')
        return self._container(await self._delivery.fetch(caller, master, [each["key_ID"] for each in entries], "etsi"))

    async def _body(self, caller: Caller, request: web.Request) -> Json:
        if not request.body_exists:
            return {}
        try:
            body = json.loads((await request.read()).strip() or b"{}")
        except web.HTTPRequestEntityTooLarge:
            raise InputError(f"a request's body is at most {MAX_BODY_BYTES:,} bytes") from None
        except (ValueError, RecursionError, OSError, HttpProcessingError, web.RequestPayloadError):
            raise InputError("the request's body is not JSON") from None
        self._access.check(caller)  # the body may have been slow
        if not isinstance(body, dict | None):
            raise InputError("the request's body must be a JSON object")
        return body or {}

    def _container(self, keys: list[Key]) -> Json:
        listed = [{"key_ID": key.key_id, "key": b2a_base64(key.key, newline=False).decode()} for key in keys]
        return {"keys": listed, **self._marks("key_container_extension", any(key.weaker for key in keys))}

    def _marks(self, extension: str, is_weaker: bool = False) -> Json:
        marks = {"qkdpost_simulated": self._node.pool.state.simulated, "qkdpost_weaker": is_weaker}
        return {extension: {name: True for name, holds in marks.items() if holds}} if any(marks.values()) else {}


def _names_a_key(entry: object) -> bool:
    return isinstance(entry, dict) and isinstance(entry.get("key_ID"), str)


def _integer(name: str, body: Json, request: web.Request, default: int) -> int:
    values = [int(text) if INTEGER.fullmatch(text) else text for text in request.query.getall(name, [])]
    if body.get(name) is not None:
        values.append(body[name])
    if not all(type(value) is int and abs(value) < 2**63 and value == values[0] for value in values):
        raise InputError(f"{name} must be one whole number")
    return int(values[0]) if values else default


def _refusal(error: QkdpostError) -> web.Response:
    match error:
        case InputError():
            return _reply({"message": str(error)}, 400)
        case KeyNotFound():
            return _reply({"message": NOT_FOUND, "details": [{"reason": str(error)}]}, 400)
        case NotPermitted():
            reply = _reply({"message": str(error)}, 401)
            reply.force_close()  # or it could keep its connection for ever
            return reply
        case PoolTooLow():
            return _reply({"message": str(error), "details": [{"qkdpost_refusal": "pool-too-low"}]}, 503)
        case OverLimit():
            body = {"message": str(error), "details": [{"qkdpost_refusal": "over-limit"}]}
            return _reply(body, 503, **{"Retry-After": "1"})
    return _reply({"message": str(error)}, 503)


def _reply(body: Json, status: int = 200, **headers: str) -> web.Response:
    return web.Response(body=json.dumps(body).encode(), status=status, headers=HEADERS | headers)
