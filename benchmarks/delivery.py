"""Key delivery by real daemons on loopback: 32 clients, each with its own certificate and connection.

    python benchmarks/delivery.py [--part rates|status] [--keys N] [--detections N] [--folder DIR] [--json]

rates   Takes keys of 256 bits at Alice's site and fetches them at Bob's, singly and in batches, over ETSI 014 and gRPC.
        It does so on a fresh pool, and again after --keys more keys, of which every other batch is never fetched.
        The pools are stocked beforehand with random bits, and the link stands by. Settings are the defaults, so each
        delivery is synced to the disk that holds --folder, and written to the audit log.
status  Asks both daemons for their status, again and again, while they distill one block of --detections.

The daemon's processor time (Linux only) depends far less on what else the machine does than the rates do.
"""

import argparse
import asyncio
import json
import os
import ssl
import statistics
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, ExitStack, closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import grpc

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.link.endpoints import CHANNEL_OPTIONS, Tls, split_address
from qkdpost.common.party import Party
from qkdpost.common.pool import changes
from qkdpost.common.pool.changes import PreSharedKey
from qkdpost.common.pool.delivery import MAX_KEYS_PER_REQUEST
from qkdpost.common.pool.state import Lane
from qkdpost.common.pool.store import Store
from qkdpost.common.site.certificates import Identity
from qkdpost.common.site.provision import Site, provision
from qkdpost.common.wire import key_pool_pb2 as wire
from qkdpost.common.wire.key_pool_pb2_grpc import KeyPoolStub
from qkdpost.local_link import ample_pre_shared_bits, free_ports

CLIENTS = 32
KEY_BITS = 256
REQUESTS = {1: 150, MAX_KEYS_PER_REQUEST: 3}  # from each client, by the keys in a request
STOCK_STEP_BITS = 2**26
POLL_SECONDS = 0.01
START_SECONDS = 120
OPTIONS = [
    *CHANNEL_OPTIONS,
    ("grpc.use_local_subchannel_pool", 1),  # a connection for each client
    ("grpc.initial_reconnect_backoff_ms", 100),  # so that the block is watched from its start
    ("grpc.max_reconnect_backoff_ms", 100),
]

Row = dict[str, Any]
Keys = list[tuple[str, bytes | str]]  # over ETSI, a key stays base64


class Grpc:
    def __init__(self, address: str, tls: Tls, peer: str) -> None:
        self._channel = grpc.aio.secure_channel(address, tls.channel_credentials(), OPTIONS)
        self._stub, self._peer = KeyPoolStub(self._channel), peer

    async def status(self) -> wire.Status:
        return await self._stub.GetStatus(wire.GetStatusRequest(), wait_for_ready=True, timeout=START_SECONDS)

    async def take(self, count: int) -> Keys:
        reply = await self._stub.TakeKeys(wire.TakeKeysRequest(bits=KEY_BITS, count=count, peer_sae_id=self._peer))
        return [(key.key_id, key.key) for key in reply.keys]

    async def fetch(self, key_ids: list[str]) -> Keys:
        reply = await self._stub.FetchKeys(wire.FetchKeysRequest(key_ids=key_ids, peer_sae_id=self._peer))
        return [(key.key_id, key.key) for key in reply.keys]

    async def connect(self) -> None:
        await self.status()

    async def aclose(self) -> None:
        await self._channel.close()


class Etsi:
    """As little HTTP as will do, so that the clients leave the processor to the daemon."""

    def __init__(self, address: str, tls: Tls, peer: str) -> None:
        self._address, self._peer = split_address(address), peer
        self._context = ssl.create_default_context(cafile=tls.ca)
        self._context.load_cert_chain(tls.certificate, tls.private_key)

    async def take(self, count: int) -> Keys:
        return await self._ask("GET", f"enc_keys?number={count}&size={KEY_BITS}", "")

    async def fetch(self, key_ids: list[str]) -> Keys:
        return await self._ask("POST", "dec_keys", json.dumps({"key_IDs": [{"key_ID": each} for each in key_ids]}))

    async def connect(self) -> None:
        self._reader, self._writer = await asyncio.open_connection(*self._address, ssl=self._context)

    async def aclose(self) -> None:
        self._writer.close()

    async def _ask(self, method: str, route: str, body: str) -> Keys:
        start = f"{method} /api/v1/keys/{self._peer}/{route} HTTP/1.1\r\nHost: kme\r\nContent-Length: {len(body)}"
        self._writer.write(f"{start}\r\n\r\n{body}".encode())
        head = (await self._reader.readuntil(b"\r\n\r\n")).lower()
        reply = json.loads(await self._reader.readexactly(int(head.split(b"content-length:")[1].split()[0])))
        if "keys" not in reply:
            raise SystemExit(f"the daemon refused: {reply}")
        return [(key["key_ID"], key["key"]) for key in reply["keys"]]


