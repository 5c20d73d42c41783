import asyncio

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.pool import changes, delivery
from qkdpost.common.pool.changes import Discard
from qkdpost.common.pool.pool import create_pools, open_pool
from qkdpost.common.pool.state import Lane
from qkdpost.common.protocol import commit
from qkdpost.common.protocol.stretches import from_wire
from qkdpost.common.wire.link_pb2 import Deposit


class Line:
    def __init__(self, inbox, outbox):
        self.inbox, self.send = inbox, outbox.put

    async def receive(self, kind):
        message = await self.inbox.get()
        assert isinstance(message, kind)
        return message


async def test_a_key_taken_while_alice_offers_its_discard_stays_fetchable(tmp_path):
    create_pools({party: tmp_path / party for party in Party}, 2**18, simulated=True)
    alice, bob = (open_pool(tmp_path / party, party, simulated=True) for party in Party)
    try:
        share = changes.PreSharedKey(Bits.random(1024))
        for pool in (alice, bob):
            await pool.apply(changes.apply, share, {Lane.ALICE_SHARE: 1024})
        discard = Discard({Lane.ALICE_SHARE: alice.state.unused(Lane.ALICE_SHARE)})
        (taken,) = await delivery.take(alice, 256, 1, "a", "b")

        to_alice, to_bob = asyncio.Queue(), asyncio.Queue()
        bobs_line = Line(to_bob, to_alice)

        async def accept():
            deposit = await bobs_line.receive(Deposit)
            await commit.accept(bob, bobs_line, Discard(from_wire(deposit.stretches)), deposit)

        await asyncio.gather(commit.offer(alice, Line(to_alice, to_bob), discard, {}), accept())

        assert await delivery.fetch(bob, [taken.key_id], "a", "b") == [taken]
        assert [pool.state.lanes[Lane.ALICE_SHARE].level for pool in (alice, bob)] == [0, 0]
    finally:
        await alice.close()
        await bob.close()
