"""Checks on each table by itself. They give every role its type, and name the rows that are wrong."""

from __future__ import annotations

import numpy as np
import pandas as pd

from caremarket.data.keys import as_ids
from caremarket.errors import InputError, Problems, listing
from caremarket.ingest.shape import wide_hint
from caremarket.ingest.table import ID_ROLES, ROLES, Loaded
from caremarket.marks import MISSING, is_missing_number, is_suppressed_mark, truth_values

_RANGES = {
    "lat": (-90, 90, "A latitude lies between -90 and 90; check that lat and lon are not swapped."),
    "lon": (-180, 180, "A longitude lies between -180 and 180."),
    "count": (0, np.inf, "A count cannot be negative or infinite."),
    "population": (0, np.inf, "A population cannot be negative or infinite."),
    "market_size": (0, np.inf, "A market size cannot be negative or infinite."),
    "distance": (0, np.inf, "A distance cannot be negative or infinite."),
}
_PROJECTED = (
    "Coordinates must be in degrees. These look like a projected grid, such as eastings and northings in metres; "
    "convert them to WGS 84."
)
_NO_SYSTEM = (
    "independent",
    "independente",
    "standalone",
    "stand-alone",
    "freestanding",
    "unaffiliated",
    "no system",
    "no",
)


def clean(table: Loaded, kind: str, keys: tuple[str, ...] = ()) -> None:
    """Type the columns of `table`. `keys` are further id columns, by which pairs are matched to patients."""
    problems = Problems()
    required = "area" if kind == "areas" else "facility"
    if required not in table.frame:
        raise InputError(
            f"{table.source} has no column '{required}'. Say which column that is, with {required} = \"...\"; "
            f"it has {listing(table.frame.columns, 12)}.{wide_hint(table) if kind in ('patients', 'pairs') else ''}"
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
                table.frame[name] = _ids(table, name)
                blank = table.frame[name].isna()
                if blank.any() and (name in (required, "period", "segment") or (kind == "pairs" and name != "name")):
                    raise InputError(f"{table.rows(blank)}: '{table.original(name)}' is blank. Fill it in.")
            elif name in ROLES[kind]:
                table.frame[name] = _number_role(table, name)
            else:
                table.frame[name] = _variable(table.frame[name])
    problems.raise_any()
    if kind != "patients":
        _unique(table, [name for name in (required, *keys, "period", "segment") if name in table.frame])


def _ids(table: Loaded, role: str) -> pd.Categorical:
    """A facility or an area may well be called NA, but no period, segment or owner is."""
    ids = as_ids(table.frame[role])
    if role == "system":
        marks = [label for label in ids.categories if is_missing_number(label) or label.lower() in _NO_SYSTEM]
        if marks:
            table.findings.notes.append(
                f"{table.source}: a system of {listing(map(repr, marks))} was read as none, so each such facility "
                "is its own owner."
            )
        if (ids == "0").sum() > 1 and table.frame["facility"][ids == "0"].nunique() > 1:
            table.findings.warnings.append(
                f"{table.source}: the facilities whose system is 0 count as one system. If it means none, set "
                f"missing = {{ {table.original(role)} = [0] }}."
            )
        return ids.remove_categories(marks)
    return (
        ids.remove_categories([label for label in ids.categories if is_missing_number(label)])
        if role == "period"
        else ids
    )


def _variable(values: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(values):
        return values.astype(float)
    if values.dtype == object and pd.api.types.infer_dtype(values) in ("integer", "floating", "mixed-integer-float"):
        return values.astype(float)
    labels = as_ids(values)
    return pd.Series(labels.remove_categories(labels.categories.intersection(list(MISSING))), index=values.index)


def _numbers(table: Loaded, role: str) -> pd.Series:
    values = _variable(table.frame[role])
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values
    values = values.cat.remove_categories(
        [label for label in values.cat.categories if is_missing_number(label) or is_suppressed_mark(label)]
    )
    labels = list(values.cat.categories)
    if role == "active":
        labels = [(truth_values([label]) or [label])[0] for label in labels]
    parsed = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").to_numpy(float)
    numbers = pd.Series(np.append(parsed, np.nan)[values.cat.codes], index=values.index)
    bad = numbers.isna() & values.notna()
    if bad.any():
        raise InputError(f"{table.rows(bad)}: '{table.original(role)}' is '{values[bad].iloc[0]}'. Give a number.")
    return numbers


def _number_role(table: Loaded, role: str) -> pd.Series:
    values = _numbers(table, role)
    if role == "active":
        bad = ~values.isin([0, 1])
        advice = "It must be 1 or 0, or yes or no."
    else:
        low, high, advice = _RANGES[role]
        bad = (values < low) | (values > high) | np.isinf(values)
        if role in ("lat", "lon") and values.abs().median() > 360:
            advice = _PROJECTED
    if bad.any():
        raise InputError(f"{table.rows(bad)}: '{table.original(role)}' is {values[bad].iloc[0]:g}. {advice}")
    return values


def _counts(table: Loaded) -> None:
    """Settle suppressed counts as the user chose, and fold in the tally of identical rows."""
    choice = table.settings.suppressed
    if not (choice in (None, "drop") or (isinstance(choice, int | float) and 0 <= choice < np.inf)):
        raise InputError(f'[patients]: suppressed is {choice!r}. Give "drop", or the number to fill in.')
    if "count" in table.frame:
        try:
            _settle_suppressed(table, choice)
            table.frame["count"] = _number_role(table, "count")
        except InputError:
            table.frame["count"] = 1.0  # so that it is reported once
            raise
    tally = table.frame.pop("_tally") if "_tally" in table.frame else 1.0
    table.frame["count"] = table.frame.get("count", 1.0) * tally


def _settle_suppressed(table: Loaded, choice: str | float | None) -> None:
    """A blank count is as unknown as one that is marked. So is the place of a row whose ids are hidden."""
    counts = table.frame["count"]
    hidden = counts.isna().to_numpy()
    mark = "missing"
    if not pd.api.types.is_numeric_dtype(counts):
        labels = as_ids(counts)
        marks = [label for label in labels.categories if is_suppressed_mark(label) or is_missing_number(label)]
        hidden = labels.isin(marks) | labels.isna()
        mark = f"suppressed ('{marks[0]}')" if marks else mark
        counts = pd.Series(labels.astype(object), counts.index)
    if hidden.any() and choice is None:
        raise InputError(
            f"{table.rows(hidden)}: '{table.original('count')}' is {mark}. Fill it in or, under [patients], set "
            'suppressed = "drop" or a number to fill in. With "drop", a logit can take censored_below.'
        )
    if hidden.any():
        table.frame["count"] = counts.mask(hidden, 0 if choice == "drop" else choice)
        action = "left out" if choice == "drop" else f"set to {choice:g}"
        table.findings.notes.append(f"{table.source}: {table.records(hidden):,.0f} suppressed counts were {action}.")

    placeless = np.zeros(len(hidden), dtype=bool)
    for role in ("facility", "area"):
        if role in table.frame and not pd.api.types.is_numeric_dtype(table.frame[role]):
            ids = as_ids(table.frame[role])
            placeless |= ids.isin([label for label in ids.categories if not label.strip("*")]) | (ids.isna() & hidden)
        elif role in table.frame:
            placeless |= table.frame[role].isna().to_numpy() & hidden
    if placeless.any():
        if choice != "drop" or (placeless & ~hidden).any():
            table.findings.warnings.append(
                f"{table.rows(placeless)}: the facility or the area is suppressed, so that was left out."
            )
        table.frame = table.frame[~placeless]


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
            f"{table.rows(same)}: duplicate {what}. Keep one row, or map the period or segment that tells them "
            f"apart.{others}"
        )
