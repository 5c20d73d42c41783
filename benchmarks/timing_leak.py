"""Holds what is taken off l for the time tags against what an observer learns from Bob's stamps.

python -m benchmarks.timing_leak [--json]              20 honest and 24 skewed runs of 10 s, and the strongest attack
python -m benchmarks.timing_leak --limits [--json]     attacks that the bound does not cover
python -m benchmarks.timing_leak --against FOLDER      the net key of honest runs of 60 s, here and in that checkout

The link is the simulator's default. The observer is tests/support/timing_observer.py. The first command exits with
1 if she ever learns more than was taken off.
"""

import argparse
import asyncio
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from qkdpost.common.errors import BlockAborted
from qkdpost.common.formats import write_records
from qkdpost.common.ingest.file_feed import FileFeed
from qkdpost.common.pairing.timetags.alice import TimeTagAlice
from qkdpost.common.pairing.timetags.bob import TimeTagBob
from qkdpost.common.party import Party
from qkdpost.common.records.chunks import Records
from qkdpost.common.security.analysis import PerBasis
from qkdpost.common.security.budget import DEFAULT_ZETA, Budget, epsilon_of
from qkdpost.common.security.counts import Counts
from qkdpost.common.simulation.entangled import EntangledLink, Skew, alternating, simulate, whole_run
from qkdpost.common.site.inputs import TimeTagSettings
from tests.support.time_tag_trial import disclose_probes, exchanges
from tests.support.timing_observer import learnt_bits

Row = dict[str, Any]

EPSILON = 5e-12
SECONDS = 10
KEY_SECONDS, KEY_RUNS = 60, 8
SKEW_PS = (500, 0, 0, 500)
SPREAD_PS = (250, -250, -250, 250)  # as large a skew, which leaves the jitters equal if it is reversed again and again
CALIBRATION = (Skew(0, 0.26, SKEW_PS),)
# On both sides at once, this keeps the sifted pairs within the window, and moves half of the probes out.
LARGE_PS = (0, 10_000, 0, 10_000)
LARGE = {"skews": (Skew(4, 7, LARGE_PS),)}
LARGE_AT_FIRST = {"skews": (Skew(0, 0.26, LARGE_PS),)}
LARGE_AND_BRIEF = {"skews": tuple(Skew(turn / 10, turn / 10 + 0.006, LARGE_PS) for turn in range(5, 10 * SECONDS))}
# The name, the number of runs, and what is changed at Alice's and at Bob's.
CASES: list[tuple[str, int, Row, Row]] = [
    ("honest", 20, {}, {}),
    ("500 ps during calibration", 8, {}, {"skews": CALIBRATION}),
    ("the same on both sides", 2, {"skews": CALIBRATION}, {"skews": CALIBRATION}),
    ("500 ps for half a second", 2, {}, {"skews": (Skew(7.3, 7.8, SKEW_PS),)}),
    ("500 ps, reversed every 0.1 s", 2, {}, {"skews": alternating(SPREAD_PS, 0.1, SECONDS)}),
    ("drift of 30 ps a second", 2, {}, {"drifts_ps_per_second": (30, 0, 0, 30)}),
    ("jitters of 450 and 650 ps", 2, {}, {"jitter_ps": (450, 650, 650, 450)}),
    ("tail of 500 ps", 2, {}, {"jitter_ps": 450, "tails_ps": (500, 0, 0, 500)}),
    ("10 ns on both sides during calibration", 2, LARGE_AT_FIRST, LARGE_AT_FIRST),
    ("10 ns on both sides for 3 s", 2, LARGE, LARGE),
]
LIMITS: list[tuple[str, int, Row, Row]] = [
    ("500 ps, reversed every 20 ms", 2, {}, {"skews": alternating(SPREAD_PS, 0.02, SECONDS)}),
    ("500 ps, reversed every 5 ms", 2, {}, {"skews": alternating(SPREAD_PS, 0.005, SECONDS)}),
    ("500 ps, reversed every 0.5 ms", 2, {}, {"skews": alternating(SPREAD_PS, 0.0005, SECONDS)}),
    ("jitters of 50 and 250 ps, not declared", 2, {"jitter_ps": 700}, {"jitter_ps": (50, 250, 250, 50)}),
    ("10 ns on both sides for 6 ms in every 100", 4, LARGE_AND_BRIEF, LARGE_AND_BRIEF),
]


