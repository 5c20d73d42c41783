"""A block's counts as a JSON file, in the notation of Lim et al. docs/planning.md lists the names."""

import json
import math
from collections import Counter
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from qkdpost.commands.fields import validated
from qkdpost.common.errors import InputError
from qkdpost.common.security.budget import MAX_EPSILON, MIN_EPSILON, zeta_of
from qkdpost.common.site.imperfections import Imperfections
from qkdpost.common.site.section import Count, Number, Section
from qkdpost.common.text import decode_text

MAX_BYTES = 2**20

# What a file calls the arguments of the key lengths and the fields of `Imperfections`, where the names differ.
FILE_NAMES = {
    "efficiency_ratio": "r",
    "excess_dark_probability": "dark",
    "splitter_x_share": "x_share",
    "intensities_low": "mu_low",
    "intensities_high": "mu_high",
    "key_basis": "kept",
}
_IMPERFECTIONS = {FILE_NAMES.get(field, field): field for field in Imperfections.model_fields}
_KEY_BASES = {"x": "X", "z": "Z", "xz": "both"}


class _Block(Section):
    leak_ec: Number = Field(ge=0)
    detections: Count | None = None
    multi_clicks: Count | None = None
    pulses: Count | None = None
    cross_x: Count | None = None
    cross_z: Count | None = None


class _LaserBlock(_Block):
    mu: list[Number]
    p: list[Number]
    n_x: list[Count]
    m_x: list[Count]
    n_z: list[Count]
    m_z: list[Count]
    eps_sec: Number
    eps_cor: Number
    kept: Literal["x", "z"] | None = None


class _PhotonBlock(_Block):
    n_x: Count
    m_x: Count = Field(serialization_alias="errors_x")
    n_z: Count
    m_z: Count = Field(serialization_alias="errors_z")
    eps_sec: Number = Field(ge=zeta_of(MIN_EPSILON), le=zeta_of(MAX_EPSILON), serialization_alias="zeta")
    eps_cor: Number | None = None
    kept: Literal["x", "z", "xz"]


_KNOWN = {*_IMPERFECTIONS, *_LaserBlock.model_fields}


def read_counts(path: Path) -> dict[str, Any]:
    """The arguments of `decoy_key_length` or of `key_length`, and beside them the fields of `Imperfections`."""
    figures = {name: _as_meant(value) for name, value in _figures(path).items()}
    declared = {field: figures.pop(name) for name, field in _IMPERFECTIONS.items() if name in figures}
    is_laser = "mu" in figures or "p" in figures or isinstance(figures.get("n_x"), list)
    validated(Imperfections, declared, lambda field: FILE_NAMES.get(field, field))
    block = validated(_LaserBlock if is_laser else _PhotonBlock, figures, lambda field: FILE_NAMES.get(field, field))
    arguments = block.model_dump(by_alias=True, exclude_none=True)
    arguments["leak_ec" if is_laser else "leaked_bits"] = math.ceil(arguments.pop("leak_ec"))
    if "kept" in arguments:
        arguments["key_basis"] = _KEY_BASES[arguments.pop("kept")]
    return arguments | declared


def _figures(path: Path) -> dict[str, Any]:
    """The file's object, or the `inputs` in it."""
    try:
        with path.open("rb") as file:
            document = json.loads(decode_text(file.read(MAX_BYTES), path), object_pairs_hook=_without_repeats)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not JSON: {error}") from None
    if isinstance(document, dict) and "inputs" in document:
        if beside := sorted(document.keys() & _KNOWN):
            raise InputError(f"{beside[0]} stands beside inputs, where it is not read; move it in")
        document = document["inputs"]
    if not isinstance(document, dict) or not document.keys() & _KNOWN:
        raise InputError("it must hold one JSON object, with the n_x, m_x, n_z, m_z, leak_ec and eps_sec of one block")
    if unknown := sorted(document.keys() - _KNOWN):
        raise InputError(f"{unknown[0]!r} is unknown; the figures are {', '.join(sorted(_KNOWN))}")
    if empty := [name for name, value in document.items() if value in (None, [])]:
        raise InputError(f"{empty[0]} has no value; give one, or leave it out")
    return document


def _as_meant(value: object) -> object:
    """A choice of bases or of detectors, however it was typed."""
    if not isinstance(value, str):
        return value
    text = value.strip().lower()
    return int(text) if text in ("2", "4") else text


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if repeated := [name for name, times in Counter(name for name, _ in pairs).items() if times > 1]:
        raise InputError(f"{repeated[0]!r} is given twice")
    return dict(pairs)
