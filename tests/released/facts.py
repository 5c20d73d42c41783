"""Types, ranges and defaults as JSON. No internal name goes into them, so the code is free to move."""

import json
from enum import Enum
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin

from pydantic import BaseModel

import qkdpost

LIMITS = ("ge", "gt", "le", "lt", "min_length", "max_length", "pattern")


def plain(value):
    return json.loads(json.dumps(value, default=str))


def alternatives(annotation):
    """The parts of a union."""
    if get_origin(annotation) is Annotated:
        return alternatives(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [each for part in get_args(annotation) for each in alternatives(part)]
    return [annotation]


def types(annotation):
    """Such as ["int", "None"], or the choices ["'x'", "'z'"]."""
    return sorted({name for part in alternatives(annotation) for name in _names(part)})


def _names(annotation):
    origin = get_origin(annotation)
    if origin is Literal:
        return [repr(plain(choice)) for choice in get_args(annotation)]
    if origin is not None:
        inside = ", ".join(" | ".join(types(part)) for part in get_args(annotation) if part is not ...)
        return [f"{origin.__name__}[{inside}]"]
    if annotation in (None, NoneType):
        return ["None"]
    if isinstance(annotation, type) and issubclass(annotation, Enum):
        return [repr(choice.value) for choice in annotation]
    return ["object" if is_internal(annotation) else annotation.__name__]


def is_ours(kind):
    return isinstance(kind, type) and kind.__module__.partition(".")[0] in ("qkdpost", "common", "alice", "bob")


def is_internal(kind):
    return is_ours(kind) and getattr(qkdpost, kind.__name__, None) is not kind


def model_field(field):
    facts = {"types": types(field.annotation)}
    for limit in field.metadata:
        facts |= {name: getattr(limit, name) for name in LIMITS if getattr(limit, name, None) is not None}
    if field.is_required():
        return facts | {"required": True}
    default = field.get_default(call_default_factory=True)
    return facts | {
        "default": plain(default.model_dump(exclude_unset=True) if isinstance(default, BaseModel) else default)
    }
