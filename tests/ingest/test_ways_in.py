"""Files, folders, pipes and gRPC, opened from settings as a daemon opens them."""

import asyncio
import json
import os
import sys
from contextlib import AsyncExitStack

import numpy as np
import pytest
from typer.testing import CliRunner

from qkdpost import Sender
from qkdpost.cli import app
from qkdpost.common.errors import BlockAborted, InputError
from qkdpost.common.formats import open_records, write_records
from qkdpost.common.formats.writers import encode_records
from qkdpost.common.ingest.pipe import write_pipe
from qkdpost.common.link.endpoints import serving
from qkdpost.common.party import Party
from qkdpost.common.records.chunks import cut
from qkdpost.common.services.ingest import chunk_of
from qkdpost.common.services.inputs import open_input
from qkdpost.common.simulation.playback import Playback
from qkdpost.common.site.config_file import load_settings
from qkdpost.common.site.provision import live_input_settings, provision
from qkdpost.common.wire.ingest_pb2 import Delivery
from qkdpost.local_link import free_ports

ALICE, BOB = Party
RUN = Playback("pulses", 6000, 0, 0.5, 0.5, seed=1)
(CLICKS,) = RUN.chunks(BOB)
DECOY = {"source": "decoy", "intensities": [0.5, 0.1], "intensity_probabilities": [0.7, 0.3]}


def sites(folder, table):
    made = provision(folder, dict.fromkeys(Party, table), ports=free_ports(), pre_shared_bits=2**16)
    return [load_settings(site.config) for site in made.values()]


def bob_with(folder, **input):
    return sites(folder, {"input": input})[1]


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


async def run(*arguments):
    result = await asyncio.to_thread(CliRunner().invoke, app, list(map(str, arguments)), catch_exceptions=False)
    return json.loads(result.stdout[result.stdout.index("{") :])


async def test_a_file_goes_on_after_a_restart_and_is_never_read_twice(tmp_path):
    write_records(tmp_path / "a.csv", "csv", BOB, [CLICKS])
    write_records(tmp_path / "b.npz", "npz", BOB, [cut(CLICKS, 100, 5000)])
    settings, stamp, batches = bob_with(tmp_path, kind="file", path=str(tmp_path / "a.csv")), 0, []
    for _ in range(2):
        async with open_input(settings) as opened:
            batches.append(batch := await (bob := opened.bob()).read(stamp, 4000, 0.5))
            await bob.erase(stamp := int(batch.stamps[-1]) + 1)
    assert [(len(batch.stamps), batch.final) for batch in batches] == [(4000, False), (2000, True)]

    other = settings.model_copy(update={"input": settings.input.model_copy(update={"path": tmp_path / "b.npz"})})
    async with open_input(other) as opened:
        with pytest.raises(BlockAborted, match=r"b\.npz: its records repeat records that were read before"):
            await opened.bob().read(stamp, 4000, 0.5)


async def test_the_repeating_pair_is_refused_by_name(tmp_path, lab_data):
    settings = bob_with(tmp_path, kind="file", path=str(lab_data / "repeating-pair/bob.txt"))
    async with open_input(settings) as opened:
        with pytest.raises(BlockAborted, match="repeat themselves after 1,754"):
            await opened.bob().read(0, 4000, 0.5)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells who has a file open")
