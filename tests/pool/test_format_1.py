"""A link as format 1 left it on disk. Every later release must go on with it, so never write `format-1/` anew.

It is simulated. It had made two blocks, and holds the input for a third, a key to fetch, and a staged top-up.
In `format-1-pending/`, Alice died before she released her second block, and Bob's client then took a key from it.
"""

import json
import shutil
from pathlib import Path

import pytest

from qkdpost import KeyNotFound
from qkdpost.common.party import Party
from qkdpost.common.pool import changes, delivery, transactions
from qkdpost.common.pool.pool import open_pool
from qkdpost.common.pool.state import Lane
from qkdpost.common.pool.store import Store
from qkdpost.common.site.config_file import load_settings
from tests.support.daemons import ALICE, qkdpost

FIXTURE = Path(__file__).with_name("format-1")
PENDING = FIXTURE.with_name("format-1-pending")


def test_its_settings_are_understood():
    assert [load_settings(FIXTURE / party).party for party in Party] == list(Party)


def test_it_opens_whole_and_goes_on(make_link):
    expected = json.loads((FIXTURE / "expected.json").read_text())
    link = make_link(
        security={"source": "entangled"},
        blocks={"detections": 40_000},
        input={"kind": "grpc", "records": "sifted", "simulated": True},
    )
    for party in Party:
        shutil.rmtree(link.state_dir(party))
        shutil.copytree(FIXTURE / party / "state", link.state_dir(party))
    status = link.start().until(lambda status: status.blocks_committed == 3)

    assert status.ledger["pre_shared"] == 2**17 + 2**15
    assert link.alice.status().available_bits > expected["available_bits"]
    assert [block.net_bits for block in link.bob.blocks()[:2]] == expected["net_bits"]
    assert link.bob.fetch_key(expected["key_id"]).key.hex() == expected["key"]
    with pytest.raises(KeyNotFound):
        link.bob.fetch_key(expected["fetched_key_id"])
    assert expected["key_id"] in qkdpost("audit", link.sites[ALICE].config).stdout


async def test_a_pending_deposit_comes_through_the_conversion(tmp_path):
    expected = json.loads((PENDING / "expected.json").read_text())
    alice, bob = (
        open_pool(shutil.copytree(PENDING / party / "state", tmp_path / party), party, True) for party in Party
    )
    assert (alice.state.pending.block, bob.state.pending) == (2, None)
    await alice.apply(transactions.set_confirmed, True)
    await alice.apply(changes.release)
    for lane in Lane:
        hers, his = alice.state.lanes[lane], bob.state.lanes[lane]
        span = lane, max(hers.head, his.head), his.tail
        assert hers.tail == his.tail
        assert await alice.apply(Store.read, *span) == await bob.apply(Store.read, *span)
    assert [report.key_bits for report in alice.reports] == [report.key_bits for report in bob.reports]
    (key,) = await delivery.fetch(alice, [expected["key_id"]], "bob-client", "alice-client")
    assert key.key.hex() == expected["key"]
    for pool in (alice, bob):
        await pool.close()


def test_the_daemons_settle_a_pending_deposit_and_go_on(make_link, only_in_soak):
    expected = json.loads((PENDING / "expected.json").read_text())
    link = make_link(blocks={"detections": 40_000, "limit": 1})
    for party in Party:
        shutil.rmtree(link.state_dir(party))
        shutil.copytree(PENDING / party / "state", link.state_dir(party))
    link.start().until(lambda status: status.blocks_committed == 3)
    assert link.alice.fetch_key(expected["key_id"]).key.hex() == expected["key"]
