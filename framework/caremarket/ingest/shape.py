"""Rows that are not what they seem, and tables in another shape than a row for each admission or flow."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from caremarket.data.keys import as_ids, group
from caremarket.disclosure import patient_count
from caremarket.errors import InputError, listing
from caremarket.formula.scope import FrameScope, numeric
from caremarket.formula.syntax import quote
from caremarket.ingest.table import COUNT_NAMES, ID_ROLES, Loaded
from caremarket.marks import truth_values
from caremarket.tables.numbers import type_columns
from caremarket.tables.reader import plain

_TOTAL = r"(?i)((grand|sub)[ -]?)?totals?( geral| general| g[eé]n[eé]ral)?:?|sum|gesamt|insgesamt"
_ALL = r"(?i)all( \w+)?|any|both|overall|tod[oa]s|ensemble"
_CHOICE = r"choice|chosen|chose|selected|picked"
_FEWEST_CHOOSERS = 10


def select_rows(table: Loaded, kind: str) -> None:
    """Leave out totals and the rows that `where` does not pick, and type the columns again on those that stay."""
    size = len(table.frame)
    _keep_where(table)
    _drop_totals(table, kind)
    if len(table.frame) < size:
        typing = table.typing
        ids = typing.ids | set(ID_ROLES)
        table.frame = type_columns(
            table.frame, replace(typing, ids=ids, counts=typing.counts | {"count"}), table.findings
        )


def _keep_where(table: Loaded) -> None:
    where = table.settings.where
    if where is None:
        return
    own_names = {original: quote(role) for role, original in table.renamed.items() if original not in table.frame}
    ids = {name: as_ids(table.frame[name]) for name in table.frame if name in ID_ROLES}
    scope = FrameScope(table.frame.assign(**ids), own_names)
    try:
        values = scope.lift(numeric(scope.evaluate(where), where), scope.level)
    except InputError as error:
        raise InputError(f"{table.source}, where: {error}") from None
    kept = np.nan_to_num(values) != 0
    if not kept.any():
        raise InputError(f"{table.source}: where = {where!r} keeps no row. Check the expression.")
    note = f"{table.source}: where = {where!r} left out {patient_count(table.records(~kept))} rows"
    if unknown := table.records(np.isnan(values)):
        note += f", {patient_count(unknown)} of them for a missing value"
    table.findings.notes.append(f"{note}.")
    table.frame = table.frame[kept]


def _matching(values: pd.Series, pattern: str) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(values):
        return np.zeros(len(values), dtype=bool)
    codes, found = pd.factorize(values)
    labels = pd.Series(np.asarray(found, dtype=object)).astype(str).str.strip()
    return np.append(labels.str.fullmatch(pattern).to_numpy(bool), False)[codes]


def _drop_totals(table: Loaded, kind: str) -> None:
    """An id that is called a total is one. Any other label is, if its rows add up to all the others."""
    frame = table.frame
    totals = np.zeros(len(frame), dtype=bool)
    for role in ("facility", "area", "period"):
        if role in frame:
            totals |= _matching(frame[role], _TOTAL)
    if kind == "patients" and "count" in frame:
        counts = pd.to_numeric(np.asarray(frame["count"]), errors="coerce")
        counts = np.nan_to_num(np.asarray(counts, dtype=float)) * frame.get("_tally", 1.0)
        totals |= _adding_up(table, np.asarray(counts * ~totals))
    if totals.any() and not totals.all():
        table.findings.warnings.append(f"{table.rows(totals)}: a total of other rows, which was left out.")
        table.frame = frame[~totals]


def _adding_up(table: Loaded, counts: np.ndarray) -> np.ndarray:
    frame = table.frame
    totals = np.zeros(len(frame), dtype=bool)

    def is_half(rows: np.ndarray) -> bool:
        rest = ~rows & ~totals
        return 0 < 2 * rows.sum() <= rest.sum() and np.isclose(counts[rows].sum(), counts[rest].sum(), rtol=1e-6)

    for name in frame.columns.drop(["count", "segment"], errors="ignore"):
        rows = _matching(frame[name], f"{_TOTAL}|{_ALL.removeprefix('(?i)')}") & ~totals
        if is_half(rows):
            totals |= rows
    # With no such label: a first or last row whose facility is no other row's.
    for end in (0, len(frame) - 1) if len(frame) > 5 and "facility" in frame else ():
        rows = (np.arange(len(frame)) == end) & ~totals
        if is_half(rows) and (frame["facility"] == frame["facility"].iloc[end]).sum() <= 1 and "area" in frame:
            totals |= rows
    return totals


def require_one_row_each(table: Loaded) -> None:
    """Of the patients' table: refuse the long format, and say where a column may be a count that was not mapped."""
    frame = table.frame
    if "count" in frame or "facility" not in frame:
        return
    others = [name for name in frame if name not in (*ID_ROLES, "lat", "lon", "_tally")]
    if choice := _choice_column(frame, others):
        raise InputError(
            f"{table.source} is in long format: it has a row for each option, and '{choice}' marks the choice. Add "
            f'where = "{quote(choice)} == 1" under [patients], and give the same file as [pairs].'
        )
    whole = [name for name in others if _are_counts(frame[name])]
    named = [name for name in whole if plain(name) in COUNT_NAMES]
    if not named and whole and "area" in frame and len(frame) >= 20 and "patient" not in frame:
        # Records of admissions repeat their pairs of area and facility. A table of flows never does.
        keys = [frame[role] for role in ("facility", "area", "period", "segment") if role in frame]
        is_flows = len(group(keys, len(frame))[1]) == table.records(np.ones(len(frame), dtype=bool))
        named = whole if is_flows and frame["area"].nunique() < len(frame) / 1.5 else []
    if named:
        table.findings.warnings.append(
            f"{table.source}: each row counts as one patient. If '{named[0]}' counts them, set count = \"{named[0]}\"."
        )


