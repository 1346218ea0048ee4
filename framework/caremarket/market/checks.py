"""Checks on each table by itself. They give every role its type, and name the rows that are wrong."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from caremarket.errors import InputError, Problems, listing
from caremarket.market.keys import as_ids
from caremarket.market.table import ID_ROLES, ROLES, Loaded
from caremarket.tables.numbers import MISSING, SUPPRESSED

_RANGES = {
    "lat": (-90, 90, "A latitude lies between -90 and 90; check that lat and lon are not swapped."),
    "lon": (-180, 180, "A longitude lies between -180 and 180."),
    "count": (0, np.inf, "A count cannot be negative or infinite."),
    "population": (0, np.inf, "A population cannot be negative or infinite."),
    "market_size": (0, np.inf, "A market size cannot be negative or infinite."),
    "distance": (0, np.inf, "A distance cannot be negative or infinite."),
}
_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}


def rows_of(table: Loaded, bad: np.ndarray | pd.Series) -> str:
    rows = table.frame.index[np.asarray(bad)].unique()
    return f"{table.source}, row{'s' if len(rows) > 1 else ''} {listing(rows, 5)}"


def clean(table: Loaded, kind: str, keys: tuple[str, ...] = ()) -> None:
    """Type the columns of `table`. `keys` are further id columns, by which pairs are matched to patients."""
    problems = Problems()
    required = "area" if kind == "areas" else "facility"
    if required not in table.frame:
        raise InputError(
            f"{table.source} has no column '{required}'. Say which column that is, with {required} = \"...\"; "
            f"it has {listing(table.frame.columns, 12)}."
        )
    if table.frame.empty:
        raise InputError(f"{table.source} has no rows. Check the file.")
    if ("lat" in table.frame) != ("lon" in table.frame):
        problems.add(f"{table.source} has only one of lat and lon. Map both, or neither.")
    if kind == "patients":
        with problems.catching():
            _counts(table)
    for name in list(table.frame.columns):
        with problems.catching():
            if name in keys or (name in ID_ROLES and name in ROLES[kind]):
                table.frame[name] = as_ids(table.frame[name])
                blank = table.frame[name].isna()
                if blank.any() and (name in (required, "period", "segment") or (kind == "pairs" and name != "name")):
                    raise InputError(f"{rows_of(table, blank)}: '{table.original(name)}' is blank. Fill it in.")
            elif name in ROLES[kind]:
                table.frame[name] = _number_role(table, name)
            else:
                table.frame[name] = _variable(table.frame[name])
    problems.raise_any()
    if kind != "patients":
        _unique(table, [name for name in (required, *keys, "period", "segment") if name in table.frame])


def _variable(values: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(values):
        return values.astype(float)
    if values.dtype == object and pd.api.types.infer_dtype(values) in ("boolean", "integer", "floating", "decimal"):
        return values.astype(float)
    labels = as_ids(values)
    return pd.Series(labels.remove_categories(labels.categories.intersection(list(MISSING))), index=values.index)


def _numbers(table: Loaded, role: str) -> pd.Series:
    values = _variable(table.frame[role])
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values
    labels = [_TRUTH.get(label.lower(), label) if role == "active" else label for label in values.cat.categories]
    parsed = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").to_numpy(float)
    numbers = pd.Series(np.append(parsed, np.nan)[values.cat.codes], index=values.index)
    bad = numbers.isna() & values.notna()
    if bad.any():
        raise InputError(f"{rows_of(table, bad)}: '{table.original(role)}' is '{values[bad].iloc[0]}'. Give a number.")
    return numbers


def _number_role(table: Loaded, role: str) -> pd.Series:
    values = _numbers(table, role)
    if role == "active":
        bad, advice = ~values.isin([0, 1]), "It must be 1 or 0."
    else:
        low, high, advice = _RANGES[role]
        bad = (values < low) | (values > high) | np.isinf(values)
    if bad.any():
        raise InputError(f"{rows_of(table, bad)}: '{table.original(role)}' is {values[bad].iloc[0]:g}. {advice}")
    return values


def _counts(table: Loaded) -> None:
    """Settle suppressed counts as the user chose, and fold in the tally of identical rows."""
    frame, choice = table.frame, table.settings.get("suppressed")
    if not (choice in (None, "drop") or (isinstance(choice, int | float) and 0 <= choice < np.inf)):
        raise InputError(f'[patients]: suppressed is {choice!r}. Give "drop", or the number to fill in.')
    tally = frame.pop("_tally") if "_tally" in frame else pd.Series(1.0, index=frame.index)
    if "count" not in frame:
        frame["count"] = tally.astype(float)
        if likely := [
            name for name in frame if name.lower() in ("n", "cases", "stays", "admissions", "discharges", "patients")
        ]:
            table.notes.append(
                f"{table.source}: each row counts as one patient. If '{likely[0]}' counts them, set count = "
                f'"{likely[0]}".'
            )
        return
    if not pd.api.types.is_numeric_dtype(frame["count"]):
        labels = as_ids(frame["count"])
        marks = [label for label in labels.categories if re.fullmatch(SUPPRESSED, label)]
        hidden = labels.isin(marks)
        if marks and choice is None:
            frame["count"] = 1.0
            raise InputError(
                f"{rows_of(table, hidden)}: '{table.original('count')}' is suppressed ('{marks[0]}'). Under "
                "[patients], "
                'set suppressed = "drop" or a number to fill in. With "drop", a logit can take censored_below.'
            )
        if marks:
            frame["count"] = np.where(hidden, "0" if choice == "drop" else str(choice), labels.astype(object))
            action = "left out" if choice == "drop" else f"set to {choice:g}"
            table.notes.append(f"{table.source}: {int(tally[hidden].sum()):,} suppressed counts were {action}.")
    try:
        counts = _number_role(table, "count")
        if counts.isna().any():
            raise InputError(f"{rows_of(table, counts.isna())}: '{table.original('count')}' is missing. Fill it in.")
    except InputError:
        frame["count"] = 1.0  # so that it is reported once
        raise
    frame["count"] = counts * tally


def _unique(table: Loaded, keys: list[str]) -> None:
    keys = list(dict.fromkeys(keys))
    twice = table.frame.duplicated(keys, keep=False)
    if twice.any():
        first = table.frame.loc[twice, keys].iloc[0]
        same = twice & (table.frame[keys] == first).all(axis=1)
        what = " and ".join(f"{key} '{first[key]}'" for key in keys)
        others = (
            f" {int(twice.sum() - same.sum()):,} other rows are duplicates too." if twice.sum() > same.sum() else ""
        )
        raise InputError(
            f"{rows_of(table, same)}: duplicate {what}. Keep one row, or map the period or segment that tells them "
            f"apart.{others}"
        )
