import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from qkdpost.common.party import Party
from qkdpost.common.pool.database import DATABASE

HERE = Path(__file__).parent


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and a C compiler")
def test_a_conversion_a_rebuild_and_a_commit_survive_a_kill_at_each_write(tmp_path, soak):
    library = tmp_path / "kill_at_write.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, HERE / "kill_at_write.c", "-ldl"], check=True)
    folders = [HERE / "format-1-pending" / "alice" / "state"]
    if soak:
        damaged = shutil.copytree(HERE / "format-2" / "bob" / "state", tmp_path / "damaged")
        (damaged / DATABASE).write_bytes(b"R" + (damaged / DATABASE).read_bytes()[1:])
        folders += [damaged, *(HERE / "format-1" / party / "state" for party in Party)]
    run = subprocess.run(
        [sys.executable, "-m", "tests.pool.kills", *folders],
        env=os.environ | {"LD_PRELOAD": str(library)},
        cwd=HERE.parents[1],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    print("killed at so many points:", run.stdout)
    assert [int(points) > 40 for points in run.stdout.split()] == [True] * len(folders)