async def test_a_half_written_file_waits_and_a_bad_one_stops_nothing(tmp_path):
    settings = bob_with(tmp_path, kind="folder", settle_seconds=0)
    text, incoming = b"".join(encode_records("csv", BOB, [CLICKS])), settings.input.path
    async with open_input(settings) as opened:
        bob = opened.bob()
        (incoming / "run9.csv").write_text("pulse,state\n1,H\n2,Q\n")
        (incoming / "run11.csv.part").write_bytes(text)
        with (incoming / "run10.csv").open("wb", buffering=0) as file:
            file.write(text[:9001])
            await until(lambda: "run10.csv is still being written" in bob.trouble())
            assert "run9.csv, line 3" in bob.trouble() and not bob.counters()["received_records"]
            file.write(text[9001:20_001].rpartition(b"\n")[0] + b"\n")
            written = file.tell()
        await until(lambda: bob.counters()["files_read"] == 1)
        with (incoming / "run10.csv").open("ab") as file:
            file.write(text[written:] + b"".join(b"%d,H\n" % n for n in range(20_000, 30_000)))
        await until(lambda: bob.counters()["files_read"] == 2)
        assert bob.counters()["spooled_records"] == 16_000 and bob.counters()["restarts"] == 0
    async with open_input(settings) as opened:
        bob, received = opened.bob(), bob.counters()["received_records"]
        await until(lambda: bob.counters()["refusals"])
        assert bob.counters()["received_records"] == received and len(list(incoming.glob("run*"))) == 3


async def test_files_without_numbers_go_on_from_one_another_and_wait_for_a_bad_one(tmp_path):
    settings = bob_with(tmp_path, kind="folder", settle_seconds=0, continued=True, delete=True)
    rng, incoming = np.random.default_rng(1), settings.input.path
    rows = rng.choice(["H", "V", "D", "A", "none"], (3, 3000))
    rows[:, 0], rows[:, -1] = "H", "none"
    texts = ["state\n" + "\n".join(each) + "\n" for each in rows]
    incoming.mkdir()
    for number, text in enumerate([texts[0], texts[0], "state\nQ\n", texts[2]]):
        (incoming / f"part{number}.csv").write_text(text)
    os.link(incoming / "part0.csv", tmp_path / "kept.csv")
    async with open_input(settings) as opened:
        bob = opened.bob()
        await until(lambda: "part3.csv goes on from a file that was refused" in bob.trouble())
        (incoming / "part2.csv").write_text(texts[1])
        await until(lambda: not any(incoming.glob("part*")))
        pulses = np.flatnonzero(rows.ravel() != "none")[256:]
        assert (await bob.read(0, len(pulses), 0.5)).stamps.tolist() == pulses.tolist()
    assert (tmp_path / "kept.csv").read_text() == texts[0]


async def test_a_pipe_outlives_a_bad_writer_and_refuses_simulated_records(tmp_path):
    settings = bob_with(tmp_path, kind="pipe", path="incoming")
    good = b"".join(encode_records("csv", BOB, [CLICKS]))
    async with open_input(settings) as opened:
        bob = opened.bob()
        texts = {b"pulse,state\n1,Q\n" * 9000: "line 2", b"# qkdpost: simulated records\n" + good: "real key", good: ""}
        for count, (text, reason) in enumerate(texts.items(), 1):
            await asyncio.to_thread(write_pipe, settings.input.path, [text])
            await until(lambda count=count: bob.counters()["streams_read"] == count)
            assert reason in bob.trouble()
        assert (bob.counters()["spooled_records"], bob.counters()["refusals"]) == (6000, 2)


async def test_standard_input(tmp_path, monkeypatch):
    write_records(tmp_path / "a.csv", "csv", BOB, [CLICKS])
    with (tmp_path / "a.csv").open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        async with open_input(bob_with(tmp_path, kind="pipe")) as opened:
            bob = opened.bob()
            await until(lambda: "standard input has ended" in bob.trouble())
            assert bob.counters()["spooled_records"] == 6000


