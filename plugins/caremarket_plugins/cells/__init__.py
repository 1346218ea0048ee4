"""The semiparametric demand estimator of Raval, Rosenbaum and Tenn (2017)."""

from __future__ import annotations

from pydantic import Field

import caremarket as cm


class Cells(cm.Estimator):
    """Shares within cells of similar patients, as competition agencies use."""

    name = "cells"
    offers = ("Demand",)

    layers: tuple[cm.Names, ...] = Field(min_length=1)
    """Lists of patient or area variables that define cells, from the finest to the coarsest."""
    min_size: float = Field(default=25, gt=0)
    """The fewest patients in a cell. Those in smaller groups go on to the next layer."""
    outside: bool = False
    """Count the people who chose the outside option too."""

    def features(self) -> frozenset[str]:
        return frozenset({"outside"} if self.outside else ())

    def variables(self) -> frozenset[str]:
        return frozenset(name for layer in self.layers for name in layer)

    def check(self, market: cm.Market) -> None:
        super().check(market)
        if wrong := sorted(name for name in self.variables() if market.level(name) != "row"):
            raise cm.InputError(f"layers: '{wrong[0]}' differs between facilities. Use patient and area variables.")

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.cells.estimation import fit_cells

        return fit_cells(self, market)


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [Cells]
