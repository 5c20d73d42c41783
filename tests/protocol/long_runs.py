"""The long runs: `python -m tests.protocol.long_runs faults 100000`, or the same with `fuzz`."""

import gc
import os
import random
import sys
import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from tests.protocol.fuzzer import fuzz
from tests.protocol.schedules import random_faults, single_faults, undisturbed
from tests.protocol.trial import try_out

PROGRESS_EVERY = 10_000


def run_faults(case):
    """Takes a schedule, or the seed of a random one. Returns the findings, and counts under their headings."""
    schedule = random_faults(case) if isinstance(case, int) else case
    try:
        trial = try_out(schedule)
    except Exception as bug:
        return [repr(bug)], {}
    troubles = ["a damaged chunk"] if trial.auditor.damage else []
    troubles += ["a restart that the status asked for"] if trial.restarts else []
    ending = "with new key" if trial.ran_to_key else "in a state from which another made key"
    if trial.lost_its_tags:
        ending = "starved, as the damaged chunk held the last tags"
    return trial.findings, {
        "schedules that began with": [schedule.situation],
        "schedules that had": [*troubles, "full-size blocks" if not schedule.quick else "short blocks"],
        "schedules that ended": [ending],
        "schedules that committed": list(trial.changes),
        "faults": trial.struck,
        "faults that struck during": trial.struck_during,
    }


def run_fuzz(seed):
    try:
        world = fuzz(seed)
    except Exception as bug:
        return [repr(bug)], {}
    return world.findings, {"mangled messages": world.struck}


def fault_cases(count):
    """Every single fault, or a sample if those would be over a quarter."""
    singles = [each for schedule in undisturbed() for each in single_faults(schedule, try_out(schedule))]
    chosen = random.Random(0).sample(singles, min(len(singles), count // 4))
    print(f"{len(chosen):,} of the {len(singles):,} schedules with one fault, and {count - len(chosen):,} with several")
    return [*chosen, *range(count - len(chosen))]


def collect_garbage_seldom():
    gc.freeze()
    gc.set_threshold(20_000)


def main(mode, count):
    start, failed, counts = time.monotonic(), 0, defaultdict(Counter)
    run, cases = (run_faults, fault_cases(count)) if mode == "faults" else (run_fuzz, range(count))
    with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=collect_garbage_seldom) as workers:
        for done, (findings, found) in enumerate(workers.map(run, cases, chunksize=20), start=1):
            for heading, items in found.items():
                counts[heading].update(items)
            if findings:
                failed += 1
                print(cases[done - 1], findings, flush=True)
            if not done % PROGRESS_EVERY:
                print(f"{done:,} done in {time.monotonic() - start:,.0f} s", flush=True)
    for heading, items in counts.items():
        print(heading, *(f"{number:>10,}  {name}" for name, number in items.most_common()), sep="\n")
    print(f"{count - failed:,} passed, {failed:,} failed")
    print(f"in {time.monotonic() - start:,.0f} s, and {sum(os.times()[:4]):,.0f} s of processor time")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], int(sys.argv[2])))