def _are_counts(values: pd.Series) -> bool:
    """Whether they are whole numbers, but for any marks of suppression."""
    numbers = pd.to_numeric(pd.Series(np.asarray(values.dropna().unique(), dtype=object)), errors="coerce").dropna()
    return len(numbers) > 1 and bool(((numbers >= 0) & (numbers % 1 == 0)).all()) and numbers.max() > 1


def _as_flags(values: pd.Series) -> np.ndarray | None:
    codes, found = pd.factorize(values)
    if len(found) != 2 or (codes < 0).any():
        return None
    flags = truth_values(found) or pd.to_numeric(pd.Series(np.asarray(found, dtype=object)), errors="coerce").tolist()
    return np.array(flags, dtype=float)[codes] if sorted(flags) == [0, 1] else None


def _choice_column(frame: pd.DataFrame, others: list[str]) -> str | None:
    """A column of 0 and 1 that is 1 exactly once for each chooser, whose rows have different facilities."""
    for name in others:
        is_named = bool(re.search(_CHOICE, plain(name)))
        choosers = [
            column for column in ("patient", *(others if is_named else ())) if column in frame and column != name
        ]
        flags = _as_flags(frame[name]) if choosers or is_named else None
        if flags is None or not _FEWEST_CHOOSERS <= flags.sum() <= len(frame) / 2:
            continue
        if is_named and frame["facility"].value_counts().loc[lambda rows: rows > 0].eq(flags.sum()).all():
            return name
        for chooser in choosers:
            codes, first = group([frame[column] for column in (chooser, "period") if column in frame], len(frame))
            once_each = len(first) == flags.sum() and (np.bincount(codes, flags) == 1).all()
            if once_each and len(group([codes, frame["facility"]], len(frame))[1]) == len(frame):
                return name
    return None


def wide_hint(table: Loaded) -> str:
    """For a table of patients or pairs that has no column of facilities."""
    numbers = table.frame.select_dtypes("number").columns.drop(["lat", "lon", "count", "_tally"], errors="ignore")
    if len(numbers) < 2 or len(numbers) < table.frame.shape[1] - 3:
        return ""
    return (
        f" If it is a wide matrix, with a column for each facility ({listing(numbers, 3)}), reshape it to one row for "
        "each area and facility."
    )
