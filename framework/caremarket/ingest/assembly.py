"""From the user's tables to one set of linked tables for each segment."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from caremarket.data.choice_set import ChoiceSet
from caremarket.data.data import COMPUTED, Data
from caremarket.data.keys import as_ids
from caremarket.errors import InputError, Problems, listing
from caremarket.formula.limits import require_bounded
from caremarket.formula.syntax import quote
from caremarket.ingest.checks import clean
from caremarket.ingest.coordinates import check_places, place_facilities
from caremarket.ingest.ids import join_twins, match_ids, matches
from caremarket.ingest.periods import settle_periods
from caremarket.ingest.shape import require_one_row_each, select_rows
from caremarket.ingest.table import ID_ROLES, ROLES, Loaded, load
from caremarket.tables.reader import Findings, plain


def assemble(
    given: Mapping[str, Any], rules: ChoiceSet, variables: Mapping[str, str], wanted: Collection[str]
) -> list[Data]:
    """Each segment's data. What may be a mistake is both a note and a Python warning."""
    problems = Problems()
    tables, keys = _load_all(given, wanted, problems)
    _check_variables(variables, tables, problems)
    if rules.listed and given.get("pairs") is None:
        problems.add("[choice_set] listed needs a [pairs] table. Add one, or remove the rule.")
    problems.raise_any()

    patients = tables["patients"]
    _require_roles(tables, rules)
    _set_outside_apart(patients)
    _match_tables(tables, keys)
    periods = settle_periods(patients, [table for table in tables.values() if table is not patients])
    match_ids("period", list(tables.values()))
    place_facilities(tables)
    of_places = check_places(tables)

    found = Findings(warnings=of_places)
    for table in tables.values():
        found.add(table.findings)
    for warning in found.warnings:
        warnings.warn(warning, stacklevel=3)
    sources = {kind: table.source for kind, table in tables.items()}
    shared: dict[str, Any] = {
        "rules": rules,
        "pair_keys": keys,
        "definitions": {**_aliases(tables, spelled_out=bool(wanted)), **variables},
        "notes": (*found.warnings, *found.notes, *found.asides),
        "warnings": tuple(found.warnings),
        "faults": found.faults,
        "codes": {name: codes for name, codes in found.codes.items() if name not in ID_ROLES},
        "sources": sources,
        "period_order": _as_now_spelled(periods, patients),
    }
    segments = list(patients.frame["segment"].cat.categories) if "segment" in patients.frame else [""]
    parts = {segment: {kind: _part(table, segment) for kind, table in tables.items()} for segment in segments}
    return [
        Data(**_link(frames, segment, sources, shared["period_order"]), segment=segment, **shared)
        for segment, frames in parts.items()
    ]


def _load_all(
    given: Mapping[str, Any], wanted: Collection[str], problems: Problems
) -> tuple[dict[str, Loaded], tuple[str, ...]]:
    """The tables, each checked by itself, and the columns by which pairs are matched to patients."""
    tables: dict[str, Loaded] = {}
    for kind, table in given.items():
        if table is not None:
            with problems.catching():
                others = _patient_columns(tables["patients"]) if kind == "pairs" and "patients" in tables else ()
                loaded = load(table, kind, wanted, others)
                select_rows(loaded, kind)
                if kind == "patients":
                    require_one_row_each(loaded)
                tables[kind] = loaded
    keys: tuple[str, ...] = ()
    if "pairs" in tables and "patients" in tables:
        with problems.catching():
            keys = _pair_keys(tables["patients"], tables["pairs"])
    for kind, table in tables.items():
        if kind != "pairs" or keys:
            with problems.catching():
                clean(table, kind, keys if kind in ("patients", "pairs") else ())
    return tables, keys


def _check_variables(variables: Mapping[str, str], tables: Mapping[str, Loaded], problems: Problems) -> None:
    for name, text in variables.items():
        with problems.catching(f"[variables] {name}: "):
            if not isinstance(text, str):
                raise InputError(f"{text!r} is not an expression. Put it in quotes.")
            require_bounded(name, variables)
            owners = [table.source for table in tables.values() if name in table.frame]
            if owners or name in COMPUTED:
                raise InputError(
                    f"{owners[0] if owners else 'the market'} already has that variable. Choose another name."
                )


