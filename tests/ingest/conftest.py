import shutil
import tomllib
from itertools import count

import pytest

from qkdpost.common.ingest import folder as folders
from qkdpost.common.party import Party
from qkdpost.common.site.config_file import parse_settings
from qkdpost.common.site.provision import provision
from qkdpost.local_link import free_ports

ALICE, BOB = Party


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "POLL_SECONDS", 0.005)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home"))
    return tmp_path / "home"


@pytest.fixture(scope="session")
def template(tmp_path_factory):
    folder, tables = tmp_path_factory.mktemp("template"), {side: {"input": {"kind": "grpc"}} for side in (ALICE, BOB)}
    provision(folder, tables, ports=free_ports(), pre_shared_bits=2**16)
    return folder


@pytest.fixture
def new_site(tmp_path, template):
    """Gives the settings of one side of a link. A copy with an ID of its own is quicker to make than a new one."""
    numbers = count()

    def make(path=None, kind="folder", name="", party=BOB, **input):
        input |= {"kind": kind} | ({"path": str(path)} if path else {})
        input |= {"settle_seconds": 0} if kind == "folder" else {}
        link_id = f"link{next(numbers)}"
        if not (folder := tmp_path / (name or link_id)).exists():
            shutil.copytree(template, folder)
            for side in (ALICE, BOB):
                (folder / side / "state/link").write_text(link_id)
        table = tomllib.loads((folder / party / "config.toml").read_text())
        return parse_settings(table | {"input": input}, folder / party, "the test")

    return make
