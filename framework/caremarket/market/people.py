"""Typed views of a market's rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import Any

from caremarket.options import as_id


def _fill(view: Any, roles: dict[str, Any], traits: dict[str, Any]) -> None:
    for field in fields(view):
        value = roles.get(field.name)
        object.__setattr__(view, field.name, as_id(value) if "str" in str(field.type) else value)
    object.__setattr__(view, "traits", MappingProxyType({**traits.pop("traits", {}), **traits}))


def as_row(view: Patient | Facility) -> dict[str, Any]:
    roles = {field.name: getattr(view, field.name) for field in fields(view) if field.name != "traits"}
    return {**view.traits, **{role: value for role, value in roles.items() if value is not None}}


@dataclass(frozen=True, init=False)
class Patient:
    """One person, or `count` people alike. Other keywords are traits and outcomes: `Patient(area="37201", age=70)`."""

    area: str | None
    period: str | None
    segment: str | None
    patient: str | None
    facility: str | None
    count: float
    lat: float | None
    lon: float | None
    traits: Mapping[str, Any]

    def __init__(
        self,
        area: str | int | None = None,
        *,
        period: str | int | None = None,
        segment: str | None = None,
        patient: str | int | None = None,
        facility: str | int | None = None,
        count: float = 1.0,
        lat: float | None = None,
        lon: float | None = None,
        **traits: Any,
    ) -> None:
        _fill(self, locals(), traits)


@dataclass(frozen=True, init=False)
class Facility:
    """A hospital, surgeon or surgery centre in a period. Other keywords are traits.

    A new facility that is `like` an existing one takes that one's estimated effects, and any traits not given here.
    """

    facility: str
    name: str | None
    period: str | None
    system: str | None
    like: str | None
    lat: float | None
    lon: float | None
    active: bool
    traits: Mapping[str, Any]

    def __init__(
        self,
        facility: str | int,
        *,
        name: str | None = None,
        period: str | int | None = None,
        system: str | None = None,
        like: str | int | None = None,
        lat: float | None = None,
        lon: float | None = None,
        active: bool = True,
        **traits: Any,
    ) -> None:
        _fill(self, locals(), traits)
