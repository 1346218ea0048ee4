"""Between a row of a table and its typed view, a Patient or a Facility."""

from __future__ import annotations

from dataclasses import fields
from types import MappingProxyType
from typing import Any

from caremarket.options import as_id


def fill_fields(view: Any, roles: dict[str, Any], traits: dict[str, Any]) -> None:
    """Set the fields of a frozen Patient or Facility. Ids become text, however they were typed."""
    for field in fields(view):
        value = roles.get(field.name)
        object.__setattr__(view, field.name, as_id(value) if "str" in str(field.type) else value)
    object.__setattr__(view, "traits", MappingProxyType({**traits.pop("traits", {}), **traits}))


def as_row(view: Any) -> dict[str, Any]:
    """A Patient's or a Facility's roles and characteristics, by column."""
    roles = {field.name: getattr(view, field.name) for field in fields(view) if field.name != "traits"}
    return {**view.traits, **{role: value for role, value in roles.items() if value is not None}}
