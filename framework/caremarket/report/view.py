"""One segment's part of the shared tables. The report reads results only through these, so masking holds in it too."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from caremarket.study.results import Results

MOST_SEGMENTS = 12


@dataclass(frozen=True)
class View:
    results: Results
    segment: str

    def table(self, name: str, **where: object) -> pd.DataFrame:
        table = self.results.tables.get(name)
        if table is None:
            return pd.DataFrame()
        keep = table["segment"].isin([self.segment, ""])
        for column, value in where.items():
            keep &= table[column] == value
        return table[keep]

    @cached_property
    def facilities(self) -> pd.DataFrame:
        return (
            self.results.market.segments[self.segment]
            .facilities.drop_duplicates("facility", keep="last")
            .set_index("facility")
        )

    @cached_property
    def _names(self) -> dict[str, str]:
        names = self.facilities["name"]
        shared = names.duplicated(keep=False)
        return {facility: f"{name} ({facility})" if shared[facility] else name for facility, name in names.items()}

    def name(self, facility: str) -> str:
        """A facility's display name; a copy's follows its original's."""
        original, mark, rest = facility.partition(" (copy")
        special = {"outside": "Outside option", "stranded": "No option left"}
        return self._names.get(original, special.get(original, original)) + mark + rest

    def titled(self, text: str) -> str:
        return f"{self.segment}: {text[0].lower()}{text[1:]}" if self.segment else text


def views(results: Results) -> Iterator[View]:
    """The largest segments, in the order of their names. The tables hold them all."""
    parts = results.market.segments
    for segment in sorted(sorted(parts, key=lambda name: -parts[name].volumes.sum())[:MOST_SEGMENTS]):
        yield View(results, segment)
