"""The Demand of a probit with independent standard normal shocks, with exact derivatives."""

from __future__ import annotations

import numpy as np

from caremarket.choice import entry_kernels
from caremarket.choice.linear import LinearDemand
from caremarket.choice.probits.kernels import probit, probit_slopes
from caremarket.components.prediction import EntrySlopes, Prediction, RandomUtility
from caremarket.market.choices import Choices


class ProbitDemand(LinearDemand):
    """A probit with independent standard normal shocks.

    Parameters
    ----------
    utility, coefficients
        The terms, and a coefficient for each.
    draws
        A row of `coefficients` for each parameter draw.
    """

    def predict(self, choices: Choices, shift: np.ndarray) -> Prediction:
        return probit(choices, self.utilities(choices, shift))

    def random_utilities(self, choices: Choices, shift: np.ndarray) -> list[RandomUtility] | None:
        if not self._inherits(ProbitDemand, "predict"):
            return None
        return [RandomUtility(self.utilities(choices, shift), choose=probit)]

    def jacobian(self, choices: Choices, shift: np.ndarray) -> np.ndarray:
        return probit_slopes(choices, self.utilities(choices, shift), np.ones(choices.size))

    def nudge(self, choices: Choices, variable: str, relative: bool) -> np.ndarray:
        """The derivative of each pair's utility in a variable or, if `relative`, in its log."""
        return self.marginal_utility(choices, variable, relative)

    def sensitivity(self, choices: Choices, shift: np.ndarray, variable: str, relative: bool = False) -> np.ndarray:
        return probit_slopes(choices, self.utilities(choices, shift), self.nudge(choices, variable, relative))

    @property
    def exact_entry(self) -> bool:
        return True

    def expected(self, choices: Choices, shift: np.ndarray, presence: np.ndarray) -> Prediction:
        found = entry_kernels.if_present(choices, self.utilities(choices, shift), presence, normal=True)
        return found._replace(probability=found.probability * presence[choices.facility])

    def volumes_if_present(
        self, choices: Choices, shift: np.ndarray, presence: np.ndarray, own: float = 0.0
    ) -> np.ndarray:
        found = entry_kernels.if_present(choices, self.utilities(choices, shift), presence, True, own)
        return choices.volumes(found.probability)

    def entry_slopes(
        self, choices: Choices, shift: np.ndarray, presence: np.ndarray, variable: str | None = None
    ) -> EntrySlopes:
        gain = self.nudge(choices, variable, False) if variable else np.zeros(choices.size)
        uncertain = (presence < 1)[choices.facility]
        gain = np.where(uncertain, 1.0, gain)  # for a potential entrant, the derivative is in utility itself
        return entry_kernels.entry_slopes(choices, self.utilities(choices, shift), presence, True, gain)
