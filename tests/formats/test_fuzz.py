from qkdpost.common.formats import Layout, open_records, summarize
from tests.formats.fuzz import corpus, fuzz


def test_the_fuzzer_starts_from_good_files(tmp_path):
    for data in corpus(tmp_path):
        (tmp_path / "channel_1").write_bytes(data)
        summary = summarize(open_records(tmp_path / "channel_1", None, Layout(reference_period_ps=10**6)))
        assert all(side.records for side in summary.sides.values())


def test_damaged_files_are_read_or_refused_by_name():
    outcomes = fuzz(range(1000))
    assert outcomes["read"] > 100 and outcomes["refused"] > 100
