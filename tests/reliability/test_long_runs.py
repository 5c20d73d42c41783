"""Real daemons over many blocks."""

import base64
import subprocess
from pathlib import Path

from qkdpost.common.party import Party
from tests.reliability.traffic import more_blocks, traffic
from tests.support.daemons import ALICE, BOB, qkdpost


def test_a_small_key_grows_to_full_blocks_and_outlasts_an_eavesdropper(make_link, only_in_soak):
    link = make_link(
        pre_shared_bits=64_000,
        blocks={"detections": 10**7, "expected_error_rate": None, "max_backoff_seconds": None},
        input={"error_rate_x": 0.04, "error_rate_z": 0.04},
        pool={"capacity_bits": 2**40},
    ).start()
    link.until(lambda _: any(block.detections == 10**7 for block in link.alice.blocks()), ALICE, seconds=600)
    sizes = [block.detections for block in link.alice.blocks() if block.outcome == "key"]
    link.stop()

    link.configure(input={"intercept_fraction": 1}, blocks={"limit": 100})
    before = link.start(ALICE).until(lambda _: True, ALICE)
    link.start(BOB).until(lambda status: status.state == "finished", seconds=3000)
    after = link.alice.status()
    assert (after.blocks_aborted - before.blocks_aborted, after.available_bits) == (100, before.available_bits)
    link.stop()

    link.configure(input={"intercept_fraction": 0})
    link.start().until(lambda status: status.available_bits > after.available_bits, seconds=600)
    print(
        f"\nfrom {sizes[0]:,} detections to 1e7 in {sizes.index(10**7)} blocks; 100 intercepted blocks cost "
        f"{before.reserve_bits - after.reserve_bits:,} of the reserve's {before.reserve_bits:,} bits"
    )


def test_memory_and_disk_stay_flat(make_link, only_in_soak):
    link = make_link(service={"audit_bytes": 2**20}).start()

    def usage(party):
        status = Path(f"/proc/{link.processes[party].pid}/status").read_text()
        disk = sum(path.stat().st_size for path in (link.folder / party).rglob("*"))
        return int(status.split("VmRSS:")[1].split()[0]) / 2**10, disk / 2**20

    with traffic(link, count=16, bits=2**10) as clients:
        marks = {}
        for blocks in (100, 1100, 2100):
            link.until(lambda status, blocks=blocks: status.blocks_committed >= blocks, seconds=1500)
            marks[blocks] = [usage(party) for party in Party]
    print(f"\n{clients.matched} keys; MiB of memory and disk, by block: {marks}; log {len(link.log(ALICE)):,} bytes")
    for (memory, disk), (later_memory, later_disk) in zip(marks[1100], marks[2100], strict=True):
        assert later_memory < memory + 3
        assert later_disk < disk + 0.25


def test_a_delivered_key_is_nowhere_on_disk_or_in_a_log(make_link):
    link = make_link(log={"level": "debug"}).start()
    link.until(lambda status: status.state == "pool_full")

    def holders(key):
        """By any 12 bytes of it, also shifted by some bits or spelled out."""
        number = int.from_bytes(key, "little")
        forms = [(number << shift).to_bytes(len(key) + 1, "little") for shift in range(8)]
        forms += [key.hex().encode(), base64.b64encode(key), repr(key).encode()]
        pieces = [form[at : at + 12] for form in forms for at in range(2, len(form) - 14, 12)]
        files = {path: path.read_bytes() for path in link.folder.rglob("*") if path.is_file()}
        return {
            path.relative_to(link.folder).parts[0] for path, data in files.items() if any(p in data for p in pieces)
        }

    keys = []
    for party in [ALICE, BOB] * 3:
        keys.append(link.clients[party].take_key(2048))
        assert holders(keys[-1].key) == {party.peer}
        link.clients[party.peer].fetch_key(keys[-1].key_id)
        assert holders(keys[-1].key) == set()
    with traffic(link):
        more_blocks(link, 2)
    link.kill(ALICE, BOB)
    assert [holders(key.key) for key in keys] == [set()] * len(keys)


def test_a_disk_that_fills_up_loses_nothing(make_link, only_in_soak, tmp_path):
    home = tmp_path / "link0"
    home.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", home], check=True)
    try:
        link = make_link().start()
        key = link.until(lambda status: status.state == "pool_full") and link.alice.take_key()
        with traffic(link) as clients:
            more_blocks(link)
        subprocess.run(["dd", "if=/dev/zero", f"of={home / 'filler'}", "bs=4k"], capture_output=True)
        refused = qkdpost("keys", "fetch", link.sites[BOB].config, key.key_id)
        assert "is full" in refused.stderr or "space" in refused.stderr, refused
        (home / "filler").unlink()
        assert link.bob.fetch_key(key.key_id) == key
        with traffic(link) as clients:
            more_blocks(link, 2)
        assert clients.matched
        link.stop()
    finally:
        subprocess.run(["umount", "--lazy", home], check=True)
