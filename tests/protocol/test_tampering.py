"""Messages that are altered on the way, and authentic ones that make no sense."""

import pytest

from qkdpost.common.link.authentication import OFFSET
from qkdpost.common.party import Party
from tests.protocol.auditor import open_envelope
from tests.protocol.fuzzer import KINDS, fuzz, records_with
from tests.protocol.world import Schedule, World, simulate


def flipping(kind, place):
    """A world in which Eve flips one bit in the first message of this kind, and then cuts the line for good."""

    class Flipping(World):
        victim = None

        def intercept(self, party, envelope):
            if self.victim or open_envelope(envelope, self.auditor.tag_bits)[1].WhichOneof("body") != kind:
                return envelope
            self.victim, self.redials = party.peer, False
            at = {"offset": OFFSET.size - 1, "tag": OFFSET.size, "payload": len(envelope) - 1}[place]
            return envelope[:at] + bytes([envelope[at] ^ 1]) + envelope[at + 1 :]

    return Flipping


@pytest.mark.parametrize(
    ("kind", "place"), [*((kind, "payload") for kind in KINDS), ("seed", "tag"), ("seed", "offset")]
)
def test_a_flipped_bit_in_any_kind_of_message_gives_no_key(kind, place):
    async def script(world):
        await world.reached(lambda: world.victim)
        await world.until(lambda status: status.failed_tags == 1, world.victim)
        await world.until(lambda status: status.state == "connecting")
        victim = world.status(world.victim)
        assert "altered" in victim.reason
        assert victim.available_bits == victim.blocks_committed == 0
        # Bob sends Stored when both hold the key. The next session tells Alice so again.
        assert [world.status(party).blocks_committed for party in Party] == [0, kind == "stored"]
        world.redials = True
        await world.until(lambda status: status.blocks_committed + status.blocks_aborted >= 3)

    settings = {"input": {"intercept_fraction": float(kind == "abort")}}
    schedule = Schedule(settings=settings, clients=False, records=records_with(kind))
    assert simulate(schedule, flipping(kind, place), script=script).findings == []


def test_nonsense_from_the_peer_brings_no_crash_or_hang():
    worlds = [fuzz(seed) for seed in range(5 * len(KINDS))]
    assert [world.findings for world in worlds] == [[]] * len(worlds)
    assert {kind for world in worlds for kind in world.struck} == set(KINDS)
