"""Two real daemons on the files of two time taggers."""

import json
from dataclasses import replace

from qkdpost.common.formats import write_records
from qkdpost.common.party import Party
from qkdpost.common.simulation.entangled import EntangledLink, whole_run
from tests.support.daemons import qkdpost


def distill(folder, link, seconds):
    run, files = whole_run(link, seconds), [folder / "alice.qutag", folder / "bob.ts"]
    write_records(files[0], "qutag", Party.ALICE, [run.alice.tags])
    write_records(files[1], "s15-a1", Party.BOB, [run.bob.tags])
    result = qkdpost("distill", *files, "--out", folder / "keys", "--json")
    assert result.stdout, result.stderr
    return result.returncode, json.loads(result.stdout)["blocks"]


def test_they_lock_by_themselves_and_make_equal_keys(tmp_path):
    link = EntangledLink(error_rate=0.005)
    status, (block,) = distill(tmp_path, replace(link, bob=replace(link.bob, outages=((0, 0.8),))), 12)
    assert (status, block["outcome"]) == (0, "key")
    assert block["detections"] > 40_000  # of 4,000 pairs a second
    alice_key, bob_key = ((tmp_path / "keys" / f"{party}.key").read_bytes() for party in Party)
    assert alice_key == bob_key
    assert len(alice_key) == block["net_bits"] // 8 > 100
    (timing,) = (each for each in block["rests_on"] if each["item"] == "timing")
    assert 1000 < timing["paid_bits"] < block["sifted_bits"] / 3


def test_uncorrelated_streams_give_no_key(tmp_path):
    status, (block,) = distill(tmp_path, EntangledLink(correlated=False), 0.6)
    assert (status, block["outcome"]) == (1, "aborted")
    assert "no coincidence peak" in block["reason"]
    assert not list(tmp_path.glob("keys/*"))
