"""Guessing which file is which table, and which columns play which roles.

A public layout's own roles come first. The rest are guessed from headers and, for ids, from which columns of two files
share their values.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from caremarket.data.keys import as_ids
from caremarket.errors import InputError, listing
from caremarket.ingest.ids import ZEROS, matches
from caremarket.ingest.table import COUNT_NAMES, ID_ROLES, ROLES
from caremarket.tables.dates import spans_of
from caremarket.tables.reader import ReadOptions, plain
from caremarket.tables.reading import Wanted, headers, read_files

_SUFFIX = r"(_?(id|code|num|number|no))?"
_NAMES = {
    "facility": r"(facility|(ds)?hosp(ital)?|provider|prov|surgeon|clinic|site|ccn|cnes|finess|npi|"
    rf"alt|alternative|option|mode|choice){_SUFFIX}",
    "area": rf"(patient_|home_)?(area|zip5?|zcta|post_?code|lsoa|munic\w*|commune|county|tract|district){_SUFFIX}",
    "patient": rf"id|(patient|person|individual|chooser){_SUFFIX}",
    "count": "|".join([*sorted(COUNT_NAMES), "weight"]),
    "period": r"period|year|yr|ano|annee|ano_cmpt",
    "segment": r"segment",
    "lat": r"lat|latitude",
    "lon": r"lon|lng|long|longitude",
    "system": rf"(system|sys|owner|chain){_SUFFIX}",
    "name": r"((facility|hospital|provider)_)?(name|nome|nom)",
    "active": r"active|operating|open",
    "population": r"pop|population|populacao",
    "market_size": r"market_size",
    "distance": r"distance|dist|km|distance_km",
}
_DATES = r"(admission_|admit_|discharge_)?date|admitted|admdate|dt_inter"
_COVERED = 0.6  # of the patients' rows, whose ids another file must have
_LONGEST_TRAIT = 3  # digits; ages and codes so short overlap with any small ids


@dataclass
class File:
    """Files of one layout. `frame` has the first and the last of them, which is enough for a guess."""

    paths: list[Path]
    frame: pd.DataFrame
    roles: dict[str, str] = field(default_factory=dict)
    certain: frozenset[str] = frozenset()
    """The roles that a public layout gives."""
    settings: dict[str, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.paths[0].name

    def is_key(self, role: str) -> bool:
        """Whether the role's column, with any period and segment, tells all the rows apart."""
        columns = [self.roles[name] for name in (role, "period", "segment") if name in self.roles]
        return role in self.roles and not self.frame.duplicated(columns).any()


def read_all(paths: list[Path]) -> list[File]:
    """Files with the same headers are one table, unless they list different things, as hospitals and towns may."""
    wanted = Wanted({role: role for role in _NAMES}, ID_ROLES)
    layouts: dict[frozenset[str], list[Path]] = {}
    for path in paths:
        layouts.setdefault(frozenset(map(plain, headers(path, wanted))), []).append(path)
    files = []
    for alike in layouts.values():
        file = _read(alike, wanted)
        is_one_table = len(alike) == 1 or {"facility", "area"} & set(file.roles)
        files += [file] if is_one_table else [_read([path], wanted) for path in alike]
    return files


def _read(paths: list[Path], wanted: Wanted) -> File:
    read = read_files(list(dict.fromkeys([paths[0], paths[-1]])), ReadOptions(), wanted, paths[0].name)
    frame = read.frame
    roles = dict(read.layout_roles)
    for role, pattern in _NAMES.items():
        found = [name for name in frame if re.fullmatch(pattern, plain(name)) and name not in roles.values()]
        found.sort(key=lambda name: (plain(name) != role, not re.search("id|code|num", plain(name))))
        if found and role not in roles:
            roles[role] = found[0]
    if read.layout_roles and "count" not in read.layout_roles:  # such a layout has a row for each admission
        roles.pop("count", None)
    file = File(paths, frame, roles, frozenset(read.layout_roles))
    _guess_dates(file)
    return file


def _guess_dates(file: File) -> None:
    """Without a period, years are made from a column of dates that has several."""
    dated = [name for name in file.frame if re.fullmatch(_DATES, plain(name))]
    if "period" not in file.roles and dated:
        try:
            spans = spans_of(list(as_ids(file.frame[dated[0]]).categories)) or {}
        except InputError:
            return
        if len({span.start.year for span in spans.values()}) > 1:
            file.roles["period"] = dated[0]
            file.settings["period_unit"] = "year"


