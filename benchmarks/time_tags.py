"""Measures a time-tag link from the tagger's file to the matched records, with both sides in one process.

python -m benchmarks.time_tags [--seconds 40] [--json]    speed and memory, for a run and for one ten times as long
python -m benchmarks.time_tags --kept [--json]            the share of the ideal clock's pairs, by length of the run

The link has 2e5 singles a second a side, 2% of them paired, 500 ps of jitter and 25 ns of dead time in each detector,
unequal delays, and clocks that differ by up to 1 s and by up to 10 ppm, which wander by 0.1 ppm.
"""

import argparse
import asyncio
import json
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import numpy as np

from qkdpost.common.formats import open_records, write_records
from qkdpost.common.ingest.file_feed import FileFeed
from qkdpost.common.pairing.timetags.alice import TimeTagAlice
from qkdpost.common.pairing.timetags.bob import TimeTagBob
from qkdpost.common.party import Party
from qkdpost.common.records.chunks import Chunk
from qkdpost.common.simulation.entangled import EntangledLink, simulate, whole_run
from qkdpost.common.site.inputs import TimeTagSettings
from tests.support.time_tag_trial import exchanges, kept_share

Row = dict[str, float]


BATCH_EVENTS = 2**21
KEPT_CASES = ((10, 10), (20, 10), (30, 10), (60, 5), (120, 2))  # seconds, and how many runs


def link_of(seed: int) -> EntangledLink:
    link, rng = EntangledLink(seed=seed), np.random.default_rng(seed)
    bob = replace(link.bob, origin_seconds=rng.uniform(0, 2), frequency_ppm=rng.uniform(-10, 10))
    return replace(link, alice=replace(link.alice, origin_seconds=1), bob=bob)


def sources(hers: Iterable[Chunk], his: Iterable[Chunk]) -> tuple[TimeTagAlice, TimeTagBob, list[FileFeed]]:
    feeds = [FileFeed("time-tags", ((0, chunk) for chunk in chunks)) for chunks in (hers, his)]
    alice = TimeTagAlice(feeds[0], TimeTagSettings(), EntangledLink().error_rate, live=False)
    return alice, TimeTagBob(feeds[1], TimeTagSettings(), live=False), feeds


async def timed(folder: Path) -> Row:
    """Each side's CPU time, from when the first pairs are kept."""
    alice, bob, feeds = sources(*(open_records(folder / party, party).chunks() for party in Party))
    seconds, first_stamp, locked_at, began = np.zeros(2), 0, None, time.process_time()
    while True:
        start = time.process_time()
        if not len((batch := await bob.read(first_stamp, BATCH_EVENTS, 0.5)).stamps):
            break
        await bob.erase(first_stamp := int(batch.stamps[-1]) + 1)
        handed_over = time.process_time()
        match = await alice.match(batch.stamps, batch.timing, 0.5)
        seconds += time.process_time() - handed_over, handed_over - start
        await bob.hear(batch, match.kept, match.timing)
        if locked_at is None and match.kept.count():
            locked_at, seconds[:] = [feed.stop for feed in feeds], 0
    speeds = (np.array([feed.stop for feed in feeds]) - locked_at) / seconds
    return {
        "tags_a_side": feeds[1].stop,
        "alice_tags_per_second": round(speeds[0]),
        "bob_tags_per_second": round(speeds[1]),
        "cpu_seconds_in_all": round(time.process_time() - began, 2),
        "peak_megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
    }


def timed_alone(folder: Path) -> Row:
    return asyncio.run(timed(folder))


def speed(seconds: float) -> Iterator[Row]:
    for length in (seconds, 10 * seconds):
        with tempfile.TemporaryDirectory() as name:
            for party in Party:
                chunks = (getattr(piece, party).tags for piece in simulate(link_of(1), length))
                write_records(Path(name) / party, "qutag", party, chunks)
            with multiprocessing.get_context("spawn").Pool(1) as pool:  # so that the peak memory is this run's alone
                yield {"run_seconds": length} | pool.apply(timed_alone, [Path(name)])


async def share_of(seed: int, seconds: float) -> float:
    run = whole_run(link_of(seed), seconds)
    alice, bob, _ = sources([run.alice.tags], [run.bob.tags])
    return kept_share(run, [each async for each in exchanges(alice, bob)])


def kept() -> Iterator[Row]:
    for seconds, runs in KEPT_CASES:
        shares = [asyncio.run(share_of(seed, seconds)) for seed in range(runs)]
        yield {"run_seconds": seconds, "runs": runs, "mean": round(fmean(shares), 4), "least": round(min(shares), 4)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=40, help="of the shorter run; the longer needs 1.6 GB of disk")
    parser.add_argument("--kept", action="store_true")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    rows = kept() if options.kept else speed(options.seconds)
    if options.json:
        print(json.dumps(list(rows)))
    for row in rows:
        print("  ".join(f"{name} {value:,}" for name, value in row.items()), flush=True)


if __name__ == "__main__":
    main()
