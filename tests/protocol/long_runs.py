"""The long runs: `python -m tests.protocol.long_runs faults 10000`, or the same with `fuzz`."""

import gc
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from tests.protocol.fuzzer import fuzz
from tests.protocol.schedules import quick, random_faults, single_faults
from tests.protocol.world import simulate


def run_faults(schedule):
    return outcome(simulate, schedule)


def run_fuzz(seed):
    return outcome(fuzz, seed)


def outcome(run, case):
    try:
        world = run(case)
    except Exception as bug:
        return [repr(bug)], []
    return world.findings, world.struck


def collect_garbage_seldom():
    gc.freeze()
    gc.set_threshold(20_000)


def main(mode, count):
    start = time.monotonic()
    if mode == "faults":
        singles = single_faults(**quick()) + single_faults(**quick("cascade", top_up=True))
        run, cases = run_faults, (singles + [random_faults(seed) for seed in range(count)])[:count]
        print(f"{min(count, len(singles))} schedules have one fault, and the others several")
    else:
        run, cases = run_fuzz, range(count)
    failed, struck = 0, Counter()
    with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=collect_garbage_seldom) as workers:
        for case, (findings, faults) in zip(cases, workers.map(run, cases, chunksize=20), strict=True):
            struck.update(faults)
            if findings:
                failed += 1
                print(case, findings, flush=True)
    print(f"struck: {dict(struck.most_common())}\n{len(cases) - failed} passed, {failed} failed")
    print(f"in {time.monotonic() - start:.0f} s")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], int(sys.argv[2])))