def _link(patients: File, other: File) -> tuple[str, str] | None:
    """The column of the patients whose values are best covered by a key of the other file, and that key."""
    extra = [other.roles[role] for role in ("period", "segment") if role in other.roles]
    unlikely = {file.roles.get(role) for file in (patients, other) for role in ("count", "period", "lat", "lon")}
    keys = [name for name in other.frame if name not in unlikely and not other.frame.duplicated([name, *extra]).any()]
    named = {patients.roles[role]: role for role in ("facility", "area") if role in patients.roles}
    columns = list(named) if {"facility", "area"} <= patients.certain else list(patients.frame)
    scores = {}
    for column in (name for name in columns if name not in unlikely):
        rows = as_ids(patients.frame[column]).value_counts()
        if len(rows) < 2 or len(rows) > 10 * len(other.frame):
            continue
        for key in keys:
            known = set(as_ids(other.frame[key]).categories)
            is_expected = plain(column) == plain(key) or (column in named and other.roles.get(named[column]) == key)
            alike = matches(rows.index, known, named.get(column, "facility"))
            found = {label for label in rows.index if label in known}
            found |= {
                label for label, (how, _) in alike.items() if how != ZEROS or is_expected or len(label) > _LONGEST_TRAIT
            }
            is_trait = (
                column not in named
                and not is_expected
                and _are_small_numbers(rows.index)
                and len(found) < 0.9 * len(known)
            )
            if rows[list(found)].sum() > _COVERED * rows.sum() and not is_trait:
                overlap = len(found) / (len(rows) + len(known) - len(found))
                scores[column, key] = overlap + is_expected + (column in named)
    return max(scores, key=scores.__getitem__, default=None)


def _are_small_numbers(labels: pd.Index) -> bool:
    return all(label.isdigit() and len(label) <= _LONGEST_TRAIT for label in labels)


def _is_pairs(file: File) -> bool:
    keys = [file.roles.get(role) for role in ("facility", "patient" if "patient" in file.roles else "area")]
    if "count" in file.roles or None in keys or file.frame.duplicated(keys).any() or file.is_key("facility"):
        return False
    return "distance" in file.roles or ("patient" in file.roles and not file.is_key("patient"))


def _kind(patients: File, file: File) -> str:
    """Which table another file is. Its ids, and the patients', take their roles."""
    if _is_pairs(file):
        return "pairs"
    link = _link(patients, file)
    if link is None:
        ids = [
            f"{name} has {listing(as_ids(patients.frame[name]).categories, 2)}"
            for role, name in patients.roles.items()
            if role in ("facility", "area")
        ]
        raise InputError(
            f"{file.name} shares no ids with {patients.name} ({'; '.join(ids)}). Leave it out, or check its ids."
        )
    role = next((role for role in ("facility", "area") if patients.roles.get(role) == link[0]), None)
    role = role or ("facility" if "facility" not in patients.roles else "area")
    file.roles = {name: column for name, column in file.roles.items() if column != link[1]}
    patients.roles[role], file.roles[role] = link
    return "facilities" if role == "facility" else "areas"


def assign(files: list[File]) -> dict[str, File]:
    """Each kind of table, with its file."""
    choosing = [file for file in files if not _is_pairs(file)] or files
    patients = max(
        choosing, key=lambda file: ("facility" in file.roles and not file.is_key("facility"), len(file.frame))
    )
    tables = {"patients": patients}
    for file in sorted((file for file in files if file is not patients), key=lambda file: len(file.frame)):
        kind = _kind(patients, file)
        if kind in tables:
            raise InputError(
                f"Both {tables[kind].name} and {file.name} look like the {kind}. Give one of them, or give both the "
                "same columns."
            )
        tables[kind] = file
    if "facility" not in patients.roles:
        raise InputError(
            f"No column of {patients.name} ({listing(patients.frame.columns, 12)}) looks like the facility. "
            "Call it 'facility', or give the file of facilities too."
        )
    if "facility_area" in patients.roles:
        patients.settings["facility_area"] = patients.roles["facility_area"]
    elif (sites := tables.get("facilities")) and "area" in sites.roles and "lat" not in sites.roles:
        sites.settings["facility_area"] = sites.roles["area"]
    for kind, file in tables.items():
        shared = [role for role in ROLES[kind] if role not in ("period", "segment") or role in patients.roles]
        file.roles = {role: file.roles[role] for role in shared if role in file.roles}
        if kind != "patients":
            file.settings.pop("period_unit", None)
    return {kind: tables[kind] for kind in ROLES if kind in tables}
