"""Blocks at the edges: each gives a correct number or a plain reason."""

import json

import pytest

from qkdpost.common.party import Party
from qkdpost.common.planning.forecast import Forecast, Forecaster
from qkdpost.common.protocol.block import Block
from qkdpost.common.reconcile import reconciler
from qkdpost.common.security.analysis import PerBasis
from qkdpost.common.security.budget import Budget
from qkdpost.common.security.counts import Counts, entropy
from tests.protocol.world import Schedule, simulate

PUBLISHED_BITS = 13  # the ratio that the ones show, and six flags


def one_block(**settings):
    async def script(world):
        await world.until(lambda status: status.state == "finished")
        world.results = [(world.reports(party)[0], world.status(party)) for party in Party]

    settings["blocks"] = {"limit": 1} | settings.get("blocks", {})
    world = simulate(Schedule(settings=settings, clients=False, pre_shared_bits=2**22), script=script)
    assert world.findings == []
    (report, status), (bobs, _) = world.results
    assert (report.outcome, report.reason, report.key_bits) == (bobs.outcome, bobs.reason, bobs.key_bits)
    json.dumps(report.model_dump(), allow_nan=False)
    assert status.available_bits + status.reserve_bits == 2**22 + report.net_bits - report.lost_bits
    if report.outcome != "key":
        assert report.key_bits == report.net_bits == status.available_bits == 0
    return report


@pytest.mark.parametrize("method", ["cascade", "ldpc"])
@pytest.mark.parametrize("parities", ["encrypted", "clear"])
@pytest.mark.parametrize("error_rate", [0, 0.02])
def test_the_key_length_is_that_of_the_counts(method, parities, error_rate):
    report = one_block(
        security={"parities": parities},
        blocks={"detections": 50_000, "reconciliation": method},
        input={"error_rate_x": error_rate, "error_rate_z": error_rate / 2},
    )
    leaked_bits = report.parity_bits * (parities == "clear")
    counts = Counts(report.n_x, report.n_z, report.errors_x, report.errors_z, leaked_bits=leaked_bits)
    assert report.key_bits == PerBasis(Budget(1e-4)).key_length(counts).key_bits - PUBLISHED_BITS
    assert report.net_bits == report.key_bits - report.tag_bits - (report.parity_bits - leaked_bits) > 0
    assert report.errors_x == pytest.approx(report.n_x * error_rate, rel=0.2)
    assert report.errors_z == pytest.approx(report.n_z * error_rate / 2, rel=0.5)
    assert report.reconciliation == method


@pytest.mark.parametrize("keep_x", [True, False])
def test_a_disclosed_basis_serves_the_estimate_only(monkeypatch, keep_x):
    monkeypatch.setattr(Forecaster, "forecast", lambda *_: Forecast(keep_x, not keep_x, 1, 0.1))
    report = one_block(blocks={"detections": 200_000}, input={"p_x": 0.5, "error_rate_x": 0.04, "error_rate_z": 0.02})
    counts = Counts(report.n_x, report.n_z, report.errors_x, report.errors_z, keep_x, not keep_x)
    assert report.disclosed_bits == (report.n_z if keep_x else report.n_x)
    assert report.key_bits == PerBasis(Budget(1e-4)).key_length(counts).key_bits - PUBLISHED_BITS
    assert (report.errors_x, report.errors_z) == pytest.approx((2000, 1000), rel=0.15)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"blocks": {"detections": 300}}, "a key needs about"),
        ({"blocks": {"detections": 1}}, "is empty"),
        ({"input": {"p_x": 1}}, "the Z basis is empty"),
        ({"input": {"p_x": 0}}, "the X basis is empty"),
        ({"input": {"error_rate_z": 0.98}}, "invert"),
        ({"input": {"error_rate_x": 0.5, "error_rate_z": 0.5}}, "align"),
    ],
)
def test_no_key_comes_with_a_reason(settings, words):
    report = one_block(**settings)
    assert report.outcome == "aborted"
    assert words in report.reason


def test_clear_parities_that_outweigh_the_secret_bits_give_no_key():
    report = one_block(security={"parities": "clear"}, input={"error_rate_x": 0.03, "error_rate_z": 0.3, "p_x": 0.85})
    assert report.outcome == "aborted"
    assert "sent in the clear" in report.reason


def test_a_key_that_does_not_repay_its_block_goes_back_to_the_reserve():
    report = one_block(input={"error_rate_x": 0.03, "error_rate_z": 0.2, "p_x": 0.85})
    assert report.salvaged_bits > 0
    assert "do not repay" in report.reason


def test_interception_shows_in_the_first_parities():
    report = one_block(blocks={"detections": 1_000_000}, input={"intercept_fraction": 1})
    assert report.error_rate == pytest.approx(0.25, abs=0.05)
    assert report.lost_bits < 0.05 * report.sifted_bits * entropy(0.01)


def test_strings_that_never_agree_are_given_up(monkeypatch):
    monkeypatch.setattr(reconciler.BobReconciler, "corrected", lambda bob: bob._bits)
    assert "still differ after 4 verifications" in one_block(blocks={"reconciliation": "cascade"}).reason


def test_a_host_that_computes_wrongly_cannot_split_the_pools(monkeypatch):
    async def amplify(block, *arguments, real=Block.amplify):
        key = await real(block, *arguments)
        return ~key if block.party is Party.BOB else key

    monkeypatch.setattr(Block, "amplify", amplify)
    assert "computes wrongly" in one_block().reason


def test_each_side_works_out_the_key_length_for_itself(monkeypatch):
    def enter_parities(account, bits, turn=[0]):  # noqa: B006
        turn[0] += 1
        account.report.parity_bits += bits + turn[0] % 2

    monkeypatch.setattr("qkdpost.common.protocol.account.Account.enter_parities", enter_parities)
    assert "disagree on the key length" in one_block(security={"parities": "clear"}).reason


def test_long_strings_go_in_pieces(monkeypatch):
    whole = one_block(blocks={"detections": 50_000})
    monkeypatch.setattr("qkdpost.common.protocol.block.PIECE_BITS", 9001)
    cut = one_block(blocks={"detections": 50_000})
    assert (cut.n_x, cut.errors_x, cut.key_bits) == (whole.n_x, whole.errors_x, whole.key_bits)
    assert cut.tag_bits > whole.tag_bits
