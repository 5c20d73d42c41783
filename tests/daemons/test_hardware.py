"""Each way in, with real daemons that are killed between taking records and using them."""

import json
import re
import subprocess
import sys
from pathlib import Path

import grpc
import numpy as np
import pytest
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from typer.testing import CliRunner

from qkdpost import Client, InputError, NotPermitted, Sender
from qkdpost.cli import app
from qkdpost.common.formats import write_records
from qkdpost.common.formats.writers import encode_records
from qkdpost.common.ingest.pipe import write_pipe
from qkdpost.common.link.endpoints import CHANNEL_OPTIONS
from qkdpost.common.simulation.playback import Playback
from tests.support.daemons import ALICE, BOB, eventually

BLOCK, PROBE = 100_000, 256
RUN = Playback("pulses", BLOCK + PROBE, 0.02, 0.2, 0.5, seed=5)
REAL = {"source": "single-photon"}
CARD = """
import numpy as np

def detector_card():
    clicks = np.load("clicks.npz")
    yield from zip(*(np.array_split(clicks[name], 7) for name in ("pulses", "detectors")))
"""


def has_one_block_of_key(link):
    link.until(lambda status: status.blocks_committed == 1, seconds=45)
    (block,) = (report for report in link.alice.blocks() if report.detections)
    key = link.alice.take_key()
    return block.detections == BLOCK and not key.simulated and link.bob.fetch_key(key.key_id).key == key.key


def test_acknowledged_records_survive_a_kill_and_count_once(make_link, tmp_path):
    link = make_link(input={"kind": "grpc"}, security=REAL).start(BOB)
    (clicks,) = RUN.chunks(BOB)
    np.savez(tmp_path / "clicks.npz", pulses=clicks.pulses, detectors=clicks.detectors)
    (tmp_path / "my_lab.py").write_text(CARD)
    (tmp_path / "link").symlink_to(link.folder)
    (example,) = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/hardware.md").read_text(), re.S)
    subprocess.run([sys.executable, "-c", example], cwd=tmp_path, check=True, timeout=100)
    link.kill(BOB)

    link.start(ALICE)
    (pulses,) = RUN.chunks(ALICE)
    bits, in_z, config = pulses.records.bits.to_array(), pulses.records.in_z.to_array(), link.sites[ALICE].config
    with Sender.from_config(config, stream="run") as sender:
        sender.pulses(bits[:200_000], in_z[:200_000])
        link.kill(ALICE)
        link.start()
        sender.pulses(*(np.packbits(each[200_000:300_000], bitorder="little") for each in (bits, in_z)), packed=True)
        with Sender.from_config(config, stream="run") as resumed:
            resumed.pulses(bits[resumed.taken :], in_z[resumed.taken :])
        assert has_one_block_of_key(link)

        with Sender.from_config(config) as again:
            again.pulses(bits[1000:], in_z[1000:])
        assert again.repeated == len(bits) - 1000 and "repeats earlier input" in link.alice.status().input_trouble
        with pytest.raises(InputError, match="another stream has taken over"):
            sender.pulses([0], [1])
    for party in (ALICE, BOB):
        assert not list(link.state_dir(party).glob("input/*.piece"))

    with pytest.raises(InputError, match="simulated, and this link makes real key"):
        Sender.from_config(config, simulated=True)
    site = link.sites[ALICE]
    certificate, private_key = (Path(config).parent / f"clients/hardware.{end}" for end in ("crt", "key"))
    with Client(site.address, certificate=certificate, private_key=private_key, ca=site.ca) as hardware:
        key_id = link.bob.take_key().key_id
        for ask in (hardware.take_key, lambda: hardware.fetch_key(key_id)):
            with pytest.raises(NotPermitted, match="hardware's certificate"):
                ask()
    credentials = grpc.ssl_channel_credentials(*(Path(f).read_bytes() for f in (site.ca, private_key, certificate)))
    with grpc.secure_channel(site.address, credentials, CHANNEL_OPTIONS) as channel:
        assert "qkdpost.v1.Ingest" in ProtoReflectionDescriptorDatabase(channel).get_services()
    with pytest.raises(InputError, match="this certificate may not send records"):
        Sender(site.address, certificate=site.certificate, private_key=site.private_key, ca=site.ca)


def test_a_pipe_and_a_folder_survive_a_kill(make_link):
    link = make_link(input={"kind": "folder", "settle_seconds": 0, "delete": True}, security=REAL)
    link.configure(ALICE, input={"kind": "pipe", "path": "incoming"})
    incoming = {party: link.folder / party / "incoming" for party in (ALICE, BOB)}

    link.start(ALICE).until(lambda status: True, ALICE)
    write_pipe(incoming[ALICE], encode_records("packed-pulses", ALICE, RUN.chunks(ALICE)))
    link.until(lambda status: status.input["streams_read"], ALICE)
    link.kill(ALICE)

    incoming[BOB].mkdir()
    (incoming[BOB] / "notes.csv").write_text("pulse,state\n1,H\n2,Q\n")
    write_records(incoming[BOB] / "run.csv", "csv", BOB, RUN.chunks(BOB))
    link.start(BOB)
    eventually(lambda: not (incoming[BOB] / "run.csv").exists())
    link.kill(BOB)

    write_records(incoming[BOB] / "same-again.npz", "npz", BOB, RUN.chunks(BOB))
    assert has_one_block_of_key(link.start())
    link.until(lambda status: status.input["repeated_records"] >= BLOCK, BOB)
    assert "notes.csv, line 3" in link.log(BOB) and (incoming[BOB] / "notes.csv").exists()
    link.stop()


def distill(*arguments):
    result = CliRunner().invoke(app, ["distill", *map(str, arguments), "--json"])
    (block,) = json.loads(result.stdout)["blocks"]
    return result.exit_code, block


def test_the_sifted_pair_is_one_block(lab_data):
    status, block = distill(lab_data / "sifted-pair/alice.txt", lab_data / "sifted-pair/bob.txt")
    assert (status, block["sifted_bits"], block["errors"]) == (0, 263_130, 6765) and block["net_bits"] > 110_000


def test_the_teaching_bench_is_told_what_a_key_would_need(lab_data):
    status, block = distill(lab_data / "teaching-bench/run.csv")
    assert (status, block["sifted_bits"], block["errors"]) == (1, 63, 0)
    assert re.search(r"a key needs about [\d,]+ detections", block["reason"])


@pytest.mark.parametrize("whose", ["Alice's bits", "Bob's bases"])
def test_distill_makes_no_key_from_a_generator_that_loops(tmp_path, whose):
    rng = np.random.default_rng(1)
    pulses = np.cumsum(rng.geometric(0.02, BLOCK))
    bits, hers, his = rng.integers(2, size=(3, BLOCK))
    (bits if whose == "Alice's bits" else his)[:] = rng.integers(2, size=1000)[pulses % 1000]
    seen = np.where(hers == his, bits, rng.integers(2, size=BLOCK))
    np.savez(tmp_path / "a.npz", pulse=pulses, bit=bits, basis=hers)
    np.savez(tmp_path / "b.npz", pulse=pulses, bit=seen, basis=his)
    command = [sys.executable, "-m", "qkdpost", "distill", "a.npz", "b.npz", "--out", "keys"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=100)
    assert result.returncode and not list(tmp_path.glob("keys/*"))
    assert f"{whose} repeat with a period of 1,000 pulses" in " ".join((result.stdout + result.stderr).split())
