"""Changes in which facilities there are: close, open and clone."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import AfterValidator, model_validator

from caremarket.counterfactual.changes.change import Change
from caremarket.counterfactual.changes.selective import Selective
from caremarket.data.facility import Facility
from caremarket.errors import InputError, listing
from caremarket.estimation.estimator import ExpressionText
from caremarket.options import Ids, Names, as_id

if TYPE_CHECKING:
    from caremarket.market.market import Market


class _Listed(Selective):
    """A change whose first field is the facilities."""

    only: Names = ()
    """The ids of the facilities; `true` in a study for all that `where` picks."""
    where: ExpressionText | None = None
    """An expression that picks the facilities. In a closure it may also pick the patients to whom they close."""

    def __init__(self, first: Any = None, /, *more: Any, **options: Any) -> None:
        if isinstance(first, bool | dict) and first not in (True, {}):
            raise InputError(f"{self.name} takes facility ids, or true with a where.")
        Change.__init__(self, None if isinstance(first, bool | dict) else first, *more, **options)


class Close(_Listed):
    """Close facilities, to everyone or to the patients whom `where` picks.

    A closure only takes an option away: no other facility's utility, rank or reach moves, unless `rerank`.

    Examples
    --------
    >>> Close("H01").describe()
    'close H01'
    >>> Close("H01", where="insurer == 'A'").describe()
    "close H01 where insurer == 'A'"
    """

    name = "close"
    rerank: bool = False
    """Whether the others move up in `rank` and among the `nearest`, so that one of them becomes the `closest`."""

    if TYPE_CHECKING:

        def __init__(
            self, first: Ids = (), /, *more: str, only: Ids = (), where: str | None = None, rerank: bool = False
        ) -> None: ...

    @model_validator(mode="after")
    def _picks_some(self) -> Self:
        if not self.only and self.where is None:
            raise InputError("close takes facility ids, or true with a where.")
        return self

    def apply(self, market: Market) -> Market:
        from caremarket.data.edits import OFFERED
        from caremarket.market import editing

        shut = self.require_picked(market)
        small = shut & market.facilities["active"].to_numpy() & ~market.is_open
        if small.any() and self.only:
            raise InputError(
                f"{listing(market.facility_ids[small])} is under min_volume, so not in the market. Lower that."
            )
        if self.picks_whole_facilities(market):
            return market.without(shut, self.rerank)
        if self.rerank:
            raise InputError("a closure to only some patients cannot rerank. Use [choice_set] available, and set.")
        return editing.with_assignments(
            market, [editing.Assignment(OFFERED, "set", "0")], self.named(market), self.where
        )

    def describe(self) -> str:
        which = listing(self.only) or "the facilities"
        text = f"close {which} where {self.where}" if self.where else f"close {which}"
        return f"{text}, and rank the rest afresh" if self.rerank else text


def _as_facility(value: Any) -> Any:
    if isinstance(value, dict):
        if "facility" not in value:
            raise InputError('a new facility needs an id, as in { facility = "NEW", lat = ..., lon = ... }.')
        return Facility(**value)
    if isinstance(value, Facility | str | int):
        return as_id(value)
    raise InputError("give a new facility's id and characteristics in { }, or the id of one that is not active.")


class Open(Change):
    """Open a new facility, or one that is not active. It is offered wherever the rules of the choice sets allow.

    A new facility with a `segment` opens in that segment alone.

    Examples
    --------
    >>> Open(Facility("New", lat=36.1, lon=-86.8, like="H02")).describe()
    'open New'
    """

    name = "open"
    facility: Annotated[Any, AfterValidator(_as_facility)]
    """A new Facility (in a study, a table of its id, place and characteristics), or the id of one that is not active.
    """

    if TYPE_CHECKING:

        def __init__(self, facility: Facility | dict[str, Any] | str | int) -> None: ...

    def apply(self, market: Market) -> Market:
        if isinstance(self.facility, str):
            return self._activated(market)
        if self.facility.period not in (None, *market.periods):
            raise InputError(
                f"the new facility's period is {self.facility.period}, but the scenario's is {market.periods[0]}."
            )
        if "lat" in market.facilities and self.facility.like is None and None in (self.facility.lat, self.facility.lon):
            raise InputError(f"the new facility '{self.facility.facility}' has no place. Give it lat and lon.")
        return market.with_new_facilities([self.facility])

    def _activated(self, market: Market) -> Market:
        """It also undoes an earlier closure."""
        from caremarket.market import accessors

        wanted = market.mask([self.facility])
        if market.facilities["active"][wanted].any():
            raise InputError(f"facility '{self.facility}' is active already. Give a new facility another id.")
        return accessors.reopened(market, wanted)

    def within(self, market: Market) -> Change | None:
        segment = None if isinstance(self.facility, str) else as_id(self.facility.traits.get("segment"))
        if segment is not None:
            return self if segment == market.segment else None
        return self if set(self.ids_named()) <= set(market.facility_ids) else None

    def ids_named(self) -> tuple[str, ...]:
        needed = self.facility if isinstance(self.facility, str) else self.facility.like
        return () if needed is None else (needed,)

    def describe(self) -> str:
        return f"open {getattr(self.facility, 'facility', self.facility)}"


class Clone(_Listed):
    """Open a copy of each facility, at its place and with its fixed effects. The copy of H02 is "H02 (copy)".

    Examples
    --------
    >>> Clone("H02").describe()
    'clone the facilities at H02'
    """

    name = "clone"

    if TYPE_CHECKING:

        def __init__(self, first: Ids = (), /, *more: str, only: Ids = (), where: str | None = None) -> None: ...

    def apply(self, market: Market) -> Market:
        if not self.picks_whole_facilities(market):
            raise InputError("clone copies whole facilities, so its where can read only their variables.")
        taken = set(market.facility_ids)
        copies = []
        table = market.facilities[self.require_picked(market) & market.is_open]
        for facility, name, system in table[["facility", "name", "system"]].itertuples(index=False):
            suffixes = (" (copy)" if n == 1 else f" (copy {n})" for n in range(1, len(taken) + 2))
            suffix = next(suffix for suffix in suffixes if facility + suffix not in taken)
            owner = None if system == facility else system
            copies.append(Facility(facility + suffix, like=facility, name=name + suffix, system=owner))
        return market.with_new_facilities(copies)

    def describe(self) -> str:
        return f"clone the facilities{self._restriction()}"
