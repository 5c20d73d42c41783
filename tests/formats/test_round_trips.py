"""What is written reads back the same, with no layout, wherever the blocks happen to end."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qkdpost.common.errors import InputError
from qkdpost.common.formats import Layout, open_records, open_stream, origin, write_records
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.records.chunks import Dense, Records, Sparse, TimeTags
from tests.formats.samples import CASES, Trickle, events, made_up


@pytest.mark.parametrize(("format", "what"), CASES)
@settings(max_examples=6)
@given(seed=st.integers(0, 2**32), count=st.integers(64, 400), block_bytes=st.integers(61, 5000))
def test_a_file_reads_back(tmp_path_factory, format, what, seed, count, block_bytes):
    party = Party.BOB if what == "clicks" else Party.ALICE
    chunks = made_up(what, count, seed)
    path = tmp_path_factory.mktemp("round") / "records"
    write_records(path, format, party, chunks)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(origin, "BLOCK_BYTES", block_bytes)
        recording = open_records(path, party)
        assert (recording.format, recording.parties) == (format, (party,))
        assert recording.has_intensities == (what == "decoy")
        assert events(recording.chunks()) == events(chunks)


@pytest.mark.parametrize(("format", "what"), [case for case in CASES if case[0] not in ("npz", "id900")])
@pytest.mark.parametrize("named", [False, True])
def test_a_pipe_reads_back(tmp_path, format, what, named):
    party = Party.BOB if what == "clicks" else Party.ALICE
    chunks = made_up(what, 600, 1)
    write_records(tmp_path / "records", format, party, chunks)
    stream = Trickle((tmp_path / "records").read_bytes(), 37)
    recording = open_stream(stream, "pipe", party, Layout(format=format if named else None))
    assert events(recording.chunks()) == events(chunks)


def test_a_pipe_gives_what_has_arrived():
    class Stalled(io.BytesIO):
        def read1(self, size):
            return super().read1(size) or pytest.fail("it waited for more")

    chunk = next(open_stream(Stalled(b"time,channel\n5,1\n9,4\n"), "pipe", Party.BOB).chunks())
    assert events([chunk]) == [(5, 4, None), (9, 2, None)]


def test_writing_replaces_nothing_and_leaves_no_half_file(tmp_path):
    sifted = Dense(0, Records(Bits.zeros(8), None))
    (tmp_path / "old").write_text("kept")
    with pytest.raises(InputError, match="exists already"):
        write_records(tmp_path / "old", "csv", Party.BOB, [sifted])
    with pytest.raises(InputError, match="cannot be written as qutag"):
        write_records(tmp_path / "new", "qutag", Party.BOB, [TimeTags(np.array([1]), np.array([1], np.uint8)), sifted])
    with pytest.raises(InputError, match="csv holds any"):
        write_records(
            tmp_path / "new", "packed-pulses", Party.BOB, [Sparse(np.ones(1, np.uint64), np.ones(1, np.uint8))]
        )
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("old", "kept")]
