"""Options that stand for the fields of a pydantic model, and that several commands share."""

import inspect
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import typer

from qkdpost.common.errors import InputError

if TYPE_CHECKING:
    from pydantic import BaseModel

Command = Callable[..., None]
Model = TypeVar("Model", bound="BaseModel")

# The options whose names are not those of their fields.
_FLAGS = {
    "distance_km": "--distance",
    "attenuation_db_per_km": "--attenuation",
    "loss_db": "--loss",
    "dark_count_probability": "--dark-counts",
    "afterpulse_probability": "--afterpulses",
    "pulses_per_second": "--pulse-rate",
    "intensity_probabilities": "--probabilities",
}
_LISTS = ("intensities", "intensity_probabilities", "intensities_low", "intensities_high")
# In a message, only a field's name has an underscore in it.
_FIELD_NAME = re.compile(r"\b[a-z]+(?:_[a-z]+)+\b")


def flag_of(field: str) -> str:
    return _FLAGS.get(field, "--" + field.replace("_", "-"))


def option(metavar: str, description: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=description)


def with_options_of(template: Command, command: Command) -> Command:
    """Shows typer the parameters of `template` in prefix of the command's `**figures`, and before its `--json`."""
    own = inspect.signature(command, eval_str=True).parameters.values()
    shared = inspect.signature(template, eval_str=True).parameters.values()
    parameters = [each for each in (*own, *shared) if each.kind != each.VAR_KEYWORD]
    parameters.sort(key=lambda each: each.name == "as_json")
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    return command


def given_fields(figures: Mapping[str, Any]) -> dict[str, Any]:
    """The options that were given, with lists split at their commas."""
    given = {name: value for name, value in figures.items() if value is not None}
    return given | {name: given[name].replace(",", " ").split() for name in _LISTS if name in given}


def validated(model: type[Model], fields: Mapping[str, Any], name_of: Callable[[str], str] = flag_of) -> Model:
    """Pydantic's report becomes one line, in the names that the user typed."""
    from pydantic import ValidationError

    try:
        return model.model_validate(fields)
    except ValidationError as error:
        faults = []
        for fault in error.errors():
            prefix = f"{name_of(str(fault['loc'][0]))}: " if fault["loc"] else ""
            message = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            message = _FIELD_NAME.sub(lambda name: name_of(name[0]), message)
            found = f", not {fault['input']}" if prefix and isinstance(fault["input"], str | int | float) else ""
            faults.append(f"{prefix}{message}{found}")
        raise InputError("; ".join(faults)) from None
