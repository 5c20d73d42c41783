"""Kills a process at each of its real writes and syncs to a pool. It needs kill_at_write.c in LD_PRELOAD.

python -m tests.pool.kills STATE_FOLDER...    # prints, for each, at how many points it killed
"""

import ctypes
import os
import shutil
import signal
import sys
from contextlib import closing
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import structlog

from qkdpost.common.pool import rebuild, transactions
from qkdpost.common.pool.database import DATABASE, JOURNAL
from qkdpost.common.pool.state import Lane
from qkdpost.common.pool.store import Store
from tests.pool.flips import MEMORY, give_all

LANE = Lane.ALICE_TAGS


def open_and_erase(folder):
    """Opening converts or rebuilds the file. An ordinary commit follows."""
    with closing(Store(folder)) as store, store.transaction():
        transactions.advance(store, LANE, store.state.lanes[LANE].tail)


def is_killed(folder, call):
    if not (child := os.fork()):
        ctypes.c_int.in_dll(ctypes.CDLL(None), "calls_left").value = call
        open_and_erase(folder)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return status != 0


def contents(folder):
    with closing(Store(folder)) as store:
        state = store.state.model_dump(exclude={"generation", "seal"})
        return state, store.secret_records, store.reports(), give_all(store)


def kill_everywhere(original, work):
    def fresh():
        shutil.rmtree(work, ignore_errors=True)
        return shutil.copytree(original, work)

    before = contents(fresh())
    open_and_erase(work)
    after, seen = contents(work), set()
    erased = [bits[:128].to_bytes() for place, bits in before[-1].items() if place not in after[-1]]
    assert erased
    for call in count(1):
        with (fresh() / DATABASE).open("rb") as old:
            if not is_killed(work, call):
                break
            if os.path.samestat(os.fstat(old.fileno()), (work / DATABASE).stat()):
                assert (work / DATABASE).read_bytes() == (original / DATABASE).read_bytes(), call
            is_killed(work, call // 2 + 1)  # and again while it recovers
            found = contents(work)
            assert found in (before, after), call
            assert not old.read().strip(b"\0"), call
        assert not any((work / name).exists() for name in (rebuild.NEW, rebuild.OLD)), call
        assert not (work / JOURNAL).exists() or not (work / JOURNAL).read_bytes().strip(b"\0"), call
        assert found == before or not any(key in (work / DATABASE).read_bytes() for key in erased), call
        seen.add(found == after)
    assert seen == {False, True}
    return call - 1


if __name__ == "__main__":
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    with TemporaryDirectory(dir=MEMORY) as temporary:
        print(*(kill_everywhere(Path(folder), Path(temporary, "state")) for folder in sys.argv[1:]))
