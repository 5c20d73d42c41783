"""Searches the model in link.pml with spin: it must hold as it is, and fail with each flaw that is put in."""

import argparse
import re
import shutil
import subprocess
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

MODEL = Path(__file__).parent
SETTINGS = (MODEL / "settings.pml").read_text()
NUMBERS = {name: int(value) for name, value in re.findall(r"^#define (\w+) +(\d+)", SETTINGS, re.MULTILINE)}
MAX_STEPS = 1000  # in one run of the model


@dataclass(frozen=True)
class Bounds:
    """settings.pml says what each means."""

    changes: int
    faults: int
    takes: int
    keys: int = 1
    tags: int = NUMBERS["AMPLE_TAGS"]
    damage: bool = False
    rollback: bool = False


SEARCHES = {
    "two faults": Bounds(changes=1, faults=2, takes=0),
    "clients": Bounds(changes=1, faults=1, takes=2),
    "damage": Bounds(changes=1, faults=1, takes=1, damage=True),
    "two changes": Bounds(changes=2, faults=1, takes=0, damage=True),
    "two changes and clients": Bounds(changes=2, faults=0, takes=2),
    "few pads": Bounds(changes=2, faults=1, takes=1, tags=2),
    "rollback and a fault": Bounds(changes=1, faults=1, takes=0, rollback=True),
    "rollback and a client": Bounds(changes=1, faults=0, takes=1, rollback=True),
    "rollback and three keys": Bounds(changes=0, faults=0, takes=3, keys=2, rollback=True),
}

DEEP_SEARCHES = {
    "two faults with damage": Bounds(changes=1, faults=2, takes=0, damage=True),
    "two faults and a client": Bounds(changes=1, faults=2, takes=1),
    "two changes, a fault and a client": Bounds(changes=2, faults=1, takes=1),
    "three changes": Bounds(changes=3, faults=1, takes=0),
    "rollback and two changes": Bounds(changes=2, faults=0, takes=0, rollback=True),
    "rollback and two keys": Bounds(changes=1, faults=0, takes=2, rollback=True),
    "rollback and damage": Bounds(changes=1, faults=1, takes=0, damage=True, rollback=True),
}

# The flaw, the search that must find it, and the property that it must break.
FLAWS = [
    ("ALICE_RELEASES_BEFORE_STORED", "two faults", "NO_SPLIT_POOLS"),
    ("RESOLVE_ALWAYS_RELEASES", "two faults", "NO_SPLIT_POOLS"),
    ("RESOLVE_ALWAYS_ABANDONS", "two faults", "NO_SPLIT_POOLS"),
    ("BOB_DOES_NOT_CHECK_A_MOVE", "clients", "NO_KEY_TWICE"),
    ("ALICE_DRAWS_FROM_THE_CUT", "clients", "NO_KEY_TWICE"),
    ("ALICE_DRAWS_FROM_THE_CUT", "few pads", "NO_PAD_TWICE"),
    ("DISCARD_NAMES_TAKEN_KEYS", "clients", "NO_SPLIT_POOLS"),
    ("PADS_RESERVED_IN_MEMORY", "two faults", "NO_PAD_TWICE"),
    ("NO_RUN_NUMBERS", "rollback and three keys", "ROLLBACK_NOTICED"),
    ("NO_CHANGE_IDS", "rollback and a fault", "NO_SPLIT_POOLS"),
    ("NO_ADMISSION_UNDER_PENDING", "two faults", "PROGRESS"),
    ("NO_FETCH_UNDER_PENDING", "clients", "NO_SPLIT_POOLS"),
    ("GAPS_ARE_NOT_TOLD", "damage", "PROGRESS"),
    ("ROLLBACK_EXCUSES_NOTHING", "rollback and a fault", "NO_PAD_TWICE"),
    ("ROLLBACK_EXCUSES_NOTHING", "rollback and three keys", "NO_KEY_TWICE"),
    ("ROLLBACK_EXCUSES_NOTHING", "rollback and a client", "NO_SPLIT_POOLS"),
]

# This search needs more than 8 GB to finish, but soon comes to the refusal that tells the restored site nothing.
UNFINISHED_SEARCHES = {"rollback, two changes and a fault": Bounds(changes=2, faults=1, takes=0, rollback=True)}
DEEP_FLAWS = [("ROLLBACK_EXCUSES_NOTHING", "rollback, two changes and a fault", "ROLLBACK_NOTICED")]


