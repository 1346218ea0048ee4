"""The Quality of all three estimators: risk = G(x'γ - q_j), where G is Φ or, in a linear model, the identity."""

from __future__ import annotations

from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

import caremarket as cm


class OutcomeQuality(cm.Quality):
    """`facility` and `period` have the quality `values[unit]`. The draws have a row for each draw."""

    design: cm.Design
    linear: bool
    facility: np.ndarray
    period: np.ndarray
    unit: np.ndarray
    coefficients: np.ndarray
    values: np.ndarray
    coefficient_draws: np.ndarray
    value_draws: np.ndarray

    def variables(self) -> frozenset[str]:
        return self.design.variables()

    @cached_property
    def _units(self) -> dict[tuple[str, str], int]:
        return dict(zip(zip(self.facility, self.period, strict=True), self.unit.tolist(), strict=True))

    def scores(self, market: cm.Market) -> np.ndarray:
        units = [self._units.get(key, -1) for key in zip(market.like, market.facility_periods, strict=True)]
        return np.append(self.values, np.nan)[units]

    def risk(self, choices: cm.Choices) -> np.ndarray:
        severity = self.design.matrix(choices.by_row) @ self.coefficients
        index = choices.spread(severity) - self.scores(choices.market)[choices.facility]
        return index if self.linear else special.ndtr(index)

    def draw(self, index: int) -> Self | None:
        if index >= len(self.value_draws):
            return None
        return self.replace(coefficients=self.coefficient_draws[index], values=self.value_draws[index])
