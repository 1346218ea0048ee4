"""The options of `cells`. Importing this loads no numerical library."""

from __future__ import annotations

from pydantic import Field

import caremarket as cm


class CellOptions(cm.Estimator):
    """How patients are grouped."""

    quantities = (
        cm.Quantity("patients", "Patients", unit="patients", counts_patients=True),
        cm.Quantity("pooled_patients", "Patients who reached no cell", unit="patients", counts_patients=True),
    )

    layers: tuple[cm.Names, ...] = Field(min_length=1)
    """Lists of patient or area variables that define cells, from the finest to the coarsest."""
    min_size: float = Field(default=25, gt=0)
    """The fewest patients in a cell. Those in smaller groups go on to the next layer."""
    outside: bool = False
    """Count the people who chose the outside option too."""
    correct_bias: bool | None = None
    """Take the small-cell bias out of WTP and surplus. By default that is done where cells are so many and so small
    that it rivals the sampling error. False gives the published method's numbers."""

    def features(self) -> frozenset[str]:
        return frozenset({"outside"} if self.outside else ())

    def variables(self) -> frozenset[str]:
        return frozenset(name for layer in self.layers for name in layer)

    def check(self, market: cm.Market) -> None:
        super().check(market)
        if wrong := sorted(name for name in self.variables() if market.level(name) != "row"):
            raise cm.InputError(f"layers: '{wrong[0]}' differs between facilities. Use patient and area variables.")
