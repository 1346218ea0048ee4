"""Changes that `only` and `where` restrict to some facilities, patients or pairs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from caremarket.counterfactual.changes.change import Change
from caremarket.errors import InputError, listing
from caremarket.formula.syntax import names_in

if TYPE_CHECKING:
    from caremarket.market.market import Market


class Selective(Change):
    """Each subclass declares the two fields itself, since their order decides what a positional argument means."""

    if TYPE_CHECKING:
        only: tuple[str, ...] = ()
        where: str | None = None

    def picks_whole_facilities(self, market: Market) -> bool:
        """Whether `where` reads nothing but the facilities' own variables."""
        from caremarket.market import editing

        tables = editing.tables_read(market, editing.raw_variables(market, self.where))
        return set(tables.values()) <= {"facilities"}

    def named(self, market: Market) -> np.ndarray:
        """The facilities in `only`, or all of them."""
        return market.mask(self.only) if self.only else np.ones(len(market.is_open), dtype=bool)

    def picked(self, market: Market) -> np.ndarray:
        """The facilities at which the change applies, for all their patients or for some."""
        from caremarket.market import picking

        return picking.picked_facilities(market, self.named(market), self.where)

    def require_picked(self, market: Market) -> np.ndarray:
        picked = self.picked(market)
        if not picked.any():
            what = "no facility" if self.picks_whole_facilities(market) else "no patient"
            raise InputError(f"where = {self.where!r} picks {what}. Check the expression.")
        return picked

    def within(self, market: Market) -> Change | None:
        present = tuple(facility for facility in self.only if facility in set(market.facility_ids))
        if self.only and not present:
            return None
        change = self.model_copy(update={"only": present})
        return change if change.picked(market).any() else None

    def variables_read(self) -> frozenset[str]:
        return names_in(self.where or "0")

    def ids_named(self) -> tuple[str, ...]:
        return self.only

    def _restriction(self) -> str:
        at = f" at {listing(self.only)}" if self.only else ""
        return f"{at} where {self.where}" if self.where else at
