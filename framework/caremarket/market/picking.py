"""Which facilities an expression picks, for all their patients or for some."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from caremarket.formula.scope import Scope, numeric
from caremarket.market.choice_sets import candidate_pairs
from caremarket.market.editing import keeping_apart, raw_variables, tables_read
from caremarket.market.scopes import PatientScope

if TYPE_CHECKING:
    from caremarket.market.market import Market


def _is_true(scope: Scope, expression: str) -> np.ndarray:
    values = scope.lift(numeric(scope.evaluate(expression), expression), scope.level)
    return np.nan_to_num(values) != 0


def require_known(market: Market, among: np.ndarray, expression: str) -> None:
    """Raise an InputError that names the row if the expression is missing for a patient's option among these."""
    read = raw_variables(market, expression)
    tables = set(tables_read(market, read).values())
    if tables <= {"facilities"}:
        market.facility_scope(among & market.is_open).values(expression)
    elif tables <= {"patients", "areas"}:
        PatientScope(market, np.flatnonzero(~market._data.patients["_implied"].to_numpy())).values(expression)
    else:
        choices = market.choices(read)
        choices.select(among[choices.facility]).values(expression)


def picked_facilities(market: Market, among: np.ndarray, where: str | None) -> np.ndarray:
    """The facilities in a mask at which `where` is true for anyone. A missing value is an error, and never false."""
    if where is None:
        return among
    require_known(market, among, where)
    read = raw_variables(market, where)
    tables = set(tables_read(market, read).values())
    if tables <= {"facilities"}:
        return among & _is_true(market.facility_scope(), where)
    if tables <= {"patients", "areas"}:
        return among & _is_true(PatientScope(market), where).any()
    pairs = candidate_pairs(keeping_apart(market, (name for name in read if market.table_of(name) == "patients")))
    return among & (np.bincount(pairs.facility, _is_true(pairs, where), len(among)) > 0)
