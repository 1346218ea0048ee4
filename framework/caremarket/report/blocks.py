"""Tables for display, and the kinds of text that the page sets apart."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from caremarket.report.words import CAVEAT_MARK, as_bound, with_interval


class Heading(str):
    """A heading within a section."""


class Caution(str):
    """A paragraph that the reader must not miss."""


class Note(str):
    """A paragraph in small print."""


class Code(str):
    """Text shown as it is."""


class Bullets(list[str]):
    """A list of sentences."""


class Cards(list[Any]):
    """A brief's key numbers."""


@dataclass(frozen=True)
class Fold:
    """Blocks that are folded away under a title."""

    title: str
    blocks: Sequence[Any]


@dataclass(frozen=True)
class Page:
    """Blocks that stay together on one printed page."""

    blocks: Sequence[Any]


@dataclass(frozen=True)
class OfScenario:
    """Blocks that show one scenario and no other, so that a run can keep them. They are made only when needed."""

    part: str
    scenario: str
    make: Callable[[], Sequence[Any]]


def plain(table: pd.DataFrame, name: Callable[[str], str]) -> pd.DataFrame:
    """Any result table for display: with names and headings in words, and without its empty columns."""
    table = table.drop(columns=["segment", "masked"], errors="ignore").dropna(axis=1, how="all")
    table = table.loc[:, (table != "").any()]
    named = {
        column: table[column].map(lambda value: name(value) if isinstance(value, str) else value)
        for column in ("facility", "source", "target")  # a plugin's may have blanks, or numbers such as a moment's
        if column in table
    }
    return table.assign(**named).rename(columns=lambda column: str(column).replace("_", " ").capitalize())


def _marked(cell: str, bound: str, caveat: str) -> str:
    point, line_break, interval = cell.partition("\n")
    return as_bound(point, bound) + CAVEAT_MARK + line_break + interval if caveat and cell else cell


def by_model(
    table: pd.DataFrame,
    key: str,
    heading: str,
    label: Callable[[str], str] = str,
    order: Sequence[str] | None = None,
    sign: bool = False,
    share: bool = False,
) -> pd.DataFrame:
    """A row for each value of `key` and a column for each model, of estimates or changes with their intervals."""
    point = table["change" if "change" in table else "estimate"]
    cells = [
        with_interval(*numbers, sign, share) for numbers in zip(point, table["lower"], table["upper"], strict=True)
    ]
    if "caveat" in table:
        cells = [_marked(*cell) for cell in zip(cells, table["bound"], table["caveat"], strict=True)]
    if "masked" in table:
        cells = ["masked" if masked else cell for cell, masked in zip(cells, table["masked"], strict=True)]
    wide = table.assign(cell=cells).pivot_table("cell", key, "model", aggfunc="first", sort=False)
    wide = wide.reindex(index=order or list(dict.fromkeys(table[key])), columns=list(dict.fromkeys(table["model"])))
    return pd.concat(
        [pd.DataFrame({heading: [label(name) for name in wide.index]}), wide.fillna("").reset_index(drop=True)], axis=1
    )
