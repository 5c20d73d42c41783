"""Prints every requirement of pyproject.toml, pinned to its floor. It needs nothing installed."""

import re
import tomllib
from pathlib import Path


def pins():
    file = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
    project = file["project"]
    groups = [file["build-system"]["requires"], project["dependencies"], *project["optional-dependencies"].values()]
    return [pin(requirement) for group in groups for requirement in group]


def pin(requirement):
    if not re.fullmatch(r"[\w-]+>=[\d.]+", requirement):
        raise ValueError(f"write {requirement!r} in pyproject.toml as NAME>=FLOOR")
    return requirement.replace(">=", "==")


if __name__ == "__main__":
    print("\n".join(pins()))
