"""One segment's part of the shared tables, or the total's. The report reads only these, so masking holds in it too."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from caremarket.counterfactual.changes.facilities import Open
from caremarket.counterfactual.effect import COLUMNS, TOTALS
from caremarket.quantity import Quantity, metric_quantity
from caremarket.report.words import label_of

if TYPE_CHECKING:
    from caremarket.market.market import Market
    from caremarket.study.results import Results

MOST_SEGMENTS = 12
_OF_THE_TOTAL = {table: total for total, table in TOTALS.items()}
_AREA_NAMES = ("area_name", "name", "town", "city", "nome")


@dataclass(frozen=True)
class View:
    """The view of the total shows the tables of the sum over segments in place of each segment's own."""

    results: Results
    segment: str
    is_total: bool = False

    @cached_property
    def markets(self) -> list[Market]:
        """The segments that it is of."""
        parts = self.results.market.segments
        return list(parts.values()) if self.is_total else [parts[self.segment]]

    def table(self, name: str, **where: object) -> pd.DataFrame:
        table = self.results.tables.get(_OF_THE_TOTAL.get(name, name) if self.is_total else name)
        if table is None and name in COLUMNS:
            return pd.DataFrame(columns=["scenario", *COLUMNS[name]])
        if table is None or not len(table):
            return pd.DataFrame() if table is None else table
        keep = table["segment"].isin([self.segment, ""])
        for column, value in where.items():
            keep &= table[column] == value
        return table[keep]

    def quantity(self, model: str, metric: str) -> Quantity:
        """What a scenario's metric means under a model."""
        return metric_quantity(metric, self.results.fits[model].profile)

    def label(self, model: str, metric: str, unit: bool = True) -> str:
        return label_of(metric, self.quantity(model, metric), unit)

    def labelled(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Rows of a scenario's table, with each one's `label` and `unit`.

        Models are compared by label and not by name, since two may use one name in different senses.
        """
        keys = pd.MultiIndex.from_frame(rows[["model", "metric"]])
        distinct = keys.unique()
        positions = distinct.get_indexer(keys)
        labels = np.array([self.label(*key) for key in distinct], dtype=object)
        units = np.array([self.quantity(*key).unit for key in distinct], dtype=object)
        return rows.assign(label=labels[positions], unit=units[positions])

    @cached_property
    def facilities(self) -> pd.DataFrame:
        facilities = pd.concat([market.facilities for market in self.markets])
        return facilities.drop_duplicates("facility", keep="last").set_index("facility")

    @cached_property
    def _names(self) -> dict[str, str]:
        names = self.facilities["name"]
        shared = names.duplicated(keep=False)
        return names.mask(shared, names + " (" + names.index + ")").to_dict()

    def name(self, facility: str) -> str:
        """A facility's display name; a copy's follows its original's."""
        original, mark, rest = facility.partition(" (copy")
        special = {"outside": "Not admitted", "stranded": "No option left"}
        return self._names.get(original, special.get(original, original)) + mark + rest

    def with_names(self, text: str, every: Iterable[str] = ()) -> str:
        """A sentence with facilities' names for their ids. An id that could be a number stays, unless in `every`."""
        sure = set(every)

        def named(found: re.Match[str]) -> str:
            word = found[0]
            could_be_a_number = word.isdigit() and len(word) < 5
            is_a_word = word.isalpha() and not word.isupper()
            is_id = word in self._names and (word in sure or not (could_be_a_number or is_a_word))
            return self._names[word] if is_id else word

        return re.sub(r"\w+(?:-\w+)*", named, text)

    @cached_property
    def areas(self) -> pd.DataFrame:
        areas = pd.concat([market.areas for market in self.markets])
        return areas.drop_duplicates("area", keep="last").set_index("area")

    @cached_property
    def admissions_by_area(self) -> pd.Series:
        patients = pd.concat([market.period().patients for market in self.markets]).dropna(subset="facility")
        return patients.groupby("area", observed=True)["count"].sum()

    def area_name(self, area: str) -> str:
        names = next((self.areas[column] for column in _AREA_NAMES if column in self.areas), None)
        return area if names is None or not isinstance(names.get(area), str) else names[area]

    def sites(self, scenario: str) -> pd.DataFrame:
        """Each facility's `lat` and `lon`, with those that the scenario opens or copies."""
        sites = self.facilities[["lat", "lon"]].copy()
        for change in self.results.effects[scenario]._changes:
            if isinstance(change, Open) and getattr(change.facility, "lat", None) is not None:
                sites.loc[change.facility.facility] = change.facility.lat, change.facility.lon
        for facility in set(self.table("scenarios", scenario=scenario)["facility"]) - set(sites.index):
            if (original := facility.partition(" (copy")[0]) in sites.index:
                sites.loc[facility] = sites.loc[original]
        return sites

    def titled(self, text: str) -> str:
        title = "All segments" if self.is_total else self.segment
        return f"{title}: {text[0].lower()}{text[1:]}" if title else text


def views(results: Results) -> Iterator[View]:
    """The largest segments, in the order of their names. The tables hold them all."""
    parts = results.market.segments
    for segment in sorted(sorted(parts, key=lambda name: -parts[name].volumes.sum())[:MOST_SEGMENTS]):
        yield View(results, segment)


def total_view(results: Results) -> View:
    """The sum over segments. Its tables are empty if there is only one."""
    return View(results, "", is_total=True)