@dataclass(frozen=True)
class Result:
    states: int
    violated: str = ""
    steps: str = ""  # that lead to the violation


def run(folder: Path, *command: str, settings: dict[str, int] | None = None) -> str:
    environment = settings and {name: str(int(value)) for name, value in settings.items()}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"{command[0]} failed with status {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout


def build(folder: Path, megabytes: int) -> None:
    """With no option that hashes states, each is stored whole. All steps touch shared state, so none can be reduced."""
    for source in MODEL.glob("*.pml"):
        shutil.copy(source, folder)
    run(folder, "spin", "-a", "link.pml")
    run(folder, "gcc", "-O1", "-w", "-DNOREDUCE", "-DNOFAIR", f"-DMEMLIM={megabytes}", "-o", "pan", "pan.c")


def search(folder: Path, bounds: Bounds, flaw: str = "", only: str = "") -> Result:
    settings = asdict(bounds) | {"flaw": NUMBERS[flaw] if flaw else 0, "only": NUMBERS[only] if only else 0}
    endless_runs = ["-a"] if only in ("", "PROGRESS") else []
    # -E: the model itself judges the states in which no step is left.
    report = run(folder, "./pan", *endless_runs, "-E", "-n", "-w22", f"-m{MAX_STEPS}", settings=settings)
    states = re.search(r"(\d+) states, stored", report)
    if not states or "Full statespace search" not in report or "depth too small" in report:
        sys.exit(f"The search was not exhaustive:\n{report}")
    if "errors: 0" in report:
        if "Search not completed" in report:
            sys.exit(f"The search did not finish:\n{report}")
        return Result(int(states[1]))
    steps = re.split(r"^(?:pan:1|spin: trail ends)", run(folder, "./pan", "-r", "-S", settings=settings), flags=re.M)[0]
    if "pan:1: acceptance cycle" in report:
        return Result(int(states[1]), "PROGRESS", steps)
    if violation := re.search(r"Violated: (\w+)", steps):
        return Result(int(states[1]), violation[1], steps)
    sys.exit(f"The model itself failed; does settings.pml leave room for {bounds}?\n{steps}{report}")


def check(folder: Path, searches: dict[str, Bounds], flaws: list[tuple[str, str, str]], show_steps: bool) -> int:
    """Returns how many searches did not end as they must."""
    failures = 0
    for name, bounds in searches.items():
        result = search(folder, bounds)
        if result.violated:
            failures += 1
            print(f"FAILED {name}: {result.violated} is violated by these steps\n{result.steps}", flush=True)
        else:
            print(f"holds  {name}: {result.states:,} states", flush=True)
    for flaw, name, expected in flaws:
        result = search(folder, (SEARCHES | UNFINISHED_SEARCHES)[name], flaw, expected)
        if result.violated == expected:
            print(f"found  {flaw} breaks {expected}" + (f"\n{result.steps}" if show_steps else ""), flush=True)
        else:
            failures += 1
            print(f"FAILED {flaw} must break {expected} in the search '{name}', and does not", flush=True)
    return failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--deep", action="store_true", help="run the larger searches instead")
    choice.add_argument("--flaw", choices=sorted({flaw for flaw, _, _ in FLAWS}), help="show the steps that expose it")
    arguments = parser.parse_args()
    for tool in ("spin", "gcc"):
        if not shutil.which(tool):
            sys.exit(f"{tool} is missing. On Debian or Ubuntu: apt install spin gcc")

    searches, flaws = SEARCHES, FLAWS
    if arguments.deep:
        searches, flaws = DEEP_SEARCHES, DEEP_FLAWS
    elif arguments.flaw:
        searches, flaws = {}, [each for each in FLAWS if each[0] == arguments.flaw]
    with TemporaryDirectory() as folder:
        build(Path(folder), megabytes=4000 if arguments.deep else 2000)
        if failures := check(Path(folder), searches, flaws, show_steps=bool(arguments.flaw)):
            sys.exit(f"{failures} of the searches failed.")


if __name__ == "__main__":
    main()
