"""One input table: where it comes from, and which of its columns play which roles."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from caremarket.errors import InputError, Problems, listing, suggest
from caremarket.formula.syntax import names_in
from caremarket.options import Id, Names, Options
from caremarket.tables.frames import as_frame
from caremarket.tables.numbers import Typing
from caremarket.tables.reader import Findings, ReadOptions, plain
from caremarket.tables.reading import Read, Wanted, read_files, read_frame

ROLES = {
    "patients": ("facility", "area", "patient", "count", "period", "segment", "lat", "lon"),
    "facilities": ("facility", "name", "period", "segment", "lat", "lon", "system", "active"),
    "areas": ("area", "period", "segment", "lat", "lon", "population", "market_size"),
    "pairs": ("facility", "patient", "area", "period", "segment", "distance"),
}
ID_ROLES = ("facility", "area", "patient", "period", "segment", "system", "name")
PATIENT_SETTINGS = ("outside_label", "suppressed", "period_unit", "period_order")
COUNT_NAMES = frozenset(
    f"{prefix}{noun}{suffix}"
    for noun in (
        "n", "cases", "stays", "admissions", "discharges", "patients", "visits", "episodes", "spells", "freq",
        "frequency", "flow", "volume", "count", "total", "internacoes", "quantidade",
    )
    for prefix in ("", "total_", "tot_", "n_", "num_", "no_of_", "number_of_")
    for suffix in ("", "_count")
)  # fmt: skip
"""Headers that suggest a column of counts."""


class Table:
    """A data frame or some files, with their roles mapped to their own column names.

    Parameters
    ----------
    source
        A pandas, polars or Arrow table; or a path, a pattern, a Parquet folder, or a list of those.
    **keys
        The keys of a table in the study file: each role's column, how to read the file, and `where` for the rows to
        keep.

    Examples
    --------
    >>> flows = Table("flows/*.csv", facility="ccn", area="zip", count="cases", where="year >= 2019")
    """

    def __init__(self, source: Any, **keys: Any) -> None:
        self.source = source
        self.keys = keys


class TableSettings(Options):
    """The keys of a table that are neither roles nor about its file. The last four are for the patients alone."""

    where: str | None = None
    """An expression of the table's own columns. Only the rows where it is true are kept."""
    date_format: str | None = None
    """How its periods are written, such as "%d/%m/%Y", if the dates do not show that themselves."""
    facility_area: str | None = None
    """The column with the area in which the facility stands. A facility without coordinates takes that area's."""
    outside_label: Id | None = None
    """The value of `facility` for those who chose the outside option."""
    suppressed: Any = None
    """What to do with suppressed counts: "drop", or the number to fill in."""
    period_unit: Literal["year", "quarter", "month"] | None = None
    """Make periods of this length from the dates in `period`."""
    period_order: Names = ()
    """The periods from first to last, if they are not dates."""


@dataclass
class Loaded:
    """A table with its roles under their standard names. Its index holds the row numbers that errors cite."""

    frame: pd.DataFrame
    source: str
    typing: Typing
    renamed: dict[str, str] = field(default_factory=dict)
    settings: TableSettings = field(default_factory=TableSettings)
    findings: Findings = field(default_factory=Findings)

    def original(self, role: str) -> str:
        return self.renamed.get(role, role)

    def rows(self, mask: np.ndarray | pd.Series) -> str:
        """The file and the first few rows of a mask, to open a message."""
        rows = self.frame.index[np.asarray(mask)].unique()
        return f"{self.source}, row{'s' if len(rows) > 1 else ''} {listing(rows, 5)}"

    def records(self, mask: np.ndarray) -> float:
        """The rows of the file that a mask covers; a large file's identical rows are one here."""
        return float(self.frame["_tally"][mask].sum() if "_tally" in self.frame else mask.sum())


