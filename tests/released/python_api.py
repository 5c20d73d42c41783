"""The names that `qkdpost` exports. An internal class is described under the attribute or call that gives it."""

import dataclasses
import inspect
import re
from functools import cached_property
from typing import get_args, get_type_hints

from numpy.typing import ArrayLike
from pydantic import BaseModel

import qkdpost
from tests.released.facts import is_internal, is_ours, model_field, plain, types

SPECIAL_METHODS = ("__enter__", "__exit__", "__iter__", "__len__", "__getitem__")


def describe():
    described = {"python qkdpost": {name: {} for name in dir(qkdpost)}}
    for name in dir(qkdpost):
        value = getattr(qkdpost, name)
        if inspect.isclass(value):
            described |= _class(value, name)
        elif callable(value):
            described |= _function(value, name)
    return described


def _types(annotation):
    """What numpy's ArrayLike stands for differs between its releases."""
    array = set(types(ArrayLike))
    names = set(types(annotation))
    return sorted(names - array | {"ArrayLike"} if array <= names else names)


def _function(function, path):
    hints = get_type_hints(function)
    members = {}
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for position, parameter in enumerate(parameters, start=1):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            members["*" if parameter.kind is parameter.VAR_POSITIONAL else "**"] = {}
            continue
        facts = {"types": _types(hints[parameter.name])}
        if parameter.kind is not parameter.KEYWORD_ONLY:
            facts["position"] = position
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            facts["by name"] = True
        required = parameter.default is parameter.empty
        members[parameter.name] = facts | ({"required": True} if required else {"default": plain(parameter.default)})
    members["return"] = {"gives": types(hints.get("return"))}
    return {f"python {path}()": members} | _results(hints.get("return"), f"{path}()")


def _class(kind, path, outer=()):
    """`outer` are the classes that hold this one. Of an internal class, only the data is promised."""
    ours = [base for base in reversed(kind.__mro__) if is_ours(base)]
    members = {f"is a {base.__name__}": {} for base in kind.__mro__[1:-1] if not is_internal(base)}
    described = {f"python {path}": members}
    attributes = {}
    if issubclass(kind, BaseModel):
        attributes = {name: field.annotation for name, field in kind.model_fields.items()}
        if not is_internal(kind):
            described[f"python {path}()"] = {name: model_field(field) for name, field in kind.model_fields.items()}
    elif dataclasses.is_dataclass(kind):
        members["is a dataclass"] = {}
        attributes = get_type_hints(kind)
        if not is_internal(kind):
            described |= _function(kind.__init__, path)
    elif inspect.isfunction(kind.__init__) and not is_internal(kind):
        members |= {name: {} for name in re.findall(r"self\.([a-z]\w*) = ", inspect.getsource(kind.__init__))}
        described |= _function(kind.__init__, path)

    for name, value in {name: value for base in ours for name, value in vars(base).items()}.items():
        if name.startswith("_") and name not in SPECIAL_METHODS:
            continue
        if isinstance(value, property | cached_property):
            attributes[name] = get_type_hints(value.fget if isinstance(value, property) else value.func)["return"]
        elif inspect.isroutine(value) and not is_internal(kind):
            members[name] = {"on the class": True} if isinstance(value, classmethod | staticmethod) else {}
            described |= _function(getattr(kind, name), f"{path}.{name}")

    for name, annotation in attributes.items():
        members[name] = {"gives": types(annotation)}
        described |= _results(annotation, f"{path}.{name}", (*outer, kind))
    return described


def _results(annotation, path, outer=()):
    if is_internal(annotation) and annotation not in outer:
        return _class(annotation, path, outer)
    described = {}
    for part in get_args(annotation):
        described |= _results(part, path, outer)
    return described
