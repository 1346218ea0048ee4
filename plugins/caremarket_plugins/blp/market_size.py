"""The market size, or population at risk: the areas' `market_size`, or a total for each period spread by `population`.

A spread total gives area a the expected size N_t · population_a / Σ population. By chance a small area may have more
admissions than that, so only the period's admissions must be under its total.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

import caremarket as cm

Totals = dict[str, float] | float | None


def _sizes(market: cm.Market, totals: dict[str, float] | float) -> np.ndarray:
    """The people at risk in each row of `market.areas`."""
    areas = market.areas
    if areas["area"].nunique() == 1:
        areas = areas.assign(population=1.0)
    if "population" not in areas or not (areas["population"] > 0).any():
        raise cm.InputError("totals are spread by the areas' population, which is not given. Add that column.")
    if (missing := areas["population"].isna()).any():
        raise cm.InputError(
            f"The areas {cm.listing(areas['area'][missing].unique())} have no population. Give it for every area."
        )
    by_period = totals if isinstance(totals, dict) else dict.fromkeys(market.periods, totals)
    if lacking := [period for period in market.periods if period not in by_period]:
        raise cm.InputError(
            f"totals has no value for the period {cm.listing(map(repr, lacking))}. Add it, or give one number for all."
        )
    share = areas["population"] / areas.groupby("period", observed=True)["population"].transform("sum")
    return np.nan_to_num(share.to_numpy(float)) * areas["period"].astype(object).map(by_period).to_numpy(float)


def people_at_risk(market: cm.Market, variables: Iterable[str], totals: Totals) -> cm.Choices:
    """The rows of everyone who might be admitted."""
    if totals is None:
        return market.choices(variables, outside=True)
    sizes = _sizes(market, totals)
    # A market size must hold its area's admissions, so every area first gets ample room, and its rows are then scaled.
    room = 1 + 2 * market.patients["count"].sum()
    choices = market.with_market_size(np.where(sizes > 0, room, 0.0)).choices(variables, outside=True)
    return replace(choices, weight=choices.weight / room * sizes[choices.area])


def check_population(market: cm.Market, totals: Totals) -> None:
    """Raise an InputError unless each period has more people at risk than admissions."""
    areas = market.areas
    patients = market.patients
    if totals is None:
        if not patients["facility"].isna().any():
            raise cm.InputError(
                "nobody is known to have chosen the outside option. Give the areas a market_size above their "
                "admissions, or give them a population and set totals."
            )
        people = patients.groupby("period", observed=True)["count"].sum()
    else:
        areas = areas.assign(size=_sizes(market, totals))
        people = areas.groupby("period", observed=True)["size"].sum()
        if not (people > 0).all():
            raise cm.InputError("totals: a period has no people at risk. Give it a positive total and a population.")
        empty = patients[patients["count"] > 0].merge(areas.loc[areas["size"] == 0, ["area", "period"]])
        if len(empty):
            raise cm.InputError(
                f"The areas {cm.listing(empty['area'].unique())} have admissions but no population. Correct their "
                "population."
            )
    for period in market.periods:
        admitted = market.volumes[market.facility_periods == period].sum()
        size = people.get(period, 0.0)
        if admitted > 0 and admitted >= size * (1 - 1e-9):
            opening = f"In {period} the" if period else "The"
            option = "market_size" if totals is None else "totals"
            raise cm.InputError(
                f"{opening} {cm.patient_count(admitted)} admissions are not under the market size of {size:,.6g}, "
                f"which leaves nobody to the outside option. Raise {option}."
            )
