"""Who is in the sample. Every row that leaves is counted under its cause."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from caremarket.data.data import Data
from caremarket.data.keys import locate
from caremarket.data.reach import Reach, find_pairs, uses_coordinates
from caremarket.disclosure import patient_count, patient_share
from caremarket.errors import InputError, listing
from caremarket.ingest.table import ID_ROLES
from caremarket.options import as_id
from caremarket.tables.numbers import Typing, type_columns
from caremarket.tables.reader import Findings

_MOST_UNKNOWN = 0.1


def select_sample(data: Data, build_reach: Callable[[Data], Reach]) -> tuple[Data, Reach | None]:
    """The data less the rows that leave, plus those whom market sizes imply; and the choice sets, if they still
    hold."""
    patients = data.patients
    facilities = data.facilities
    rules = data.rules
    count = data.counts
    inside = patients["facility"].notna().to_numpy()
    chosen = data.chosen
    area_row = data.area_row
    if not count[inside].sum() > 0:
        raise InputError(f"{data.sources['patients']} has no admissions. Check its counts.")
    left_out: list[dict[str, Any]] = []
    keep = count > 0

    def leave(cause: str, mask: np.ndarray, role: str) -> None:
        mask = mask & keep
        if mask.any():
            examples = listing(sorted(patients[role][mask].astype(object).fillna("(blank)").unique()), 5)
            left_out.append({"cause": cause, "patients": float(count[mask].sum()), "examples": examples})
            keep[mask] = False

    leave("unknown facility", inside & (chosen < 0), "facility")
    leave("unknown area", area_row < 0, "area")
    if uses_coordinates(data):
        _require_sites(data)
        leave(
            "area without coordinates", data.origins[["lat", "lon"]].isna().any(axis=1).to_numpy()[data.origin], "area"
        )
    _limit_unknown(data, left_out, count[inside].sum(), count[inside & ~keep].sum())
    _require_active(data, keep & inside)

    if rules.min_volume:
        volume = np.bincount(chosen[keep & inside], count[keep & inside], len(facilities))
        small = (volume < rules.min_volume) & facilities["active"].to_numpy()
        facilities = facilities.assign(_excluded=small)
        leave("facility under min_volume", inside & small[chosen], "facility")
    observed = patients.loc[keep & inside, ["area", "period", "facility"]].drop_duplicates() if rules.observed else None
    if not keep.all() or rules.min_volume or rules.observed:  # otherwise its indices hold, and are costly
        data = replace(data, patients=patients[keep], facilities=facilities, observed=observed)
    _require_patients(keep & inside, left_out)

    reach: Reach | None = None
    if rules.radius_km or rules.nearest or rules.listed or rules.available:
        reach = build_reach(data)
        far = np.zeros(len(patients), dtype=bool)
        far[keep] = inside[keep] & (find_pairs(reach.offsets, reach.facility, data.origin, data.chosen) < 0)
        if far.any():
            as_outside = rules.out_of_reach == "outside"
            before = keep.copy()
            leave("out of reach, counted as outside" if as_outside else "chosen facility out of reach", far, "facility")
            _require_patients(keep & inside, left_out)
            if as_outside:
                data = replace(data, patients=patients.assign(facility=patients["facility"].mask(far))[before])
            else:
                data = replace(data, patients=patients[keep])
            reach = reach if len(data.origins) == len(reach.offsets) - 1 else None

    notes = list(data.notes)
    if "market_size" in data.areas:
        counted = np.bincount(area_row[area_row >= 0], count[area_row >= 0], len(data.areas))
        data = replace(data, patients=_with_implied(data, counted, notes))
        reach = None
    if notes != list(data.notes) or left_out:
        data = _typed_again(replace(data, left_out=tuple(left_out), notes=tuple(notes)))
    return data, reach


def _typed_again(data: Data) -> Data:
    """A column that was text only for the sake of rows that have left is numbers after all."""
    patients = data.patients
    fixed = {*ID_ROLES, *data.origin_keys}
    text = [name for name in patients.select_dtypes("category") if name not in fixed]
    thinned = [name for name in text if patients[name].nunique() < len(patients[name].cat.categories)]
    spoiled = [name for name in thinned if pd.to_numeric(patients[name].cat.categories, errors="coerce").hasnans]
    typed = type_columns(patients[spoiled], Typing(data.sources["patients"]), Findings()).select_dtypes("number")
    return (
        replace(data, patients=patients.assign(**{name: typed[name].to_numpy() for name in typed}))
        if typed.shape[1]
        else data
    )


def _require_patients(mask: np.ndarray, left_out: list[dict[str, Any]]) -> None:
    if not mask.any():
        causes = listing(f"{row['cause']}: {patient_count(row['patients'])}" for row in left_out)
        raise InputError(
            f"No admissions are left in the sample ({causes}). Widen [choice_set], or check the coordinates."
        )


def _limit_unknown(data: Data, left_out: list[dict[str, Any]], total: float, lost: float) -> None:
    if lost > _MOST_UNKNOWN * total:
        causes = "; ".join(
            f"{row['cause']}: {patient_count(row['patients'])}, such as {row['examples']}" for row in left_out
        )
        known = [
            f"{data.sources[kind]} has {kind} such as {listing(table[role].unique()[:3])}"
            for kind, role, table in (("facilities", "facility", data.facilities), ("areas", "area", data.areas))
            if kind in data.sources and any(row["cause"] == f"unknown {role}" for row in left_out)
        ]
        raise InputError(
            f"{data.sources['patients']}: {patient_share(lost, total)} of admissions cannot be placed "
            f"({'; '.join([causes, *known])}). At most a tenth may be. Check that the tables use the same ids and "
            "periods, or leave those rows out with where."
        )


def _require_sites(data: Data) -> None:
    blank = data.facilities[data.facilities[["lat", "lon"]].isna().any(axis=1) & data.facilities["active"]]
    if len(blank):
        raise InputError(
            f"{data.sources['facilities']}, row {listing(blank.index.unique())}: facility "
            f"{listing(blank['facility'].unique())} is missing lat or lon. Fill them in, or remove the row."
        )


def _require_active(data: Data, mask: np.ndarray) -> None:
    shut = data.patients[mask & ~data.facilities["active"].to_numpy()[data.chosen]]
    if len(shut):
        raise InputError(
            f"{data.sources['patients']}, row {listing(shut.index)}: patients chose facility "
            f"'{shut['facility'].iloc[0]}' while it is not active. Correct `active`, or remove those rows."
        )


def with_market_size(data: Data, sizes: np.ndarray) -> Data:
    patients = data.patients[~data.patients["_implied"].to_numpy()]
    data = replace(data, patients=patients, areas=data.areas.assign(market_size=np.asarray(sizes, dtype=float)))
    counted = np.bincount(locate(patients, data.areas, ["area", "period"]), patients["count"], len(data.areas))
    return replace(data, patients=_with_implied(data, counted, []))


def _with_implied(data: Data, counted: np.ndarray, notes: list[str]) -> pd.DataFrame:
    """Add a row of people who chose the outside option for each area: its market size less all its recorded rows."""
    areas = data.areas
    source = data.sources.get("areas", "areas")
    size = areas["market_size"].to_numpy()
    rest = size - counted
    for bad, fault in (
        (np.isnan(size) & (counted > 0), "has no market_size. Fill it in."),
        (rest < -1e-9 * counted, "has more admissions ({}) than its market_size ({}). Raise the market size."),
    ):
        if bad.any():
            k = int(np.argmax(bad))
            period = f" in {areas['period'].iloc[k]}" if areas["period"].iloc[k] else ""
            others = f" So do {bad.sum() - 1:,} more." if bad.sum() > 1 else ""
            fault = fault.format(patient_count(counted[k]), patient_count(size[k]))
            raise InputError(f"{source}, row {areas.index[k]}: area '{areas['area'].iloc[k]}'{period} {fault}{others}")
    wanted = rest > 1e-9 * counted
    if uses_coordinates(data):
        placed = areas[["lat", "lon"]].notna().all(axis=1).to_numpy() if "lat" in areas else np.ones(len(areas), bool)
        if (wanted & ~placed).any():
            notes.append(
                f"{source}: {(wanted & ~placed).sum():,} areas with a market size have no coordinates, and are "
                "left out."
            )
        wanted &= placed
    implied = areas.loc[wanted, ["area", "period"]].assign(count=rest[wanted], segment=data.segment, _implied=True)
    return append_patients(data.patients, implied)


def append_patients(patients: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """`patients` and then `rows`, with the types of `patients`. What `rows` lacks is missing."""
    columns = {}
    for name, values in patients.items():
        added = rows[name] if name in rows else pd.Series(np.nan, index=rows.index)
        if isinstance(values.dtype, pd.CategoricalDtype):
            labels = pd.Categorical(added.map(as_id, na_action="ignore").astype(object))
            parts = [part.set_categories(part.categories.astype(object)) for part in (values.array, labels)]
            columns[name] = pd.api.types.union_categoricals(parts, sort_categories=True)
        else:
            columns[name] = np.concatenate([values.to_numpy(), added.to_numpy(values.dtype)])
    return pd.DataFrame(columns, index=patients.index.append(rows.index))
