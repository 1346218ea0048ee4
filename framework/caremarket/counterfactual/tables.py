"""From an Answer to the rows of the result tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from caremarket.counterfactual.answer import Answer, Measured
from caremarket.counterfactual.caveat import Caveat
from caremarket.counterfactual.metrics.sums import Flag

_LONGEST_WITH_ZEROS = 1000  # in a national market, nearly every diversion is exactly zero

Columns = dict[str, np.ndarray]


def caveat_columns(flags: Sequence[Flag], size: int) -> Columns:
    """The columns `bound` and `caveat`. Caveats that bound a number from both sides leave it with no bound."""
    bounds, texts = np.full(size, "", dtype=object), np.full(size, "", dtype=object)
    if flags:
        patterns, of_row = np.unique([rows for _, rows in flags], axis=1, return_inverse=True)
        for number, pattern in enumerate(patterns.T):
            caveats = [flag.caveat for flag, applies in zip(flags, pattern, strict=True) if applies]
            rows = of_row.ravel() == number
            bounds[rows], texts[rows] = _bound(caveats), _text(caveats)
    return {"bound": bounds, "caveat": texts}


def _bound(caveats: Sequence[Caveat]) -> str:
    bounds = {caveat.bound for caveat in caveats if caveat.bound}
    return bounds.pop() if len(bounds) == 1 else ""


def _text(caveats: Sequence[Caveat]) -> str:
    warnings_first = sorted(caveats, key=lambda caveat: not caveat.is_warning)
    return " ".join(dict.fromkeys(caveat.text for caveat in warnings_first))


def _columns(one: Measured) -> Columns:
    point = one.point
    baseline, value = point.numbers()
    if baseline is None:
        numbers = {"estimate": value[0]}
        known = ~np.isnan(value[0])
        if point.size > _LONGEST_WITH_ZEROS:
            known &= value[0] != 0
    else:
        numbers = {"baseline": baseline[0], "value": value[0], "change": one.change}
        known = ~(np.isnan(value[0]) & np.isnan(baseline[0]))
    assert one.ends is not None
    labels = {key: _column(label, point.size) for key, label in point.keys.items()}
    columns = {**labels, **numbers, "lower": one.ends[0], "upper": one.ends[1]}
    columns |= caveat_columns(point.flags, point.size)
    return columns if known.all() else {key: column[known] for key, column in columns.items()}


def _column(label: Any, size: int) -> np.ndarray:
    if isinstance(label, str):
        return np.full(size, label, dtype=object)
    column = np.broadcast_to(np.asarray(label), size)
    return column.astype(object) if column.dtype.kind == "U" else column


def _frame(pieces: Sequence[Columns], labels: Mapping[str, str]) -> pd.DataFrame:
    if all(piece.keys() == pieces[0].keys() for piece in pieces):
        columns = {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}
        return pd.DataFrame({**columns, **labels})
    return pd.concat([pd.DataFrame({**piece, **labels}) for piece in pieces], ignore_index=True)


def tables_of(answer: Answer, **labels: str) -> dict[str, pd.DataFrame]:
    """The answer's tables, once `laws` has set its intervals. `labels` are columns with one value for all rows."""
    pieces: dict[str, list[Columns]] = {}
    for one in answer.measured.values():
        if not one.point.only_for_totals:
            pieces.setdefault(one.point.table, []).append(_columns(one))
    return {table: _frame(found, labels) for table, found in pieces.items()}