def load(given: Any, kind: str, wanted: Collection[str] = (), other_roles: Collection[str] = ()) -> Loaded:
    """Read a table and rename its roles. `wanted` are the names that the study mentions, if that is known."""
    table = given if isinstance(given, Table) else Table(given)
    roles = (*ROLES[kind], *other_roles)
    keys, options, settings = _keys(table, kind, roles)
    columns = {role: keys.get(role, role) for role in roles}
    placing = [settings.facility_area] if settings.facility_area else []
    ids = [*(columns[role] for role in roles if role in ID_ROLES or role in other_roles), *placing]
    named = [*names_in(settings.where or "0"), *placing]
    request = Wanted(columns, ids, [*wanted, *named] if wanted else (), kind == "patients", COUNT_NAMES)
    read, source = _read(table.source, options, request, kind)

    spelling = _respelled(
        read.frame.columns, [*keys.values(), *(role for role in roles if role not in keys), *named, *wanted]
    )
    frame = read.frame.rename(columns=spelling)
    read.findings.rename(spelling)
    from_layout = {role: spelling.get(name, name) for role, name in read.layout_roles.items()}
    if "facility_area" in from_layout and settings.facility_area is None:
        settings = settings.model_copy(update={"facility_area": from_layout["facility_area"]})
    keys = {role: name for role, name in from_layout.items() if role in roles and role not in frame} | keys
    problems = Problems()
    for role, column in [*keys.items(), *(("facility_area", spelling.get(name, name)) for name in placing)]:
        if column not in frame:
            problems.add(f"{source} has no column '{column}' for {role}. {suggest(column, frame.columns)}")
    problems.raise_any()

    mapped = {role: frame[column] for role, column in keys.items()}
    displaced = {role: f"{role}_" for role in keys if role in frame and role not in keys.values()}
    frame = frame.drop(columns=list(set(keys.values()))).rename(columns=displaced).assign(**mapped)
    read.findings.rename(displaced | {column: role for role, column in keys.items()})
    renamed = {role: name for role, name in keys.items() if name != role}
    return Loaded(frame, source, read.typing, renamed, settings, read.findings)


def _keys(table: Table, kind: str, roles: Sequence[str]) -> tuple[dict[str, str], ReadOptions, TableSettings]:
    """The table's keys, sorted into its roles, its options for reading and its other settings."""
    allowed = [key for key in TableSettings.model_fields if kind == "patients" or key not in PATIENT_SETTINGS]
    keys = dict(table.keys)
    settings = {key: keys.pop(key) for key in allowed if key in keys}
    reading = {key: keys.pop(key) for key in ReadOptions.model_fields if key in keys}
    problems = Problems()
    for key, column in keys.items():
        if key not in roles:
            known = [*roles, "path", *ReadOptions.model_fields, *allowed]
            problems.add(f"[{kind}]: unknown key '{key}'. {suggest(key, known)}")
        elif not isinstance(column, str):
            problems.add(f"[{kind}]: {key} is {column!r}. Give the name of a column, in quotes.")
    with problems.catching(f"[{kind}]: "):
        found = keys, ReadOptions(**reading), TableSettings(**settings)
    problems.raise_any()
    return found


def _read(source: Any, options: ReadOptions, wanted: Wanted, kind: str) -> tuple[Read, str]:
    """The table, and what messages call it."""
    if (frame := as_frame(source)) is not None:
        return read_frame(frame, options, wanted, kind), kind
    paths = list(source) if isinstance(source, list | tuple) else [source]
    if not paths or not all(isinstance(path, str | PathLike) for path in paths):
        raise InputError(
            f"{kind} is a {type(source).__name__}. Give a pandas, polars or Arrow table, a path, a list of paths or a "
            "Table."
        )
    name = Path(paths[0]).name if len(paths) == 1 else f"{Path(paths[0]).name} and {len(paths) - 1} more"
    return read_files([Path(path) for path in paths], options, wanted, name), name


def _respelled(columns: pd.Index, names: Collection[str]) -> dict[str, str]:
    """New spellings for headers that differ from a wanted name only in their case, spaces or underscores."""
    spelled: dict[str, list[str]] = {}
    for column in columns:
        spelled.setdefault(plain(column), []).append(column)
    renames: dict[str, str] = {}
    for name in names:
        found = spelled.get(plain(name), [])
        if name not in columns and len(found) == 1 and found[0] not in names:
            renames.setdefault(found[0], name)
    return renames
