"""A connection in memory, and what Eve can do to a message on it."""

import asyncio
from functools import partial

from qkdpost.common.link.transport import FRAME_BYTES
from qkdpost.common.wire.link_pb2 import Frame

LATENCY_SECONDS = 0.001
TAMPERINGS = ("drop", "repeat", "reorder", "reflect", "truncate", "replay", "alter")
INTRODUCTION_MESSAGES = 4  # after which both sides know whether a pool is an older copy


class Call:
    """One end of a connection, with Eve on the line."""

    def __init__(self, process):
        self.process, self.world, self.party = process, process.world, process.party
        self.inbox = asyncio.Queue()
        self.other = None
        self.count = 0
        self.held = None
        self.unfinished = b""

    async def read(self):
        frame = await self.inbox.get()
        if frame is not None and frame.data:
            self.process.reach("receive")
        return frame

    async def write(self, frame):
        if not frame.data:
            return self.process.crashed.is_set() or self.other.post(frame)
        self.unfinished += frame.data
        if frame.more:
            return None
        frame, self.unfinished = Frame(data=self.unfinished), b""
        self.process.reach("send")
        self.count += 1
        if self.count > INTRODUCTION_MESSAGES and (self.process.is_outdated or self.other.process.is_outdated):
            self.world.auditor.noticed.add("an older copy got a session")
        if self.count > self.world.admission_messages:
            self.world.witness(self.party, frame.data)
            frame = Frame(data=self.world.intercept(self.party, frame.data))
        held, self.held = self.held, None
        self._tamper(frame.data, self.world.fault_at(self.party, "message", self.count))
        if held is not None:
            self.other.post(Frame(data=held))
        self.world.recorded.append(frame.data)
        return self.process.reach("sent")

    def post(self, frame):
        arrive = partial(asyncio.get_running_loop().call_later, LATENCY_SECONDS, self.inbox.put_nowait)
        while frame is not None and len(frame.data) > FRAME_BYTES:
            arrive(Frame(data=frame.data[:FRAME_BYTES], more=True))
            frame = Frame(data=frame.data[FRAME_BYTES:])
        arrive(frame)

    def hang_up(self):
        if self.world.rng.random() < 0.5:  # or else the other end is left to notice the silence
            self.other.post(None)

    def _tamper(self, data, fault):
        rng, arriving = self.world.rng, [data]
        match fault:
            case "drop":
                arriving = []
            case "repeat":
                arriving = [data, data]
            case "reorder":
                arriving, self.held = [], data
            case "reflect":
                self.post(Frame(data=data))
            case "truncate":
                arriving = [data[: rng.randrange(1, len(data))]]
            case "replay":
                arriving = [rng.choice(self.world.recorded or [data]), data]
            case "alter":
                arriving = [(int.from_bytes(data) ^ 1 << rng.randrange(8 * len(data))).to_bytes(len(data))]
        for each in arriving:
            self.other.post(Frame(data=each))
