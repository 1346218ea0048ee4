"""Finding the header among title rows and blank rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from caremarket.errors import InputError, listing
from caremarket.tables.reader import Findings, ReadRequest, plain

_ROWS_SEARCHED = 40  # titles and notes above a header are shorter than this
_ROWS_SAMPLED = 1000


def known_names(row: Sequence[str], request: ReadRequest) -> int:
    """The number of the expected column names that a row holds."""
    return len(set(map(plain, row)) & request.expected)


def find_header(rows: Sequence[Sequence[str]], request: ReadRequest) -> int:
    """The position of the header: the one that the user gives, or else the likeliest.

    That is the row with the most of the expected names. If several have as many, it is the first of them.
    """
    filled_cells = [_count_filled(row) for row in rows]
    widest = max(filled_cells, default=0)
    if widest == 0:
        raise InputError(f"{request.path.name} is empty. Check the file.")

    if given := request.options.header_row:
        if given > len(rows):
            raise InputError(f"{request.path.name} has no row {given}. Correct `header_row`.")
        return given - 1

    # A title fills a cell or two. A header is about as wide as the data.
    candidates = [position for position, count in enumerate(filled_cells[:_ROWS_SEARCHED]) if count > widest / 2]
    if not candidates:
        return filled_cells.index(widest)
    return max(candidates, key=lambda position: known_names(rows[position], request))


def _count_filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def column_names(header: Sequence[str], source: str, findings: Findings) -> list[str]:
    """The columns' names. One that is blank or repeated becomes `_unnamed` and its position.

    A repeated name is recorded as a fault, which is an error only if something uses that column.
    """
    stripped = [cell.strip() for cell in header]
    times_used = Counter(stripped)
    names = []
    for position, name in enumerate(stripped, 1):
        if name and times_used[name] == 1:
            names.append(name)
            continue
        names.append(f"_unnamed{position}")
        if name:
            findings.faults[name] = f"{source} has two columns called '{name}'. Rename one."
    return names


def without_repeats(frame: pd.DataFrame, header: Sequence[str], source: str, findings: Findings) -> pd.DataFrame:
    """The frame without the further headers that files have when they were joined end to end."""
    columns = [name for name in frame if name != "_tally"]
    is_header = _holds_only_names(frame, columns, set(map(plain, header)))
    if not is_header.any():
        return frame
    for row, cells in frame.loc[is_header, columns].iterrows():
        if any(_as_name(cell) != plain(column) for column, cell in cells.items()):
            raise InputError(
                f"{source}, row {row} is another header, with the columns in another order. Keep the parts in "
                "separate files, and list them as the path."
            )
    findings.notes.append(f"{source}: row {listing(frame.index[is_header])} repeats the header, and was left out.")
    return frame[~is_header]


def _holds_only_names(frame: pd.DataFrame, columns: list[str], names: set[str]) -> np.ndarray:
    """For each row, whether every one of its cells is a column's name."""

    def variety(column: str) -> int:
        return frame[column].head(_ROWS_SAMPLED).nunique()

    possible = np.ones(len(frame), dtype=bool)
    # Each distinct value is tested once, so the column with the fewest rules out most rows at the least cost.
    for column in sorted(columns, key=variety):
        codes, values = pd.factorize(frame[column][possible])
        is_name = [_as_name(value) in names for value in values]
        is_name.append(False)  # a missing value has the code -1
        possible[possible] = np.array(is_name)[codes]
    return possible


def _as_name(cell: object) -> str:
    """A cell in `plain` spelling, without the byte-order mark and the quotes that start a joined file."""
    return plain(str(cell).lstrip("\ufeffï»¿").strip('"'))
