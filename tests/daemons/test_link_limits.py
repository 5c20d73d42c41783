"""The transport and the admission, over real gRPC."""

import asyncio
import os

import pytest

from qkdpost.common.errors import LinkError, Refused
from qkdpost.common.link import admission
from qkdpost.common.link.transport import FRAME_BYTES, MAX_CONNECTIONS, dial, listen
from qkdpost.common.party import Party
from qkdpost.common.pool.secrets import CURRENT, SECRET_BITS, Secrets
from qkdpost.local_link import free_ports


@pytest.fixture
def address():
    return f"127.0.0.1:{free_ports(1)[0]}"


async def test_a_long_message_arrives_whole_and_a_longer_one_is_refused(address):
    message, refusals = os.urandom(20 * FRAME_BYTES + 1), []

    async def echo(stream, keep):
        try:
            while True:
                await stream.send(await stream.receive(len(message)))
        except LinkError as error:
            refusals.append(str(error))

    async with listen(address, None, echo), dial(address, None, None) as stream:
        await stream.send(message)
        assert await stream.receive(len(message)) == message
        with pytest.raises(LinkError):
            await stream.send(message + b"!")
            await stream.receive(len(message))
    assert "longer than the limit" in refusals[0]


async def test_idle_callers_cannot_keep_the_peer_out(address):
    async def greet(stream, keep):
        if await stream.receive(10) == b"peer":
            keep()
        await stream.send(b"in")
        await stream.send(await stream.receive(10))

    async def idle(arrived):
        async with dial(address, None, None) as stream:
            await stream.send(b"idle")
            await stream.receive(10)
            arrived.set()
            with pytest.raises(LinkError):
                await stream.receive(10)

    async with listen(address, None, greet), dial(address, None, None) as peer:
        await peer.send(b"peer")
        await peer.receive(10)
        idlers = []
        for _ in range(MAX_CONNECTIONS + 3):
            idlers.append(asyncio.create_task(idle(arrived := asyncio.Event())))
            await arrived.wait()
        await asyncio.gather(*idlers[:3])
        await peer.send(b"still here")
        assert await peer.receive(10) == b"still here"
    await asyncio.gather(*idlers)


async def test_another_protocol_version_is_named(address):
    ours = admission.PROTOCOL_VERSION

    async def newer(stream, keep):
        await stream.send(admission.CHALLENGE.pack(admission.MAGIC, ours + 1, bytes(16), b""))
        await stream.receive(100)

    async with listen(address, None, newer), dial(address, None, None) as stream:
        with pytest.raises(Refused, match=f"protocol version {ours + 1}, and this one {ours}"):
            await admission.admit(stream, Party.BOB, "00" * 16, Secrets({CURRENT: bytes(SECRET_BITS // 8)}, 1))
