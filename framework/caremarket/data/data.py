"""The checked tables of one segment, and the indices that link them. Edited markets share all of this."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from caremarket.data.choice_set import ChoiceSet
from caremarket.data.keys import group, locate
from caremarket.errors import InputError, suggest
from caremarket.formula.syntax import names_in
from caremarket.numerics.memo import LocalCache
from caremarket.tables.reader import plain

COMPUTED = ("distance", "rank", "closest")
_HOME = {
    **dict.fromkeys(["facility", "name", "system", "active", "lat", "lon"], "facilities"),
    **dict.fromkeys(["population", "market_size"], "areas"),
    **dict.fromkeys(["area", "period", "patient", "segment"], "patients"),
}


@dataclass(frozen=True, eq=False)
class Data:
    """In `patients`, a missing facility is the outside option, and `_implied` marks the rest of a market size.

    `facilities` and `areas` have a row for each period. An *origin* is a set of patient rows with one choice set.
    """

    patients: pd.DataFrame
    facilities: pd.DataFrame
    areas: pd.DataFrame
    pairs: pd.DataFrame | None
    pair_keys: tuple[str, ...]
    rules: ChoiceSet
    definitions: Mapping[str, str]
    sources: Mapping[str, str]
    segment: str = ""
    observed: pd.DataFrame | None = None
    left_out: tuple[dict[str, Any], ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    """Those of the notes that may point to a mistake."""
    faults: Mapping[str, str] = field(default_factory=dict)
    """Why each column that could not be read was left out."""
    codes: Mapping[str, dict[str, float]] = field(default_factory=dict)
    """For each labelled variable, the number behind each label."""
    period_order: tuple[str, ...] = ("",)
    kept_apart: frozenset[str] = frozenset()
    """Patient variables that a scenario's edits read, and that must so tell origins apart."""
    cache: dict[Any, Any] = field(default_factory=LocalCache, init=False)

    @cached_property
    def periods(self) -> tuple[str, ...]:
        present = set(self.facilities["period"].unique())
        return tuple(period for period in self.period_order if period in present)

    @cached_property
    def chosen(self) -> np.ndarray:
        """Each patient row's row in `facilities`; -1 for the outside option."""
        return locate(self.patients, self.facilities, ["facility", "period"])

    @cached_property
    def counts(self) -> np.ndarray:
        return self.patients["count"].to_numpy()

    @cached_property
    def origin_keys(self) -> list[str]:
        read = names_in(self.rules.available or "0", self.definitions) | self.kept_apart
        wanted = ["period", "area", "lat", "lon", *self.pair_keys, *sorted(read - {"facility", "count"})]
        return [name for name in dict.fromkeys(wanted) if name in self.patients]

    @cached_property
    def _origins(self) -> tuple[np.ndarray, np.ndarray]:
        return group([self.patients[key] for key in self.origin_keys], len(self.patients))

    @property
    def origin(self) -> np.ndarray:
        """Each patient row's origin."""
        return self._origins[0]

    @property
    def origin_first(self) -> np.ndarray:
        """Each origin's first patient row."""
        return self._origins[1]

    @cached_property
    def area_row(self) -> np.ndarray:
        """Each patient row's row in `areas`."""
        return self.origins["_area_row"].to_numpy()[self.origin]

    @cached_property
    def origins(self) -> pd.DataFrame:
        """Each origin's keys, its coordinates if any are known, and its row in `areas`."""
        origins = self.patients[self.origin_keys].iloc[self._origins[1]]
        area_row = locate(origins, self.areas, ["area", "period"])
        origins = origins.assign(_area_row=area_row)
        if "lat" in self.areas:
            own = origins[["lat", "lon"]].notna().all(axis=1) if "lat" in origins else False
            for name in ("lat", "lon"):
                centre = np.append(self.areas[name].to_numpy(), np.nan)[area_row]
                origins[name] = np.where(own, origins.get(name, np.nan), centre)
        return origins

    def home(self, name: str, facilities: pd.DataFrame, pairs: pd.DataFrame | None) -> str:
        """The table that holds the raw variable `name`, or "computed"."""
        tables: dict[str, Any] = {"patients": self.patients, "facilities": facilities, "areas": self.areas}
        if pairs is not None:
            tables["pairs"] = [column for column in pairs if column not in ("facility", *self.pair_keys)]
        if name in COMPUTED:
            return "computed"
        if name in _HOME and name in tables[_HOME[name]]:
            return _HOME[name]
        found = [kind for kind, table in tables.items() if name in table and name != "count" and name[0] != "_"]
        if len(found) > 1:
            places = " and ".join(self.sources.get(kind, kind) for kind in found)
            raise InputError(f"The variable '{name}' is in both {places}. Rename it in one of them.")
        if not found:
            if fault := next((text for column, text in self.faults.items() if plain(column) == plain(name)), None):
                raise InputError(fault)
            known = {column for table in tables.values() for column in table if column[0] != "_"} - {"count"}
            raise InputError(f"unknown variable '{name}'. {suggest(name, {*known, *COMPUTED, *self.definitions})}")
        return found[0]
