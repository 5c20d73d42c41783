"""How `plan`, `sweep` and `key-length` show their results."""

import typer

from qkdpost.commands.options import NO_KEY, err, out


def print_pairs(pairs: list[tuple[str, str]]) -> None:
    width = max(len(name) for name, _ in pairs)
    for name, value in pairs:
        out.print(f"{name:{width}}  {value}")


def number_text(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if isinstance(value, int) or value >= 1000 else f"{value:.4g}"


def stop_without_key(reason: str) -> None:
    if reason:
        err.print(f"qkdpost: no key: {reason}")
        raise typer.Exit(NO_KEY)
