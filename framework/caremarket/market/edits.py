"""Adding rows to a market, and telling what an edit changed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from caremarket.errors import InputError, suggest
from caremarket.market.people import Facility, Patient, as_row
from caremarket.market.sample import append_patients
from caremarket.options import as_id

if TYPE_CHECKING:
    from caremarket.market.market import Market


def with_rows(market: Market, facilities: Sequence[Facility]) -> pd.DataFrame:
    """The table of facilities, with new ones at its end."""
    table, rows = market._facilities, []
    position = {key: k for k, key in enumerate(zip(market.facility_ids, market.facility_periods, strict=True))}
    for facility in facilities:
        given = as_row(facility)
        like = given.pop("like", None)
        if unknown := [name for name in given if name not in table]:
            known = [name for name in table if name[0] != "_"]
            raise InputError(f"facilities have no variable '{unknown[0]}'. {suggest(unknown[0], known)}")
        if not (abs(given.get("lat", 0)) <= 90 and abs(given.get("lon", 0)) <= 180):
            raise InputError(f"facility '{facility.facility}' has impossible coordinates. Check lat and lon.")
        for period in market.periods if facility.period is None else [facility.period]:
            if (facility.facility, period) in position:
                raise InputError(f"there is a facility '{facility.facility}' already. Give the new one another id.")
            row: dict[str, Any] = {"_like": facility.facility, "_unobserved": True, "segment": market.segment}
            if like is not None:
                if (like, period) not in position:
                    raise InputError(f"unknown facility '{like}'. {suggest(like, market.facility_ids)}")
                row = table.iloc[position[like, period]].to_dict()
                row["_unobserved"] |= "lat" in given
            row |= {"name": facility.facility, "system": facility.facility, "_excluded": False, "_ranked": False}
            rows.append(row | given | {"period": period})
            position[facility.facility, period] = -1
    text = {name: object for name in table if isinstance(table[name].dtype, pd.CategoricalDtype)}
    added = pd.DataFrame(rows, index=[f"new ({row['facility']})" for row in rows]).dropna(axis=1, how="all")
    return pd.concat([table.astype(text), added])


def with_patient(market: Market, patient: Patient) -> Market:
    """The market with one more row, of negligible weight."""
    data, row = market._data, as_row(patient)
    row = {market.canonical(name): value for name, value in row.items()}
    if unknown := [name for name in row if name not in data.patients and name not in ("lat", "lon")]:
        known = [name for name in data.patients if name[0] != "_"]
        raise InputError(f"patients have no variable '{unknown[0]}'. {suggest(unknown[0], known)}")
    areas = data.areas["area"]
    area = as_id(row.get("area", "" if (areas == "").any() else None))
    if area not in set(areas):
        raise InputError(f"The Patient's area is {area!r}, which the market does not have. {suggest(str(area), areas)}")
    row |= {
        "facility": market.facility_ids[0],
        "area": area,
        "period": market.periods[0],
        "count": 1e-9,
        "_implied": False,
    }
    placed = {name: np.nan for name in ("lat", "lon") if name in row and name not in data.patients}
    added = append_patients(data.patients.assign(**placed), pd.DataFrame([row], index=["of the Patient"]))
    return market._of(replace(data, patients=added), market._facilities, market._row_edits)


def differences(market: Market, before: Market) -> dict[str, np.ndarray]:
    position = {key: k for k, key in enumerate(zip(before.facility_ids, before.facility_periods, strict=True))}
    source = np.array([position.get(key, -1) for key in zip(market.like, market.facility_periods, strict=True)])
    source[: len(position)] = np.arange(len(position))
    changed: dict[str, np.ndarray] = {}
    for column in market._facilities:
        kind, _, adjusted = column.partition(" ")
        neutral = {"_times": 1.0, "_plus": 0.0}.get(kind, np.nan)
        if column in ("facility", "name", "system", "active") or (column[0] == "_" and np.isnan(neutral)):
            continue
        new = market._facilities[column].to_numpy(object, na_value=neutral)
        old = before._facilities.get(column, pd.Series(neutral, range(len(position)))).to_numpy(object)[source]
        differs = (source >= 0) & ~((new == old) | (pd.isna(new) & pd.isna(old)))
        name = adjusted if column[0] == "_" else column
        if differs.any():
            changed[name] = changed.get(name, False) | differs
    for name, edit in market._row_edits.items():
        if edit != before._row_edits.get(name, (1.0, 0.0)):
            changed[name] = np.ones(len(source), dtype=bool)
    return changed
