"""The Facility: one row of a market's facilities, or a new one for a scenario to open."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from caremarket.data.rows import fill_fields


@dataclass(frozen=True, init=False)
class Facility:
    """A hospital, surgeon or surgery centre in a period. Other keywords are characteristics.

    A new facility that is `like` an existing one takes that one's estimated fixed effect, and any characteristics not
    given here.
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
        fill_fields(self, locals(), traits)
