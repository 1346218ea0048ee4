"""The Demand of a one-level nested logit on individual records."""

from __future__ import annotations

from typing import Any

import numpy as np

from caremarket.choice.linear import LinearDemand
from caremarket.choice.logits.nested_kernels import NestedLogit
from caremarket.components.prediction import Prediction, RandomUtility
from caremarket.formula.syntax import names_in
from caremarket.market.choices import Choices


class NestedLogitDemand(LinearDemand):
    """A nested logit with one nesting parameter.

    Parameters
    ----------
    nest
        An expression in facility variables, whose values are the nests.
    scale
        The coefficient of the inclusive value, λ = 1 - σ.
    draws
        A row for each parameter draw: the `coefficients`, then `scale`.
    """

    nest: str
    scale: float

    def variables(self) -> frozenset[str]:
        return super().variables() | names_in(self.nest)

    def _model(self, choices: Choices) -> NestedLogit:
        return NestedLogit(choices, self.nest, 1 - self.scale)

    def predict(self, choices: Choices, shift: np.ndarray) -> Prediction:
        return self._choose(choices, self.utilities(choices, shift))

    def _choose(self, choices: Choices, utilities: np.ndarray) -> Prediction:
        return self._model(choices).predict(utilities)

    def random_utilities(self, choices: Choices, shift: np.ndarray) -> list[RandomUtility] | None:
        # Above 1, no distribution of tastes gives the nested logit's probabilities at all utilities.
        if self.scale > 1 or not self._inherits(NestedLogitDemand, "predict"):
            return None
        return [RandomUtility(self.utilities(choices, shift), choose=self._choose)]

    def jacobian(self, choices: Choices, shift: np.ndarray) -> np.ndarray:
        return self._model(choices).slopes(self.utilities(choices, shift), np.ones(choices.size))

    def sensitivity(self, choices: Choices, shift: np.ndarray, variable: str, relative: bool = False) -> np.ndarray:
        gain = self.marginal_utility(choices, variable, relative)
        return self._model(choices).slopes(self.utilities(choices, shift), gain)

    def _fields_at(self, index: int) -> dict[str, Any]:
        return super()._fields_at(index) | {"scale": float(self.draws[index, -1])}
