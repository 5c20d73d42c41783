"""Prints pip's input for the guest: `needs`, or the lines of the lock that hold for a Python version such as `3.13`.

pip judges a marker by the Python that runs it, even when it downloads for another.
"""

import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[3]


def needs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    return project["project"]["dependencies"] + project["build-system"]["requires"] + ["pytest"]


def locked(python_version):
    environment = {"python_version": python_version, "python_full_version": f"{python_version}.0"}
    for line in (ROOT / "requirements-dev.lock").read_text().splitlines():
        pin = Requirement(line)
        if pin.marker is None or pin.marker.evaluate(environment):
            yield f"{pin.name}{pin.specifier}"


if __name__ == "__main__":
    print(*(needs() if sys.argv[1] == "needs" else locked(sys.argv[1])), sep="\n")
