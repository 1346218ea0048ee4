"""A change in who owns the facilities."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field, PrivateAttr, field_validator

from caremarket.counterfactual.changes.change import Change
from caremarket.errors import InputError, listing, suggest
from caremarket.options import Ids, Names

if TYPE_CHECKING:
    from caremarket.market.market import Market


class Merge(Change):
    """Give systems, or else facilities, one owner. After a merger, each party's name stands for the whole.

    Examples
    --------
    >>> Merge("North", "South").describe()
    'merge North and South'
    """

    name = "merge"
    parties: Names = Field(min_length=2)
    """Systems, or else facilities."""
    _in_one_segment: bool = PrivateAttr(default=False)

    if TYPE_CHECKING:

        def __init__(self, first: Ids = (), /, *more: str, parties: Ids = ()) -> None: ...

    @field_validator("parties", mode="wrap")
    @classmethod
    def _has_two_parties(cls, parties: Any, validate: Callable[[Any], tuple[str, ...]]) -> tuple[str, ...]:
        if isinstance(parties, str) or (isinstance(parties, list | tuple) and len(parties) < 2):
            raise InputError("a merger needs at least two parties. Name the systems or facilities that merge.")
        return validate(parties)

    def members(self, market: Market) -> dict[str, np.ndarray]:
        """Each party's facilities."""
        from caremarket.market import editing

        return {party: editing.owner_of(market, party) for party in self.parties}

    def _require_parties(self, market: Market) -> None:
        from caremarket.market import accessors

        members = self.members(market)
        for party, facilities in members.items():
            if not facilities.any():
                known = {*market.systems, *market.facility_ids}
                raise InputError(f"unknown system or facility '{party}'. {suggest(party, known)}")
        if set(self.parties) & accessors.merged_names(market):
            return  # an earlier merger may have joined some of them, which is no mistake
        if len(members) < len(self.parties) or np.sum(list(members.values()), axis=0).max() > 1:
            raise InputError(f"the parties {listing(self.parties)} overlap. Name each facility once.")
        if len({market.systems[facilities][0] for facilities in members.values()}) == 1:
            raise InputError(f"{listing(self.parties)} have one owner already, so merging them changes nothing.")

    def apply(self, market: Market) -> Market:
        from caremarket.market import editing

        if not self._in_one_segment:
            self._require_parties(market)
        return editing.with_merger(market, self.parties)

    def within(self, market: Market) -> Change | None:
        """Every segment learns the new name, even one that lacks a party: a later merger may go by that party's."""
        change = self.model_copy()
        change._in_one_segment = True
        return change

    def ids_named(self) -> tuple[str, ...]:
        return self.parties

    def describe(self) -> str:
        return f"merge {' and '.join(self.parties)}"
