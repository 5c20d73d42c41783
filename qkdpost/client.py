"""A program's way to a daemon: its status, its block reports, and keys."""

from collections.abc import Callable, Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self

import grpc
from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message

from qkdpost.common.errors import InputError
from qkdpost.common.link.client_port import client_channel
from qkdpost.common.link.endpoints import Tls
from qkdpost.common.link.status_codes import error_for
from qkdpost.common.pool.delivery import Key, check_request
from qkdpost.common.reports import BlockReport, Status
from qkdpost.common.site.config_file import load_settings
from qkdpost.common.wire import key_pool_pb2 as wire
from qkdpost.common.wire.key_pool_pb2_grpc import KeyPoolStub

File = str | PathLike[str]


class Client:
    """A connection to one site's daemon. Threads may share it.

    >>> with Client.from_config("link/alice/config.toml") as alice:
    ...     key = alice.take_key(256)  # send key.key_id to the other site, which calls fetch_key
    """

    def __init__(self, address: str, *, certificate: File, private_key: File, ca: File, timeout: float = 10) -> None:
        """`ca` is the authority that signed the daemon's certificate. `timeout` is in seconds, for each call."""
        self.address = address
        self.timeout = timeout
        tls = Tls(Path(certificate), Path(private_key), Path(ca))
        self._channel, self._certificates = client_channel(address, tls), tls.current()
        self._stub = KeyPoolStub(self._channel)

    @classmethod
    def from_config(cls, config: File, *, timeout: float = 10) -> Self:
        """As the client that the `[client]` table of a site's settings names."""
        if (client := load_settings(Path(config)).client) is None:
            raise InputError(f"{config} has no [client] table, so it names no certificate to ask with")
        return cls(
            client.address,
            certificate=client.certificate,
            private_key=client.private_key,
            ca=client.ca,
            timeout=timeout,
        )

    def status(self) -> Status:
        return Status(**_fields(self._call(self._stub.GetStatus, wire.GetStatusRequest())))

    def watch(self) -> Iterator[Status]:
        """The status now, and again whenever it changes."""
        call = self._stub.WatchStatus(wire.GetStatusRequest())
        try:
            for status in call:
                yield Status(**_fields(status))
        except grpc.RpcError as error:
            raise error_for(error, self.address, self._certificates) from None
        finally:
            call.cancel()

    def blocks(self, limit: int | None = None) -> list[BlockReport]:
        """The reports of the newest blocks, oldest first."""
        reply = self._call(self._stub.ListBlocks, wire.ListBlocksRequest(limit=_count("limit", limit)))
        return [BlockReport(**_fields(report)) for report in reply.blocks]

    def take_key(self, bits: int = 256, *, peer_sae_id: str | None = None) -> Key:
        """A new key. Only the client `peer_sae_id` at the other site can fetch the matching key."""
        return self.take_keys(1, bits, peer_sae_id=peer_sae_id)[0]

    def take_keys(self, count: int, bits: int = 256, *, peer_sae_id: str | None = None) -> list[Key]:
        """All of them, or PoolTooLow and none."""
        request = wire.TakeKeysRequest(
            bits=_count("bits", bits), count=_count("count", count), peer_sae_id=peer_sae_id or ""
        )
        return _keys(self._call(self._stub.TakeKeys, request))

    def fetch_key(self, key_id: str, *, peer_sae_id: str | None = None) -> Key:
        """The key that matches one which the client `peer_sae_id` took at the other site. It can be fetched once."""
        return self.fetch_keys([key_id], peer_sae_id=peer_sae_id)[0]

    def fetch_keys(self, key_ids: Sequence[str], *, peer_sae_id: str | None = None) -> list[Key]:
        """All of them, or KeyNotFound and none."""
        if isinstance(key_ids, str):
            raise InputError("fetch_keys takes a list of key IDs; for one, call fetch_key")
        check_request(len(key_ids))
        request = wire.FetchKeysRequest(key_ids=key_ids, peer_sae_id=peer_sae_id or "")
        return _keys(self._call(self._stub.FetchKeys, request))

    def close(self) -> None:
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _call(self, method: Callable[..., Any], request: Message) -> Any:
        try:
            return method(request, timeout=self.timeout)
        except grpc.RpcError as error:
            raise error_for(error, self.address, self._certificates) from None


def _count(name: str, value: int | None) -> int:
    if value is not None and not (1 <= value < 2**32 and value == int(value)):
        raise InputError(f"{name} must be a whole number from 1 to {2**32 - 1:,}, not {value}")
    return int(value or 0)


def _fields(message: Message) -> dict[str, Any]:
    return MessageToDict(message, always_print_fields_with_no_presence=True, preserving_proto_field_name=True)


def _keys(reply: wire.Keys) -> list[Key]:
    return [Key(key.key_id, key.key, key.simulated, key.weaker) for key in reply.keys]
