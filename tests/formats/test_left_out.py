"""Input that is no photon makes no key, and whatever is left out is named."""

import json
import pickle
import struct
import zipfile
import zlib

import numpy as np
import pytest
from typer.testing import CliRunner

from qkdpost.cli import app
from qkdpost.commands.inspect import layout_from
from qkdpost.common.errors import BlockAborted, InputError
from qkdpost.common.formats import Layout, check_pair, open_records, open_stream, origin, summarize
from qkdpost.common.ingest import folder
from qkdpost.common.party import Party
from qkdpost.common.records.squash import X0, X1, Z0, Z1
from qkdpost.common.services.inputs import open_input
from tests.formats.samples import Trickle, events, ptu_file
from tests.ingest.test_ways_in import DECOY, bob_with, sites, until

ROWS = 2000
rng = np.random.default_rng(0)
BITS, BASES, BOB_BASES, FILLER = rng.integers(0, 2, (4, ROWS))
BOB_BITS = np.where(BASES == BOB_BASES, BITS ^ (rng.random(ROWS) < 0.02), FILLER)
SOME, THREE = rng.random(ROWS) < 0.2, rng.integers(0, 3, ROWS)
BOTH = {"alice_bit": BITS, "alice_basis": BASES, "bob_bit": BOB_BITS, "bob_basis": BOB_BASES}
TAGS = {"time_ps": np.arange(ROWS) * 10**6, "channel": THREE + 1}
SPOILED = BOTH | {"bob_bit": np.where(SOME, FILLER, BOB_BITS)}


