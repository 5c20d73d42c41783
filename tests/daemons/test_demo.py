"""`demo` and `distill`, as a user runs them."""

import json
import subprocess
import sys

import pytest

from tests.support.daemons import qkdpost


def test_the_papers_example(tmp_path):
    for name in ("alice.py", "bob.py", "common.py"):  # labs have scripts of these names
        (tmp_path / name).write_text("raise SystemExit('the wrong module')")
    options = ["--detections", "1e7", "--qber", 0.04, "--epsilon", 1e-7, "--blocks", 1, "--out", "keys", "--json"]
    run = json.loads(qkdpost("demo", *options, cwd=tmp_path).stdout)
    (block,) = run["blocks"]
    key = (tmp_path / "keys" / "alice.key").read_bytes()
    assert key == (tmp_path / "keys" / "bob.key").read_bytes()
    assert len(key) == block["net_bits"] // 8 > 4_100_000 // 8
    assert abs(int.from_bytes(key).bit_count() - 4 * len(key)) < 8000
    assert block["f_total"] <= 1.10
    assert block["epsilon"] <= 1e-7
    assert block["net_bits"] == block["key_bits"] - block["parity_bits"] - block["tag_bits"]
    for side in ("alice", "bob"):
        assert run[side]["pool_bits_after"] - run[side]["pool_bits_before"] == block["net_bits"]

    again = qkdpost("demo", "--out", tmp_path / "keys")
    assert (again.returncode, (tmp_path / "keys" / "alice.key").read_bytes()) == (2, key)


def test_the_table_accounts_for_every_bit():
    table = qkdpost("demo", "--detections", "2e5", "--blocks", 2, "--parities", "clear").stdout
    rows = [line.split("  ") for line in table.splitlines()]
    numbers = [
        int(cell.replace(",", "")) for row in rows for cell in row if cell.strip(" -").replace(",", "").isdigit()
    ]
    left = numbers[0]
    for number in numbers[1:]:
        left += min(number, 0)
        assert number < 0 or number == left
    assert (numbers[0], left > 0) == (400_000, True)
    assert all(word in table for word in ("net key", "ε", "ζ", "simulated"))


def test_interception_gives_no_key(tmp_path):
    result = qkdpost("demo", "--detections", "1e6", "--intercept", 1, "--out", tmp_path, "--json")
    (block,) = json.loads(result.stdout)["blocks"]
    assert (result.returncode, block["outcome"], block["net_bits"], list(tmp_path.iterdir())) == (1, "aborted", 0, [])
    assert "intercept" in result.stderr
    assert block["parity_bits"] < 0.01 * 0.24 * block["sifted_bits"]


def test_real_measurements(lab_data, tmp_path):
    files = [lab_data / "sifted-pair" / name for name in ("alice.txt", "bob.txt")]
    (block,) = json.loads(qkdpost("distill", *files, "--out", tmp_path, "--json").stdout)["blocks"]
    assert (block["sifted_bits"], block["errors"], block["simulated"]) == (263_130, 6765, False)
    assert block["net_bits"] >= 130_000
    assert block["key_bits"] <= 211_892 * 0.96  # by the exact tail, less for the 51.4% ones
    assert "errs much more often" in block["warnings"][0]  # which only Bob can see
    assert "equally likely" in block["assumptions"]
    assert (tmp_path / "alice.key").read_bytes() == (tmp_path / "bob.key").read_bytes() != b""


@pytest.mark.parametrize(
    "options",
    [["--qber", "4"], ["--detections", "1.5"], ["--detections", "1e9"], ["--epsilon", "nan"], ["--blocks", "0"]],
)
def test_a_bad_option_is_named(options):
    result = qkdpost("demo", *options, "--json")
    assert (result.returncode, result.stdout) == (2, "")
    assert options[0] in result.stderr
    assert "Traceback" not in result.stderr


def test_the_public_api_loads_neither_state_machine():
    check = "import sys; from qkdpost import *; sys.exit('alice' in sys.modules or 'bob' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
