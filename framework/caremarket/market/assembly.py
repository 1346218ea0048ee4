"""From the user's tables to one set of linked tables for each segment."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from caremarket.errors import InputError, Problems, listing
from caremarket.formula.syntax import names_in
from caremarket.market.checks import clean
from caremarket.market.data import COMPUTED, Data
from caremarket.market.keys import as_ids, in_order
from caremarket.market.rules import ChoiceSet
from caremarket.market.spelling import match_ids
from caremarket.market.table import ROLES, Loaded, load
from caremarket.options import as_id


def assemble(
    given: Mapping[str, Any], rules: ChoiceSet, variables: Mapping[str, str], wanted: Collection[str]
) -> list[Data]:
    problems = Problems()
    tables: dict[str, Loaded] = {}
    for kind, table in given.items():
        if table is not None:
            with problems.catching():
                others = _patient_columns(tables["patients"]) if kind == "pairs" and "patients" in tables else ()
                tables[kind] = load(table, kind, wanted, others)
    keys: tuple[str, ...] = ()
    if "pairs" in tables and "patients" in tables:
        with problems.catching():
            keys = _pair_keys(tables["patients"], tables["pairs"])
    for kind, table in tables.items():
        if kind != "pairs" or keys:
            with problems.catching():
                clean(table, kind, keys if kind in ("patients", "pairs") else ())
    for name, text in variables.items():
        with problems.catching(f"[variables] {name}: "):
            if not isinstance(text, str):
                raise InputError(f"{text!r} is not an expression. Put it in quotes.")
            names_in(text, variables, (name,))
            owners = [table.source for table in tables.values() if name in table.frame]
            if owners or name in COMPUTED:
                raise InputError(
                    f"{owners[0] if owners else 'the market'} already has that variable. Choose another name."
                )
    if rules.listed and given.get("pairs") is None:
        problems.add("[choice_set] listed needs a [pairs] table. Add one, or remove the rule.")
    problems.raise_any()

    patients = tables["patients"]
    _require_roles(tables, rules)
    notes = [note for table in tables.values() for note in table.notes]
    if (label := patients.settings.get("outside_label")) is not None:
        outside = (patients.frame["facility"] == as_id(label)).to_numpy()
        if not outside.any():
            raise InputError(f"{patients.source}: no row has the outside_label '{label}' as its facility. Check it.")
        patients.frame["facility"] = patients.frame["facility"].cat.remove_categories([as_id(label)])
    for role, first in {**dict.fromkeys(keys, "patients"), "facility": "facilities", "area": "areas"}.items():
        notes += match_ids(role, sorted(tables.values(), key=lambda table: table is not tables.get(first)))
    for role in ("period", "segment"):
        notes += match_ids(role, list(tables.values()))

    columns = {name for table in tables.values() for name in table.frame}
    aliases = {
        original: role
        for table in tables.values()
        for role, original in table.renamed.items()
        if original not in columns and original not in COMPUTED and role != "count"
    }
    shared: dict[str, Any] = {
        "rules": rules,
        "pair_keys": keys,
        "definitions": {**aliases, **variables},
        "notes": tuple(notes),
    }
    sources = {kind: table.source for kind, table in tables.items()}
    segments = list(patients.frame["segment"].cat.categories) if "segment" in patients.frame else [""]
    return [
        Data(
            **_link({kind: _part(t, segment) for kind, t in tables.items()}, segment, sources),
            sources=sources,
            segment=segment,
            **shared,
        )
        for segment in segments
    ]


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
        shared = [name for name in shared if name in pairs.renamed]
    keys = (*(role for role in ("patient", "area") if role in pairs.frame and role in patients.frame), *shared)
    if not keys:
        raise InputError(
            f"{pairs.source} shares no key with {patients.source}. Map patient or area in both, or give both a column "
            "of one name, such as the referrer."
        )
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
        frame = pd.concat([frame.assign(period=period) for period in periods])
    frame = frame[frame["period"].isin(periods)].astype({key: object, "period": object})
    if absent := [period for period in periods if period not in set(frame["period"])]:
        raise InputError(f"{source} has no rows for the period(s) {listing(absent)}, which have patients. Add them.")
    position = frame["period"].map({period: k for k, period in enumerate(periods)}).to_numpy()
    return frame.iloc[np.lexsort((as_ids(frame[key]).codes, position))]


def _link(frames: dict[str, pd.DataFrame], segment: str, sources: dict[str, str]) -> dict[str, Any]:
    patients = frames["patients"]
    absent = {role: _constant("", len(patients)) for role in ("period", "area") if role not in patients}
    patients = patients.assign(**absent, segment=_constant(segment, len(patients)), _implied=False)
    periods = in_order(patients["period"].unique())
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
