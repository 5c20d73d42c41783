"""A link as format 2 left it on disk. Every later release must go on with it, so never write `format-2/` anew.

It is simulated. It made one block at ε = 1e-6, and one at the default. Between them, Alice's client took two keys and
Bob's fetched one, a top-up replaced the secrets, and a chunk of parities was found damaged.
"""

import json
import shutil
from pathlib import Path

import pytest

from qkdpost import KeyNotFound
from qkdpost.common.party import Party
from qkdpost.common.pool import delivery, transactions
from qkdpost.common.pool.pool import open_pool
from qkdpost.common.pool.state import Lane

FIXTURE = Path(__file__).with_name("format-2")
EXPECTED = json.loads((FIXTURE / "expected.json").read_text())


async def test_it_opens_whole(tmp_path):
    alice, bob = (
        open_pool(shutil.copytree(FIXTURE / party / "state", tmp_path / party), party, True) for party in Party
    )
    for pool in (alice, bob):
        await pool.apply(transactions.set_confirmed, True)
        assert pool.state.lanes[Lane.PARITIES].gaps == [(64_000, 96_000)]
        assert [report.net_bits for report in pool.reports] == EXPECTED["net_bits"]
        assert [each.terms["zeta"] for each in pool.state.made_under] == pytest.approx([2e-6**0.5, 1e-10], 1e-5, 0)
    assert bob.state.ledger == EXPECTED["ledger"]
    assert alice.secrets.current == bob.secrets.current
    assert list(bob.secrets.key_id_secrets()) == [2, 1]

    async def fetch(key_id):
        return await delivery.fetch(bob, [key_id], "alice-client", "bob-client", terms={"zeta": 1e-10})

    (key,) = await fetch(EXPECTED["key_id"])
    assert (key.key.hex(), key.weaker) == (EXPECTED["key"], True)
    with pytest.raises(KeyNotFound):
        await fetch(EXPECTED["fetched_key_id"])
    (key,) = await delivery.take(
        alice, alice.state.lanes[Lane.ALICE_SHARE].level // 8 * 8, 1, "alice-client", "bob-client"
    )
    assert (await fetch(key.key_id))[0].key == key.key
    for pool in (alice, bob):
        await pool.close()


def test_it_goes_on(make_link, only_in_soak):
    link = make_link(blocks={"detections": 40_000, "limit": 1})
    for party in Party:
        shutil.rmtree(link.state_dir(party))
        shutil.copytree(FIXTURE / party / "state", link.state_dir(party))
    link.start().until(lambda status: status.blocks_committed == 3)
    assert link.bob.fetch_key(EXPECTED["key_id"]).key.hex() == EXPECTED["key"]
