"""The setting that says how to read a file of records."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from qkdpost.common.site.names import Format, Role
from qkdpost.common.site.section import Count, Number, Section


def _column(value: object) -> object:
    if not (isinstance(value, str) or (type(value) is int and value >= 1)):
        raise ValueError("a column is a name, or a number from 1 up")
    return value


Column = Annotated[str | int, BeforeValidator(_column)]
Detector = Annotated[
    Literal["X0", "X1", "Z0", "Z1", "0", "1", "both", "ignore"],
    BeforeValidator(lambda name: str(name).upper() if len(str(name)) <= 2 else str(name).lower()),
]


class Layout(Section):
    """How to read this side's records. `qkdpost inspect FILE` shows what is understood without it."""

    format: Format | None = Field(None, description="By default, it is worked out from the first bytes.")
    columns: dict[Role, Column] = Field(
        {}, description='Where a table has what, by name or counted from 1: { bit = "key", basis = 3 }.'
    )
    ignore: tuple[Column, ...] = Field(
        (), description='Columns that do not bear on the key, whatever they look like: ["shutter", 7].'
    )
    keep: dict[str, tuple[str | Number, ...]] = Field(
        {}, description='Only rows with one of these cells in this column make key: { status = ["ok"], 5 = [0] }.'
    )
    detectors: dict[str, Detector] = Field(
        {}, description='The basis and bit of every channel or state: { 1 = "Z0", 2 = "Z1", 5 = "ignore" }.'
    )
    bases: dict[str, Literal["X", "Z"]] = Field({}, description='What the bases are called: { 0 = "X", 1 = "Z" }.')
    intensities: tuple[str | Number, ...] = Field(
        (), max_length=3, description="What the intensities are called, the strongest first: [0.5, 0.1, 0]."
    )
    invert_bob: Literal["X", "Z", "both"] | None = Field(
        None, description="Flips Bob's bits in these bases, as anticorrelated pairs need. Alice ignores it."
    )
    time_unit: Literal["ps", "ns", "us", "ms", "s"] | None = Field(
        None, description="Of a table's times. By default what the header says, or else ps."
    )
    self_test: bool | None = Field(
        None, description="Whether an S-Fifteen card ran its self-test, whose events have bit 5 and are left out."
    )
    reference_period_ps: Count | None = Field(
        None, ge=1, le=10**15, description="For `id900-indexed`, where times start again at each reference pulse."
    )
