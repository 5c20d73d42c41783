"""A link as format 1 left it on disk. Every later release must go on with it, so never write `format-1/` anew.

It is simulated. It had made two blocks, and holds the input for a third, a key to fetch, and a staged top-up.
"""

import json
import shutil
from pathlib import Path

import pytest

from qkdpost import KeyNotFound
from qkdpost.common.party import Party
from qkdpost.common.site.config_file import load_settings
from tests.support.daemons import ALICE, qkdpost

FIXTURE = Path(__file__).with_name("format-1")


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
