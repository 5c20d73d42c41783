"""`key-length`: l from the counts of a block that was measured."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import qkdpost
from qkdpost.commands.fields import flag_of, given_fields, validated
from qkdpost.commands.imperfections import takes_imperfections
from qkdpost.commands.options import Bound, Epsilon, Json, Zeta, count_option, err, out, print_json
from qkdpost.commands.results import number_text, print_pairs, stop_without_key
from qkdpost.common.errors import InputError

_Count = int | None
_OTHER_BASIS = str.maketrans("xz", "zx")


@takes_imperfections
def key_length(
    n_x: Annotated[_Count, count_option("Sifted bits in X.")] = None,
    n_z: Annotated[_Count, count_option("Sifted bits in Z.")] = None,
    errors_x: Annotated[_Count, count_option("Errors in X.")] = None,
    errors_z: Annotated[_Count, count_option("Errors in Z.")] = None,
    leaked_bits: Annotated[_Count, count_option("Parities that were sent in the clear.")] = None,
    epsilon: Epsilon = None,
    zeta: Zeta = None,
    file: Annotated[
        Path | None,
        typer.Option(
            "--counts",
            "--decoy",
            metavar="FILE",
            help="Instead of the above, a JSON object: n_x, m_x, n_z, m_z, leak_ec, eps_sec and kept. A laser's has "
            "mu, p and eps_cor, and a list for each count.",
        ),
    ] = None,
    bound: Bound = "strict",
    key_basis: Annotated[
        Literal["X", "Z"] | None,
        typer.Option(case_sensitive=False, help="The other one was disclosed. By default both, or X for a laser."),
    ] = None,
    detections: Annotated[_Count, count_option("For imperfect hardware: the detections before sifting.")] = None,
    multi_clicks: Annotated[_Count, count_option("Those in which several detectors fired.")] = None,
    cross_x: Annotated[_Count, count_option("Those in which both arms fired while Alice chose X.")] = None,
    cross_z: Annotated[_Count, count_option("The same while she chose Z.")] = None,
    pulses: Annotated[_Count, count_option("The pulses sent, for unequal dark counts.")] = None,
    as_json: Json = False,
    **imperfections: Any,
) -> None:
    """Work out the length l of the secret key from a block's counts."""
    sifted = {"n_x": n_x, "n_z": n_z, "errors_x": errors_x, "errors_z": errors_z}
    block = given_fields(sifted | {"leaked_bits": leaked_bits, "epsilon": epsilon, "zeta": zeta})
    clicks = {"detections": detections, "multi_clicks": multi_clicks, "cross_x": cross_x, "cross_z": cross_z}
    options = given_fields(clicks | {"pulses": pulses, "key_basis": key_basis, "bound": bound} | imperfections)
    if file:
        if block:
            raise InputError(f"the block's figures come from {file}; leave out {flag_of(next(iter(block)))}")
        facts = _facts_of_file(file, options)
    elif missing := [flag_of(name) for name in sifted if name not in block]:
        raise InputError(f"give {', '.join(missing)}; or, as a laser needs, --counts FILE")
    else:
        facts = _facts(block | options, flag_of)

    if as_json:
        print_json(facts)
    if facts["key_bits"] and not facts["most_net_bits"]:
        console = err if as_json else out
        console.print(
            f"No key is gained: error correction costs at least {facts['least_correction_bits']:,} bits, which uses "
            f"up all {facts['key_bits']:,} bits of l."
        )
    if not as_json:
        shown = {name: value for name, value in facts.items() if name != "reason" and value is not None}
        print_pairs([(name, number_text(value)) for name, value in shown.items()])
    stop_without_key(facts["reason"])


def _facts_of_file(file: Path, options: Mapping[str, Any]) -> dict[str, Any]:
    from qkdpost.commands.counts_file import FILE_NAMES, read_counts

    try:
        figures = read_counts(file)
        if twice := [name for name in options if name in figures]:
            raise InputError(f"it gives {FILE_NAMES.get(twice[0], twice[0])}; leave out {flag_of(twice[0])}")
        return _facts(
            {**figures, **options}, lambda name: flag_of(name) if name in options else FILE_NAMES.get(name, name)
        )
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _facts(figures: dict[str, Any], name_of: Callable[[str], str]) -> dict[str, Any]:
    """`figures` are the arguments of a key length, and beside them the fields of `Imperfections`."""
    fields = {name: figures.pop(name) for name in qkdpost.Imperfections.model_fields if name in figures}
    declared = validated(qkdpost.Imperfections, fields, name_of)
    length_of = qkdpost.decoy_key_length if "mu" in figures else qkdpost.key_length
    try:
        length = length_of(**figures, imperfections=declared)
    except InputError as error:
        raise InputError(re.sub(r"`(\w+)`", lambda name: name_of(name[1]), str(error))) from None

    least_bits = _least_correction_bits(figures, length)
    unpaid_bits = max(0, least_bits - figures.get("leak_ec", figures.get("leaked_bits", 0)))
    gain = {"least_correction_bits": least_bits, "most_net_bits": max(0, length.key_bits - unpaid_bits)}
    return {"key_bits": length.key_bits} | gain | _length_facts(length)


def _least_correction_bits(figures: Mapping[str, Any], length: qkdpost.KeyLength) -> int:
    """The Shannon limit for the bits that are hashed, with each basis and intensity at its own error rate."""
    from qkdpost.common.security.counts import entropy

    parts: list[tuple[int, int]] = []
    for basis, phase_error_rate in (("x", length.phase_error_rate_x), ("z", length.phase_error_rate_z)):
        if phase_error_rate is None:
            continue
        if "mu" in figures:
            parts += zip(figures[f"n_{basis}"], figures[f"m_{basis}"], strict=True)
        else:
            parts.append((figures[f"n_{basis}"], figures[f"errors_{basis}"]))
    return math.ceil(sum(bits * entropy(min(errors, bits - errors) / bits) for bits, errors in parts if bits))


def _length_facts(length: qkdpost.KeyLength) -> dict[str, Any]:
    facts: dict[str, Any] = asdict(length)
    del facts["receiver"]
    photons = facts.pop("photons", {})
    if photons or length.receiver:
        del facts["epsilon"]  # These proofs give a trace distance only.
    if length.phase_error_rate_x is None:  # The decoy formulas call the key basis X, whichever it is.
        photons = {name.translate(_OTHER_BASIS): bound for name, bound in photons.items()}
    facts |= photons
    if ideal := length.receiver:
        facts |= {"ideal_bits_x": ideal.x.bits, "ideal_bits_z": ideal.z.bits}
        facts |= {"changed_detections": ideal.changed, "published_bits": ideal.published_bits}
    return facts
