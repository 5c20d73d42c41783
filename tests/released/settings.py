"""Every table of config.toml."""

from typing import get_args

from pydantic import BaseModel

from qkdpost.common.site.settings import Settings
from tests.released.facts import alternatives, model_field


def describe(model=Settings, path="config.toml"):
    tables = {f"settings {path}": {name: model_field(field) for name, field in model.model_fields.items()}}
    for name, field in model.model_fields.items():
        for part in alternatives(field.annotation):
            if isinstance(part, type) and issubclass(part, BaseModel):
                kinds = get_args(part.model_fields["kind"].annotation) if field.discriminator else [None]
                for kind in kinds:
                    tables |= describe(part, f"{path} [{name}]" + (f" kind={kind}" if kind else ""))
    return tables