class Link:
    def __init__(self, folder: Path, table: dict[str, Any], pre_shared_bits: int) -> None:
        tables = dict.fromkeys(Party, table | {"input": {"kind": "simulated"}, "log": {"level": "warning"}})
        self.sites = provision(folder, tables, ports=free_ports(), pre_shared_bits=pre_shared_bits)
        self.pids: dict[Party, int] = {}
        for party, site in self.sites.items():
            authority = Identity.load(site.ca, site.ca.with_suffix(".key"))
            for number in range(CLIENTS):
                authority.issue(f"{party}-{number}").save(site.certificate.parent, f"{party}-{number}")

    def stock(self, bits: int) -> None:
        """Puts the same random bits into Alice's share at both sites."""
        with ExitStack() as stack:
            stores = [stack.enter_context(closing(Store(site.config.parent / "state"))) for site in self.sites.values()]
            for _ in range(0, bits, STOCK_STEP_BITS):
                key = Bits.random(STOCK_STEP_BITS)
                for store in stores:
                    with store.transaction():
                        changes.apply(store, PreSharedKey(key), {Lane.ALICE_SHARE: len(key)})

    @contextmanager
    def running(self) -> Iterator[None]:
        with ExitStack() as stack:
            for party, site in self.sites.items():
                command = [sys.executable, "-P", "-m", "qkdpost", party, str(site.config), "--parent", str(os.getpid())]
                daemon = stack.enter_context(subprocess.Popen(command, stdout=sys.stderr))
                stack.callback(daemon.terminate)
                self.pids[party] = daemon.pid
            yield

    async def client(self, stack: AsyncExitStack, kind: Any, party: Party, number: int = 0) -> Any:
        site: Site = self.sites[party]
        stem = site.certificate.with_name(f"{party}-{number}")
        address = site.address if kind is Grpc else site.etsi_url.removeprefix("https://")
        client = kind(
            address, Tls(stem.with_suffix(".crt"), stem.with_suffix(".key"), site.ca), f"{party.peer}-{number}"
        )
        await client.connect()
        stack.push_async_callback(client.aclose)
        return client

    def processor_seconds(self, party: Party) -> float | None:
        if not (stat := Path(f"/proc/{self.pids[party]}/stat")).exists():
            return None
        return sum(map(int, stat.read_text().rpartition(")")[2].split()[11:13])) / os.sysconf("SC_CLK_TCK")


async def timed(
    link: Link, kind: Any, party: Party, ask: Callable[[Any, int, int], Awaitable[Keys]], requests: int
) -> tuple[list[list[Keys]], Row]:
    """Each client makes its requests one after the other. `ask` gets the client, its number and the request's."""

    async def run(client: Any, number: int) -> list[Keys]:
        return [await ask(client, number, request) for request in range(requests)]

    async with AsyncExitStack() as stack:
        clients = [await link.client(stack, kind, party, number) for number in range(CLIENTS)]
        start, before = time.perf_counter(), link.processor_seconds(party)
        replies = await asyncio.gather(*map(run, clients, range(CLIENTS)))
        seconds, after = time.perf_counter() - start, link.processor_seconds(party)
    return replies, {
        "requests_per_second": round(CLIENTS * requests / seconds),
        "keys_per_second": round(sum(len(keys) for own in replies for keys in own) / seconds),
        "daemon_us_per_request": None
        if before is None or after is None
        else round(1e6 * (after - before) / CLIENTS / requests),
    }


