"""Commands and waits for the checks in the guest, with the patience that emulation needs."""

import time
from pathlib import Path
from subprocess import PIPE, Popen

from qkdpost.common.errors import Unreachable

PATIENCE_SECONDS = 600

# The checks remove containers, volumes and /var/lib/qkdpost.
if not Path("/srv/base-image.tar").exists():
    raise RuntimeError("these checks run only in the guest of `make test-deploy`")


def run(command, folder="/source"):
    """Shows its standard output as it comes, and returns it. It must succeed."""
    print(f"\n[{time.monotonic():.0f} s] $ {command}", flush=True)
    output = ""
    with Popen(["bash", "-o", "pipefail", "-c", command], cwd=folder, stdout=PIPE, text=True) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            output += line
    assert process.returncode == 0, command
    return output.strip()


def eventually(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        try:
            if condition():
                return
        except Unreachable:
            pass
        time.sleep(5)
    raise AssertionError(f"not so after {PATIENCE_SECONDS} s")
