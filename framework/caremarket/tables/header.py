"""Finding the header among title rows and blank rows."""

from __future__ import annotations

from collections.abc import Sequence

from caremarket.errors import InputError
from caremarket.tables.reader import ReadRequest, plain


def known_names(row: Sequence[str], request: ReadRequest) -> int:
    return len(set(map(plain, row)) & request.expected)


def find_header(rows: Sequence[Sequence[str]], request: ReadRequest) -> int:
    """The position of the row with the most of the expected names, or else of the first that is as full as the data."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        raise InputError(f"{request.path.name} is empty. Check the file.")
    if request.options.header_row:
        if request.options.header_row > len(rows):
            raise InputError(f"{request.path.name} has no row {request.options.header_row}. Mend header_row.")
        return request.options.header_row - 1
    full = [k for k, count in enumerate(filled[:40]) if count > max(filled) / 2] or [filled.index(max(filled))]
    return max(full, key=lambda k: (known_names(rows[k], request), -k))


def column_names(header: Sequence[str], request: ReadRequest) -> list[str]:
    """A column without a name is called `_unnamed` and a number."""
    names = [cell.strip() or f"_unnamed{k}" for k, cell in enumerate(header, 1)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{request.path.name} has two columns called '{twice[0]}'. Rename one.")
    return names
