"""The Reader: what a plugin gives for a file format or a public layout, and what it is asked."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from caremarket.options import Names, Options

if TYPE_CHECKING:
    import pandas as pd


class ReadOptions(Options):
    """What a file does not say about itself. All of it is detected where it can be."""

    encoding: str | None = None
    """The text encoding, such as "cp1250"."""
    delimiter: str | None = Field(default=None, min_length=1, max_length=1)
    """The character between fields."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. The other mark then separates thousands."""
    header_row: int | None = Field(default=None, ge=1)
    """The row that holds the column names, counted from 1."""
    sheet: str | None = None
    """The sheet of a workbook."""
    member: str | None = None
    """The file in a zip archive, or a pattern for several."""
    missing: dict[str, Names] | Names = Field(default=(), union_mode="left_to_right")
    """Further values that mean missing, such as [-9, "Refused"]; or a table of them for each column."""


@dataclass(frozen=True)
class ReadRequest:
    """`ids` and `expected` are column names in `plain` spelling. With `only`, a reader may skip other columns, and
    may merge identical rows if it counts them in a column `_tally`."""

    path: Path
    options: ReadOptions
    ids: frozenset[str] = frozenset()
    expected: frozenset[str] = frozenset()
    only: frozenset[str] | None = None


@dataclass(frozen=True)
class Reader:
    """A file format (`suffixes` and `read`), or a public layout (`columns`, `roles` and perhaps `adapt`).

    `read` returns a frame whose index holds the row numbers that errors should cite. A layout is recognised when all
    of `columns` are there, in any case. `adapt` gets the typed frame, and returns it with any notes for the user;
    `uses` lists the further columns that it reads, and `uses_for` those that it needs only for a column that a study
    uses. Several files of one table are stacked before they are adapted.

    Examples
    --------
    >>> Reader("my_registry", columns=("HOSP", "HOME"), roles={"facility": "HOSP", "area": "HOME"}).name
    'my_registry'
    """

    name: str
    suffixes: tuple[str, ...] = ()
    read: Callable[[ReadRequest], pd.DataFrame] | None = None
    columns: tuple[str, ...] = ()
    roles: Mapping[str, str] = field(default_factory=dict)
    uses: tuple[str, ...] = ()
    adapt: Callable[[pd.DataFrame], tuple[pd.DataFrame, list[str]]] | None = None
    uses_for: Mapping[str, tuple[str, ...]] = field(default_factory=dict)


def plain(name: object) -> str:
    """A header without its case, and with any run of spaces, dashes and underscores as one underscore."""
    return re.sub(r"[\s_-]+", "_", str(name).strip()).casefold()


@dataclass
class Findings:
    """What was learnt of a table while it was read. All but the notes are keyed by column."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """Notes of something that may be a mistake."""
    faults: dict[str, str] = field(default_factory=dict)
    """Why a column was left out. That is an error only once something uses it."""
    codes: dict[str, dict[str, float]] = field(default_factory=dict)
    """The number behind each label, where a file has both."""
    orders: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The order that the data declare for a column's values."""
    delimiter: str | None = None
    asides: list[str] = field(default_factory=list)
    """Notes about single columns, which no model may use. They come last."""

    def add(self, other: Findings) -> None:
        self.asides += [aside for aside in other.asides if aside not in self.asides]
        self.notes += [note for note in other.notes if note not in self.notes]
        self.warnings += other.warnings
        self.faults |= other.faults
        self.orders |= other.orders
        self.delimiter = self.delimiter or other.delimiter
        for column, codes in other.codes.items():
            self.codes[column] = self.codes.get(column, {}) | codes

    def rename(self, names: Mapping[str, str]) -> None:
        self.codes = {names.get(column, column): codes for column, codes in self.codes.items()}
        self.orders = {names.get(column, column): order for column, order in self.orders.items()}
