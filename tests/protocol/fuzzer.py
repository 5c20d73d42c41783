"""A peer that holds the key and talks nonsense: one message of a run is mangled, and then properly tagged."""

import math
import random
from unittest import mock

from google.protobuf.descriptor import FieldDescriptor

from qkdpost.common.link.authentication import AuthenticatedStream
from qkdpost.common.pool.state import Lane
from qkdpost.common.wire.link_pb2 import PeerMessage
from tests.protocol.world import Schedule, World, simulate

KINDS = [field.name for field in PeerMessage.DESCRIPTOR.oneofs_by_name["body"].fields]
HANG_SECONDS = 200


def records_with(kind):
    return "time-tags" if kind == "probes" else "pulses"


def mangled_bytes(data, rng):
    at = rng.randrange(len(data) + 1)
    return rng.choice(
        [
            b"",
            data[:at],
            data + rng.randbytes(rng.choice([1, 8, 1000])),
            data[:at] + rng.randbytes(1) + data[at + 1 :],
            data[: at % 12] + rng.randbytes(1) + data[at % 12 + 1 :],
            rng.randbytes(len(data)),
            b"\xff" * len(data),
            bytes(len(data)),
        ]
    )


def mangled_value(field, value, rng):
    match field.type:
        case FieldDescriptor.TYPE_BYTES:
            return mangled_bytes(value, rng)
        case FieldDescriptor.TYPE_STRING:
            return rng.choice(["", "ldpc", "cascade", "\x1b[2J\n", "x" * 10_000])
        case FieldDescriptor.TYPE_BOOL:
            return not value
        case FieldDescriptor.TYPE_DOUBLE:
            return rng.choice([0, -1, 1e-300, 0.3, 0.5, 1, 1e300, math.inf, math.nan])
        case FieldDescriptor.TYPE_ENUM:
            return rng.randrange(len(field.enum_type.values) + 1)
    top = 2**32 if field.type == FieldDescriptor.TYPE_UINT32 else 2**64
    return rng.choice([0, 1, value - 1, value + 1, 2 * value, top // 2, top - 1, rng.randrange(top)]) % top


def mangle_field(message, rng):
    field = rng.choice(list(message.DESCRIPTOR.fields))
    value = getattr(message, field.name)
    if field.message_type is not None and field.message_type.GetOptions().map_entry:
        key, entry = rng.choice([*sorted(value), "unknown"]), field.message_type.fields_by_name["value"]
        value[key] = mangled_value(entry, value[key], rng)
    elif field.is_repeated:
        if value and rng.random() < 0.3:
            del value[-1]
        elif field.message_type is not None:
            if not value or rng.random() < 0.3:
                value.add(lane=rng.choice(list(Lane)), stop=rng.choice([1, 2**16, 2**63]))
            mangle_field(value[-1], rng)
        else:
            last = value.pop() if value and rng.random() < 0.7 else b"" if field.type == field.TYPE_BYTES else 0
            value.append(mangled_value(field, last, rng))
    elif field.message_type is not None:
        mangle_field(value, rng)
    else:
        setattr(message, field.name, mangled_value(field, value, rng))


def mangle(payload, rng):
    message = PeerMessage.FromString(payload)
    body, way = getattr(message, message.WhichOneof("body")), rng.random()
    if way < 0.15:
        return mangled_bytes(payload, rng)
    if way < 0.2:
        message.block = mangled_value(PeerMessage.DESCRIPTOR.fields_by_name["block"], message.block, rng)
    elif way < 0.3 or not body.DESCRIPTOR.fields:
        getattr(message, rng.choice(KINDS)).SetInParent()
    else:
        mangle_field(body, rng)
    return message.SerializeToString()


class FuzzedWorld(World):
    """A lying peer can spoil the pools, so all that is asked is that each side goes on, or says why it does not."""

    since = None

    def witness(self, party, envelope):
        pass

    def closed(self):
        states = [process.pool.state for process in self.processes.values()]
        return [state.blocks_committed + state.blocks_aborted for state in states]

    def is_done(self):
        if self.since is None:
            return min(self.closed()) >= 3
        sides = zip(self.processes.values(), self.closed(), self.since[1], strict=True)
        moved_on = all(
            now > then + 1 or process.node.state()[0] in ("connecting", "refused", "starved", "finished")
            for process, now, then in sides
        )
        assert moved_on or self.now() < self.since[0] + HANG_SECONDS, "a side hangs"
        return moved_on


def fuzz(seed):
    rng = random.Random(seed)
    kind, worlds = KINDS[seed % len(KINDS)], []
    passed = [rng.randrange(12 if kind in ("parities", "answer") else 2)]
    real_send = AuthenticatedStream.send

    def make_world(*arguments):
        worlds.append(FuzzedWorld(*arguments))
        return worlds[0]

    async def send(stream, payload):
        if PeerMessage.FromString(payload).WhichOneof("body") == kind:
            passed[0] -= 1
            if passed[0] == -1:
                payload = mangle(payload, rng)
                worlds[0].struck.append(kind)
                worlds[0].since = worlds[0].now(), worlds[0].closed()
        await real_send(stream, payload)

    settings = {
        "input": {"intercept_fraction": float(kind == "abort")},
        "blocks": {"reconciliation": rng.choice(["cascade", "ldpc"]), "max_backoff_seconds": 1},
        "security": {"parities": rng.choice(["encrypted", "clear"])},
    }
    with (
        mock.patch.object(AuthenticatedStream, "send", send),
        mock.patch.multiple("qkdpost.common.link.channel", STEP_SECONDS=20, IDLE_SECONDS=60),
    ):
        schedule = Schedule(seed=seed, settings=settings, top_up=rng.random() < 0.1, records=records_with(kind))
        return simulate(schedule, make_world, audit=False)
