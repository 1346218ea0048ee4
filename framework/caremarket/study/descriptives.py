"""Descriptive statistics of the variables that the models read."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from caremarket.errors import InputError
from caremarket.formula.syntax import quote
from caremarket.ingest.table import ID_ROLES
from caremarket.market.accessors import data_of
from caremarket.market.market import Market
from caremarket.market.scopes import PatientScope
from caremarket.study.masking import Mask

COLUMNS = ["variable", "over", "observations", "mean", "std_dev", "min", "max", "segment"]


def _sample(market: Market, variable: str) -> tuple[str, np.ndarray, np.ndarray]:
    """What the variable is taken over, its values, and their weights. A pair's variable is that of the pair chosen."""
    level, expression = market.level(variable), quote(variable)
    if level == "facility":
        values = market.facility_scope(market.is_open).values_or_missing(expression)
        return "facility-periods" if len(market.periods) > 1 else "facilities", values, np.ones(len(values))
    if level == "row":
        admitted = np.flatnonzero(data_of(market).chosen >= 0)
        return (
            "admissions",
            PatientScope(market, admitted).values_or_missing(expression),
            data_of(market).counts[admitted],
        )
    choices = market.choices([variable])
    chosen = choices.select(choices.chosen > 0)
    return "admissions", chosen.values_or_missing(expression), chosen.chosen


def descriptives(market: Market, variables: Iterable[str], mask: Mask) -> pd.DataFrame:
    """Where small counts are masked, so are a patient's extremes, and a share that reveals such a count."""
    rows = []
    names = sorted(set(variables) - {*ID_ROLES, "lat", "lon"})
    for segment, part in market.segments.items():
        for variable in names:
            try:
                over, values, weights = _sample(part, variable)
            except InputError:  # it is text, or another model's estimate
                continue
            known = ~np.isnan(values) & (weights > 0)
            if not known.any():
                continue
            values, weights = values[known], weights[known]
            mean = np.average(values, weights=weights)
            moments = {"mean": mean, "std_dev": np.sqrt(np.average((values - mean) ** 2, weights=weights))}
            ends = {"min": values.min(), "max": values.max()}
            if over == "admissions" and mask.threshold:
                is_rare = {end: mask.is_small(weights[values == value].sum()) for end, value in ends.items()}
                ends = {end: value for end, value in ends.items() if not is_rare[end]}
                if any(is_rare.values()) and len(np.unique(values)) <= 2:
                    moments = {}
            labels = {"variable": variable, "over": over, "observations": weights.sum(), "segment": segment}
            rows.append(labels | moments | ends)
    return pd.DataFrame(rows, columns=COLUMNS)
