"""`suppress_below`: masking small observed counts in what a run writes for sharing.

A count above zero and under the threshold is left blank, and its row is marked in a column `masked`. So is whatever
would give it back: a baseline volume, which facility effects make equal to the observed one, with that facility's
share, new value and change; and every figure of an area with so few admissions.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from caremarket.estimation.labels import NUMBERS
from caremarket.market.market import Market

_VALUES = [*NUMBERS, "baseline", "value", "change", "share_changed"]
_PEOPLE = r"(?<![\w.,])(\d[\d,]*(?:\.\d+)?)(?= (?:\w+ )?(?:patients?|admissions?|people|events?|deaths?)\b)"


class Mask:
    def __init__(self, market: Market, threshold: float | None) -> None:
        self.threshold = threshold
        self.facilities: set[tuple[str, ...]] = set()
        self.areas: set[tuple[str, ...]] = set()
        for segment, part in market.segments.items() if threshold else ():
            small = self.is_small(part.volumes)
            self.facilities |= {
                (segment, *key) for key in zip(part.facility_periods[small], part.facility_ids[small], strict=True)
            }
            admitted = part.patients.dropna(subset="facility").groupby(["period", "area"], observed=True)["count"].sum()
            self.areas |= {(segment, *key) for key in admitted.index[self.is_small(admitted.to_numpy())]}

    def is_small(self, counts: np.ndarray | pd.Series) -> np.ndarray:
        values = np.asarray(counts, dtype=float)
        return (values > 1e-9) & (values < (self.threshold or 0) - 1e-6)

    def count(self, value: float) -> str:
        return f"<{self.threshold:g}" if self.is_small(np.array(value)) else f"{value:,.0f}"

    def text(self, sentence: str) -> str:
        """A message with its small numbers of patients masked."""
        if not self.threshold:
            return sentence
        small = f"fewer than {self.threshold:g}"
        return re.sub(
            _PEOPLE,
            lambda found: small if self.is_small(np.array(float(found[1].replace(",", "")))) else found[1],
            sentence,
        )

    def _listed(self, table: pd.DataFrame, column: str, small: set[tuple[str, ...]]) -> np.ndarray:
        if column not in table:
            return np.zeros(len(table), dtype=bool)
        if "period" not in table:
            anytime = {(segment, name) for segment, _, name in small}
            return np.array([key in anytime for key in zip(table["segment"], table[column], strict=True)], dtype=bool)
        return np.array(
            [key in small for key in zip(table["segment"], table["period"], table[column], strict=True)], dtype=bool
        )

    def table(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        if not self.threshold or table.empty:
            return table
        table, nothing = table.copy(), np.zeros(len(table), dtype=bool)
        table["segment"] = table["segment"].fillna("") if "segment" in table else ""
        counts = [column for column in table if column.startswith("observed")]
        hidden = np.any([nothing, *(self.is_small(table[column]) for column in counts)], axis=0)
        hidden |= self._listed(table, "area", self.areas)
        if name == "facilities":
            counted = table["quantity"].str.startswith("observed").to_numpy(bool)
            small = table["facility"][
                counted & self.is_small(table["estimate"]) & ~table["quantity"].str.contains("ratio|rate|expected")
            ]
            hidden |= (counted | table["quantity"].str.contains("volume")) & (
                table["facility"].isin(small) | self._listed(table, "facility", self.facilities)
            )
        elif name == "diagnostics":
            hidden |= table["name"].str.contains("patients|events").to_numpy(bool) & self.is_small(table["value"])
        elif name in ("scenarios", "paths"):
            people = table["metric"].str.match("volume|outside|stranded").to_numpy(bool)
            hidden |= self._listed(table, "facility", self.facilities) | (people & self.is_small(table["baseline"]))
            hidden |= table["metric"].isin(["stranded", "outside"]) & self.is_small(table["value"])
            hidden |= (
                (table["facility"] == "") & people & self.is_small(table["change"].abs()) & self._any_stranded(table)
            )
        elif name == "diversions":
            hidden |= self._listed(table, "source", self.facilities)
        elif counts:
            hidden |= self._listed(table, "facility", self.facilities)
        hidden = np.asarray(hidden, dtype=bool)
        derived = [
            column for column in table if column in _VALUES or column in counts or (counts and "error" in column)
        ]
        table[derived] = table[derived].astype(float).mask(np.broadcast_to(hidden[:, None], (len(table), len(derived))))
        return table.assign(masked=hidden)

    def _any_stranded(self, table: pd.DataFrame) -> pd.Series:
        """A total's change gives the number stranded back."""
        stranded = (table["metric"] == "stranded") & self.is_small(table["value"])
        return stranded.groupby([table[key] for key in ("scenario", "model", "segment")]).transform("any")
