"""The gRPC service of proto/ingest.proto, and its messages as chunks, in both directions."""

from collections.abc import AsyncIterator
from functools import reduce
from operator import or_
from typing import Any

import grpc
import numpy as np

from qkdpost.common.errors import InputError, StoreError, printable
from qkdpost.common.ingest.intake import STREAM, Intake
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.link.client_port import Context
from qkdpost.common.records.chunks import Chunk, Dense, Records, Sparse, TimeTags
from qkdpost.common.wire import ingest_pb2 as wire
from qkdpost.common.wire.ingest_pb2_grpc import IngestServicer, add_IngestServicer_to_server

MAX_NAME_CHARACTERS = 200
MAX_OFFSET = 2**62
MAX_INTENSITIES = 3


class Ingest(IngestServicer):
    """Whoever feeds raw bits knows the key, so only one named client may."""

    def __init__(self, intake: Intake, client: str) -> None:
        self._intake = intake
        self._client = client
        self._stream: str | None = None

    def add_to(self, server: grpc.aio.Server) -> None:
        add_IngestServicer_to_server(self, server)

    async def Send(
        self, request_iterator: AsyncIterator[wire.Delivery], context: Context
    ) -> AsyncIterator[wire.Receipt]:
        """Reasons go in band, as a status is often lost while the client writes."""
        if list(context.auth_context().get("x509_common_name", [])) != [self._client.encode()]:
            yield wire.Receipt(refusal="this certificate may not send records; use the one that input.client names")
            return
        has_sent = False
        async for delivery in request_iterator:
            try:
                receipt = await self._take(delivery, has_sent)
            except (InputError, StoreError) as error:
                self._intake.refuse(f"the stream {printable(delivery.stream, MAX_NAME_CHARACTERS)}: {error}")
                yield wire.Receipt(refusal=str(error))
                return
            has_sent = has_sent or delivery.HasField("records")
            yield receipt

    async def _take(self, delivery: wire.Delivery, has_sent: bool) -> wire.Receipt:
        if not 1 <= len(delivery.stream) <= MAX_NAME_CHARACTERS or delivery.offset >= MAX_OFFSET:
            raise InputError(f"a stream needs a name of 1 to {MAX_NAME_CHARACTERS} characters, and offsets below 2^62")
        self._intake.required.check_mark(delivery.simulated)
        origin, repeated = STREAM + printable(delivery.stream), 0
        if chunk := chunk_of(delivery):
            if has_sent and self._stream != delivery.stream:
                raise InputError("another stream has taken over; a daemon takes records from one sender at a time")
            self._stream = delivery.stream
            repeated = await self._intake.put(chunk, origin, delivery.offset)
        return wire.Receipt(taken=await self._intake.taken(origin), repeated=repeated)


def chunk_of(delivery: wire.Delivery) -> Chunk | None:
    match delivery.WhichOneof("records"):
        case "dense":
            return Dense(delivery.dense.first_pulse, _records(delivery.dense))
        case "sparse":
            sparse = delivery.sparse
            pulses, detectors = _columns(sparse.pulses, sparse.detectors)
            levels = np.frombuffer(sparse.intensities, np.uint8)
            if len(levels) not in (0, len(detectors)):
                raise InputError(f"{len(detectors):,} records have {len(levels):,} intensities")
            return Sparse(pulses.view(np.uint64), detectors, levels if len(levels) else None)
        case "time_tags":
            return TimeTags(*_columns(delivery.time_tags.times_ps, delivery.time_tags.detectors))
    return None


def delivery_of(chunk: Chunk) -> wire.Delivery:
    match chunk:
        case Dense(first_pulse, records):
            dense = wire.DenseRecords(
                first_pulse=first_pulse,
                count=len(records),
                bits=records.bits.to_bytes(),
                in_z=b"" if records.in_z is None else records.in_z.to_bytes(),
                intensities=[mask.to_bytes() for mask in records.intensities],
            )
            return wire.Delivery(dense=dense)
        case Sparse(pulses, detectors, levels):
            sparse = wire.SparseRecords(pulses=pulses.tobytes(), detectors=detectors.tobytes())
            sparse.intensities = b"" if levels is None else levels.tobytes()
            return wire.Delivery(sparse=sparse)
        case TimeTags(times_ps, detectors):
            tags = wire.TimeTagRecords(times_ps=times_ps.tobytes(), detectors=detectors.tobytes())
            return wire.Delivery(time_tags=tags)


def _columns(numbers: bytes, detectors: bytes) -> tuple[Any, Any]:
    if len(numbers) != 8 * len(detectors):
        raise InputError(
            f"{len(detectors):,} records need {8 * len(detectors):,} bytes of numbers, not {len(numbers):,}"
        )
    return np.frombuffer(numbers, np.int64), np.frombuffer(detectors, np.uint8)


def _records(dense: wire.DenseRecords) -> Records:
    if len(dense.intensities) > MAX_INTENSITIES:
        raise InputError(f"a link has at most {MAX_INTENSITIES} intensities, not {len(dense.intensities):,}")
    try:
        bits, *masks = (Bits.from_bytes(column, dense.count) for column in (dense.bits, *dense.intensities))
        in_z = Bits.from_bytes(bases, dense.count) if (bases := dense.in_z) else None
    except ValueError as error:
        raise InputError(f"the columns do not fit the count: {error}") from None
    if masks and not reduce(or_, masks).count() == sum(mask.count() for mask in masks) == dense.count:
        raise InputError("each pulse must be in the mask of exactly one intensity")
    return Records(bits, in_z, tuple(masks))