async def round_trip(link: Link, kind: Any, count: int, requests: int, stride: int = 1) -> dict[str, Row]:
    """Fetches every `stride`th request's keys, and checks them."""
    taken, take = await timed(link, kind, Party.ALICE, lambda client, *_: client.take(count), requests)
    taken = [own[::stride] for own in taken]
    fetched, fetch = await timed(
        link, kind, Party.BOB, lambda client, n, r: client.fetch([key_id for key_id, _ in taken[n][r]]), len(taken[0])
    )
    keys = [key for own in taken for reply in own for _, key in reply]
    if fetched != taken or len(set(keys)) != CLIENTS * len(taken[0]) * count:
        raise SystemExit("the taken and the fetched keys do not match")
    return {"take": take, "fetch": fetch}


async def measure_rates(link: Link, batches: int) -> list[Row]:
    async with AsyncExitStack() as stack:
        for party in Party:
            client = await link.client(stack, Grpc, party)
            while (await client.status()).state != "finished":  # noqa: ASYNC110
                await asyncio.sleep(0.1)
    rows = []
    for keys_between in (0, batches * CLIENTS * MAX_KEYS_PER_REQUEST):
        for done in range(0, batches if keys_between else 0, 2):
            await round_trip(link, Grpc, MAX_KEYS_PER_REQUEST, min(2, batches - done), stride=2)
        for kind in (Etsi, Grpc):
            for count, requests in REQUESTS.items():
                case = {"after_keys": keys_between, "protocol": kind.__name__.lower(), "keys_per_request": count}
                figures = await round_trip(link, kind, count, requests)
                rows += [case | {"action": action} | row for action, row in figures.items()]
    return rows


async def measure_status(link: Link, party: Party) -> Row:
    """An answer counts for the step that the daemon was in when it was asked."""
    waits: list[tuple[float, str]] = []
    async with AsyncExitStack() as stack:
        client = await link.client(stack, Grpc, party)
        status = await client.status()
        while not waits or status.state in ("connecting", "running", "waiting_for_input"):
            await asyncio.sleep(POLL_SECONDS)
            start, step = time.perf_counter(), status.step
            status = await client.status()
            waits.append((1000 * (time.perf_counter() - start), step))
    if not status.blocks_committed:
        raise SystemExit(f"the block gave no key: {status.state}, {status.reason}")
    times = sorted(milliseconds for milliseconds, _ in waits)
    return {
        "party": str(party),
        "answers": len(times),
        "median_ms": round(statistics.median(times), 1),
        "p99_ms": round(times[len(times) * 99 // 100], 1),
        "over_100_ms": sum(milliseconds > 100 for milliseconds in times),
        "slowest_ms": round(times[-1], 1),
        "slowest_in_step": max(waits)[1],
    }


def rates(folder: Path, keys: int) -> list[Row]:
    batches = -(-keys // (CLIENTS * MAX_KEYS_PER_REQUEST))
    measured = 2 * 2 * sum(count * requests for count, requests in REQUESTS.items())
    link = Link(folder, {"blocks": {"detections": 100_000, "limit": 1}}, 2**22)
    link.stock(KEY_BITS * CLIENTS * (measured + batches * MAX_KEYS_PER_REQUEST))
    with link.running():
        return asyncio.run(measure_rates(link, batches))


def status(folder: Path, detections: int) -> list[Row]:
    async def both() -> list[Row]:
        return await asyncio.gather(*(measure_status(link, party) for party in Party))

    link = Link(folder, {"blocks": {"detections": detections, "limit": 1}}, ample_pre_shared_bits(detections, 0.04))
    with link.running():
        return asyncio.run(both())


def print_table(rows: Sequence[Row]) -> None:
    print(*(name.replace("_", " ") for name in rows[0]), sep="  ")
    for row in rows:
        cells = (
            (f"{value:,}" if isinstance(value, int) else str(value)).rjust(len(name)) for name, value in row.items()
        )
        print(*cells, sep="  ")
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--part", choices=["rates", "status"], help="by default both")
    parser.add_argument("--keys", type=float, default=1e6)
    parser.add_argument("--detections", type=float, default=1e8)
    parser.add_argument("--folder", type=Path, default=Path(), help="on a real disk: /tmp is often in memory")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    results = {}
    for name, part, size in (("rates", rates, options.keys), ("status", status, options.detections)):
        if options.part in (None, name):
            with TemporaryDirectory(prefix=".benchmark-", dir=options.folder) as folder:
                results[name] = part(Path(folder).absolute(), max(1, int(size)))
            if not options.json:
                print_table(results[name])
    if options.json:
        print(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
