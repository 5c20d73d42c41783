"""Reading config.toml, and writing one with every setting explained."""

import difflib
import json
import re
import textwrap
import tomllib
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from qkdpost.common.errors import InputError
from qkdpost.common.site.layout import Layout
from qkdpost.common.site.section import Section
from qkdpost.common.site.settings import Settings
from qkdpost.common.text import decode_text

MAX_CONFIG_BYTES = 2**20


def load_settings(path: Path) -> Settings:
    """Relative paths in the file start from its folder."""
    if path.is_dir():
        path /= "config.toml"
    return parse_settings(read_toml(path), path.absolute().parent, str(path))


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_CONFIG_BYTES + 1)
        if len(data) > MAX_CONFIG_BYTES:
            raise InputError(f"{path} is too long to be a settings file")
        return tomllib.loads(text := decode_text(data, path))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; `qkdpost init` writes the settings") from None
    except tomllib.TOMLDecodeError as error:
        hint = "; put a Windows path in single quotes" if "\\" in str(error) or "hex" in str(error) else ""
        if re.search("[\N{NO-BREAK SPACE}“”‘’]", text):
            hint += "; it has no-break spaces or curly quotes, where TOML needs plain ones"
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None


def parse_settings(table: dict[str, Any], folder: Path, origin: str) -> Settings:
    try:
        return Settings.model_validate(table, context={"folder": folder})
    except ValidationError as error:
        raise InputError(f"{origin}: " + "; ".join(map(_error_text, error.errors()))) from None


def parse_layout(table: dict[str, Any], origin: str) -> Layout:
    try:
        return Layout.model_validate(table)
    except ValidationError as error:
        raise InputError(f"{origin}: " + "; ".join(map(_error_text, error.errors()))) from None


def sections(parent: type[Section] = Settings, prefix: str = "") -> list[tuple[str, type[Section]]]:
    """Each table of the file, with its model. `input` has one for each kind, and `input.layout` lies within it."""
    found = []
    for name, field in parent.model_fields.items():
        for model in get_args(field.annotation) or [field.annotation]:
            if isinstance(model, type) and issubclass(model, Section):
                found += [(prefix + name, model), *sections(model, f"{prefix}{name}.")]
    return list(dict.fromkeys(found))


def render_settings(table: dict[str, Any]) -> str:
    """The TOML for `table`. Settings that it leaves at their defaults stand there as comments."""
    settings = parse_settings(table, Path(), "the settings")
    lines = ["# qkdpost. Relative paths start from this file's folder.", f"party = {_toml(settings.party)}"]
    return "\n".join(lines + _tables(settings, table, "")) + "\n"


def _tables(parent: Section, table: dict[str, Any], prefix: str) -> list[str]:
    lines = []
    for name, section in parent:
        if not isinstance(section, Section):
            continue
        given = table.get(name, {})
        lines += ["", *_comment(type(section).__doc__), f"[{prefix}{name}]"]
        for key, field in type(section).model_fields.items():
            if isinstance(getattr(section, key), Section):
                continue
            lines += _comment(field.description)
            if key in given:
                lines.append(f"{key} = {_toml(given[key])}")
            else:
                choices = [choice for part in get_args(field.annotation) for choice in get_args(part)]
                example = " or ".join(_toml(choice) for choice in choices if isinstance(choice, str))
                lines.append(f"#{key} = {example if field.default is None else _toml(field.default)}".rstrip())
        lines += _tables(section, given, f"{prefix}{name}.")
    return lines


def _comment(text: str | None) -> list[str]:
    return textwrap.wrap(text or "", 100, initial_indent="# ", subsequent_indent="# ")


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(str(key))} = {_toml(each)}" for key, each in value.items()) + "}"
    return json.dumps(value, default=str, ensure_ascii=False)


def _error_text(error: ErrorDetails) -> str:
    location = [str(part) for part in error["loc"] if part != "[key]"]
    if location[:1] == ["input"] and len(location) > 1:
        del location[1]  # pydantic puts the kind there
    name = ".".join(location)
    if error["type"] == "extra_forbidden":
        known = [*Settings.model_fields, *(f"{s}.{key}" for s, model in sections() for key in model.model_fields)]
        moved = [other for other in known if other != name and other.endswith(f".{location[-1]}")]
        close = moved or difflib.get_close_matches(name, set(known) - {name}, n=1)
        return f"unknown setting {name}" + (f" (did you mean {close[0]}?)" if close else "")
    if error["type"] == "missing":
        return f"the setting {name} is missing"
    found = "" if isinstance(error["input"], dict) else f" = {_toml(error['input'])}"
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    return f"{name}{found}: {message}" if name else message
