"""The middleware that puts a one-time-padded LFSR-Toeplitz tag on every message (`Authen:Thm9`).

    envelope = pad offset ‖ tag ‖ payload
    tag      = hash(length ‖ direction ‖ session ‖ sequence number ‖ pad offset ‖ payload) xor pad

The length comes first because the hash is blind to trailing zeros. Direction, session and sequence number are not
sent: the receiver knows what they must be, so a reflected, replayed, dropped or reordered message fails its tag.
"""

import asyncio
import struct

from qkdpost.common.errors import PeerFault, TagFailed
from qkdpost.common.kernels.bits import Bits, byte_count
from qkdpost.common.kernels.tag import HashKey
from qkdpost.common.link.stream import Stream
from qkdpost.common.party import Party
from qkdpost.common.pool.pad import Pad
from qkdpost.common.pool.state import Purpose

MAX_MESSAGE_BYTES = 64 * 2**20  # above the disclosed bits of the largest block
INLINE_HASH_BYTES = 2**18  # hashed in less time than it takes to wake a thread
OFFSET = struct.Struct(">Q")
HEADER = struct.Struct(">Q?32sQQ")


def hashed_bits(payload: bytes | memoryview) -> int:
    """The m of Krawczyk's bound, for one message."""
    return 8 * (HEADER.size + len(payload))


class AuthenticatedStream:
    """Once this holds a stream, nothing else writes to it or reads from it."""

    def __init__(
        self, stream: Stream, party: Party, session_id: bytes, hash_key: HashKey, pads: dict[Party, Pad]
    ) -> None:
        self.tag_bits = hash_key.tag_bits
        self._stream = stream
        self._party = party
        self._session_id = session_id
        self._hash_key = hash_key
        self._pads = pads
        self._sequence = dict.fromkeys(Party, 0)
        self._sending = asyncio.Lock()

    async def send(self, payload: bytes) -> None:
        async with self._sending:
            offset, pad = await self._pads[self._party].draw(self.tag_bits, Purpose.TAGS)
            tag = await self._hash(self._party, offset, payload) ^ pad
            await self._stream.send(b"".join([OFFSET.pack(offset), tag.to_bytes(), payload]))

    async def receive(self) -> memoryview:
        """The next payload. It is returned only if its tag holds."""
        envelope = memoryview(await self._stream.receive(MAX_MESSAGE_BYTES))
        peer, payload_start = self._party.peer, OFFSET.size + byte_count(self.tag_bits)
        if len(envelope) < payload_start:
            raise TagFailed("a message is too short to have a tag", 0)
        (offset,) = OFFSET.unpack_from(envelope)
        tag, payload = Bits.from_bytes(envelope[OFFSET.size : payload_start]), envelope[payload_start:]
        try:
            pad = await self._pads[peer].follow(offset, self.tag_bits)
        except PeerFault:
            raise TagFailed("a message was replayed or altered: it names a pad that is not next", 0) from None
        if await self._hash(peer, offset, payload) ^ pad != tag:
            raise TagFailed("a message's tag does not hold: it was altered on the way", hashed_bits(payload))
        self._pads[peer].spend(offset, self.tag_bits, Purpose.TAGS)
        return payload

    async def _hash(self, sender: Party, offset: int, payload: bytes | memoryview) -> Bits:
        header = HEADER.pack(len(payload), sender is Party.ALICE, self._session_id, self._sequence[sender], offset)
        self._sequence[sender] += 1
        if len(payload) <= INLINE_HASH_BYTES:
            return self._hash_key.hash(header, payload)
        return await asyncio.to_thread(self._hash_key.hash, header, payload)
