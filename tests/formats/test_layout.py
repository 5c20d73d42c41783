"""The layout, from a settings file and from the command line."""

import tomllib

import pytest
from typer.testing import CliRunner

from qkdpost.cli import app
from qkdpost.commands.inspect import layout_from
from qkdpost.common.errors import InputError
from qkdpost.common.formats import Layout
from qkdpost.common.site.config_file import load_settings, parse_settings, read_toml, render_settings

LAYOUT = {"format": "csv", "columns": {"bit": "key", "basis": 3}, "detectors": {"1": "Z0", "+": "X1"}}
SETTINGS = {
    "party": "bob",
    "security": {"source": "single-photon"},
    "input": {"kind": "file", "path": "Müller.csv", "layout": LAYOUT},
    "link": {"address": "localhost:1"},
    "service": {"address": "localhost:2", "peer_sae_id": "alice"},
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_settings_with_a_layout_survive_being_saved_on_windows(tmp_path, encoding):
    (tmp_path / "config.toml").write_bytes(render_settings(SETTINGS).replace("\n", "\r\n").encode(encoding))
    assert load_settings(tmp_path) == parse_settings(SETTINGS, tmp_path, "")
    assert layout_from(None, tmp_path / "config.toml", None) == Layout(**LAYOUT)


def test_a_legacy_code_page_is_refused_only_where_it_matters(tmp_path):
    path = tmp_path / "config.toml"
    path.write_bytes('# für Bob\nname = "#1"  # 20 °C\n'.encode("cp1252"))
    assert read_toml(path) == {"name": "#1"}
    path.write_bytes('# fine\nname = "#1 für Bob"\n'.encode("cp1252"))
    with pytest.raises(InputError, match="line 2: this is not UTF-8"):
        read_toml(path)


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ('detector = { 1 = "Z0" }', r"unknown setting input.layout.detector \(did you mean input.layout.detectors\?\)"),
        ('detectors = { 1 = "H" }', r"input.layout.detectors.1 = \"H\": it should be 'X0'"),
        ("columns = { bit = 0 }", "input.layout.columns.bit = 0: a column is a name, or a number from 1 up"),
        ("columns = { bits = 1 }", "input.layout.columns.bits.*it should be 'pulse'"),
    ],
)
def test_a_wrong_layout_is_named(tmp_path, layout, message):
    with pytest.raises(InputError, match=message):
        parse_settings(SETTINGS | {"input": SETTINGS["input"] | {"layout": tomllib.loads(layout)}}, tmp_path, "")


def test_the_options_add_to_a_layout_file(tmp_path):
    (tmp_path / "layout.toml").write_text('columns = { bit = "key" }\nformat = "rows"\n')
    layout = layout_from("csv", tmp_path / "layout.toml", ["basis=3, 1=z0", "+=X1,0=x,intensities=hi/lo,invert_bob=Z"])
    assert layout == Layout(**LAYOUT, bases={"0": "X"}, intensities=("hi", "lo"), invert_bob="Z")
    for pair, message in [("bit", "takes pairs"), ("bits=2", "'bits' is none of the columns"), ("1=Q", "should be")]:
        with pytest.raises(InputError, match=message):
            layout_from(None, None, [pair])


def test_inspect_says_how_it_understood_a_file(tmp_path):
    (tmp_path / "run.csv").write_text("Run 7\nn;Wert;basis\n1;1;0\n2;;1\n3;0;1\n")
    result = CliRunner().invoke(app, ["inspect", str(tmp_path / "run.csv"), "--map", "bit=Wert"])
    for words in ["bit = Wert, basis = basis", "semicolons", "basis 0 is taken as Z", "ignored columns: n", "click: 1"]:
        assert words in result.stdout
