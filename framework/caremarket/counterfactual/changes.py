"""The seven built-in kinds of change."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from caremarket.counterfactual.change import Change
from caremarket.errors import InputError, listing, suggest
from caremarket.estimation.estimator import ExpressionText
from caremarket.formula.syntax import quote
from caremarket.market.people import Facility
from caremarket.options import Names, as_id

if TYPE_CHECKING:
    from caremarket.market.market import Market


class Selective(Change):
    """A change to the facilities that `where` picks, or to all."""

    def picked(self, market: Market) -> np.ndarray:
        where, only = getattr(self, "where", None), getattr(self, "only", ())
        picked = market.mask(only) if only else np.ones(len(market.is_open), dtype=bool)
        if where is not None:
            scope = market.facility_scope()
            market.facility_scope(picked & market.is_open).values(where)
            picked = picked & (np.nan_to_num(scope.lift(scope.evaluate(where), scope.level)) != 0)
        return picked

    def require_picked(self, market: Market) -> np.ndarray:
        picked = self.picked(market)
        if not picked.any():
            raise InputError(f"where = {getattr(self, 'where', None)!r} picks no facility. Check the expression.")
        return picked

    def within(self, market: Market) -> Change | None:
        change = self
        if only := getattr(self, "only", ()):
            present = tuple(facility for facility in only if facility in set(market.facility_ids))
            if not present:
                return None
            change = self.model_copy(update={"only": present})
        return change if change.picked(market).any() else None

    def _scope(self) -> str:
        where, only = getattr(self, "where", None), getattr(self, "only", ())
        return (f" at {listing(only)}" if only else "") + (f" where {where}" if where else "")


class _Listed(Selective):
    """A change whose first field is the facilities."""

    only: Names = ()
    """The ids of the facilities; `true` in a study for all that `where` picks."""
    where: ExpressionText | None = None
    """An expression of facility variables that picks the facilities."""

    def __init__(self, first: Any = None, /, *more: Any, **options: Any) -> None:
        if isinstance(first, bool | dict) and first not in (True, {}):
            raise InputError(f"{self.name} takes facility ids, or true with a where.")
        Change.__init__(self, None if isinstance(first, bool | dict) else first, *more, **options)


class Close(_Listed):
    name = "close"
    rerank: bool = False
    """Whether the others move up in `rank`, so that one of them becomes the `closest`."""

    @model_validator(mode="after")
    def _picks_some(self) -> Self:
        if not self.only and self.where is None:
            raise InputError("close takes facility ids, or true with a where.")
        return self

    def apply(self, market: Market) -> Market:
        shut = self.require_picked(market)
        small = shut & market.facilities["active"].to_numpy() & ~market.is_open
        if small.any() and self.only:
            raise InputError(
                f"{listing(market.facility_ids[small])} is under min_volume, so not in the market. Lower that."
            )
        return market.without(shut, self.rerank)

    def describe(self) -> str:
        which = listing(self.only) if self.where is None else f"the facilities{self._scope()}"
        return f"close {which}" + ", and rank the rest afresh" * self.rerank


def _as_facility(value: Any) -> Any:
    if isinstance(value, dict):
        if "facility" not in value:
            raise InputError('a new facility needs an id, as in { facility = "NEW", lat = ..., lon = ... }.')
        return Facility(**value)
    if isinstance(value, Facility | str | int):
        return as_id(value)
    raise InputError("give a new facility's id and traits in { }, or the id of one that is not active.")


class Open(Change):
    name = "open"
    facility: Annotated[Any, AfterValidator(_as_facility)]
    """A new Facility (in a study, a table of its id, place and traits), or the id of one that is not active."""

    def apply(self, market: Market) -> Market:
        if isinstance(self.facility, str):
            wanted, active = market.mask([self.facility]), market.facilities["active"].to_numpy()
            if (wanted & active).any():
                raise InputError(f"facility '{self.facility}' is active already. Give a new facility another id.")
            return market.with_facilities(active=active | wanted)
        if self.facility.period not in (None, *market.periods):
            raise InputError(
                f"the new facility's period is {self.facility.period}, but the scenario's is {market.periods[0]}."
            )
        if "lat" in market.facilities and self.facility.like is None and None in (self.facility.lat, self.facility.lon):
            raise InputError(f"the new facility '{self.facility.facility}' has no place. Give it lat and lon.")
        return market.with_new_facilities([self.facility])

    def within(self, market: Market) -> Change | None:
        needed = self.facility if isinstance(self.facility, str) else self.facility.like
        return self if needed is None or needed in set(market.facility_ids) else None

    def describe(self) -> str:
        return f"open {getattr(self.facility, 'facility', self.facility)}"


class Clone(_Listed):
    name = "clone"

    def apply(self, market: Market) -> Market:
        taken, copies = set(market.facility_ids), []
        table = market.facilities[self.require_picked(market) & market.is_open]
        for facility, name, system in table[["facility", "name", "system"]].itertuples(index=False):
            suffixes = (" (copy)" if n == 1 else f" (copy {n})" for n in range(1, len(taken) + 2))
            suffix = next(suffix for suffix in suffixes if facility + suffix not in taken)
            owner = None if system == facility else system
            copies.append(Facility(facility + suffix, like=facility, name=name + suffix, system=owner))
        return market.with_new_facilities(copies)

    def describe(self) -> str:
        return f"clone the facilities{self._scope()}"


class _Edit(Selective):
    values: dict[str, Any] = Field(min_length=1)
    """Variables, each with its amount or its new value."""
    where: ExpressionText | None = None
    """An expression of facility variables that picks the facilities."""
    only: Names = ()
    """The ids of the facilities, if not all that `where` picks."""

    def apply(self, market: Market) -> Market:
        picked = self.require_picked(market)
        for given, value in self.values.items():
            variable = market.canonical(given)
            if market.table_of(variable) == "derived":
                raw = sorted(name for name in market.expand([variable]) if market.table_of(name) != "derived")
                raise InputError(
                    f"'{variable}' is derived, and follows the edits of {listing(raw)}. Change that instead."
                )
            if variable in (
                "facility",
                "period",
                "segment",
                "area",
                "patient",
                "active",
                "market_size",
                "rank",
                "closest",
            ):
                raise InputError(f"a scenario cannot {self.name} '{variable}'. Use close, open or another variable.")
            market = self._edit(market, variable, value, picked)
        table = market.facilities
        if "lat" in table and ((table["lat"].abs() > 90) | (table["lon"].abs() > 180)).any():
            raise InputError("the change gives a facility impossible coordinates. Check lat and lon.")
        return market

    def _edit(self, market: Market, variable: str, value: Any, picked: np.ndarray) -> Market:
        if not isinstance(value, int | float | np.number) or not np.isfinite(value):
            raise InputError(
                f"{self.name}: '{variable}' is a number, but the value is {value!r}. Give a finite number."
            )
        scale, add = {"set": (0, value), "shift": (1, value), "scale": (value, 0)}[self.name]
        return market.with_adjusted(variable, np.where(picked, scale, 1.0), np.where(picked, add, 0.0))

    def describe(self) -> str:
        link = "to" if self.name == "set" else "by"
        return (
            f"{self.name} {', '.join(f'{name} {link} {value}' for name, value in self.values.items())}{self._scope()}"
        )


class Set(_Edit):
    name = "set"

    def _edit(self, market: Market, variable: str, value: Any, picked: np.ndarray) -> Market:
        if market.table_of(variable) == "facilities":
            column = market.facility_scope().evaluate(quote(variable))
            if column.is_text:
                labels = column.values.copy()
                labels[picked] = as_id(value)
                return market.with_facilities(**{variable: labels})
        return super()._edit(market, variable, value, picked)


class Shift(_Edit):
    name = "shift"


class Scale(_Edit):
    name = "scale"


class Merge(Change):
    name = "merge"
    parties: Names = Field(min_length=2)
    """Systems, or else facilities."""

    def members(self, market: Market) -> dict[str, np.ndarray]:
        """Each party's facilities."""
        found = {}
        for party in self.parties:
            members = market.systems == party
            found[party] = members if members.any() else market.facility_ids == party
            if not found[party].any():
                raise InputError(
                    f"unknown system or facility '{party}'. {suggest(party, {*market.systems, *market.facility_ids})}"
                )
        if len(found) < len(self.parties) or np.sum(list(found.values()), axis=0).max() > 1:
            raise InputError(f"the parties {listing(self.parties)} overlap. Name each facility once.")
        if len({market.systems[members][0] for members in found.values()}) == 1:
            raise InputError(f"{listing(self.parties)} have one owner already, so merging them changes nothing.")
        return found

    def apply(self, market: Market) -> Market:
        systems = market.systems.copy()
        for members in self.members(market).values():
            systems[members] = " + ".join(self.parties)
        return market.with_facilities(system=systems)

    def within(self, market: Market) -> Change | None:
        present = [party for party in self.parties if party in {*market.systems, *market.facility_ids}]
        return Merge(parties=tuple(present)) if len(present) > 1 else None

    def describe(self) -> str:
        return f"merge {' and '.join(self.parties)}"


CHANGES = (Close, Open, Clone, Set, Shift, Scale, Merge)
