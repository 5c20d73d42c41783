"""Writes docs/settings.md from the settings' own descriptions."""

import json
from typing import Literal, get_args, get_origin

from qkdpost.common.site.config_file import sections
from qkdpost.common.site.section import Section

INTRODUCTION = """# Settings

`qkdpost init` writes each site's `config.toml`, with every setting explained. A daemon reads it at its start. Relative
paths start from the file's folder, and counts may be written as `1e7`. An unknown or out-of-range setting is an error
that names it. `party` is `"alice"` or `"bob"`. `[input]` takes one of the kinds below.
"""


def choices(annotation):
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in choices(part)]


def is_table(field):
    return isinstance(field.annotation, type) and issubclass(field.annotation, Section)


def row(name, field):
    default = "required" if field.is_required() else field.get_default(call_default_factory=True)
    if default != "required":
        default = "" if default in (None, (), {}) else f"`{json.dumps(default, default=str)}`"
    values = choices(field.annotation)
    listed = f" Values: {', '.join(f'`{value}`' for value in values)}." if len(values) > 1 and name != "kind" else ""
    return f"| `{name}` | {default} | {field.description}{listed} |"


def page():
    lines, seen = [INTRODUCTION], {}
    for name, model in sections():
        fields = {key: field for key, field in model.model_fields.items() if not is_table(field)}
        kind = f' kind = "{choices(fields.pop("kind").annotation)[0]}"' if "kind" in fields else ""
        lines.append(f"## `[{name}]{kind}`\n")
        lines += [" ".join(model.__doc__.split()) + "\n"] if model.__doc__ else []
        rows = {key: row(key, field) for key, field in fields.items()}
        shared = [key for key, text in rows.items() if kind and text in seen]
        if shared:
            lines.append(f"As above: {', '.join(f'`{key}`' for key in shared)}.\n")
        if own := [text for key, text in rows.items() if key not in shared]:
            lines += ["| setting | default | meaning |", "|---|---|---|", *own, ""]
        seen |= dict.fromkeys(rows.values() if kind else [])
    return "\n".join(lines)


if __name__ == "__main__":
    print(page(), end="")
