"""Changes in the values of variables: set, shift and scale."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from caremarket.counterfactual.changes.selective import Selective
from caremarket.errors import InputError, listing
from caremarket.estimation.estimator import ExpressionText
from caremarket.formula.syntax import names_in
from caremarket.options import Ids, Names, as_id

if TYPE_CHECKING:
    from caremarket.data.edits import Operation
    from caremarket.market.market import Market

_FIXED = ("facility", "period", "segment", "area", "patient", "active", "market_size", "rank", "closest")


def _expression(value: Any) -> str | None:
    return value["expression"] if isinstance(value, Mapping) else None


class _Edit(Selective):
    name: ClassVar[Operation]

    values: dict[str, Any] = Field(min_length=1)
    """Variables, each with a number or `{ expression = "..." }`. `utility` and `count` can be changed too."""
    where: ExpressionText | None = None
    """An expression of facility, patient, area and pair variables that says where the change applies."""
    only: Names = ()
    """The ids of the facilities, if not all that `where` picks."""

    @model_validator(mode="after")
    def _expressions_are_well_formed(self) -> Self:
        for variable, value in self.values.items():
            if isinstance(value, Mapping):
                if set(value) != {"expression"} or not isinstance(value["expression"], str):
                    raise InputError(f"'{variable}' takes a value, or a table such as {{ expression = '2 * beds' }}.")
                names_in(value["expression"])
        return self

    def apply(self, market: Market) -> Market:
        from caremarket.market import editing

        picked = self.require_picked(market)
        assignments = []
        for given, value in self.values.items():
            variable = market.canonical(given)
            assignments.append(editing.Assignment(variable, self.name, self._amount(market, variable, value, picked)))
        edited = editing.with_assignments(market, assignments, self.named(market) if self.only else None, self.where)
        _require_possible(edited)
        return edited

    def _amount(self, market: Market, variable: str, value: Any, picked: np.ndarray) -> str:
        """The value as an expression, once both it and the variable are known to suit this change."""
        from caremarket.data.edits import COUNT
        from caremarket.market import editing, picking

        is_text = False
        if variable == COUNT:
            if self.name != "scale":
                raise InputError("'count' can only be scaled, since a row of the data may hold any number of patients.")
        elif not editing.is_utility(market, variable):
            self._require_editable(market, variable)
            is_text = editing.is_text(market, variable)
        if is_text and self.name != "set":
            raise InputError(f"'{variable}' is text, so it cannot be shifted or scaled. Use set.")
        if (expression := _expression(value)) is not None:
            if not is_text:
                picking.require_known(
                    market, picked, f"where({self.where}, {expression}, 0)" if self.where else expression
                )
            return expression
        if is_text:
            return repr(str(as_id(value)))
        if not isinstance(value, int | float | np.number) or not np.isfinite(value):
            raise InputError(
                f"{self.name}: '{variable}' is a number, but the value is {value!r}. Give a finite number, or "
                '{ expression = "..." }.'
            )
        return repr(float(value))

    def _require_editable(self, market: Market, variable: str) -> None:
        if market.table_of(variable) == "derived":
            raw = sorted(name for name in market.expand([variable]) if market.table_of(name) != "derived")
            raise InputError(f"'{variable}' is derived, and follows the edits of {listing(raw)}. Change that instead.")
        if variable in _FIXED:
            raise InputError(f"a scenario cannot {self.name} '{variable}'. Use close, open or another variable.")

    def variables_read(self) -> frozenset[str]:
        expressions = filter(None, map(_expression, self.values.values()))
        return super().variables_read().union(*map(names_in, expressions))

    def variables_written(self) -> frozenset[str]:
        return frozenset(self.values)

    def describe(self) -> str:
        link = "to" if self.name == "set" else "by"
        parts = (f"{name} {link} {_expression(value) or value}" for name, value in self.values.items())
        return f"{self.name} {', '.join(parts)}{self._restriction()}"


def _require_possible(market: Market) -> None:
    from caremarket.market import accessors

    table = accessors.edited_facilities(market)
    if "lat" in table and ((table["lat"].abs() > 90) | (table["lon"].abs() > 180)).any():
        raise InputError("the change gives a facility impossible coordinates. Check lat and lon.")
    if (accessors.patient_counts(market) < 0).any():
        raise InputError("the change makes a count of patients negative. Scale by 1.2 for a fifth more.")


class Set(_Edit):
    """Give variables new values. Setting `lat` and `lon` moves a facility.

    Examples
    --------
    >>> Set({"rate": {"expression": "later_rate"}}).describe()
    'set rate to later_rate'
    >>> Set({"in_network": 0}, only="H02", where="insurer == 'A'").describe()
    "set in_network to 0 at H02 where insurer == 'A'"
    """

    name = "set"

    if TYPE_CHECKING:

        def __init__(self, values: Mapping[str, Any], *, where: str | None = None, only: Ids = ()) -> None: ...


class Shift(_Edit):
    """Add to variables. `utility` makes a facility more attractive under any Demand.

    Examples
    --------
    >>> Shift({"wait": -1}, where="beds > 200").describe()
    'shift wait by -1 where beds > 200'
    """

    name = "shift"

    if TYPE_CHECKING:

        def __init__(self, values: Mapping[str, Any], *, where: str | None = None, only: Ids = ()) -> None: ...


class Scale(_Edit):
    """Multiply variables. `count` makes patients more numerous.

    Examples
    --------
    >>> Scale({"count": 1.2}, where="age >= 75").describe()
    'scale count by 1.2 where age >= 75'
    """

    name = "scale"

    if TYPE_CHECKING:

        def __init__(self, values: Mapping[str, Any], *, where: str | None = None, only: Ids = ()) -> None: ...
