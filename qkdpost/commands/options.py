"""Options and output that the commands share."""

import json
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from rich.console import Console

from qkdpost.common.security.budget import MAX_EPSILON, MIN_EPSILON, zeta_of

# Nothing that is printed is markup: names and reasons come from files and peers.
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

NO_KEY = 1  # exit status: it ran but gave no key, or the daemon is out of reach
BAD_INPUT = 2


def count(text: str | int) -> int:
    """A whole number, written as 10000000, 10_000_000 or 1e7."""
    try:
        number = Decimal(text)
    except InvalidOperation:
        number = Decimal("nan")
    if not number.is_finite() or not 0 <= number < 2**63 or number != int(number):
        raise typer.BadParameter(f"{text!r} is not a count; write a whole number such as 1000 or 1e7")
    return int(number)


def within(least: float, most: float) -> Callable[[float | None], float | None]:
    """An option's callback. Unlike typer's own range, it refuses NaN."""

    def check(value: float | None) -> float | None:
        if value is not None and not least <= value <= most:
            raise typer.BadParameter(f"it must be from {least:g} to {most:g}, not {value:g}")
        return value

    return check


def count_option(description: str, *names: str, **options: Any) -> Any:
    return typer.Option(*names, parser=count, metavar="N", help=description, **options)


Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
Config = Annotated[Path, typer.Argument(help="A site's config.toml, or its folder.", show_default=False)]
Epsilon = Annotated[
    float | None,
    typer.Option(
        help="The failure probability ε of a block. The default is 5e-21.", callback=within(MIN_EPSILON, MAX_EPSILON)
    ),
]
Zeta = Annotated[
    float | None,
    typer.Option(
        help="Or its trace distance ζ = sqrt(ε(2 - ε)). The default is 1e-10.",
        callback=within(zeta_of(MIN_EPSILON), zeta_of(MAX_EPSILON)),
    ),
]
Reconciliation = Annotated[
    Literal["auto", "cascade", "ldpc"], typer.Option(help="`auto` takes the method that leaves the most key.")
]
Parities = Annotated[
    Literal["encrypted", "clear"], typer.Option(help="Pay for the parities from the pool, or take them off the key.")
]
Bound = Annotated[Literal["strict", "published"], typer.Option(help="`published` is for comparing with the paper.")]
Intensities = Annotated[
    str | None, typer.Option(metavar="A,B,C", help="For a laser with decoys: mean photon numbers, the strongest first.")
]
Probabilities = Annotated[str | None, typer.Option(metavar="A,B,C", help="How often each of them is sent.")]


def numbers(option: str, text: str | None) -> tuple[float, ...]:
    try:
        return tuple(map(float, (text or "").replace(",", " ").split()))
    except ValueError:
        raise typer.BadParameter(f"{option} takes numbers with commas between them, and not {text!r}") from None


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2, allow_nan=False, default=str), flush=True)
