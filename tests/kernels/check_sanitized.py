"""`make test-sanitizers` runs this with the other tests, which prove nothing if they load the ordinary build."""

import importlib
from pathlib import Path

import pytest

FOLDERS = sorted(folder for folder in Path(__file__).parents[2].glob("common/*/c/*") if folder.is_dir())


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_the_loaded_extension_has_both_sanitizers(folder):
    module = importlib.import_module(f"qkdpost.common.{folder.parents[1].name}._{folder.name}")
    binary = Path(module.__file__).read_bytes()
    assert b"__asan_init" in binary
    assert b"__ubsan_handle" in binary