async def observe(link: EntangledLink) -> Row:
    """The run is one block. If that is aborted, the rest of the run is another."""
    run, settings = whole_run(link, SECONDS), TimeTagSettings()
    alice = TimeTagAlice(FileFeed("time-tags", [(0, run.alice.tags)]), settings, link.error_rate, live=False)
    bob = TimeTagBob(FileFeed("time-tags", [(0, run.bob.tags)]), settings, live=False)
    block, aborts = [], 0
    async for each in exchanges(alice, bob):
        block.append(each)
        if isinstance(each.match, BlockAborted):
            block, aborts = [], aborts + 1
            alice.begin_block()
    if not any(not isinstance(each.match, BlockAborted) and len(each.match.records) for each in block):
        return {"aborts": aborts}
    hers, his = disclose_probes(alice, block)
    try:
        share = alice.timing_leak(EPSILON)
    except BlockAborted:
        share = 1  # no key
    learnt, uncharged = round(learnt_bits(link.bob, run.bob, block)), key_bits(hers, his)
    return {
        "aborts": aborts,
        "sifted_bits": len(hers),
        "learnt_bits": learnt,
        "taken_off_bits": math.ceil(share * len(hers)),
        "l_without_charge": uncharged,
        "breaks_without_charge": uncharged > len(hers) - learnt,
    }


def key_bits(hers: Records, his: Records) -> int:
    assert hers.in_z is not None
    errors, n_z = hers.bits ^ his.bits, hers.in_z.count()
    counts = Counts(len(hers) - n_z, n_z, (errors & ~hers.in_z).count(), (errors & hers.in_z).count())
    return PerBasis(Budget(epsilon_of(DEFAULT_ZETA))).key_length(counts).key_bits


def observed(cases: list[tuple[str, int, Row, Row]], link: EntangledLink) -> Iterator[Row]:
    for number, (name, runs, at_alice, at_bob) in enumerate(cases):
        changed = replace(link, alice=replace(link.alice, **at_alice), bob=replace(link.bob, **at_bob))
        for seed in range(100 * number, 100 * number + runs):
            yield {"case": name, "seed": seed} | asyncio.run(observe(replace(changed, seed=seed)))


def covered() -> Iterator[Row]:
    """In the last case the link has hardly any errors, for which l would otherwise pay."""
    yield from observed(CASES, EntangledLink())
    clean = EntangledLink(singles_per_second=2e4, coincidence_share=0.5, error_rate=0)
    skews = alternating(SPREAD_PS, 0.1, SECONDS)
    yield from observed([("500 ps, reversed every 0.1 s, no errors", 2, {}, {"skews": skews})], clean)


def net_keys(other: Path) -> Iterator[Row]:
    for seed in range(KEY_RUNS):
        with tempfile.TemporaryDirectory() as name:
            files = [Path(name) / f"{party}.qutag" for party in Party]
            for party, file in zip(Party, files, strict=True):
                pieces = simulate(EntangledLink(seed=seed), KEY_SECONDS)
                write_records(file, "qutag", party, (getattr(piece, party).tags for piece in pieces))
            here, there = (distilled(checkout, files) for checkout in (Path(__file__).parents[1], other))
        paid = {each["item"]: each["paid_bits"] for each in here["rests_on"] if each["paid_bits"]}
        paid |= {"parities": here["parity_bits"], "tags": here["tag_bits"]}
        row = {"seed": seed, "net_bits": here["net_bits"], "net_bits_there": there["net_bits"]}
        yield row | {"ratio": round(here["net_bits"] / there["net_bits"], 3), "paid_bits": paid}


def distilled(checkout: Path, files: list[Path]) -> Row:
    """The report of their one block."""
    with tempfile.TemporaryDirectory() as name:
        command = [sys.executable, "-m", "qkdpost", "distill", *map(str, files), "--out", f"{name}/keys", "--json"]
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}  # for the daemons that it starts
        result = subprocess.run(command, cwd=checkout, env=environment, capture_output=True, check=True)
    (block,) = json.loads(result.stdout)["blocks"]
    return dict(block)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--limits", action="store_true")
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    runs = observed(LIMITS, EntangledLink()) if options.limits else covered()
    rows = []
    for row in net_keys(options.against) if options.against else runs:
        rows.append(row)
        if not options.json:
            print("  ".join(f"{name} {value}" for name, value in row.items()), flush=True)
    if options.json:
        print(json.dumps(rows))
    if not options.limits and any(row.get("learnt_bits", 0) > row.get("taken_off_bits", 0) for row in rows):
        sys.exit("the observer learnt more than was taken off")


if __name__ == "__main__":
    main()
