"""A market's tables as scopes for expressions, with a scenario's adjustments applied."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from caremarket.data.edits import Adjustment, operate
from caremarket.errors import InputError
from caremarket.formula.scope import (
    CONSTANT,
    FACILITY,
    ROW,
    Column,
    Scope,
    column_values,
    joint_level,
    numeric,
    textual,
)
from caremarket.formula.syntax import quote

if TYPE_CHECKING:
    from caremarket.market.market import Market


class MarketScope(Scope):
    market: Market

    @property
    def definitions(self) -> dict[str, str]:  # type: ignore[override]
        """The market's named variables, each with its expression."""
        return dict(self.market._data.definitions)

    def _synonyms(self, name: str) -> Mapping[str, str]:
        return self.market._edits.owners if name == "system" else {}

    def _codes(self, name: str) -> Mapping[str, float]:
        return self.market._data.codes.get(name, {})

    def _facility_column(self, name: str) -> Column:
        return Column(column_values(self.market._facilities[name]), FACILITY)

    def _facility_origin(self, row: int) -> str:
        source = self.market._data.sources.get("facilities", "facilities")
        return f"{source}, row {self.market._facilities.index[row]} (facility '{self.market.facility_ids[row]}')"

    def adjusted(self, name: str, column: Column, smooth: bool) -> Column:
        column = self._adjusted_by(self.market._edits.adjustments, name, column)
        if smooth and f"_step_times {name}" in self.market._facilities:
            times = self._facility_column(f"_step_times {name}")
            plus = self._facility_column(f"_step_plus {name}")
            level, (old, scale, add) = self._together(numeric(column, name), times, plus)
            column = Column(old * scale + add, level)
        return column

    def _together(self, *columns: Column) -> tuple[str, list[np.ndarray]]:
        """The columns' values at the coarsest level that they all have."""
        level = joint_level(list(columns))
        return level, [c.values if c.level in (level, CONSTANT) else self.lift(c, level) for c in columns]

    def _adjusted_by(self, adjustments: tuple[Adjustment, ...], name: str, column: Column) -> Column:
        for adjustment in adjustments:
            if adjustment.variable == name:
                column = self._apply(adjustment, column)
        return column

    def _apply(self, adjustment: Adjustment, column: Column) -> Column:
        earlier = _Earlier(self, adjustment)
        if adjustment.amount is None:
            amount = self._facility_column(adjustment.column("amount"))
        else:
            amount = earlier.evaluate(adjustment.amount)
        if column.is_text and adjustment.operation == "set":
            amount = textual(amount)
        else:
            column = numeric(column, adjustment.variable)
            amount = numeric(amount, adjustment.amount or adjustment.variable)
        level, (old, by, picked) = self._together(column, amount, self._picked(adjustment, earlier))
        return Column(np.where(picked > 0, operate(adjustment.operation, old, by), old), level)

    def _picked(self, adjustment: Adjustment, earlier: Scope) -> Column:
        """1 where the adjustment applies. It picks no facility that opened later, unless it picked them all."""
        tests = [Column(np.array(1.0), CONSTANT)]
        if adjustment.column("picked") in self.market._facilities:
            tests.append(self._facility_column(adjustment.column("picked")))
        if adjustment.where is not None:
            tests.append(numeric(earlier.evaluate(adjustment.where), adjustment.where))
        level, values = self._together(*tests)
        picked = np.array(True)
        for test in values:
            picked = picked & (np.nan_to_num(test) != 0)
        return Column(picked.astype(float), level)