def _set_outside_apart(patients: Loaded) -> None:
    if (label := patients.settings.outside_label) is not None:
        if not (patients.frame["facility"] == label).any():
            raise InputError(f"{patients.source}: no row has the outside_label '{label}' as its facility. Check it.")
        patients.frame["facility"] = patients.frame["facility"].cat.remove_categories([label])


def _match_tables(tables: Mapping[str, Loaded], keys: tuple[str, ...]) -> None:
    for table in tables.values():
        for role in ("system", "segment", "period"):
            if isinstance(getattr(table.frame.get(role), "dtype", None), pd.CategoricalDtype):
                join_twins(role, table)
    listed_in = {**dict.fromkeys(keys, "patients"), "facility": "facilities", "area": "areas", "segment": "patients"}
    for role, first in listed_in.items():
        match_ids(role, sorted(tables.values(), key=lambda table: table is not tables.get(first)))
        if role in ("facility", "area"):
            join_twins(role, tables.get(first, tables["patients"]))


def _as_now_spelled(periods: tuple[str, ...], patients: Loaded) -> tuple[str, ...]:
    """Matching to another table may have given periods their leading zeros."""
    if "period" not in patients.frame:
        return periods
    alike = matches(periods, set(patients.frame["period"].cat.categories), "period")
    return tuple(alike[period][1][0] if period in alike else period for period in periods)


def _aliases(tables: Mapping[str, Loaded], spelled_out: bool) -> dict[str, str]:
    """Other names for columns: a role's own header and, unless the study's names are known, a header in lower case."""
    columns = {name for table in tables.values() for name in table.frame}
    taken = columns | {*COMPUTED, *(role for roles in ROLES.values() for role in roles)}
    aliases = {
        original: role
        for table in tables.values()
        for role, original in table.renamed.items()
        if original not in columns and original not in COMPUTED and role != "count"
    }
    if spelled_out:
        return aliases
    plainly = Counter(plain(name) for name in columns)
    unique = (name for name in columns if plainly[plain(name)] == 1 and plain(name) not in taken and "`" not in name)
    return {plain(name): quote(name) for name in sorted(unique)} | aliases


def _patient_columns(patients: Loaded) -> list[str]:
    return [name for name in patients.frame if name not in ROLES["patients"] and name not in ("distance", "_tally")]


def _pair_keys(patients: Loaded, pairs: Loaded) -> tuple[str, ...]:
    """The patient columns by which a pair is found: `patient` or `area`, and any other that the tables share."""
    for role in ("patient", "area"):
        original = pairs.original(role)
        if role in pairs.frame and role not in patients.frame and original in patients.frame:
            pairs.frame = pairs.frame.rename(columns={role: original})  # such as patient = "referrer"
            del pairs.renamed[role]
        elif role not in pairs.frame and role in patients.frame and patients.original(role) in pairs.frame:
            pairs.frame = pairs.frame.rename(columns={patients.original(role): role})
    for role in ("facility", "period", "segment"):
        if role not in pairs.frame and patients.original(role) in pairs.frame:
            pairs.frame = pairs.frame.rename(columns={patients.original(role): role})
    shared = [name for name in _patient_columns(patients) if name in pairs.frame]
    if "patient" in pairs.frame and "patient" in patients.frame:
        shared = _telling_visits_apart(pairs, shared)
    keys = (*(role for role in ("patient", "area") if role in pairs.frame and role in patients.frame), *shared)
    if not keys:
        raise InputError(
            f"{pairs.source} shares no key with {patients.source}. Map patient or area in both, or give both a column "
            "of one name, such as the referrer."
        )
    return keys


