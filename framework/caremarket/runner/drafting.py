"""`caremarket init`: a first study file from the user's own files."""

from __future__ import annotations

import json
import os
from pathlib import Path

import pandas as pd

from caremarket.data.keys import as_ids
from caremarket.errors import InputError, listing
from caremarket.files import write_atomically
from caremarket.formula.syntax import quote
from caremarket.marks import is_suppressed_mark
from caremarket.runner.guessing import File, assign, read_all
from caremarket.runner.plan import make_plan


def _text(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _table(kind: str, file: File, folder: Path) -> list[str]:
    paths = [_text(Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()) for path in file.paths]
    lines = [f"[{kind}]"]
    lines += [f"path = {paths[0]}"] if len(paths) == 1 else ["path = [", *(f"  {path}," for path in paths), "]"]
    lines += [f"{key} = {_text(value)}" for key, value in (file.roles | file.settings).items()]
    if count := file.roles.get("count"):
        counts = as_ids(file.frame[count])
        if counts.isna().any() or any(map(is_suppressed_mark, counts.categories)):
            lines.append('suppressed = "drop"  # some counts are suppressed: drop them, or give a number to fill in')
    if rest := [name for name in file.frame if name not in file.roles.values()]:
        lines.append(f"# Its other columns are variables: {' '.join(listing(rest, 15).split())}")
    return [*lines, ""]


def _has_distances(tables: dict[str, File]) -> bool:
    placed = {kind for kind, file in tables.items() if {"lat", "lon"} <= set(file.roles)}
    if "areas" in placed and any("facility_area" in file.settings for file in tables.values()):
        return True
    by_coordinates = "facilities" in placed and bool(placed & {"patients", "areas"})
    return by_coordinates or ("pairs" in tables and "distance" in tables["pairs"].roles)


def _pair_terms(pairs: File) -> list[str]:
    """A few numbers that differ both between a chooser's options and between an option's choosers."""
    numbers = pairs.frame.drop(columns=list(pairs.roles.values())).select_dtypes("number").dropna(axis=1)
    keys = [pairs.frame[pairs.roles[role]] for role in ("facility", "patient" if "patient" in pairs.roles else "area")]

    def varies(name: str) -> bool:
        return all(numbers[name].groupby(key, observed=True).nunique().max() > 1 for key in keys)

    return [quote(name) for name in numbers if varies(name)][:3]


def _models(tables: dict[str, File]) -> list[str]:
    patients, pairs = tables["patients"], tables.get("pairs")
    lines = ["[choice_set]", "listed = true" if pairs else "# radius_km = 150  # only facilities this near"]
    lines += ["# min_volume = 50  # only facilities this large", ""]
    terms = ["log(1 + distance)"] if _has_distances(tables) else _pair_terms(pairs) if pairs else []
    by_area = "area" in patients.roles
    if terms and by_area:
        lines += ["[models.choice]", 'estimator = "habit"', f"utility = {_text(' + '.join(terms))}", ""]
    elif not by_area:
        lines += ["[models.choice]", 'estimator = "logit"', f"utility = {_text(' + '.join(terms) or '0')}"]
        lines += ["facility_effects = true", ""]
    if by_area:
        lines += [
            "[models.cells]",
            'estimator = "cells"',
            'layers = [["area"]]',
            f"min_size = {_cell_size(patients)}",
            "",
        ]
    example = as_ids(patients.frame[patients.roles["facility"]]).value_counts().idxmax()
    return [*lines, "# [scenarios.closure]", f"# changes = [{{ close = [{_text(example)}] }}]"]


def _cell_size(patients: File) -> int:
    """25, or the median area's patients if that is fewer."""
    frame, roles = patients.frame, patients.roles
    counts = pd.to_numeric(frame[roles["count"]], errors="coerce") if "count" in roles else pd.Series(1, frame.index)
    return min(25, max(1, int(counts.groupby(frame[roles["area"]].to_numpy()).sum().median())))


def draft_study(paths: list[Path], out: Path) -> list[str]:
    """Write the study file, and return what to tell the user."""
    if out.exists():
        raise InputError(f"{out} exists already. Move it away, or name another file with --out.")
    tables = assign(read_all(paths))
    lines = ["# The roles below are guesses, so check them. `caremarket plugins` lists the estimators.", "seed = 1", ""]
    said = []
    for kind, file in tables.items():
        lines += _table(kind, file, out.parent)
        said.append(f"{file.name}: {kind} ({', '.join(f'{role} = {name}' for role, name in file.roles.items())})")
        if len(file.paths) > 1:
            said.append(f"  {listing((path.name for path in file.paths[1:]), 3)}: the same columns, so the same table")
    write_atomically(out, "\n".join([*lines, *_models(tables), ""]).encode())
    plan = make_plan(out)
    said += [f"Note: {note}" for note in (plan.market.notes if plan.market else ())]
    return said + [f"Still to correct: {problem}" for problem in plan.problems]
