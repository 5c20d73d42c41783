"""One connection to the peer: its three one-time pads, its authenticated stream, and a channel for each block."""

from google.protobuf.message import DecodeError

from qkdpost.common.errors import PeerFault
from qkdpost.common.link.admission import Admission
from qkdpost.common.link.authentication import AuthenticatedStream
from qkdpost.common.link.channel import Channel
from qkdpost.common.pool.pad import Pad
from qkdpost.common.pool.policy import FLOOR_TAGS
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.state import TAGS, Lane
from qkdpost.common.pool.transactions import Spending
from qkdpost.common.wire.link_pb2 import PeerMessage

STRETCH_TAGS = 32  # reserved with one write to disk; a crash forfeits no more


class Connection:
    def __init__(self, admission: Admission, pool: Pool, tag_bits: int, round_trip_seconds: float) -> None:
        self.round_trip_seconds = round_trip_seconds  # the shortest seen
        self.verification_key = admission.secrets.verification_hash_key(tag_bits)
        mask_key, stretch_bits = admission.secrets.mask_key(admission.session_id), STRETCH_TAGS * tag_bits
        self.parities = Pad(pool, Lane.PARITIES, mask_key, stretch_bits)
        tags = {party: Pad(pool, lane, mask_key, stretch_bits, slot_bits=tag_bits) for party, lane in TAGS.items()}
        self._own_tags, self._pads = tags[pool.state.party], [*tags.values(), self.parities]
        hash_key = admission.secrets.message_hash_key(tag_bits)
        self._stream = AuthenticatedStream(admission.stream, pool.state.party, admission.session_id, hash_key, tags)
        self._channels: dict[int, Channel] = {}
        self._newest = -1
        self.set_floor(FLOOR_TAGS)

    def set_floor(self, tags: int) -> None:
        self._own_tags.floor_bits = tags * self._stream.tag_bits

    def levels(self) -> dict[Lane, int]:
        return {pad.lane: pad.level for pad in self._pads}

    def spendings(self) -> list[Spending]:
        """What to pass to `transactions.settle`, which must be queued before the caller next waits."""
        return [pad.spending() for pad in self._pads]

    def open(self, block: int) -> Channel:
        self._newest = block
        return self._channel(block)

    def close(self, channel: Channel) -> None:
        del self._channels[channel.block]

    async def listen(self) -> None:
        """Hands each of the peer's messages to its block."""
        while True:
            self._route(await self._stream.receive())

    def _route(self, payload: memoryview) -> None:
        try:
            message = PeerMessage.FromString(payload)  # type: ignore[arg-type]  # it takes any buffer
        except DecodeError:
            raise PeerFault("an authentic message of the peer's cannot be parsed") from None
        peer_is_ahead = any(block > self._newest for block in self._channels)  # it may be, by one block
        if message.block not in self._channels and (message.block <= self._newest or peer_is_ahead):
            raise PeerFault("the peer's message is for a block that is closed, or not yet due")
        self._channel(message.block).deliver(message, payload)

    def _channel(self, block: int) -> Channel:
        if block not in self._channels:
            self._channels[block] = Channel(self._stream, block)
        return self._channels[block]