def _telling_visits_apart(pairs: Loaded, shared: list[str]) -> list[str]:
    """Beside `patient`, a shared column is a key if it is mapped, or if a patient's pairs differ by it, as by visit."""
    keys = [name for name in shared if name in pairs.renamed]
    roles = [role for role in ("facility", "patient", "area", "period", "segment") if role in pairs.frame]
    repeats = pairs.frame.duplicated([*roles, *keys]).sum()
    while repeats:
        left = {name: pairs.frame.duplicated([*roles, *keys, name]).sum() for name in shared if name not in keys}
        if not left or min(left.values()) == repeats:
            break
        keys.append(min(left, key=left.__getitem__))
        repeats = left[keys[-1]]
    return keys


def _require_roles(tables: dict[str, Loaded], rules: ChoiceSet) -> None:
    patients = tables["patients"]
    for role in ("period", "segment", "area"):
        for table in tables.values():
            if role in table.frame and role not in patients.frame and (role != "area" or table is tables.get("areas")):
                if role != "area" and table.frame[role].nunique() == 1:
                    table.frame = table.frame.drop(columns=role)
                    continue
                raise InputError(
                    f'{table.source} has {role}s, but {patients.source} has none. Map {role} = "..." under [patients].'
                )
    if rules.observed and "area" not in patients.frame:
        raise InputError('[choice_set] observed needs the patients\' areas. Map area = "..." under [patients].')


def _part(table: Loaded, segment: str) -> pd.DataFrame:
    frame = table.frame
    return frame[frame["segment"] == segment].drop(columns="segment") if "segment" in frame else frame


def _constant(label: str, size: int) -> pd.Categorical:
    return pd.Categorical.from_codes(np.zeros(size, dtype=np.int8), pd.Index([label], dtype=object))


def _each_period(frame: pd.DataFrame, key: str, periods: tuple[str, ...], source: str) -> pd.DataFrame:
    if "period" not in frame:
        ordered = frame.iloc[np.argsort(as_ids(frame[key]).codes, kind="stable")].astype({key: object})
        return pd.concat([ordered.assign(period=period) for period in periods]).astype({"period": object})
    own = list(frame["period"].unique())
    if absent := [period for period in periods if period not in own]:
        raise InputError(
            f"{source} has no rows for the period(s) {listing(absent)}, which have patients; it has {listing(own)}. "
            "Add them."
        )
    frame = frame[frame["period"].isin(periods)].astype({key: object, "period": object})
    position = frame["period"].map({period: k for k, period in enumerate(periods)}).to_numpy()
    return frame.iloc[np.lexsort((as_ids(frame[key]).codes, position))]


def _link(
    frames: dict[str, pd.DataFrame], segment: str, sources: dict[str, str], order: tuple[str, ...]
) -> dict[str, Any]:
    patients = frames["patients"]
    absent = {role: _constant("", len(patients)) for role in ("period", "area") if role not in patients}
    patients = patients.assign(**absent, segment=_constant(segment, len(patients)), _implied=False)
    present = set(patients["period"].unique())
    periods = tuple(period for period in order if period in present)
    pairs = frames.get("pairs")

    facilities = frames.get("facilities")
    if facilities is None:
        named = {*patients["facility"].dropna().unique(), *(() if pairs is None else pairs["facility"].unique())}
        facilities = pd.DataFrame({"facility": sorted(named)})
    facilities = _each_period(facilities, "facility", periods, sources.get("facilities", "facilities"))
    ids = facilities["facility"]
    system = facilities["system"].astype(object) if "system" in facilities else pd.Series(None, ids.index, object)
    alone = ids.where(~ids.isin(set(system.dropna())), ids + " (independent)")
    name = facilities["name"].astype(object) if "name" in facilities else ids
    facilities = facilities.assign(
        name=np.where(name.isna(), ids, name),
        system=np.where(system.isna(), alone, system),
        active=facilities["active"] == 1 if "active" in facilities else True,
        segment=segment,
        _like=ids,
        _excluded=False,
        _ranked=False,
    )
    facilities["_unobserved"] = ~facilities["active"]

    areas = frames.get("areas")
    if areas is None:
        areas = pd.DataFrame({"area": patients["area"].dropna().unique()})
    areas = _each_period(areas, "area", periods, sources.get("areas", "areas"))
    return {"patients": patients, "facilities": facilities, "areas": areas, "pairs": pairs}
