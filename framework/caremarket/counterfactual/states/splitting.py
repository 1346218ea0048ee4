"""Splitting first: before anything is solved, patients are told apart by all that a group or a metric will read.

A value that is averaged over unlike patients, and only then shared among groups, gives every group the same mean.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from caremarket.data.edits import Split
from caremarket.data.keys import group
from caremarket.market.accessors import data_of, patient_counts
from caremarket.market.editing import raw_variables
from caremarket.market.market import Market
from caremarket.market.scopes import PatientScope

_DIGITS_OF_GROWTH = 12  # one factor, divided out of different counts, differs in its last bits


def split_for(expressions: Iterable[str], before: Market, after: Market) -> Split | None:
    """The split by the expressions' values, before and after, and by growth; None if none of that tells any apart."""
    columns: list[np.ndarray] = []
    for expression in expressions:
        for market in dict.fromkeys([before, after]):
            columns += _distinguishing(expression, market)

    old, new = patient_counts(before), patient_counts(after)
    if not np.array_equal(old, new):
        growth = np.divide(new, old, out=np.ones(len(old)), where=old > 0)
        columns.append(growth.round(_DIGITS_OF_GROWTH))
    return Split(group(columns, len(old))[0]) if columns else None


def _distinguishing(expression: str, market: Market) -> Iterator[np.ndarray]:
    """Columns of the patients' records, such that records which agree in them agree in the expression."""
    homes = {name: market.table_of(name) for name in sorted(raw_variables(market, expression))}
    covariates = [name for name, home in homes.items() if home == "patients"]
    if set(covariates) <= set(data_of(market).origin_keys):
        return
    # "age >= 75" needs two rows, where `age` itself would need one for every year.
    is_about_patients = set(homes.values()) <= {"patients", "areas"}
    scope = PatientScope(market)
    for text in [expression] if is_about_patients else [f"`{name}`" for name in covariates]:
        yield scope.lift(scope.evaluate(text), scope.level)
