"""Every command, with its flags and arguments, and the columns that `sweep --csv` writes."""

import inspect
from typing import get_args

from typer.main import get_command
from typer.models import ParameterInfo
from typer.testing import CliRunner

from qkdpost.cli import app
from tests.released.facts import plain, types


def describe(folder):
    file = folder / "sweep.csv"
    result = CliRunner().invoke(app, ["sweep", "qber", "0.01,0.02", "--p-x", "0.9", "--csv", str(file)])
    assert result.exit_code == 0, result.output
    columns = file.read_text().splitlines()[0].split(",")
    return _commands(get_command(app), "qkdpost") | {"csv of sweep": {column: {} for column in columns}}


def _commands(command, words):
    signature = inspect.signature(command.callback, eval_str=True).parameters if command.callback else {}
    facts = {each.name: _parameter(each, signature[each.name]) for each in command.params}
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    options = [each for each in command.params if each.param_type_name == "option"]
    members = {f"argument {number}": facts[each.name] for number, each in enumerate(arguments, start=1)}
    members |= {flag: facts[each.name] for each in options for flag in each.opts + each.secondary_opts}
    members |= {flag: {} for flag in command.context_settings.get("help_option_names", [])}
    described = {f"command {words}": members}
    for name, subcommand in getattr(command, "commands", {}).items():
        described |= _commands(subcommand, f"{words} {name}")
    return described


def _parameter(parameter, declared):
    """Types and ranges come from the annotation, since typer's own objects for them differ between its releases."""
    facts = {"types": [kind for kind in types(declared.annotation) if kind != "None"]}
    for option in get_args(declared.annotation):
        if isinstance(option, ParameterInfo):
            facts |= _range(option)
            if option.parser:
                facts["reads 1e3 as"] = plain(option.parser("1e3"))
    return facts | ({"required": True} if parameter.required else {"default": plain(parameter.default)})


def _range(option):
    if option.callback:  # one that was made for two numbers checks a range
        values = inspect.getclosurevars(option.callback).nonlocals.values()
        if numbers := [value for value in values if isinstance(value, int | float)]:
            return {"ge": min(numbers), "le": max(numbers)}
    return {name: limit for name, limit in (("ge", option.min), ("le", option.max)) if limit is not None}