class _Earlier(Scope):
    """A scope as it was just before the change that made an adjustment."""

    def __init__(self, scope: MarketScope, adjustment: Adjustment) -> None:
        self.scope = scope
        self.adjustment = adjustment
        self.level = scope.level
        self.size = scope.size
        self.definitions = scope.definitions

    def column(self, name: str) -> Column:
        if name not in self.adjustment.frozen:
            return self.scope.column(name)
        return self.scope._facility_column(self.adjustment.column(f"was {name}"))

    def adjusted(self, name: str, column: Column, smooth: bool) -> Column:
        return self.scope._adjusted_by(self.scope.market._edits.adjustments[: self.adjustment.sees], name, column)

    def _synonyms(self, name: str) -> Mapping[str, str]:
        return self.adjustment.owners if name == "system" else {}

    def _codes(self, name: str) -> Mapping[str, float]:
        return self.scope._codes(name)

    def lift(self, column: Column, level: str) -> np.ndarray:
        return self.scope.lift(column, level)

    def weights(self, level: str) -> np.ndarray:
        return self.scope.weights(level)


class FacilityScope(MarketScope):
    level = FACILITY

    def __init__(self, market: Market, rows: np.ndarray) -> None:
        self.market = market
        self.rows = rows
        self.size = len(rows)

    def _facility_column(self, name: str) -> Column:
        return Column(super()._facility_column(name).values[self.rows], FACILITY)

    def column(self, name: str) -> Column:
        if name not in self.market._facilities or name[0] == "_":
            self.market.table_of(name)
            raise InputError(f"'{name}' is not a variable of facilities, and only those can be used here.")
        return self._facility_column(name)

    def origin(self, name: str, index: int) -> str:
        return self._facility_origin(self.rows[index])


class PatientScope(MarketScope):
    """Rows of the patients' table, for their own and their areas' variables."""

    level = ROW

    def __init__(self, market: Market, rows: np.ndarray | None = None) -> None:
        self.market = market
        self.rows = np.arange(len(market._data.patients)) if rows is None else rows
        self.size = len(self.rows)

    @property
    def _areas(self) -> np.ndarray:
        return self.market._data.area_row[self.rows]

    def column(self, name: str) -> Column:
        data = self.market._data
        home = self.market.table_of(name)
        if home == "patients":
            return Column(column_values(data.patients[name].iloc[self.rows]), ROW)
        if home == "areas":
            return Column(column_values(data.areas[name])[self._areas], ROW)
        raise InputError(f"'{name}' differs between facilities, but only patient and area variables can be used here.")

    def weights(self, level: str) -> np.ndarray:
        return self.market._data.counts[self.rows]

    def origin(self, name: str, index: int) -> str:
        data = self.market._data
        row = self.rows[index]
        if self.market.table_of(name) == "areas" or data.patients["_implied"].iloc[row]:
            return f"{data.sources.get('areas', 'areas')}, row {data.areas.index[self._areas[index]]}"
        return f"{data.sources['patients']}, row {data.patients.index[row]}"


class AreaScope(MarketScope):
    """The rows of the areas' table, with patients or without."""

    level = ROW

    def __init__(self, market: Market) -> None:
        self.market = market
        self.size = len(market._data.areas)

    def column(self, name: str) -> Column:
        if name == "segment":
            return Column(np.array(self.market.segment, dtype=object), CONSTANT)
        if name not in ("area", "period") and self.market.table_of(name) != "areas":
            raise InputError(f"'{name}' is not a variable of areas, and only those can be used here.")
        return Column(column_values(self.market._data.areas[name]), ROW)

    def origin(self, name: str, index: int) -> str:
        data = self.market._data
        return f"{data.sources.get('areas', 'areas')}, row {data.areas.index[index]}"


def as_edited(table: pd.DataFrame, scope: MarketScope, home: str) -> pd.DataFrame:
    """The table of a scope's items with its adjusted variables.

    A variable that was edited for only some of a row's patients has no one value there, and is missing.
    """
    market = scope.market
    edited = {}
    for name in {adjustment.variable for adjustment in market._edits.adjustments} & set(table):
        if name != "count" and market.table_of(name) == home:
            try:
                edited[name] = scope.lift(scope.evaluate(quote(name)), scope.level)
            except InputError:
                edited[name] = np.full(len(table), np.nan)
    return table.assign(**edited) if edited else table
