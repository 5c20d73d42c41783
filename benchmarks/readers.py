"""Measures each reader on a file and on one ten times as long: records a second of CPU time, and peak memory.

python benchmarks/readers.py [--records 2e6] [--json]
"""

import argparse
import json
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qkdpost.common.formats import Format, open_records, write_records
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.records.checks import check_bits
from qkdpost.common.records.chunks import Chunk, Dense, Records, Sparse, TimeTags, record_count

CHUNK_RECORDS = 2**20
DENSE_FACTOR = 100  # packed pulses are so many times more, or the file would be read in no measurable time
CASES: list[tuple[Format, str]] = [
    ("csv", "clicks"),
    ("csv", "tags"),
    ("bits", "sifted"),
    ("npz", "clicks"),
    ("packed-pulses", "dense"),
    ("s15-a1", "tags"),
    ("qutag", "tags"),
    ("swabian", "tags"),
    ("id900", "tags"),
]


def made_up(what: str, records: int) -> Iterator[Chunk]:
    rng = np.random.default_rng(1)
    for first in range(0, records, CHUNK_RECORDS):
        count = min(CHUNK_RECORDS, records - first)
        if what in ("sifted", "dense"):
            yield Dense(first, Records(Bits.random(count), Bits.random(count) if what == "dense" else None))
            continue
        masks = (1 << rng.integers(0, 4, count)).astype(np.uint8)
        gap = 5_000_000 if what == "tags" else 1000
        stamps = np.arange(first, first + count) * gap + rng.integers(0, gap, count)
        yield TimeTags(stamps, masks) if what == "tags" else Sparse(stamps.astype(np.uint64), masks)


def read(path: Path) -> int:
    return sum(map(record_count, open_records(path, Party.BOB).chunks()))


def measure(format: Format, what: str, records: int) -> dict[str, str | float]:
    """The time includes working out the format. Memory is traced in a pass of its own, since tracing is slow."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "records")
        write_records(path, format, Party.BOB, made_up(what, records))
        tracemalloc.start()
        if read(path) != records:
            raise RuntimeError(f"{format} did not read back")
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        start = time.process_time()
        read(path)
        seconds = time.process_time() - start
    return {"format": format, "what": what, "records": records, "seconds": seconds, "peak_bytes": peak_bytes}


def check_seconds() -> float:
    bases = {"X": Bits.random(5_000_000), "Z": Bits.random(5_000_000)}
    check_bits(bases)
    start = time.process_time()
    for _ in range(20):
        check_bits(bases)
    return (time.process_time() - start) / 20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--records", type=float, default=2e6, help="in the shorter file")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    rows = []
    for format, what in CASES:
        for factor in (1, 10):
            records = int(options.records) * factor * (DENSE_FACTOR if what == "dense" else 1)
            rows.append(row := measure(format, what, records))
            if not options.json:
                rate, megabytes = records / float(row["seconds"]) / 1e6, float(row["peak_bytes"]) / 1e6
                print(f"{format:<14}{what:<7}{records:>14,} records{rate:>9.1f} million a second{megabytes:>6.1f} MB")
    if options.json:
        print(json.dumps({"readers": rows, "check_seconds": check_seconds()}, indent=2))
    else:
        print(f"checks of a block of 1e7 bits: {1e3 * check_seconds():.1f} ms")


if __name__ == "__main__":
    main()
