"""Damages good files at random. A reader may refuse the result with InputError, and may do nothing else wrong.

`make fuzz-readers` runs it at length; `python -m tests.formats.fuzz FIRST_SEED COUNT` repeats any part.
"""

import faulthandler
import io
import logging
import random
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import get_args

import numpy as np

from qkdpost.common.errors import InputError
from qkdpost.common.formats import Format, Layout, open_records, open_stream, summarize, write_records
from qkdpost.common.party import Party
from qkdpost.common.records.chunks import Dense, Sparse, record_count
from tests.formats.samples import CASES, Trickle, made_up, ptu_file

HANG_SECONDS = 20
PIECES = [
    *(b"\n", b"\r", b",", b";", b"\t", b" ", b'"', b"#", b"\0", b"-", b"+", b".", b"e", b"|", b"[", b"\x1f", b"\x1a"),
    *(
        b"\xff\xfe",
        b"\xef\xbb\xbf",
        b"\xc2",
        "²".encode(),
        b"1e999",
        b"9" * 30,
        b"nan",
        b"HV",
        b"0" * 5000,
        b"," * 2000,
    ),
    *(b"\xff" * 8, b"\xff" * 7 + b"\x7f", bytes(7) + b"\x80", b"bit", b"time", b"bob_basis", b"pulse", b"'O'", b"()"),
]
LAYOUTS = [
    *[Layout()] * 12,
    Layout(columns={"basis": 1, "bit": 2}),
    Layout(columns={"time": 1, "state": 2}, time_unit="ms"),
    Layout(columns={"alice_bit": "bit", "bob_state": 1, "intensity": 3}),
    Layout(detectors={"1": "X0", "2": "ignore", "4": "Z1", "8": "X1"}, invert_bob="both"),
    Layout(detectors={"0": "1", "1": "0", "2": "both"}, bases={"0": "X", "1": "Z"}, intensities=(0.5, 0)),
    Layout(ignore=(3,), keep={"1": (0, "R")}, self_test=True),
    Layout(reference_period_ps=10**12, invert_bob="X"),
]


def corpus(folder):
    files = []
    for index, (format, what) in enumerate(CASES):
        party = Party.BOB if what == "clicks" else Party.ALICE
        write_records(path := folder / str(index), format, party, made_up(what, 100, index))
        files.append((next(path.iterdir()) if path.is_dir() else path).read_bytes())
    rng = random.Random(0)

    def cells(*alphabets, rows=30):
        return [[rng.choice(alphabet) for alphabet in alphabets] for _ in range(rows)]

    table = cells("RD", "01", "RD", "01")
    for header, rows in [
        ("", table),
        ("", zip(*table, strict=True)),
        ("A title\ntx_state,tx_basis,rx_state,rx_basis,decoy_level\n", cells("01", "01", ["0", "1", ""], "01", "012")),
        ("alice,bob,bob_click,is_test,level,note\n", cells("01", "01", "0111", "0001", "567", "ab", rows=80)),
        ("bit,in_z,lost,type,power\n", cells("01", "01", "01", ["signal", "decoy"], [*map(str, range(50))], rows=80)),
        ("# H,V,D,A\n", cells(*["0001"] * 4)),
        ("alice,bob\n", cells("HV+-", ["H", "V", "+", "-", "HV", ""])),
    ]:
        text = header + "".join(",".join(row) + "\n" for row in rows)
        files += [text.encode(), text.replace(",", "\t" if header else " ").encode("utf-16")]
    words = [(10**9 * index << 10) + (1 << index % 4) for index in range(1, 40)]
    files.append("".join(f"{word:016x}\n" for word in words).encode())
    files.append("".join(f"{word % 2**32:08x}\n{word >> 32:08x}\n" for word in words).encode())
    files += [
        "".join(rng.choices("01", k=300)).encode(),
        rng.randbytes(1024),
        ptu_file([(10**6 * i, i % 4) for i in range(99)]),
    ]
    files.append(np.array([(1000 * (index % 5), index // 5) for index in range(40)], "<u8").tobytes())
    records = np.array([(index, "HVDA"[index % 4]) for index in range(30)], [("pulse", "f8"), ("state", "U1")])
    for array in (records, np.array(table), np.array(table).T, np.arange(40) % 2 == 0):
        np.save(buffer := io.BytesIO(), array)
        files.append(buffer.getvalue())
    np.savez_compressed(buffer := io.BytesIO(), bits=np.arange(40) % 2, bases=np.arange(40) // 20, seed=3)
    return [*files, buffer.getvalue()]


def damaged(data, files, rng):
    data = bytearray(data)
    for _ in range(rng.choice([0, 1, 1, 1, 2, 3, 8])):
        at = rng.randrange(min(len(data), rng.choice([16, 128, 10**6])) + 1)
        piece = rng.choice([rng.choice(PIECES), rng.randbytes(1), rng.choice(files)[: rng.randrange(200)]])
        match rng.randrange(6):
            case 0:
                del data[at:]
            case 1:
                del data[at : at + rng.randrange(40)]
            case 2:
                data[at:at] = piece
            case 3:
                data = data.replace(data[at : at + 1], piece[:8])
            case _:
                data[at : at + len(piece)] = piece
    return bytes(data)


def read_all(path, rng):
    layout, party = rng.choice(LAYOUTS), rng.choice([None, None, None, *Party])
    if rng.random() < 0.2:
        layout = layout.model_copy(update={"format": rng.choice(get_args(Format))})
    if rng.random() < 0.15:
        recording = open_stream(Trickle(path.read_bytes(), rng.choice([101, 5000])), "pipe_1", party, layout)
    else:
        recording = open_records(path, party, layout)
        summarize(recording)
    for chunk in recording.chunks():
        assert record_count(chunk)
        if not isinstance(chunk, Dense):
            stamps = chunk.pulses if isinstance(chunk, Sparse) else chunk.times_ps
            assert stamps.dtype == (np.uint64 if isinstance(chunk, Sparse) else np.int64)
            assert chunk.detectors.dtype == np.uint8 and stamps.shape == chunk.detectors.shape
            assert 0 < chunk.detectors.min() <= chunk.detectors.max() < 16


def fuzz(seeds, watchdog=False):
    """How many files were read, and how many refused."""
    outcomes = Counter()
    with tempfile.TemporaryDirectory() as folder:
        files, path = corpus(Path(folder)), Path(folder, "channel_1")
        for seed in seeds:
            if watchdog:
                faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
            rng = random.Random(seed)
            path.write_bytes(damaged(rng.choice(files), files, rng))
            try:
                read_all(path, rng)
                outcomes["read"] += 1
            except Exception as error:
                outcomes["refused"] += 1
                if not (isinstance(error, InputError) and "_1" in str(error) and len(str(error)) < 1000):
                    error.add_note(f"seed {seed}")
                    raise
    return outcomes


if __name__ == "__main__":
    logging.disable()  # ptufile comments on damaged headers
    first, count = map(int, sys.argv[1:])
    print(dict(fuzz(range(first, first + count), watchdog=True)))
