"""The rules that say which facilities a patient can choose."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from caremarket.options import Options


class ChoiceSet(Options):
    """Every active facility, narrowed by these rules."""

    radius_km: float | None = Field(default=None, gt=0)
    """Only facilities within this distance."""
    nearest: int | None = Field(default=None, ge=1)
    """Only this many of the nearest that the other rules leave; facilities tied for the last place all stay."""
    observed: bool = False
    """Only facilities that the patient's area used in that period."""
    listed: bool = False
    """Only the pairs in the pairs table."""
    available: str | None = None
    """Only where this expression of patient, area and facility variables is true."""
    min_volume: float | None = Field(default=None, ge=0)
    """Only facilities with at least this many admissions in the period."""
    out_of_reach: Literal["drop", "outside"] = "drop"
    """Whether patients who chose a facility outside their set leave the sample or count as choosing the outside
    option."""
