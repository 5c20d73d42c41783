"""What a release offered keeps working."""

import json
from copy import deepcopy
from pathlib import Path

import pytest

from tests.released.compare import breaks
from tests.released.describe import describe

RELEASES = {path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")}
FIRST = RELEASES["10b7ee8"]

GONE = object()
DEMO = "command qkdpost demo"
BLOCKS = "settings config.toml [blocks]"
TAKE_KEYS = "python Client.take_keys()"
KEY = "grpc message qkdpost.v1.Key"


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return describe(tmp_path_factory.mktemp("released"))


@pytest.mark.parametrize("release", sorted(RELEASES))
def test_the_code_offers_all_that_the_release_did(today, release):
    faults = list(breaks(RELEASES[release], today))
    assert not faults, "\n".join(faults)


def changed(subject, member, facts):
    description = deepcopy(FIRST)
    members = description.setdefault(subject, {})
    members[member] = {fact: value for fact, value in (members.get(member, {}) | facts).items() if value is not GONE}
    return description


@pytest.mark.parametrize(
    ("subject", "member", "facts", "fault"),
    [
        (DEMO, "--detections", {"default": 5}, "had default 10000000, and has 5"),
        (DEMO, "--detections", {"reads 1e3 as": GONE}, "had reads 1e3 as"),
        (DEMO, "--bound", {"types": ["'strict'"]}, "had types"),
        (DEMO, "--qber", {"types": ["int"]}, "had types"),
        (DEMO, "--zeta", {"le": 0.1}, "has a narrower range"),
        (DEMO, "--seed", {"ge": 1}, "has a narrower range"),
        (DEMO, "--seed", {"required": True}, "is newly required"),
        (DEMO, "argument 1", {"required": True}, "is newly required"),
        (BLOCKS, "expected_error_rate", {"ge": GONE, "gt": 0}, "has a narrower range"),
        (BLOCKS, "expected_error_rate", {"le": GONE, "lt": 0.11}, "has a narrower range"),
        (BLOCKS, "limit", {"default": GONE}, "had default None"),
        (BLOCKS, "new", {"required": True}, "is newly required"),
        ("settings config.toml [service]", "peer_sae_id", {"min_length": 2}, "has a narrower range"),
        ("settings config.toml [service]", "peer_sae_id", {"pattern": "[a-z]+"}, "must match another pattern"),
        (TAKE_KEYS, "bits", {"position": 3}, "had position 2, and has 3"),
        (TAKE_KEYS, "bits", {"position": GONE}, "had position 2"),
        (TAKE_KEYS, "bits", {"by name": GONE}, "had by name"),
        ("python Key", "key", {"gives": ["None", "bytes"]}, "had gives"),
        (KEY, "key", {"number": 4}, "had number 2, and has 4"),
        (KEY, "key", {"type": "string"}, "had type 'bytes'"),
        ("http GET /health", "reply", {"status": 404}, "had status 200"),
        ("metrics", "qkdpost_state", {"labels": ["name"]}, "had labels"),
    ],
)
def test_a_change_is_named(subject, member, facts, fault):
    (found,) = breaks(FIRST, changed(subject, member, facts))
    assert found.startswith(f"{subject}: {member} {fault}")


def test_a_renaming_is_named():
    now = deepcopy(FIRST)
    now["command qkdpost show"] = now.pop(DEMO)
    now["csv of blocks"]["l"] = now["csv of blocks"].pop("key_bits")
    assert list(breaks(FIRST, now)) == [f"{DEMO} is gone", "csv of blocks: key_bits is gone"]


@pytest.mark.parametrize(
    ("subject", "member", "facts"),
    [
        ("command qkdpost new", "argument 1", {"required": True}),
        (DEMO, "--new", {"types": ["int"], "default": 1}),
        (DEMO, "--bound", {"types": ["'new'", "'published'", "'strict'"]}),
        (DEMO, "--bound", {"types": ["str"]}),
        (BLOCKS, "detections", {"types": ["float"], "ge": 0, "le": GONE}),
        (TAKE_KEYS, "count", {"required": GONE, "default": 1}),
        (TAKE_KEYS, "peer_sae_id", {"position": 3}),
        ("python BlockReport", "outcome", {"gives": ["'aborted'", "'key'", "'new'"]}),
        (KEY, "new", {"number": 4, "type": "string"}),
    ],
)
def test_an_addition_is_allowed(subject, member, facts):
    assert list(breaks(FIRST, changed(subject, member, facts))) == []
