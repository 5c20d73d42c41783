"""Other labs' files give the counts that were published with them."""

import json

import pytest
from typer.testing import CliRunner

from qkdpost.cli import app
from qkdpost.common.errors import BlockAborted
from qkdpost.common.formats import Layout, check_pair, open_records, origin
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.records.checks import check_bits, errors_are_unequal
from qkdpost.common.security.bias import percent_in_string
from tests.formats.samples import events


def inspected(path):
    return json.loads(CliRunner().invoke(app, ["inspect", str(path), "--json"], catch_exceptions=False).stdout)


def pair(folder, ending="txt"):
    recordings = [open_records(folder / f"{party}.{ending}", party) for party in Party]
    check_pair(*recordings)
    return [Bits.join(chunk.records.bits for chunk in recording.chunks()) for recording in recordings]


def test_the_sifted_pair_is_slightly_biased(lab_data):
    alice, bob = pair(lab_data / "sifted-pair")
    errors = alice ^ bob
    assert (len(alice), errors.count()) == (263_130, 6_765)
    assert [round(bits.count() / len(bits), 3) for bits in (alice, bob)] == [0.514, 0.507]
    assert percent_in_string(alice) == 96
    assert errors_are_unequal((errors & ~alice).count(), (~alice).count(), (errors & alice).count(), alice.count())


def test_the_repeating_pair_is_refused_on_both_sides(lab_data):
    alice, bob = pair(lab_data / "repeating-pair")
    assert (len(alice), round((alice ^ bob).count() / len(alice), 5)) == (75_513, 0.03087)
    for bits in (alice, bob):
        with pytest.raises(BlockAborted, match="repeat with a period of 1,754"):
            check_bits({"": bits})


def test_the_teaching_bench(lab_data):
    summary = inspected(lab_data / "teaching-bench" / "run.csv")
    assert (summary["format"], summary["sifted_bits"], summary["errors"]) == ("rows", 63, 0)
    assert [side["records"] for side in summary["sides"].values()] == [128, 128]


def test_s_fifteen_in_binary(lab_data):
    side = inspected(lab_data / "s-fifteen" / "timestamp7_c1234.Aa1.ts")["sides"]["records"]
    assert (side["records"], side["double_clicks"]) == (2000, 12)
    assert [side["channels"][mask] for mask in "1248"] == [614, 481, 476, 417]
    assert round((side["last"] - side["first"]) / 1e9, 3) == 0.935


def test_s_fifteen_gives_one_run_in_three_forms(lab_data):
    paths = sorted((lab_data / "s-fifteen").glob("*rollover*"))
    summaries = [inspected(path) for path in paths]
    assert [summary["format"] for summary in summaries] == ["s15-a0", "s15-a1x", "s15-a2"]
    for summary in summaries:
        side = summary["sides"]["records"]
        assert (side["channels"], side["skipped"]) == ({"1": 431, "8": 431}, {"dummies": 138})
    first, second, third = (events(open_records(path, None).chunks()) for path in paths)
    assert first == second == third


def test_the_qutag(lab_data):
    side = inspected(lab_data / "taggers" / "hbt.qutag")["sides"]["records"]
    assert (side["channels"], side["unmapped_channels"]) == ({"1": 43_736, "2": 62_437, "5": 105_600}, ["5"])
    layout = Layout(detectors={"1": "Z0", "2": "Z1", "5": "X0"})
    tags = events(open_records(lab_data / "taggers" / "hbt.qutag", None, layout).chunks())
    assert (len(tags), round((tags[-1][0] - tags[0][0]) / 1e12, 3)) == (211_773, 0.287)


def test_the_hydraharp_in_blocks_agrees_with_ptufile_at_once(lab_data, monkeypatch):
    ptufile = pytest.importorskip("ptufile")
    path = lab_data / "taggers" / "hbt-hydraharp.ptu"
    assert inspected(path)["sides"]["records"]["channels"] == {"0": 159_298, "1": 224_721}
    monkeypatch.setattr(origin, "BLOCK_BYTES", 10_001)
    with ptufile.PtuFile(path) as file:
        whole = file.decode_records()
    times = [time for chunk in open_records(path, None).chunks() for time in chunk.times_ps.tolist()]
    assert times == whole["time"][whole["channel"] >= 0].tolist()


def test_the_biased_pair_needs_no_format(lab_data):
    alice, bob = pair(lab_data / "biased-pair", "bin")
    assert (len(alice), (alice ^ bob).count()) == (1_312_288, 7_120)
