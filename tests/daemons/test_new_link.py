"""A link that replaces a lost one, on the same folders."""

import shutil

from qkdpost.common.formats import write_records
from qkdpost.common.simulation.playback import Playback
from tests.daemons.test_hardware import BLOCK, PROBE, REAL, has_one_block_of_key
from tests.support.daemons import ALICE, BOB


def test_it_makes_key_only_from_new_files_even_if_one_side_has_forgotten(make_link, tmp_path):
    def record(name, seed):
        for party in (ALICE, BOB):
            (tmp_path / party).mkdir(exist_ok=True)
            run = Playback("sifted", BLOCK + PROBE, 0.02, 1, 0.5, seed)
            write_records(tmp_path / party / name, "bits", party, run.chunks(party))

    def start_link():
        link = make_link(input={"kind": "folder", "records": "sifted", "settle_seconds": 0}, security=REAL)
        for party in (ALICE, BOB):
            link.configure(party, input={"path": str(tmp_path / party)})
        return link.start()

    record("run1.txt", seed=1)
    old = start_link()
    assert has_one_block_of_key(old)
    old.kill(ALICE, BOB)
    shutil.rmtree(old.folder)
    (tmp_path / ALICE / ".qkdpost-used-alice").unlink()

    new = start_link()
    status = new.until(lambda status: status.input["files_read"])
    assert (status.input["earlier_link_records"], status.input["spooled_records"]) == (BLOCK + PROBE, 0)
    assert "run1.txt: left out 100,256 records that an earlier link took" in status.input_notes[0]
    record("run2.txt", seed=2)
    assert has_one_block_of_key(new)
