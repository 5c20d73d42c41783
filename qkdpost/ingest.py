"""A hardware script's way to hand its records to a daemon."""

import time
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Self

import grpc
import numpy as np
from numpy.typing import ArrayLike, NDArray

from qkdpost.client import File
from qkdpost.common.errors import InputError, QkdpostError
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.link.client_port import KEEPALIVE, client_channel
from qkdpost.common.link.endpoints import Tls
from qkdpost.common.link.status_codes import TRANSIENT, error_for, has_invalid_dates, unreachable
from qkdpost.common.records.chunks import Chunk, Dense, Records, Sparse, TimeTags, cut, record_count, size_bytes
from qkdpost.common.records.order import MAX_PULSE
from qkdpost.common.services.ingest import MAX_INTENSITIES, delivery_of
from qkdpost.common.site.config_file import load_settings
from qkdpost.common.site.inputs import GrpcInput
from qkdpost.common.wire.ingest_pb2 import Delivery, Receipt
from qkdpost.common.wire.ingest_pb2_grpc import IngestStub

DELIVERY_BYTES = 3 * 2**20  # the daemon takes 4 MiB
RETRY_SECONDS = 0.1


class Sender:
    """One stream of records, for one thread. Each call returns once its records are on the daemon's disk.

    It waits while the daemon's spool is full, and carries on by itself after the daemon has restarted.

    >>> with Sender.from_config("link/bob") as sender:
    ...     sender.clicks([1017, 2980, 3412], [4, 1, 12])  # X0 = 1, X1 = 2, Z0 = 4, Z1 = 8; a double click is a sum
    """

    taken: int
    """How many records of the stream the daemon has. A script that names its stream can go on from there."""
    repeated = 0
    """How many of this sender's records the daemon has dropped, because it had them before."""

    def __init__(
        self,
        address: str,
        *,
        certificate: File,
        private_key: File,
        ca: File,
        stream: str | None = None,
        simulated: bool = False,
        timeout: float = 60,
    ) -> None:
        """`timeout` is how many seconds the daemon may stay out of reach."""
        self.address = address
        self.timeout = timeout
        self._header = Delivery(stream=stream or uuid.uuid4().hex, simulated=simulated)
        tls = Tls(Path(certificate), Path(private_key), Path(ca))
        self._channel, self._certificates = client_channel(address, tls, KEEPALIVE), tls.current()
        self._outbox: SimpleQueue[Delivery | None] = SimpleQueue()
        self._receipts: Iterator[Receipt] | None = None
        try:
            self.taken = self._next_pulse = self._exchange(self._header).taken
        except BaseException:
            self.close()
            raise

    @classmethod
    def from_config(
        cls, config: File, *, stream: str | None = None, simulated: bool = False, timeout: float = 60
    ) -> Self:
        """As the client that the `[input]` table of a site's settings names."""
        settings = load_settings(Path(config))
        if not isinstance(source := settings.input, GrpcInput):
            raise InputError(f'{config} takes no records over gRPC; set input.kind = "grpc"')
        clients = (Path(config) if Path(config).is_dir() else Path(config).parent) / "clients"
        return cls(
            (settings.client or settings.service).address,
            certificate=clients / f"{source.client}.crt",
            private_key=clients / f"{source.client}.key",
            ca=(settings.client or settings.service).ca,
            stream=stream,
            simulated=simulated,
            timeout=timeout,
        )

    def pulses(
        self,
        bits: ArrayLike,
        in_z: ArrayLike,
        intensities: ArrayLike | None = None,
        *,
        first_pulse: int | None = None,
        packed: bool = False,
    ) -> None:
        """Alice's record of every pulse. They follow the last ones, from 0, unless `first_pulse` says otherwise.

        `in_z` is 1 where the basis is Z. Intensities count from 0, the strongest. `packed` bits and bases are bytes of
        eight pulses, the first in the lowest bit.
        """
        columns = [_bits(name, values, packed) for name, values in (("bits", bits), ("in_z", in_z))]
        levels = None if intensities is None else _column("intensities", intensities, 0, MAX_INTENSITIES - 1, np.uint8)
        _check_lengths(*columns, levels)
        masks = () if levels is None else tuple(Bits.from_array(levels == k) for k in range(MAX_INTENSITIES))
        self._dense(Records(columns[0], columns[1], masks), first_pulse)

    def clicks(self, pulses: ArrayLike, detectors: ArrayLike, intensities: ArrayLike | None = None) -> None:
        """Bob's clicks by pulse number, or those pulses that Alice wrote down."""
        chunk = Sparse(
            _column("pulses", pulses, 0, MAX_PULSE - 1, np.uint64),
            _column("detectors", detectors, 1, 15, np.uint8),
            None if intensities is None else _column("intensities", intensities, 0, MAX_INTENSITIES - 1, np.uint8),
        )
        _check_lengths(chunk.pulses, chunk.detectors, chunk.intensities)
        self._send(chunk)

    def time_tags(self, times_ps: ArrayLike, detectors: ArrayLike) -> None:
        """Clicks by this site's own clock."""
        chunk = TimeTags(
            _column("times_ps", times_ps, -(2**63), 2**63 - 1, np.int64),
            _column("detectors", detectors, 1, 15, np.uint8),
        )
        _check_lengths(chunk.times_ps, chunk.detectors)
        self._send(chunk)

    def sifted(self, bits: ArrayLike, *, packed: bool = False) -> None:
        """Bits that are sifted already. They follow the last ones."""
        self._dense(Records(_bits("bits", bits, packed), None), None)

    def close(self) -> None:
        self._end_call()
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _dense(self, records: Records, first_pulse: int | None) -> None:
        if first_pulse is not None:
            self._next_pulse = int(_column("first_pulse", [first_pulse], 0, MAX_PULSE - 1, np.uint64)[0])
        self._send(Dense(self._next_pulse, records))
        self._next_pulse += len(records)

    def _send(self, chunk: Chunk) -> None:
        count = record_count(chunk)
        parts = -(-size_bytes(chunk) // DELIVERY_BYTES)  # equal ones, so that none is too small to be recognized
        for part in range(parts):
            delivery = delivery_of(cut(chunk, count * part // parts, count * (part + 1) // parts))
            delivery.MergeFrom(self._header)
            delivery.offset = self.taken
            receipt = self._exchange(delivery)
            self.taken = receipt.taken
            self.repeated += receipt.repeated

    def _exchange(self, delivery: Delivery) -> Receipt:
        deadline = None
        while True:
            if self._receipts is None:
                self._receipts = IngestStub(self._channel).Send(iter(self._outbox.get, None))
            try:
                self._outbox.put(delivery)
                if (receipt := next(self._receipts)).refusal:
                    raise InputError(f"the daemon at {self.address} refuses these records: {receipt.refusal}")
                return receipt
            except grpc.RpcError as error:
                self._end_call()
                deadline = deadline or time.monotonic() + self.timeout
                if (
                    error.code() not in TRANSIENT
                    or time.monotonic() > deadline
                    or has_invalid_dates(self._certificates)
                ):
                    raise self._error_for(error) from None
                time.sleep(RETRY_SECONDS)
            except BaseException:
                self._end_call()
                raise

    def _end_call(self) -> None:
        self._outbox.put(None)
        self._outbox, self._receipts = SimpleQueue(), None

    def _error_for(self, error: grpc.RpcError) -> QkdpostError:
        if error.code() is grpc.StatusCode.UNIMPLEMENTED:
            return InputError(f'the daemon at {self.address} takes no records over gRPC; set input.kind = "grpc"')
        explain = unreachable if error.code() in TRANSIENT else error_for
        return explain(error, self.address, self._certificates)


def send_chunks(sender: Sender, chunks: Iterable[Chunk]) -> None:
    for chunk in chunks:
        sender._send(chunk)


def _column(name: str, values: ArrayLike, low: int, high: int, dtype: type[np.integer[Any]]) -> NDArray[Any]:
    """Floats pass only where they are exact."""
    array = np.frombuffer(values, np.uint8) if isinstance(values, bytes | bytearray) else np.asarray(values)
    exact = array.dtype.kind in "biu" or (
        array.dtype.kind == "f" and np.all((array == np.floor(array)) & (np.spacing(np.abs(array)) <= 1))
    )
    if array.ndim != 1 or not exact or (array.size and not low <= int(array.min()) <= int(array.max()) <= high):
        raise InputError(f"{name} must be one row of whole numbers from {low:,} to {high:,}")
    return array.astype(dtype, copy=False)


def _bits(name: str, values: ArrayLike, packed: bool) -> Bits:
    array = _column(name, values, 0, 255 if packed else 1, np.uint8)
    return Bits.from_bytes(np.ascontiguousarray(array).data) if packed else Bits.from_array(array)


def _check_lengths(*columns: NDArray[Any] | Bits | None) -> None:
    lengths = [len(column) for column in columns if column is not None]
    if len(set(lengths)) > 1:
        raise InputError(
            f"the columns must be equally long, and have {' and '.join(f'{n:,}' for n in lengths)} records"
        )
