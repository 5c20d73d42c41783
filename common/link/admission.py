"""Who gets a session, decided before any pad is spent.

A tag costs pool bits, so a daemon must not tag anything for a stranger or a replay. Nor may it tag
anything before it knows that its store is not an old copy, whose pads would repeat. So a connection
starts with a free exchange under HMAC. Whoever breaks it can waste bits, or hide a restored store, and learns no key:
all else that the two sides act on is said again under one-time-padded tags.
"""

import asyncio
import hashlib
import hmac
import os
import struct
from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from qkdpost.common.errors import LinkError, Outdated, PeerFault, Refused
from qkdpost.common.link.stream import Stream
from qkdpost.common.party import Party
from qkdpost.common.pool.secrets import Generation, Secrets

M = TypeVar("M", bound=Message)

PROTOCOL_VERSION = 3
MAGIC = b"qkdpost\0"
CHALLENGE = struct.Struct(">8sI16s16s")  # magic, protocol version, link ID, nonce
GENERATIONS = struct.Struct(">QQ")  # follows it: the oldest and the newest generation of secrets that the sender holds
MAC_BYTES = 32
PROBES = 4
MAX_ADMISSION_BYTES = 4096
MAX_ADMITTED_BYTES = 2**20


class Admission:
    """A connection on which the peer has proved, freshly, that it holds this link's admission secret."""

    def __init__(self, stream: Stream, party: Party, secrets: Generation, session_id: bytes) -> None:
        self.stream, self.secrets, self.session_id = stream, secrets, session_id
        self._party = party

    async def swap_message(self, own: M) -> M:
        name = own.DESCRIPTOR.name.lower()
        try:
            return own.FromString(await self.swap(name.encode(), own.SerializeToString()))
        except DecodeError:
            raise PeerFault(f"the peer's {name} cannot be parsed") from None

    async def measure_round_trip(self) -> float:
        """In seconds. Both sides send at once, so two swaps take a round trip. A busy host only adds to it."""
        clock, times = asyncio.get_running_loop().time, []
        for probe in range(PROBES):
            start = clock()
            await self.swap(b"there %d" % probe, b"")
            await self.swap(b"back %d" % probe, b"")
            times.append(clock() - start)
        return min(times)

    async def swap(self, step: bytes, own: bytes) -> bytes:
        return await _swap(self.stream, self._party, self.secrets.admission, self.session_id + step, own)


async def _swap(
    stream: Stream, party: Party, secret: bytes, context: bytes, own: bytes, max_bytes: int = MAX_ADMITTED_BYTES
) -> bytes:
    def mac_of(sender: Party, message: bytes) -> bytes:
        return hmac.digest(secret, b"\0".join([sender.encode(), context, message]), "sha256")

    await stream.send(mac_of(party, own) + own)
    message = await stream.receive(max_bytes)
    mac, other = message[:MAC_BYTES], message[MAC_BYTES:]
    if not hmac.compare_digest(mac, mac_of(party.peer, other)):
        raise LinkError("the other end does not hold this link's pre-shared key, or its message was altered")
    return other


async def admit(stream: Stream, party: Party, link_id: str, secrets: Secrets) -> Admission:
    held = GENERATIONS.pack(secrets.current.number, secrets.newest.number)
    own = CHALLENGE.pack(MAGIC, PROTOCOL_VERSION, bytes.fromhex(link_id), os.urandom(16)) + held
    await stream.send(own)
    challenge = await stream.receive(MAX_ADMISSION_BYTES)
    if len(challenge) < CHALLENGE.size or not challenge.startswith(MAGIC):
        raise LinkError("the other end is not a qkdpost daemon")
    _, version, other_link_id, _ = CHALLENGE.unpack_from(challenge)
    if version != PROTOCOL_VERSION:
        raise Refused(
            f"the other end speaks protocol version {version}, and this one {PROTOCOL_VERSION}; "
            "run the same release of qkdpost on both"
        )
    if other_link_id.hex() != link_id:
        raise Refused(
            f"the two sides come from different `qkdpost init` runs (link {link_id[:8]} here, "
            f"{other_link_id.hex()[:8]} there); use both folders of one run"
        )
    if len(challenge) != CHALLENGE.size + GENERATIONS.size:
        raise LinkError("the other end is not a qkdpost daemon")
    peers_oldest, peers_newest = GENERATIONS.unpack_from(challenge, CHALLENGE.size)
    session_id = hashlib.sha256(own + challenge if party is Party.ALICE else challenge + own).digest()

    async def prove(secret: bytes, claim: str) -> None:
        await _swap(stream, party, secret, session_id + claim.encode(), b"", MAX_ADMISSION_BYTES)

    if secrets.newest.number < peers_oldest:
        await prove(secrets.newest.notice, f"{party} is outdated")
        raise Outdated(party)
    if peers_newest < secrets.current.number:
        await prove(secrets.notice(peers_newest) or os.urandom(MAC_BYTES), f"{party.peer} is outdated")
        raise Outdated(party.peer)
    # While new secrets are pending, Alice holds two generations, and Bob either of them.
    common = secrets.newest if secrets.newest.number <= peers_newest else secrets.current
    await prove(common.admission, "proof")
    return Admission(stream, party, common, session_id)
