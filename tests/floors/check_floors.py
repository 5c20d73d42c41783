"""Uses each dependency as a user would. `make test-floors` runs this where all of them are at their floors."""

import json
from importlib import metadata

import pytest
from packaging.requirements import Requirement

from tests.floors.pins import pins
from tests.formats.samples import ptu_file
from tests.support.daemons import qkdpost


def output(*arguments):
    result = qkdpost(*arguments)
    assert result.returncode == 0, result.stderr
    assert "Warning" not in result.stderr
    return result.stdout


@pytest.mark.parametrize("pin", pins())
def test_the_floor_is_installed(pin):
    requirement = Requirement(pin)
    assert metadata.version(requirement.name) in requirement.specifier


@pytest.mark.parametrize("source", ["single-photon", "decoy"])
def test_the_demo_gives_both_sides_one_key(tmp_path, source):
    output("demo", "--source", source, "--seed", 1, "--out", tmp_path)
    assert (tmp_path / "alice.key").read_bytes() == (tmp_path / "bob.key").read_bytes() != b""


def test_a_sweep_draws_its_plot(tmp_path):
    output("sweep", "distance", "10,50", "--source", "decoy", "--plot", tmp_path / "rate.png")
    assert (tmp_path / "rate.png").read_bytes().startswith(b"\x89PNG")


def test_a_ptu_file_is_read(tmp_path):
    (tmp_path / "tags.ptu").write_bytes(ptu_file([(10**6 * number, number % 4) for number in range(987)]))
    assert "987" in output("inspect", tmp_path / "tags.ptu")


def test_time_tags_give_key(tmp_path):
    output("simulate", "--records", "time-tags", "--detections", "2e5", "--seed", 1, "--out", tmp_path)
    files = [tmp_path / f"simulated-{party}.qutag" for party in ("alice", "bob")]
    assert json.loads(output("distill", *files, "--source", "entangled", "--json"))["blocks"][0]["net_bits"] > 0


@pytest.mark.parametrize("log_format", ["text", "json"])
def test_daemons_log_and_show_their_status(make_link, log_format):
    link = make_link(log={"format": log_format}).start()
    link.until(lambda status: status.takeable_bits)
    assert "simulated" in output("status", link.folder / "alice").lower()
    assert json.loads(output("blocks", link.folder / "bob", "--json"))["blocks"][0]["outcome"] == "key"
    link.stop()
    assert "dashboard" in link.log("alice")
    assert "Traceback" not in link.log("alice") + link.log("bob")


@pytest.mark.parametrize("command", ["", "demo", "distill", "plan", "keys get"])
def test_help_is_shown(command):
    assert output(*command.split(), "--help").startswith("Usage: qkdpost")


def test_a_bad_option_is_named():
    result = qkdpost("demo", "--detections", "many")
    assert result.returncode == 2
    assert "--detections" in result.stderr