@pytest.mark.parametrize(
    ("way_in", "records", "security"),
    [("grpc", "pulses", DECOY), ("folder", "sifted", {}), ("pipe", "pulses", {}), ("grpc", "time-tags", {})],
)
async def test_simulate_feeds_each_way_in(tmp_path, way_in, records, security):
    table = live_input_settings(way_in, records, True) | {"security": security}
    table["input"] |= {"settle_seconds": 0} if way_in == "folder" else {}
    async with AsyncExitStack() as stack:
        inputs = []
        for settings in sites(tmp_path, table):
            inputs.append(opened := await stack.enter_async_context(open_input(settings)))
            service = settings.service
            await stack.enter_async_context(serving(service.address, service.files, opened.add_services))
        alice, bob = inputs[0].alice(), inputs[1].bob()
        await run("simulate", tmp_path, "--detections", 5256, "--qber", 0, "--seed", 1, "--json")
        if records == "time-tags":
            assert min(side.counters()["spooled_records"] for side in (alice, bob)) > 50_000
            return
        batch = await bob.read(0, 5000, 0.5)
        hers, his = (await alice.match(batch.stamps, batch.timing, 0.5)).records, batch.records
        wrong = hers.bits ^ his.bits if records == "sifted" else (hers.bits ^ his.bits) & ~(hers.in_z ^ his.in_z)
        assert (len(hers), wrong.count(), len(hers.intensities)) == (5000, 0, 2 if security else 0)


@pytest.mark.parametrize(
    ("records", "format"), [("pulses", "csv"), ("pulses", "npz"), ("sifted", "bits"), ("time-tags", "qutag")]
)
async def test_a_simulated_file_keeps_its_mark_under_another_name(tmp_path, records, format):
    options = ("--records", records, "--format", format, "--detections", 100, "--json")
    path = (tmp_path / (await run("simulate", "--out", tmp_path, *options))["bob"]).rename(tmp_path / "real")
    assert open_records(path, BOB).kind == records
    with pytest.raises(InputError, match="simulated, and this link makes real key"):
        async with open_input(bob_with(tmp_path, kind="file", path=str(path))):
            pass


async def test_simulate_will_not_feed_a_link_for_real_key(tmp_path):
    await run("init", tmp_path, "--key-bits", 2**16, "--json")
    assert (tmp_path / "bob/clients/hardware.crt").exists()
    with pytest.raises(InputError, match="takes no simulated records"):
        await run("simulate", tmp_path)


async def test_the_sender_waits_for_a_full_spool_and_checks_its_columns(tmp_path):
    settings = bob_with(tmp_path, kind="grpc")
    settings = settings.model_copy(update={"input": settings.input.model_copy(update={"spool_bytes": 40_000})})
    service = settings.service
    async with open_input(settings) as opened, serving(service.address, service.files, opened.add_services):
        bob = opened.bob()
        with await asyncio.to_thread(Sender.from_config, tmp_path / "bob") as sender:
            await asyncio.to_thread(sender.clicks, CLICKS.pulses[:5000].astype(float), CLICKS.detectors[:5000])
            rest = asyncio.create_task(asyncio.to_thread(sender.clicks, CLICKS.pulses[5000:], CLICKS.detectors[5000:]))
            assert not (await asyncio.wait([rest], timeout=0.1))[0] and "the sender waits" in bob.trouble()
            await bob.erase(int((await bob.read(0, 10**6, 0.5)).stamps[-1]) + 1)
            await rest
            assert sender.taken == 6000
            for pulses, detectors in (([1.5], [1]), ([-1], [1]), ([2.0**60], [1]), ([1], [0]), ([1, 2], [1])):
                with pytest.raises(InputError, match="must be"):
                    sender.clicks(pulses, detectors)
            with pytest.raises(InputError, match="these are time tags"):
                await asyncio.to_thread(sender.time_tags, [1], [1])


@pytest.mark.parametrize(
    "records",
    [
        {"dense": {"count": 2**32 - 1, "bits": b"1"}},
        {"dense": {"count": 8, "bits": b"1", "in_z": b"1", "intensities": [b"\x0f", b"\x1f"]}},
        {"sparse": {"pulses": bytes(7), "detectors": b"\1"}},
        {"sparse": {"pulses": bytes(8), "detectors": b"\1", "intensities": b"\0\0"}},
        {"time_tags": {"times_ps": bytes(8)}},
    ],
)
def test_a_delivery_whose_columns_do_not_fit_is_refused(records):
    with pytest.raises(InputError):
        chunk_of(Delivery(**records))
