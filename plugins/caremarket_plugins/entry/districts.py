"""Districts: groups of areas, such as counties, in which facilities are counted and new entrants are placed."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket_plugins.entry.variables import DENSITIES

# Columns that identify or locate a facility, and so are not averaged into a new entrant's characteristics.
_ROLES = {"facility", "name", "system", "period", "segment", "active", "lat", "lon"}


def _label(value: Any) -> str:
    """A district's label as text, so that 12 and 12.0 are one district."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _areas(market: cm.Market, district: str) -> pd.DataFrame:
    """The areas, with their `district` and `residents`."""
    areas = market.areas
    if district not in areas:
        raise cm.InputError(f"district is '{district}', which is not a column of the areas. Add it to that table.")
    if clash := [name for name in DENSITIES if name in market.facilities or name in areas]:
        raise cm.InputError(f"The data have a variable '{clash[0]}', which entry_game computes itself. Rename it.")
    size = next((name for name in ("population", "market_size") if name in areas), None)
    if size is None:
        raise cm.InputError("Districts need their number of residents. Give the areas a population.")
    for name in (district, size):
        if areas[name].isna().any():
            blank = areas["area"][areas[name].isna()].unique()
            raise cm.InputError(f"'{name}' is missing for the areas {cm.listing(blank)}. Fill it in.")
    labels = areas[district].astype(object).map(_label)
    return areas.assign(district=labels, residents=areas[size].astype(float), period=areas["period"].astype(object))


def _directions(table: pd.DataFrame) -> np.ndarray:
    """Places as unit vectors from the centre of the Earth. The nearest place has the largest dot product."""
    if "lat" not in table or table[["lat", "lon"]].isna().any(axis=None):
        raise cm.InputError(
            "Facilities are placed in districts by their coordinates. Give them and the areas lat and lon."
        )
    lat, lon = np.radians(table[["lat", "lon"]].to_numpy(float)).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def districts_of(market: cm.Market, district: str) -> tuple[np.ndarray, np.ndarray]:
    """Each facility's district and its residents. Without a value of its own, it takes that of the nearest area."""
    areas = _areas(market, district)
    table = market.facilities
    given = table[district].astype(object) if district in table else pd.Series(None, table.index, dtype=object)
    labels = given.map(_label).to_numpy(object, copy=True)
    residents = np.zeros(len(table))
    for period, own in areas.groupby("period"):
        now = market.facility_periods == period
        if (blank := now & given.isna().to_numpy()).any():
            nearest = (_directions(table[blank]) @ _directions(own).T).argmax(axis=1)
            labels[blank] = own["district"].to_numpy(object)[nearest]
        residents[now] = own.groupby("district")["residents"].sum().reindex(labels[now], fill_value=0)
    if (empty := ~(residents > 0)).any():
        raise cm.InputError(
            f"The districts {cm.listing(sorted(set(labels[empty])))} have facilities but no residents. Check "
            f"'{district}' in both tables."
        )
    return labels, residents


def _typical(donors: pd.DataFrame) -> dict[str, Any]:
    """Each characteristic's mean among the donors or, if it is text, its mode."""
    typical: dict[str, Any] = {}
    for name in donors:
        values = donors[name].dropna()
        if name in _ROLES or not len(values):
            continue
        if pd.api.types.is_numeric_dtype(values):
            typical[name] = values.astype(float).mean()
        else:
            typical[name] = min(values.mode())
    return typical


def _population_centre(areas: pd.DataFrame) -> dict[str, float]:
    """The population-weighted centroid of some areas."""
    x, y, z = areas["residents"].to_numpy() @ _directions(areas)
    return {"lat": round(np.degrees(np.arctan2(z, np.hypot(x, y))), 9), "lon": round(np.degrees(np.arctan2(y, x)), 9)}


def with_new_entrants(
    market: cm.Market, candidates: str, district: str, kinds: Sequence[Mapping[str, float | str]]
) -> cm.Market:
    """The market with an inactive facility of each kind at the population centre of each district that has none.

    A kind is a table of characteristics. The others are the mean, or the modal text, among the candidates of its
    district and period, or of the whole period if the district has no candidate.
    """
    areas = _areas(market, district)
    table = market.facilities
    labels, _ = districts_of(market, district)
    is_candidate = market.facility_scope().values(candidates) != 0
    added = []
    for (period, name), own in areas[areas["residents"] > 0].groupby(["period", "district"]):
        now = is_candidate & (market.facility_periods == period)
        taken = set(market.facility_ids[market.facility_periods == period])
        local = table[now & (labels == name)]
        characteristics = _typical(local if len(local) else table[now]) | _population_centre(own)
        if district in table:
            characteristics[district] = (
                own[district].iloc[0] if pd.api.types.is_numeric_dtype(table[district]) else name
            )
        for number, kind in enumerate(kinds, 1):
            if (local[list(kind)] == pd.Series(kind)).all(axis=1).any():
                continue
            values: dict[str, Any] = {**characteristics, **kind}
            ids = (f"new {n} in {name}" for n in itertools.count(number))
            free_id = next(label for label in ids if label not in taken)
            added.append(cm.Facility(free_id, period=period, active=False, **values))
            taken.add(free_id)
    market = market.with_new_facilities(added)
    if not (market.facility_scope().values(candidates)[len(table) :] != 0).all():
        raise cm.InputError(
            f"new_entrants has an entry that candidates = {candidates!r} does not select. Add the characteristics that "
            "the expression needs."
        )
    return market
