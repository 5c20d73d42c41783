"""Imports run one way, and a state machine reaches nothing behind its block."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NO_OUTSIDE_WORLD = {"grpc", "asyncio", "pathlib", "time", "sqlite3", "socket"}
PACKAGES = [  # each may use those after it
    "services",
    "simulation",
    "pairing",
    "ingest",
    "formats",
    "protocol",
    "planning",
    "records",
    "site",
    "link",
    "pool",
    "reconcile",
    "security",
    "kernels",
]
ORDER = ["alice", "bob", *(f"common/{name}" for name in PACKAGES)]


def nodes(folder, pattern="**/*.py"):
    found = [node for path in (ROOT / folder).glob(pattern) for node in ast.walk(ast.parse(path.read_text()))]
    assert found
    return found


def imports(folder, pattern="**/*.py"):
    """Full dotted names, also of what is imported within a function."""
    names = set()
    for node in nodes(folder, pattern):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
    return names


def own_imports_outside(allowed_folders, names):
    shared = ["common/wire", *(f"common/{path.stem}" for path in (ROOT / "common").glob("*.py"))]
    allowed = tuple(f"qkdpost.{folder.replace('/', '.')}." for folder in (*allowed_folders, *shared))
    own = {name for name in names if name.partition(".")[0] in ("qkdpost", "alice", "bob", "common", "tests")}
    return {name for name in own if not f"{name}.".startswith(allowed)}


def test_every_package_has_its_place():
    assert {path.parent.name for path in (ROOT / "common").glob("*/__init__.py")} == {*PACKAGES, "wire"}


@pytest.mark.parametrize("folder", ORDER)
def test_a_layer_imports_nothing_from_above(folder):
    below = [each for each in ORDER[ORDER.index(folder) :] if each != "bob"]
    assert own_imports_outside([folder, *below], imports(folder)) == set()


def test_what_all_packages_share_imports_none_of_them():
    assert own_imports_outside([], imports("common", "*.py")) == set()


@pytest.mark.parametrize("folder", ["common/security", "common/kernels", "common/reconcile"])
def test_the_mathematics_knows_nothing_of_the_outside_world(folder):
    assert {name.partition(".")[0] for name in imports(folder)} & NO_OUTSIDE_WORLD == set()


@pytest.mark.parametrize("folder", ["alice", "bob"])
def test_a_machine_uses_only_what_its_block_offers(folder):
    reached = {ast.unparse(node) for node in nodes(folder) if isinstance(node, ast.Attribute)}
    on_block = {name for name in reached if name.startswith("block.")}
    assert on_block
    assert {name for name in on_block if name.count(".") > 1 or name.startswith("block._")} == set()
