"""Binary files, built here from the published layouts and not by our own writers."""

import gzip
import io
import pickle
import random
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest

from qkdpost.common.errors import InputError
from qkdpost.common.formats import Layout, arrays, check_pair, open_records, origin, summarize, write_records
from qkdpost.common.party import Party
from qkdpost.common.records.squash import X0, X1, Z0, Z1
from tests.formats.samples import events, made_up, ptu_file

TIMES = [10**9 + 1_000_003 * index for index in range(40)]
MASKS = [Z0, Z1, X0, X1]
TAGS = [(time, MASKS[index % 4], None) for index, time in enumerate(TIMES)]
QUTAG = bytes.fromhex("87B391FA") + bytes(36) + b"".join(struct.pack("<qH", t, i % 4) for i, t in enumerate(TIMES))
SWABIAN = b"".join(struct.pack("<BxHiq", 0, 0, index % 4 + 1, time) for index, time in enumerate(TIMES))


@pytest.fixture
def opened(tmp_path):
    def opened(data, party=Party.BOB, name="tags_1.bin", **layout):
        (tmp_path / name).write_bytes(data)
        return open_records(tmp_path / name, party, Layout(**layout))

    return opened


def npy(array):
    np.save(buffer := io.BytesIO(), array, allow_pickle=True)
    return buffer.getvalue()


def npz(**named):
    np.savez_compressed(buffer := io.BytesIO(), **named)
    return buffer.getvalue()


def test_markers_and_overflows_are_counted_and_left_out(opened):
    qutag = opened(QUTAG + struct.pack("<qH", 2 * 10**9, 104))
    swabian = opened(SWABIAN + b"".join(struct.pack("<BxHiq", kind, 7, 1, 2 * 10**9) for kind in (2, 4, 3)), name="s")
    assert events(qutag.chunks()) == events(swabian.chunks()) == TAGS
    assert +qutag.skipped == {"markers": 1}
    assert +swabian.skipped == {"overflows": 1, "events that the tagger missed": 7}


def test_one_setting_maps_channels(opened):
    recording = opened(QUTAG, detectors={"0": "X1", "1": "ignore", "2": "ignore", "3": "Z0"}, invert_bob="Z")
    assert events(recording.chunks()) == [
        (t, X1 if i % 4 == 0 else Z1, None) for i, t in enumerate(TIMES) if i % 4 in (0, 3)
    ]


