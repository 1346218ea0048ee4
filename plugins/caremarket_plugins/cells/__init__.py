"""The semiparametric demand estimator of Raval, Rosenbaum and Tenn (2017)."""

from __future__ import annotations

import caremarket as cm
from caremarket_plugins.cells.estimator import CellOptions


class Cells(CellOptions):
    """Shares within cells of similar patients, as competition agencies use."""

    name = "cells"
    offers = ("Demand",)

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.cells.fitting import fit_cells

        return fit_cells(self, market)


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [Cells]