def text_of(columns):
    rows = [columns, *zip(*(np.asarray(cells).tolist() for cells in columns.values()), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows).encode()


@pytest.fixture
def opened(tmp_path):
    def opened(data, party=Party.BOB, map="", name="run", format=None):
        (tmp_path / name).write_bytes(text_of(data) if isinstance(data, dict) else data)
        return open_records(tmp_path / name, party, layout_from(format, None, [map]))

    return opened


def numbers(recording):
    return [number for number, _, _ in events(recording.chunks())]


@pytest.mark.parametrize("device", [0x10004, 0x1010004, 0x10005, 0x10006, 0x10007, 0x10003])
def test_the_sync_input_is_a_channel_of_its_own(opened, device):
    sync, first = (0, 1 << 3) if device == 0x10003 else (64, 0)  # a PicoHarp has its channel in the top four bits
    data = ptu_file([(10, sync), (20, first), (30, sync)], device=device)
    recording = opened(data)
    assert events(recording.chunks()) == [(20, Z0, None)]
    assert recording.left_out() == [f"{recording.name}: left out 2 events on the sync input"]
    assert summarize(recording).sides["bob"].channels == {str(first >> 3): 1, "sync": 2}
    mapped = opened(data, map=f"sync=X1,{first >> 3}=X0")
    assert (events(mapped.chunks()), mapped.left_out()) == ([(10, X1, None), (20, X0, None), (30, X1, None)], [])


TICKS = rng.integers(1, 10**6, ROWS).cumsum()


def s_fifteen(bit_5, spare=0):
    return (TICKS << 10 | spare | bit_5 << 5 | 1 << THREE).astype("<u8").tobytes()


@pytest.mark.parametrize(
    ("marked", "spare", "map", "dropped"),
    [
        (SOME, 0x300, "", True),
        (BITS == 1, 0, "", True),
        (BITS == 1, 0x300, "self_test=true", True),
        (BITS == 1, 0x300, "self_test=false", False),
        ((TICKS + 300) % 2048 < 1024, 0x300, "", False),
    ],
)
def test_self_test_events_are_dropped_and_counted(opened, marked, spare, map, dropped):
    recording = opened(s_fifteen(marked, spare), map=map)
    assert numbers(recording) == (TICKS[~(marked & dropped)] * 125 // 32).tolist()
    assert recording.skipped["self-test events"] == marked.sum() * dropped


def test_the_user_decides_what_a_common_bit_5_means(opened):
    recording = opened(s_fifteen(BITS, 0x300))
    assert "self_test=true or self_test=false" in summarize(recording).questions[0]
    with pytest.raises(InputError, match=r"bit 5 is set in 5\d% of the clicks"):
        numbers(recording)


@pytest.mark.parametrize(
    ("name", "cells", "map", "alice_too"),
    [
        ("bob_click", ~SOME * 1, "", False),
        ("Detected", ~SOME, "", False),
        ("no_click", np.where(SOME, "yes", "no"), "", False),
        ("alice_click", ~SOME, "", True),
        ("isTest", SOME, "", True),
        ("revealed", np.where(SOME, "1", ""), "", True),
        ("round", np.where(SOME, "test", "key"), "keep=round:key", True),
    ],
)
def test_flagged_rows_are_left_out_whatever_they_hold(opened, name, cells, map, alice_too):
    table, others = BOTH | {"bob_bit": np.where(SOME, 9, BOB_BITS), name: cells}, np.flatnonzero(~SOME).tolist()
    bob = opened(table, map=map)
    assert numbers(bob) == others
    assert f"left out {SOME.sum()} rows" in bob.left_out()[0]
    assert numbers(opened(table, Party.ALICE, map)) == (others if alice_too else list(range(ROWS)))
    summary, sifted = summarize(open_records(bob.paths[0], None, layout_from(None, None, [map]))), BASES == BOB_BASES
    assert (summary.sifted_bits, summary.errors) == (
        (sifted & ~SOME).sum(),
        (sifted & ~SOME & (BITS != BOB_BITS)).sum(),
    )


@pytest.mark.parametrize("block_bytes", [7, 10**6])
def test_flags_keep_the_numbers_of_rows_across_blocks(opened, monkeypatch, block_bytes):
    monkeypatch.setattr(origin, "BLOCK_BYTES", block_bytes)
    flags = {"disclosed": [1, 0, 1, 1, 1, 0, 1]}
    assert events(opened({"state": list("HVHHHAH")} | flags).chunks()) == [(1, Z1, None), (5, X1, None)]
    assert numbers(opened({"time": range(10, 17), "channel": [1] * 7} | flags)) == [11, 15]
    alice = opened({"bit": [0, 1, 0, 0, 0, 0, 0]} | flags, Party.ALICE, name="alice")
    assert events(alice.chunks()) == [(1, X1, None), (5, X0, None)]
    assert check_pair(alice, opened({"bit": [1] * 7})) == 7


def test_a_flag_in_alices_file_takes_the_rows_out_for_both(tmp_path):
    rng = np.random.default_rng(1)
    bits, disclosed = rng.integers(0, 2, 30_000), rng.random(30_000) < 0.2
    disclosed[-2000:] = True
    errors = rng.random(bits.size) < np.where(disclosed, 0.5, 0.01)
    for party, own in (("alice", bits), ("bob", bits ^ errors)):
        np.savez(tmp_path / party, bits=own, seed=1, **({"disclosed": disclosed} if party == "alice" else {}))
    result = CliRunner().invoke(app, ["distill", f"{tmp_path}/alice.npz", f"{tmp_path}/bob.npz", "--json"])
    (block,) = json.loads(result.stdout)["blocks"]
    assert (block["outcome"], block["sifted_bits"]) == ("key", (~disclosed).sum())
    assert block["errors"] == (errors & ~disclosed).sum()
    assert f"alice.npz: left out {disclosed.sum():,} rows that are flagged as disclosed" in result.stderr
    assert "alice.npz: ignored columns: seed" in result.stderr


async def test_alices_undetected_pulses_count_as_sent_and_make_no_key(tmp_path):
    rng = np.random.default_rng(4)
    (bits, bases), levels, detected = rng.integers(0, 2, (2, 9000)), rng.random(9000) < 0.5, rng.random(9000) < 0.3
    np.savez(tmp_path / "alice", bit=bits, basis=bases, intensity=levels, detected=detected)
    np.savez(tmp_path / "bob", bit=np.where(detected, bits, 0), basis=bases)
    settings = [
        sites(
            tmp_path / f"site-{party}",
            {"security": DECOY, "input": {"kind": "file", "path": f"{tmp_path}/{party}.npz"}},
        )[index]
        for index, party in enumerate(Party)
    ]
    async with open_input(settings[0]) as hers, open_input(settings[1]) as his:
        alice, batch = hers.alice(), await his.bob().read(0, 9000, 0.5)
        match = await alice.match(batch.stamps, batch.timing, 0.5)
        assert np.array_equal(match.kept.to_array(), detected[-len(batch.stamps) :])
        assert not (match.records.bits ^ batch.records.where(match.kept).bits).count()
        with pytest.raises(BlockAborted, match=r"declares \[0.7, 0.3\], but"):
            await alice.check_block()


@pytest.mark.parametrize("filler", ["0", ""])
def test_a_click_flag_over_alices_own_filler_leaves_her_rows_out(opened, filler):
    table = {"bit": np.where(SOME, BITS.astype(str), filler), "basis": BASES, "click": SOME}
    assert numbers(opened(table, Party.ALICE)) == np.flatnonzero(SOME).tolist()


async def test_intensities_in_bobs_file_alone_show_a_laser(tmp_path, opened, monkeypatch):
    monkeypatch.setattr(folder, "POLL_SECONDS", 0.005)
    opened({"bit": BITS, "basis": BASES}, name="alice")
    recording = opened({"bit": BOB_BITS, "basis": BOB_BASES, "intensity": THREE}, name="bob")
    assert "ignored the intensities" in recording.left_out()[0]
    result = CliRunner().invoke(app, ["distill", f"{tmp_path}/alice", f"{tmp_path}/bob"])
    assert "bob has intensities, so its source is a laser" in str(result.exception)
    async with open_input(bob_with(tmp_path / "file", kind="file", path=recording.name)) as input:
        with pytest.raises(BlockAborted, match="the source is a laser"):
            await input.bob().read(0, 100, 0.5)
    settings = bob_with(tmp_path / "folder", kind="folder", records="pulses", settle_seconds=0)
    settings.input.path.mkdir()
    recording.paths[0].rename(settings.input.path / "bob.csv")
    async with open_input(settings) as input:
        await until(lambda: "the source is a laser" in input.bob().trouble())


def test_bases_and_intensities_are_found_under_other_names(opened):
    table = {"bits": [0, 1, 1], "in_z": [True, False, True], "pulse_type": ["decoy", "signal", "vacuum"]}
    assert events(opened(table, Party.ALICE).chunks()) == [(0, Z0, 1), (1, X1, 0), (2, Z1, 2)]
    assert events(opened({"bits": [0, 1], "in_x": [1, 0]}).chunks()) == [(0, X0, None), (1, Z1, None)]
    assert not opened(table, Party.ALICE, "ignore=pulse_type").has_intensities
    for name, masks in (("basis (Z=0 X=1)", [Z0, X0]), ("bob_in_z", [X0, Z0])):
        assert [mask for _, mask, _ in events(opened({name: [0, 1], "bit": [0, 0]}, map="basis=1").chunks())] == masks


@pytest.mark.parametrize(
    ("table", "cells", "name", "doubt"),
    [
        ({"bit": BITS}, ["Z"] * ROWS, "basis_used", "name suggests a basis"),
        ({"bit": BITS}, np.where(BASES, "x", "+"), "Richtung", "cells suggest a basis"),
        ({"bit": BITS}, 22.5 * BASES, "motor", "cells suggest a basis"),
        ({"bit": BITS}, BASES, "choice", "cells suggest a basis, an intensity or a flag"),
        (BOTH, [0.5] * ROWS, "meanPhotonNumber", "name suggests an intensity"),
        (BOTH, ["signal"] * ROWS, "what", "cells suggest an intensity"),
        (BOTH, np.array([0.5, 0.1, 0])[THREE], "drive", "cells suggest a basis, an intensity or a flag"),
        (BOTH, 10 * THREE, "attenuator_dB", "name suggests an intensity"),
        (BOTH, SOME, "valid", "name suggests a flag"),
        (BOTH, np.where(SOME, BITS.astype(str), ""), "revealed", "name suggests a flag"),
        (BOTH, np.where(SOME, "no click", "ok"), "status", "cells suggest a flag"),
        (BOTH, np.arange(ROWS) > 1900, "late", "cells suggest a basis, an intensity or a flag"),
        (BOTH, ["disclosed"] * ROWS, "status", "cells suggest a flag"),
        (BOTH, np.where(BOB_BASES, "test", "key"), "purpose", "cells suggest a flag"),
        (BOTH, [*map("n{}".format, range(ROWS - 1)), ' "Disclosed" '], "comment", "cells suggest a flag"),
        (TAGS, np.where(THREE, "photon", "sync"), "event", "cells suggest a flag"),
        (TAGS, THREE == 0, "is_sync", "name suggests a flag"),
        (BOTH, [0] * ROWS, "valid", "name suggests a flag"),
        (BOTH, [1] * ROWS, "test", "name suggests a flag"),
        (BOTH, BASES & BOB_BASES, "used_for_test", "name suggests a flag"),
        ({"bit": BITS}, SOME, "basis_match", "name suggests a flag"),
        ({"bit": BITS}, np.where(np.arange(ROWS) < 900, "X", "Z"), "frame", "cells suggest a basis"),
        ({"bit": BITS}, np.where(BASES, "X", "Z"), "operator", "cells suggest a basis"),
        *((BOTH, SOME, name, "a flag") for name in ("timeout", "in_time", "frame_sync", "counted", "attempt_ok")),
        (BOTH, np.array(["sig", "dec", "vac"])[THREE], "mode", "a few values take turns"),
        (BOTH, np.where(np.arange(ROWS) % 240 == 7, "TIMEOUT", "OK"), "status", "a few values take turns"),
        ({"bit": BITS}, 1.5708 * BASES, "theta", "a few values take turns"),
        (BOTH, np.array([5, 1, 0])[THREE], "laser_intensity_mW", "name suggests an intensity"),
        (BOTH, np.round(THREE + np.arange(ROWS) % 97 / 999, 3), "amplitude", "name suggests an intensity"),
        (SPOILED, np.where(SOME, 70, 50), "gate", "errors depend on it"),
        (SPOILED, np.round(rng.random(ROWS) + 5 * SOME, 3), "height", "errors depend on it"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_user_decides_about_a_column_that_may_bear_on_the_key(opened, table, cells, name, doubt):
    recording = opened(table | {name: cells})
    with pytest.raises(InputError, match=f"column '{name}' is not read, but .*{doubt}.*ignore={name}"):
        next(recording.chunks())
    assert len(summarize(recording).questions) == 1
    recording = opened(table | {name: cells}, map=f"ignore={name}/only_in_the_other_file")
    assert (len(numbers(recording)), recording.left_out()) == (ROWS, [f"{recording.name}: ignored columns: {name}"])


@pytest.mark.parametrize("kind", ["S12", ">U12"])
def test_one_flagged_cell_among_many_strings_in_an_array_is_found(tmp_path, kind):
    np.savez(path := tmp_path / "run.npz", bit=BITS, comment=np.array([*range(ROWS - 1), "Sync"], kind))
    with pytest.raises(InputError, match="'comment' is not read, but its cells suggest a flag"):
        numbers(open_records(path, None))


def test_a_pipe_is_watched_beyond_its_first_rows():
    stream = Trickle(text_of(BOTH | {"late": np.arange(ROWS) > 1900}), 500)
    with pytest.raises(InputError, match="column 'late' is not read"):
        numbers(open_stream(stream, "pipe", Party.BOB))


def test_other_columns_are_harmless_and_named(opened):
    harmless = {
        "timestamp": 1.7e9 + np.arange(ROWS) / 8,
        "n": np.arange(ROWS),
        "run": np.arange(ROWS) // 1500,
        "detector_temp": 21.4 + THREE / 4,
        "power_mW": np.round(rng.normal(5, 1, ROWS), 3),
        "dark_counts": THREE,
        "operator": np.where(SOME, "Ann", "Ben"),
        "shutter": [1] * ROWS,
        "bases_match": BASES == BOB_BASES,
        "error": BITS != BOB_BITS,
    }
    recording = opened(BOTH | harmless)
    assert len(numbers(recording)) == ROWS
    assert recording.left_out() == [f"{recording.name}: ignored columns: {', '.join(harmless)}"]


NOISE = np.round(np.random.default_rng(3).normal(3, 0.1, ROWS), 3)


@pytest.mark.parametrize(
    ("table", "harmless"),
    [
        ({"bit": BITS, "basis": BASES}, {"error": SOME, "sifted": FILLER, "basis_match": FILLER}),
        ({"bit": BITS}, {"error": SOME, "basis_match": [True] * ROWS}),
        (BOTH, {"leakage_current": NOISE, "vacuum_pressure": NOISE, "laser_intensity_mW": NOISE}),
        (BOTH, {"public_channel": ["tcp"] * ROWS, "phase_drift": THREE / 10, "qber_estimate": 0.02 + THREE / 100}),
        (BOTH, {"segment": np.arange(ROWS) // 1000, "test": 1 + np.arange(ROWS) // 1200}),
        (BOTH, {"valid": [1] * ROWS, "is_sync": [0] * ROWS, "kept": BASES == BOB_BASES}),
        (SPOILED, {"eve_basis": np.where(THREE, "X", "Z"), "eve_bit": FILLER, "EvePresent": SOME}),
    ],
)
def test_outcomes_measurements_counters_and_eves_columns_are_harmless(opened, table, harmless):
    recording = opened(table | harmless)
    assert len(numbers(recording)) == ROWS
    assert recording.left_out() == [f"{recording.name}: ignored columns: {', '.join(harmless)}"]


@pytest.mark.parametrize(
    ("map", "bob_bits"), [("", BOB_BITS), ("keep=hit:1", BOB_BITS), ("invert_bob=both", 1 - BOB_BITS)]
)
def test_a_flag_must_not_hide_the_errors(opened, map, bob_bits):
    table = BOTH | {"bob_bit": bob_bits ^ SOME, "hit": BITS == BOB_BITS ^ SOME}
    for party in Party:
        with pytest.raises(InputError, match=r"'hit' leaves out the rows in which the two sides' bits differ"):
            numbers(opened(table, party, map))
    assert len(numbers(opened(table, map="ignore=hit"))) == ROWS
    assert len(numbers(opened(table | {"hit": FILLER}, map=map))) == FILLER.sum()


def test_settings_and_other_files_in_an_archive_are_named(tmp_path):
    harmless = {
        "detection_efficiency": [0.6] * 4,
        "sample_times": np.arange(99),
        "clicks_per_second": np.arange(60),
        "p_bases": [0.5, 0.5],
        "timestamp_checked": "2024-01-01 12:00",
        "gaps": NOISE[1:],
        "config": np.array({}),
    }
    np.savez(path := tmp_path / "run.npz", bit=BITS, **harmless)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("notes.txt", "a quiet night")
    recording = open_records(path, None)
    assert len(numbers(recording)) == ROWS and all(name in recording.caveats[0] for name in [*harmless, "notes.txt"])
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("disclosed.txt", "1\n2\n")
    with pytest.raises(InputError, match=r"'disclosed.txt' is not read"):
        numbers(open_records(path, None))


@pytest.mark.parametrize(
    "arrays",
    [
        {"test_indices": [3, 5]},
        {"mean_photon_number": 0.5},
        {"bases2": np.eye(9)},
        {"mus": [0.5, 0.1, 0]},
        {"pe_indices": np.flatnonzero(SOME)[::-1]},
        {"source": THREE.astype(object)},
        {"choices": np.c_[np.arange(ROWS), THREE]},
        {"choices": THREE[1:]},
    ],
)
def test_arrays_beside_the_columns_are_named_or_asked_about(tmp_path, arrays):
    np.savez(path := tmp_path / "run.npz", **BOTH if "bases2" not in arrays else {"bit": BITS}, n_test=2, **arrays)
    (name,) = arrays
    with pytest.raises(InputError, match=f"array '{name}' is not read.*ignore={name}"):
        numbers(open_records(path, None))
    recording = open_records(path, None, Layout(ignore=(name,)))
    assert len(numbers(recording)) == ROWS and name in recording.caveats[0] and "n_test" in recording.caveats[0]


@pytest.mark.parametrize("share", [0.06, 0.15, 0.35, 0.5, 0.7, 0.9])
def test_packed_bits_of_any_bias_are_read_and_called_a_guess(opened, share):
    data = np.packbits(np.random.default_rng(2).random(40_000) < share).tobytes()
    recording = opened(data)
    assert recording.format == "packed-bits" and "is a guess" in recording.left_out()[0]
    assert opened(data, format="packed-bits").left_out() == []


KEY = rng.bytes(5000)


@pytest.mark.parametrize(
    ("data", "message", "even_if_named"),
    [
        (struct.pack("<4I", 0x103, 77, 40_000, 1) + KEY, "qcrypto epoch file of type 3", True),
        (struct.pack("<4I", 7, 77, 4, 39_990) + KEY, "qcrypto epoch file of type 7", True),
        (b"SITT" + bytes(12) + zlib.compress(KEY), "Swabian .ttbin", True),
        ((struct.pack(">Q", 5000) + KEY) * 2, "its length in 8 bytes .big-endian", True),
        (struct.pack("<I", 7999) + KEY[:1000] + struct.pack("<I", 32_000) + KEY[1000:], "length in 4 bytes", True),
        (b"\xa7\x91\xc3\xee" + struct.pack("<I", 40_000) + KEY, "the number at byte 4 gives its length", False),
        (b"LAB1" + struct.pack("<II", 2, 17) + KEY, "first bytes look like a header", False),
        (b"sifted key of run 17, Bob\n" + KEY, "first bytes look like a header", False),
        (KEY[:2000] + bytes(12) + KEY[2000:], "before byte 2,01. look like a header or padding", False),
        (rng.bytes(70_000) + b"operator=ann; date=2024-01-01" * 2, "near its end look like a trailer", False),
        (b"".join(b"\xaa\x55" + KEY[at : at + 61] for at in range(0, 4880, 61)), "again every 63 bytes", False),
        (b"".join(b"\x1a\xcf\xfc\x1d" + rng.bytes(223) for _ in range(20)), "again every 227 bytes", False),
        (zlib.compress(np.unpackbits(np.frombuffer(KEY, np.uint8)).tobytes()), "compressed with zlib", True),
        (pickle.dumps(KEY, 3), "a pickle", True),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_foreign_header_is_no_key(opened, data, message, even_if_named):
    with pytest.raises(InputError, match=message):
        opened(data)
    if even_if_named:
        with pytest.raises(InputError, match=message):
            opened(data, format="packed-bits")
    else:
        assert len(numbers(opened(data, format="packed-bits"))) == 8 * len(data)


async def test_a_daemon_spools_flagged_bits_by_their_rows_and_refuses_an_undecided_file(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "POLL_SECONDS", 0.005)
    settings = bob_with(tmp_path, kind="folder", records="sifted", settle_seconds=0, continued=True)
    settings.input.path.mkdir()
    tables = [{"bit": BITS, "disclosed": SOME}, {"bit": FILLER, "lost": SOME}, {"bit": BASES, "valid": SOME}]
    for number, table in enumerate(tables):
        (settings.input.path / f"part{number}.csv").write_bytes(text_of(table))
    async with open_input(settings) as opened:
        bob = opened.bob()
        await until(lambda: "part2.csv: column 'valid' is not read" in bob.trouble())
        assert bob.counters()["spooled_records"] == 2 * (~SOME).sum()
        batch = await bob.read(0, 2500, 0.5)
    rows = np.flatnonzero(np.tile(~SOME, 2))[256:2756]  # the first are the probe
    assert np.array_equal(np.diff(batch.stamps), np.diff(rows))
    assert np.array_equal(batch.records.bits.to_array(), np.append(BITS, FILLER)[rows])
