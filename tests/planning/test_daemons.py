"""The planner's predictions, against what two real daemons do."""

import json
from statistics import mean

import pytest

from qkdpost import Experiment, plan
from tests.planning.hardware import run_daemons
from tests.support.daemons import Link, qkdpost


@pytest.mark.parametrize(("source", "detections"), [("decoy", 2 * 10**6), ("single-photon", 10**6)])
def test_a_50_km_link_gives_what_was_planned(source, detections, tmp_path):
    link = ("--source", source, "--distance", 50, "--detections", detections)
    run = qkdpost("demo", *link, "--blocks", 2, "--seed", 1, "--out", tmp_path, "--json")
    made = [block["net_bits"] for block in json.loads(run.stdout)["blocks"]]
    planned = plan(Experiment(source=source, distance_km=50, detections=detections))
    assert mean(made) == pytest.approx(planned.net_bits, rel=0.03)
    alice, bob = ((tmp_path / f"{party}.key").read_bytes() for party in ("alice", "bob"))
    assert alice == bob and len(alice) > 50_000


def test_imperfect_hardware_gives_what_was_planned(tmp_path):
    line = {"distance_km": 25, "afterpulse_probability": 0, "misalignment": 0.002, "p_x": 0.4}
    declared = {"efficiency_ratio": 0.9, "splitter_x_share": 0.3, "intensity_tolerance": 0.02}
    link = Experiment(source="decoy", key_basis="Z", detections=10**6, excess_dark_probability=1e-6, **line, **declared)
    best = plan(link)
    (block,) = run_daemons(link, best, tmp_path)
    assert block.net_bits == pytest.approx(best.net_bits, rel=0.03)


def test_photon_number_splitting_leaves_no_key():
    run = qkdpost("demo", "--source", "decoy", "--distance", 50, "--detections", "1e6", "--split", 1, "--json")
    (block,) = json.loads(run.stdout)["blocks"]
    assert (run.returncode, block["outcome"], block["parity_bits"]) == (1, "aborted", 0)
    assert block["error_rate"] == pytest.approx(0.024, abs=0.002)
    assert "several photons" in block["reason"]


def test_the_least_pre_shared_key_starts_the_link_on_a_short_block(tmp_path):
    best = plan(Experiment(detections=500_000, qber=0.02))
    settings = {"blocks": {"detections": best.detections, "limit": 1}, "input": {"p_x": best.p_x}}
    with Link(tmp_path, best.least_pre_shared_bits, **settings).start() as link:
        link.until(lambda status: status.state == "finished")
        (block,) = link.alice.blocks()
    assert block.outcome == "key"
    assert best.shortest_detections < block.detections < best.detections
