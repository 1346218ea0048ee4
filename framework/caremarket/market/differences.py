"""Telling what edits changed, by comparing values. An edit that leaves every value as it was is no change."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from caremarket.data.edits import COUNT, OFFERED
from caremarket.data.keys import locate
from caremarket.formula.syntax import quote
from caremarket.market.choices import of_origins
from caremarket.market.scopes import AreaScope, PatientScope, as_edited

if TYPE_CHECKING:
    from caremarket.market.market import Market

_NOT_VARIABLES = ("facility", "name", "system", "active")


def differences(market: Market, before: Market) -> dict[str, np.ndarray]:
    """The variables that differ, each with a mask of the facilities concerned."""
    changed = _of_facilities(market, before)
    earlier = before._edits.adjustments
    shared = len(earlier) if market._edits.adjustments[: len(earlier)] == earlier else 0
    unadjusted = market._with(edits=replace(market._edits, adjustments=earlier[:shared]))
    adjusted = dict.fromkeys(edit.variable for edit in market._edits.adjustments[shared:])
    found = [(name, _adjusted(name, market, unadjusted, before)) for name in adjusted if name not in (COUNT, OFFERED)]
    for name, mask in [*found, *_of_pairs(market, before).items()]:
        if mask.any():
            changed[name] = changed.get(name, False) | mask
    return changed


def unequal(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return ~((new == old) | (pd.isna(new) & pd.isna(old)))


def sources(market: Market, table: pd.DataFrame) -> np.ndarray:
    """For each facility, its row in an earlier table of facilities: its own, its original's, or -1."""
    likes = pd.DataFrame({"facility": market.like, "period": market.facility_periods})
    source = locate(likes, table, ["facility", "period"])
    source[: len(table)] = np.arange(len(table))
    return source


def _of_facilities(market: Market, before: Market) -> dict[str, np.ndarray]:
    source = sources(market, before._facilities)
    absent = pd.Series(np.nan, before._facilities.index)
    changed = {}
    for name, column in market._facilities.items():
        if name not in _NOT_VARIABLES and name[0] != "_":
            old = before._facilities.get(name, absent).to_numpy(object, na_value=np.nan)[source]
            differs = (source >= 0) & unequal(column.to_numpy(object, na_value=np.nan), old)
            if differs.any():
                changed[name] = differs
    return changed


def _adjusted(name: str, market: Market, unadjusted: Market, before: Market) -> np.ndarray:
    everywhere = np.ones(len(market.is_open), dtype=bool)
    if market.level(name) == "row":
        new, old = (
            scope.lift(scope.evaluate(quote(name)), scope.level) for scope in map(PatientScope, (market, unadjusted))
        )
        tables = [as_edited(market._data.areas, AreaScope(one), "areas") for one in (market, unadjusted)]
        return everywhere & (unequal(new, old).any() or not tables[0].equals(tables[1]))
    # An edit may itself take a pair out of the choice sets, so the earlier pairs are looked at too.
    reaches = [market._reach]
    if before._data is market._data and before._pairs is market._pairs and before._reach is not market._reach:
        reaches.append(before._reach)
    concerned = ~everywhere
    for reach in reaches:
        scopes = of_origins(market, reach), of_origins(unadjusted, reach)
        new, old = (scope.lift(scope.evaluate(quote(name)), scope.level) for scope in scopes)
        concerned[reach.facility[unequal(new, old)]] = True
    return concerned


def _of_pairs(market: Market, before: Market) -> dict[str, np.ndarray]:
    new, old = market._pairs, before._pairs
    if new is old or new is None or old is None or market._edits.pairs is before._edits.pairs:
        return {}
    keys = [name for name in ("facility", *market._data.pair_keys, "period") if name in new]
    row = locate(new, old, keys)
    changed = {}
    for name in new.columns.difference(keys):
        was = old.get(name, pd.Series(np.nan, old.index)).to_numpy(object, na_value=np.nan)[row]
        differs = (row >= 0) & unequal(new[name].to_numpy(object, na_value=np.nan), was)
        changed[name] = np.isin(market.like, new["facility"].to_numpy(object)[differs])
    return changed