@pytest.mark.parametrize("block_bytes", [8, 160, 10**6])
def test_the_clock_of_s_fifteen_may_wrap_round(opened, monkeypatch, block_bytes):
    monkeypatch.setattr(origin, "BLOCK_BYTES", block_bytes)
    ticks = [2**54 + 256_000 * (index - 20) for index in range(40)]
    ticks[19:21] = ticks[20], ticks[19]
    recording = opened(b"".join(struct.pack("<Q", tick % 2**54 << 10 | 4) for tick in ticks))
    assert events(recording.chunks()) == sorted((tick * 1000 // 256, Z1, None) for tick in ticks)


def test_ptu_keeps_its_time_across_blocks(opened, monkeypatch):
    monkeypatch.setattr(origin, "BLOCK_BYTES", 12)
    photons = [(20_000_001 * index, index % 4) for index in range(40)]
    assert events(opened(ptu_file(photons)).chunks()) == [(time, MASKS[channel], None) for time, channel in photons]


def test_id900_files_are_merged_in_order_of_time(tmp_path, monkeypatch):
    monkeypatch.setattr(origin, "BLOCK_BYTES", 24)
    times = [10**9 + 1_000_003 * index for index in range(120)]
    paths = [tmp_path / f"run7_C{channel}.bin" for channel in (1, 2, 3, 4)]
    for index, path in enumerate(paths):
        path.write_bytes(b"".join(struct.pack("<QQ", *divmod(t, 10**7)[::-1]) for t in times[index::3] if index < 3))
    with pytest.raises(InputError, match="set reference_period_ps"):
        list(open_records(tmp_path, None).chunks())
    for files in (tmp_path, paths):
        chunks = list(open_records(files, None, Layout(reference_period_ps=10**7)).chunks())
        assert np.concatenate([chunk.times_ps for chunk in chunks]).tolist() == times
        assert np.concatenate([chunk.detectors for chunk in chunks]).tolist() == [Z0, Z1, X0] * 40


def test_packed_bits_start_with_the_most_significant(opened):
    recording = opened(b"\xc1" + random.Random(0).randbytes(999))
    bits = [bit for _, bit, _ in events(recording.chunks())]
    assert (recording.format, len(bits), bits[:8]) == ("packed-bits", 8000, [1, 1, 0, 0, 0, 0, 0, 1])


def test_a_named_format_is_refused_where_the_bytes_say_otherwise(opened):
    swapped = b"".join(struct.pack("<II", *divmod(10**9 * index << 10 | 1, 2**32)) for index in range(99))
    for data, named, evident in [
        (swapped, "s15-a1", "s15-a1x"),
        (b"01" * 300, "packed-bits", "text"),
        (QUTAG, "csv", "qutag"),
    ]:
        with pytest.raises(InputError, match=f"looks like {evident}, but the format is set to {named}"):
            opened(data, format=named)


def test_a_frame_of_packed_pulses(opened):
    frame = b"QKDPULS1" + struct.pack("<QII", 7, 3, 3) + bytes([0b110, 0b011, 0b010, 0b100])
    assert events(opened(frame, Party.ALICE).chunks()) == [(7, Z0, 0), (8, Z1, 1), (9, X1, 2)]


TABLE = np.array([[0, 1], [1, 1], [1, 0], [0, 0], [1, 1]])


@pytest.mark.parametrize(
    "data",
    [
        *(npy(array) for array in (TABLE, TABLE.T, TABLE.T.copy(), np.asfortranarray(TABLE), TABLE.astype(">f4"))),
        npy(TABLE.astype(bool)),
        npy(TABLE.astype("U2")),
        npz(table=TABLE),
    ],
    ids=range(8),
)
def test_a_matrix_in_any_order_and_type(opened, data):
    recording = opened(data, columns={"basis": 1, "bit": 2})
    assert [mask for _, mask, _ in events(recording.chunks())] == [Z1, X1, X0, Z0, X1]


def test_arrays_go_by_their_names(opened):
    expected = [(4, X1, None), (2**60 + 1, Z0, None)]
    named = npz(
        pulse=[4, 2**60 + 1], bob_bases=["x", "+"], bob_bits=[1.0, 0.0], seed=3, notes={"a": 1}, power=[1, 2, 3]
    )
    assert events(opened(named).chunks()) == expected
    records = np.array([(4, b"A"), (2**60 + 1, b"H")], [("pulse", "u8"), ("state", "S1")])
    assert events(opened(npy(records)).chunks()) == expected


class Trap:
    def __reduce__(self):
        return pytest.fail, ("it was unpickled",)


def with_shape(shape):
    np.lib.format.write_array_header_1_0(
        buffer := io.BytesIO(), {"descr": "|u1", "fortran_order": False, "shape": shape}
    )
    return buffer.getvalue() + bytes(8)


def spreadsheet():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (QUTAG[:-3], "is cut off: the record at byte 430 has 7 of 10 bytes"),
        (QUTAG[:20], "is cut off: it ends within its header"),
        (QUTAG + struct.pack("<qH", 2 * 10**9, 5), "has events on channel 5"),
        (SWABIAN + struct.pack("<BxHiq", 1, 0, 0, 0), "record 41: the tagger reports an error"),
        (bytes([0, 1, 1]) * 30_000 + b"\2", "byte 90,000: with one byte a bit, each must be 0 or 1"),
        ((np.arange(99) % 3 // 2).astype("<i4").tobytes(), "its bytes do not tell its format"),
        (
            np.array([16 * t + 2 ** (i % 4) * (i % 3 > 0) for i, t in enumerate(TIMES)], "<u8").tobytes(),
            "s15-a1 or id900; name it",
        ),
        (gzip.compress(random.Random(0).randbytes(9999), mtime=0), "is compressed with gzip"),
        (spreadsheet(), "save a spreadsheet as CSV"),
        (pickle.dumps(Trap()), "is a pickle"),
        (npy(np.array([Trap()])), "never unpickled"),
        (npz(bits=np.array([Trap()])), "never unpickled"),
        (npy(np.zeros(99, "u1"))[:-1], "is cut off"),
        (npy(np.zeros(9, "u1")) * 2, "goes on after its array"),
        (with_shape((10**18,)), "its header is absurd"),
        (with_shape((-1, -8)), "its header is absurd"),
        (npz(bits=[0, 1], bases=[0, 1, 1]), "unequal length: bits has 2, bases has 3"),
        (npz(bits=[0, 1], bases=[0, 1])[:-30], "damaged or cut off"),
        (npz(bits=[0, 0.5], bases=[0, 1]), "column bits, index 1: found '0.5' where a bit"),
        (npz(pulse=np.arange(20, dtype="f4") * 4 + 2**25, state=[0, 1, 2, 3] * 5), "lost their last digits"),
        (ptu_file([(1, 0)], promised=10**15), "its header is absurd"),
        (ptu_file([(1, 0)], mode=3), "T3 mode"),
        (ptu_file([(1, 0)])[:100], "header is damaged or cut off"),
        (b"QKDPULS1" + struct.pack("<QII", 0, 2**32 - 1, 0), "this header is absurd"),
        (b"QKDPULS1" + struct.pack("<QII", 0, 16, 0) + bytes(3), "is cut off"),
        (b"QKDPULS1" + struct.pack("<QII", 0, 1, 2) + bytes([0, 0, 0, 1]), "an intensity is not below 2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_wrong_or_ambiguous_is_named(opened, data, message):
    with pytest.raises(InputError, match=f"tags_1.bin.*{message}"):
        list(opened(data).chunks())


@pytest.mark.parametrize(
    ("format", "what"), [("csv", "clicks"), ("npz", "tags"), ("id900", "tags"), ("bits", "sifted")]
)
def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch, format, what):
    monkeypatch.setattr(origin, "BLOCK_BYTES", 2**14)
    monkeypatch.setattr(arrays, "BLOCK_BYTES", 2**14)
    peaks = []
    for count in (20_000, 200_000):
        write_records(tmp_path / str(count), format, Party.BOB, made_up(what, count, 0))
        recording = open_records(tmp_path / str(count), Party.BOB)
        tracemalloc.start()
        assert summarize(recording).sides["bob"].records >= count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


NUMBERED = "pulse,state\n" + "".join(f"{pulse},H\n" for pulse in range(1, 4))
LONG = [random.Random(index).choice("01") for index in range(1000)]


@pytest.mark.parametrize(
    ("alice", "bob", "message"),
    [
        ("0\n1\n1\n", "0\n1\n", "unequal length: .*alice has 3 records and .*bob has 2"),
        ("state\nH\nV\nD\n", "state\nH\n?\n", "unequal length"),
        (NUMBERED, "state\nH\nV\n", "unequal length: .* no pulse numbers"),
        (NUMBERED, "state\nH\nV\nV\n", "does not number its pulses 0, 1, 2"),
        (NUMBERED, "pulse,state\n2,H\n9,V\n", "ends with pulse 3, but .*bob goes on to pulse 9"),
        (NUMBERED, "pulse,state\n2,\n", "bob holds no clicks"),
        ("0\n1\n", "state\nH\nV\n", "alice holds sifted bits, but .*bob holds records of pulses"),
        ("0\n1\n", "0\n1\n", "a copy of the same file"),
        ("\n".join(LONG), "".join(LONG), "a copy of the same file"),
        ("0\n1\n", None, "the same file for both sides"),
    ],
    ids=range(10),
)
def test_files_that_cannot_be_one_run_are_named_as_such(opened, alice, bob, message):
    hers = opened(alice.encode(), Party.ALICE, "alice")
    with pytest.raises(InputError, match=message):
        check_pair(hers, opened(bob.encode(), Party.BOB, "bob") if bob else open_records(hers.paths[0], Party.BOB))


@pytest.mark.parametrize(
    ("alice", "bob"),
    [(NUMBERED, "pulse,state\n2,H\n"), ("state\nH\nV\n", "state\n?\nV\n"), ("alice,bob\n0,0\n", "alice,bob\n0,0\n")],
)
def test_files_of_one_run_pass(opened, alice, bob):
    recordings = opened(alice.encode(), Party.ALICE, "alice"), opened(bob.encode(), Party.BOB, "bob")
    check_pair(*recordings)
    assert len(events(recordings[1].chunks())) == 1
