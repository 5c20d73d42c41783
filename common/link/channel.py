"""Typed messages for the state machines. Several blocks can be under way at once, so each has a channel of its own."""

import asyncio
import math
from typing import TypeVar

from google.protobuf.message import Message

from qkdpost.common.errors import BlockAborted, LinkError, PeerFault, printable
from qkdpost.common.link.authentication import AuthenticatedStream, hashed_bits
from qkdpost.common.wire.link_pb2 import Abort, PeerMessage

M = TypeVar("M", bound=Message)

# Far longer than any step of the largest block. A dead peer is noticed much sooner, by the transport.
STEP_SECONDS = 600
IDLE_SECONDS = 86_400  # a link that stands still for so long starts a new session, at two tags a side
MAX_UNREAD_MESSAGES = 32  # the protocol is in lock step, but for the pieces of a long seed
FIELDS = {f.message_type.name: f.name for f in PeerMessage.DESCRIPTOR.fields if f.message_type is not None}


class AbortedByPeer(BlockAborted):
    def __init__(self, abort: Abort) -> None:
        has_rate = abort.HasField("error_rate") and 0 <= abort.error_rate <= 1
        super().__init__(printable(abort.reason), abort.error_rate if has_rate else None)
        self.specimens = list(abort.specimens)


class Channel:
    """The messages of one block, and what their tags have cost."""

    def __init__(self, stream: AuthenticatedStream, block: int) -> None:
        self.block = block
        self.messages = 0
        self.hashed_bits = 0
        self.max_hashed_bits = math.inf  # of one message from the peer
        self.has_message = asyncio.Event()
        self._sent_abort = self._heard_abort = False
        self._stream = stream
        self._inbox: asyncio.Queue[tuple[PeerMessage, int]] = asyncio.Queue(MAX_UNREAD_MESSAGES)

    async def send(self, body: Message) -> None:
        message = PeerMessage(block=self.block)
        getattr(message, FIELDS[body.DESCRIPTOR.name]).CopyFrom(body)
        self._sent_abort = self._sent_abort or isinstance(body, Abort)
        payload = message.SerializeToString()
        self._count(hashed_bits(payload))
        await self._stream.send(payload)

    async def receive(self, kind: type[M], *, patient: bool = False) -> M:
        """`patient` is for a peer that may be waiting for its hardware or its clients, which can take long."""
        body = await self._next(IDLE_SECONDS if patient else STEP_SECONDS)
        if isinstance(body, Abort) and self.block:
            raise AbortedByPeer(body)
        if isinstance(body, kind):
            return body
        raise PeerFault(f"the peer sent {type(body).__name__} where {kind.__name__} was due")

    async def peers_abort(self) -> AbortedByPeer:
        """For where the block is lost, and the peer is the one to say why."""
        if not isinstance(body := await self._next(STEP_SECONDS), Abort):
            raise PeerFault(f"the peer sent {type(body).__name__} in a block that is lost")
        return AbortedByPeer(body)

    async def abort(self, abort: Abort) -> None:
        """Each side's last message in a lost block is an Abort, so both know that no more will come."""
        if not self._sent_abort:
            await self.send(abort)
        for _ in range(MAX_UNREAD_MESSAGES):
            if self._heard_abort:
                return
            await self._next(STEP_SECONDS)
        raise PeerFault("the peer goes on with a block that was aborted")

    async def _next(self, seconds: int) -> Message:
        try:
            async with asyncio.timeout(seconds):
                message, size = await self._inbox.get()
        except TimeoutError:
            raise LinkError(f"the peer's next message has not come in {seconds:,} s") from None
        if size > self.max_hashed_bits:
            raise PeerFault("the peer's message is longer than the block's ε allows for")
        self._count(size)
        if (name := message.WhichOneof("body")) is None:
            raise PeerFault("the peer sent an unknown message")
        self._heard_abort = self._heard_abort or name == "abort"
        body: Message = getattr(message, name)
        return body

    def deliver(self, message: PeerMessage, payload: memoryview) -> None:
        if self._inbox.full():
            raise PeerFault("the peer sends messages out of turn")
        self._inbox.put_nowait((message, hashed_bits(payload)))
        self.has_message.set()

    def _count(self, size: int) -> None:
        self.messages += 1
        self.hashed_bits += size
