"""The Patient: one row of a market's patients, or a person for whom to predict."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from caremarket.data.rows import fill_fields


@dataclass(frozen=True, init=False)
class Patient:
    """One person, or `count` people alike.

    Other keywords are characteristics and outcomes: `Patient(area="37201", age=70)`.
    """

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
        fill_fields(self, locals(), traits)
