"""The estimator `cells` and its options."""

from __future__ import annotations

from pydantic import Field

import caremarket as cm


class Cells(cm.Estimator):
    """Semiparametric demand from shares within cells of similar patients, as competition agencies use.

    Patients are grouped by the finest of `layers` first. Groups that reach `min_size` become cells, and the other
    patients pass to the next layer. A patient's choice probabilities are the observed shares of their cell (Raval,
    Rosenbaum and Tenn 2017).
    """

    name = "cells"
    offers = ("Demand",)
    quantities = (
        cm.Quantity("pooled_patients", "Patients pooled in the residual cell", unit="patients", counts_patients=True),
    )

    layers: tuple[cm.Names, ...] = Field(min_length=1)
    """Lists of patient or area variables that define cells, from the finest to the coarsest."""
    min_size: float = Field(default=25, gt=0)
    """The fewest patients in a cell. Those in smaller groups go on to the next layer."""
    outside: bool = False
    """Whether to include the people who chose the outside option."""
    correct_bias: bool | None = None
    """Whether to correct WTP and consumer surplus for the small-cell bias. By default they are corrected where cells
    are so many and so small that the bias rivals the sampling error. False gives the published method's numbers."""

    def features(self) -> frozenset[str]:
        return frozenset({"outside"} if self.outside else ())

    def variables(self) -> frozenset[str]:
        return frozenset(name for layer in self.layers for name in layer)

    def check(self, market: cm.Market) -> None:
        super().check(market)
        for name in sorted(self.variables()):
            if market.level(name) != "row":
                raise cm.InputError(f"layers: '{name}' differs between facilities. Use patient and area variables.")

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.cells.fitting import fit_cells

        return fit_cells(self, market)
