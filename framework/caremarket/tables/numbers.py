"""Numbers as people write them: decimal commas, thousands separators, and marks for missing or suppressed values."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from caremarket.errors import InputError
from caremarket.tables.reader import plain

MISSING = frozenset({"", "NA", "N/A", "n/a", "na", "NaN", "nan", "NULL", "null", "None", "#N/A", "<NA>", "."})
SUPPRESSED = r"\*+|(?:<=?|≤)\s*\d+|1\s*[-–]\s*10|(?i:suppressed)"
_SPACES = "[ \u00a0\u202f\u2009'’]"
_TRUTH = {"true": 1.0, "false": 0.0}


def _pattern(decimal: str) -> str:
    mark, other = re.escape(decimal), "," if decimal == "." else r"\."
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{other}\d{{3}})+|(?:{_SPACES}\d{{3}})+|(?:,\d\d)+,\d{{3}})"
    return rf"[+\-−]?(?:(?:{grouped}|\d+)(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?"


def _parse(labels: pd.Series, decimal: str) -> np.ndarray:
    other = "," if decimal == "." else "."
    text = labels.str.replace(other, "", regex=False).str.replace(_SPACES, "", regex=True)
    return text.str.replace(",", ".", regex=False).str.replace("−", "-", regex=False).astype("float64").to_numpy()


class _Column:
    """The distinct values of a text column, and the decimal marks under which all of them are numbers."""

    def __init__(self, values: pd.Series, is_count: bool) -> None:
        self.codes, found = pd.factorize(values)
        self.labels = pd.Series(np.asarray(found, dtype=object).astype(str), dtype="string[pyarrow]").str.strip()
        self.hidden = self.labels.str.fullmatch(SUPPRESSED).to_numpy(bool) & is_count
        self.filled = ~self.labels.isin(MISSING).to_numpy(bool) & ~self.hidden
        self.text = self.labels[self.filled]
        self.marks = [mark for mark in ".," if self.text.str.fullmatch(_pattern(mark)).all()]
        self.has_marks = bool(self.text.str.contains("[.,]").any())
        self.is_code = not is_count and bool(
            self.text.str.fullmatch(r"\d+").all() and self.text.str.match(r"0\d").any()
        )

    def spread(self, values: np.ndarray) -> np.ndarray:
        by_label = np.full(len(self.labels) + 1, np.nan)
        by_label[:-1][self.filled] = values
        if not self.hidden.any():
            return by_label[self.codes]
        mixed = by_label.astype(object)
        mixed[:-1][self.hidden] = self.labels[self.hidden].to_numpy(object)
        return mixed[self.codes]


def type_columns(
    frame: pd.DataFrame,
    source: str,
    ids: Collection[str],
    counts: Collection[str],
    used: Collection[str] | None,
    decimal: str | None,
    delimiter: str | None,
) -> pd.DataFrame:
    """Turn text columns into numbers where all their values are. Codes with leading zeros stay text.

    A column such as "1,234" takes the decimal mark that the file's other columns show. If they show none, and the
    column may be used, that is an error.
    """
    columns = {
        name: _Column(values, plain(name) in counts)
        for name, values in frame.items()
        if plain(name) not in ids and _is_text(values)
    }
    shown = {column.marks[0] for column in columns.values() if len(column.marks) == 1}
    typed = {}
    for name, column in columns.items():
        marks = column.marks
        if len(column.text) and column.text.str.lower().isin(_TRUTH).all():
            typed[name] = column.spread(column.text.str.lower().map(_TRUTH).to_numpy(float))
            continue
        if not marks or column.is_code:
            continue
        if len(marks) == 2 and column.has_marks:
            points_only = not column.text.str.contains(",").any()
            usual = points_only and (delimiter in (",", None) or (delimiter != ";" and plain(name) not in counts))
            marks = [decimal] if decimal else list(shown) if len(shown) == 1 else ["."] if usual else []
        if marks:
            typed[name] = column.spread(_parse(column.text, marks[0]))
        elif used is None or plain(name) in used:
            example = column.text[column.text.str.contains("[.,]")]
            row = frame.index[np.argmax(column.codes == example.index[0])]
            raise InputError(
                f"{source}, row {row}: '{name}' is '{example.iloc[0]}', which is ambiguous: the mark may be a decimal "
                'mark or a thousands separator. Say which is the decimal mark, with decimal = "," or decimal = ".".'
            )
    return frame.assign(**typed)


def _is_text(values: pd.Series) -> bool:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return not pd.api.types.is_numeric_dtype(values.cat.categories)
    return pd.api.types.is_string_dtype(values.dtype)
