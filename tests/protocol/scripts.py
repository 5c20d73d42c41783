"""For tests that play a script in the in-memory world."""

from qkdpost.common.party import Party
from qkdpost.common.pool import delivery
from qkdpost.common.pool.state import Purpose
from tests.protocol.auditor import open_envelope
from tests.protocol.world import Schedule, simulate


def scripted(**options):
    """Runs the test as the script of a world, and then the auditor."""

    def decorate(script):
        def test():
            assert simulate(Schedule(**{"clients": False} | options), script=script).findings == []

        return test

    return decorate


def spent(world):
    statuses = [world.status(party) for party in Party]
    return [sum(status.ledger[purpose] for purpose in (Purpose.TAGS, Purpose.SKIPPED)) for status in statuses]


async def take(world, party, bits=64, count=1):
    process = world.processes[party]
    return await delivery.take(process.pool, bits, count, "a", "b", terms=process.node.terms.of_key)


async def fetch(world, party, keys):
    process = world.processes[party]
    return await delivery.fetch(process.pool, [key.key_id for key in keys], "a", "b", terms=process.node.terms.of_key)


async def more_blocks(world, count=1):
    goal = max(world.status(party).blocks_committed for party in Party) + count
    await world.until(lambda status: status.blocks_committed >= goal)


async def restart(world, **changes):
    async with world.stopped():
        world.configure(**changes)


def watch(world, react):
    """Calls `react(party, message)` for each that is sent. If that returns true, the message is spoilt."""

    def intercept(party, envelope):
        _, message = open_envelope(envelope, world.processes[party].node.terms.tag_bits)
        return envelope[:-1] + bytes([envelope[-1] ^ 1]) if react(party, message) else envelope

    world.intercept = intercept
