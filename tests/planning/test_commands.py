import csv
import json
import sys

import pytest

from qkdpost import charts

ONE_DECOY = {
    "mu": [0.51, 0.15],
    "p": [0.7, 0.3],
    "leak_ec": 1776924,
    "eps_sec": 1e-9,
    "eps_cor": 1e-15,
    "n_x": [8875913, 1124087],
    "m_x": [185856, 26055],
    "n_z": [165048, 20902],
    "m_z": [3456, 484],
}


def test_the_papers_example(run):
    status, best, _ = run("plan --detections 1e7 --qber 0.04 --epsilon 1e-7 --efficiency 1 --bound published --json")
    assert status == 0
    assert [round(best[name] / 1e6, 2) for name in ("net_bits", "asymptotic_bits")] == [4.41, 5.15]
    assert (round(best["p_x"], 2), round(best["zeta"], 5), best["epsilon"]) == (0.96, 4.5e-4, 1e-7)
    assert (best["theta_x"], best["theta_z"]) == pytest.approx((0.0099, 0.0082), abs=2e-4)


def test_a_plan_in_words_has_settings_to_copy(run):
    status, out, _ = run("plan --source decoy --distance 50 --intensities 0.5,0.1,0")
    assert status == 0 and "[0.5, 0.1, 0.0]" in out and "pre-shared key" in out


def test_the_published_decoy_vectors(run, lab_data):
    cases = json.loads((lab_data.parent / "vectors" / "decoy.json").read_text())["cases"]
    found = [run("key-length --decoy counts.json --bound published --json", case["inputs"]) for case in cases]
    assert [(status, length["key_bits"]) for status, length, _ in found] == [
        (0 if case["as_printed"] else 1, case["as_printed"]) for case in cases
    ]


def test_one_decoy(run):
    assert run("key-length --decoy counts.json --bound published --json", ONE_DECOY)[1]["key_bits"] == 1_464_719
    status, out, _ = run("key-length --decoy counts.json", ONE_DECOY | {"m_z": [0, 0]})
    assert status == 0 and "s_x1" in out


def test_a_key_length_from_counts(run):
    line = "key-length --n-x 1e6 --n-z 1e5 --errors-x 4e4 --errors-z 4000 --json"
    status, length, _ = run(line)
    assert (status, length["key_bits"]) == (0, 802_082) and length["zeta"] <= 1e-10
    assert run(f"{line} --leaked-bits 82")[1]["key_bits"] == 802_000


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("plan --qber 0.2", "no block is long enough"),
        ("plan --qber 0.04 --detections 100", "too short"),
        ("key-length --n-x 1e6 --n-z 0 --errors-x 0 --errors-z 0", "Z basis is empty"),
        ("sweep qber 0.2,0.3", "none of these"),
    ],
)
def test_no_key_exits_1_and_says_why(run, line, reason):
    status, document, err = run(f"{line} --json")
    assert status == 1 and reason in err and document


@pytest.mark.parametrize(
    ("line", "counts", "named"),
    [
        ("plan --qber 4", None, "--qber"),
        ("plan --dark-counts -1", None, "--dark-counts"),
        ("plan --detections 1.5", None, "not a count"),
        ("plan --distance 1000 --attenuation 10", None, "no light"),
        ("sweep colour 1,2", None, "distance"),
        ("sweep distance 0:100", None, "a range such as"),
        ("sweep distance 0:100:1e9", None, "POINTS"),
        ("sweep distance -5,5", None, "-5"),
        ("sweep qber 0.01 --qber 0.02", None, "leave it out"),
        ("sweep qber 0.01 --plot rate.doc", None, ".png"),
        ("sweep qber 0.01 --csv missing/rate.csv", None, "cannot write"),
        ("key-length --n-x 5", None, "--errors-z"),
        ("key-length --n-x 5 --n-z 5 --errors-x 6 --errors-z 0", None, "errors_x"),
        ("key-length --n-x 5 --n-z 5 --errors-x 0 --errors-z 0 --epsilon 0", None, "epsilon"),
        ("key-length --decoy counts.json", None, "cannot read"),
        ("key-length --decoy counts.json", "{", "not JSON"),
        ("key-length --decoy counts.json", [], "one JSON object"),
        ("key-length --decoy counts.json", ONE_DECOY | {"n_z": [5]}, "n_z needs a count for each"),
        ("key-length --decoy counts.json", ONE_DECOY | {"m_z": [1.5, 0]}, "m_z"),
        ("key-length --decoy counts.json", ONE_DECOY | {"eps_sec": 0}, "eps_sec"),
        ("key-length --decoy counts.json --epsilon 1e-9", ONE_DECOY, "leave out --epsilon"),
    ],
)
def test_bad_input_exits_2_and_is_named(run, line, counts, named):
    status, _, err = run(line, counts)
    assert status == 2 and named in err


def test_a_sweep_as_table_csv_and_plot(run, tmp_path):
    status, out, _ = run("sweep distance 0:300:3 --source one-decoy --csv rate.csv --plot rate.svg")
    with (tmp_path / "rate.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert status == 0 and len(out.splitlines()) == 4
    assert [float(row["distance_km"]) for row in rows] == [0, 150, 300]
    near, far, beyond = (float(row["bits_per_second"]) for row in rows)
    assert near > 1000 * far > 0 == beyond
    assert "net key bits a second" in (tmp_path / "rate.svg").read_text()


def test_figures_are_written_with_their_data(run, tmp_path, monkeypatch):
    monkeypatch.setattr(charts, "FIGURES", {"key-by-bias": charts.FIGURES["key-by-bias"]})  # all five take 20 s
    assert run("figures out")[0] == 0
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["key-by-bias.csv", "key-by-bias.png"]


def test_a_plot_without_matplotlib_says_what_to_install(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, err = run("figures out")
    assert status == 2 and "qkdpost[plots]" in err
