"""The status's own arithmetic, the export, the terminal's view and the settings, without daemons."""

import csv
import io
from importlib import resources
from typing import get_args

import pytest
from rich.console import Console

from qkdpost.commands.status_view import block_table
from qkdpost.common.bb84 import MAX_USEFUL_ERROR_RATE
from qkdpost.common.errors import InputError
from qkdpost.common.party import Party
from qkdpost.common.pool.state import Lane, LaneState, PoolState
from qkdpost.common.reports import BlockReport, IntensityCounts, LinkState, Status
from qkdpost.common.services.export import as_csv
from qkdpost.common.services.status import headline_of, net_rate, warnings_of
from qkdpost.common.site.config_file import load_settings
from qkdpost.common.site.provision import provision
from qkdpost.common.wire import key_pool_pb2 as wire


def rows(*reports):
    return list(csv.DictReader(io.StringIO(as_csv(reports))))


@pytest.mark.parametrize(
    ("words", "cell"),
    [
        ("=1+1", "'=1+1"),
        ("+1", "'+1"),
        ("-1.txt is empty", "'-1.txt is empty"),
        ("@SUM(A1)", "'@SUM(A1)"),
        ("  =1", "'  =1"),
        ("\t=1", "?=1"),
        ("a\r\n=1", "a??=1"),
        ('a;"=1', "a;'\"=1"),
        ("＝1", "'＝1"),
        ('ε = 1e-7, "a"; b', 'ε = 1e-7, "a"; b'),
    ],
)
def test_no_cell_is_a_formula(words, cell):
    (row,) = rows(BlockReport(block=1, reason=words, warnings=[words], assumptions=words, reconciliation=words))
    assert [row[name] for name in ("reason", "warnings", "assumptions", "reconciliation")] == [cell] * 4


def test_the_csv_keeps_numbers_exact_and_unknowns_empty():
    counts = [IntensityCounts(intensity=0.5, n_x=7, n_z=3), IntensityCounts(intensity=0.1, n_x=2, n_z=1, errors_z=1)]
    early, decoy = rows(BlockReport(block=1), BlockReport(block=2, epsilon=1e-20 / 3, intensities=counts))
    assert (early["errors"], early["n_x_1"]) == ("", "")
    assert float(decoy["epsilon"]) == 1e-20 / 3
    assert (decoy["intensity_1"], decoy["n_x_1"], decoy["errors_z_2"]) == ("0.5", "7", "1")
    assert as_csv([]).startswith("block,outcome,reason,")


def test_the_rate_goes_by_the_clock_and_counts_what_aborts_cost():
    blocks = [
        BlockReport(block=1, finished_at=100, net_bits=5000, seconds=0.1),
        BlockReport(block=2, finished_at=102, net_bits=1000, seconds=0.1),
        BlockReport(block=3, finished_at=104, lost_bits=200, seconds=0.1),
    ]
    assert net_rate(blocks) == 200
    assert [net_rate(some) for some in ([], blocks[:1], blocks[::-1])] == [None] * 3


def test_a_link_that_keeps_failing_says_one_thing():
    assert all(headline_of(state, 0) for state in get_args(LinkState))
    assert [headline_of("running", aborts)[1] for aborts in range(4)] == ["ok", "warning", "warning", "error"]
    assert headline_of("running", 3) == headline_of("backing_off", 3) == headline_of("waiting_for_input", 3)


def test_warnings():
    state = PoolState(party=Party.BOB, link_id="", simulated=False)
    assert warnings_of(state, [BlockReport(block=1, warnings=["old"]), BlockReport(block=2)]) == []
    state.unconfirmed, state.lanes[Lane.BOB_TAGS] = True, LaneState(head=800, tail=1000, stored=1000, peak=1000)
    block, copied, low = warnings_of(state, [BlockReport(block=2, warnings=["biased"])])
    assert (block, "copied" in copied, "top-up" in low) == ("block 2: biased", True, True)


def test_the_terminal_gets_neither_markup_nor_control_codes():
    console = Console(file=io.StringIO(), width=200)
    console.print(block_table([BlockReport(block=1, reason="[red]a\x1b[2J.txt[/]")]))
    assert "aborted: [red]a?[2J.txt[/]" in console.file.getvalue()


def test_the_status_has_the_same_fields_on_the_wire():
    assert set(Status.model_fields) == set(wire.Status.DESCRIPTOR.fields_by_name)
    assert wire.Status(input={"frequency_difference_ppb": -5}).input["frequency_difference_ppb"] == -5


def test_the_page_has_the_same_limit_of_the_error_rate():
    script = resources.files("qkdpost.common.services.dashboard").joinpath("static/blocks.js").read_text()
    assert f"MAX_USEFUL_ERROR_RATE = {MAX_USEFUL_ERROR_RATE};" in script


def test_the_dashboard_stays_on_loopback_on_a_link_between_hosts(tmp_path):
    hosts = {Party.ALICE: "alice.lab.test", Party.BOB: "bob.lab.test"}
    sites = provision(tmp_path, {p: {} for p in Party}, ports=range(7400, 7407), hosts=hosts, pre_shared_bits=2**15)
    assert [site.dashboard_url for site in sites.values()] == ["http://127.0.0.1:7403/", "http://127.0.0.1:7406/"]
    config = sites[Party.BOB].config
    assert load_settings(config).dashboard.address == "127.0.0.1:7406"
    config.write_text(config.read_text().replace("#host_names = []", 'host_names = ["http://bob.lab.test"]'))
    with pytest.raises(InputError, match="host name alone"):
        load_settings(config)
