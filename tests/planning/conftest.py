import json
import sys

import pytest

from qkdpost import cli


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    def run(line, counts=None):
        if counts is not None:
            (tmp_path / "counts.json").write_text(counts if isinstance(counts, str) else json.dumps(counts))
        monkeypatch.setattr(sys, "argv", ["qkdpost", *line.split()])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        out, err = capsys.readouterr()
        return stop.value.code, json.loads(out) if "--json" in line and out else out, err

    monkeypatch.chdir(tmp_path)
    return run
