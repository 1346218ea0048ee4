"""Quality: a patient's risk if sent to a given facility."""

from __future__ import annotations

from typing import Self

import numpy as np

from caremarket.components.component import Component
from caremarket.errors import CannotAnswer
from caremarket.market.choices import Choices
from caremarket.market.market import Market


class Quality(Component):
    """`variables` are those that `risk` reads, which the outcome itself is not. A copy of a facility (`market.like`)
    has its original's quality."""

    def risk(self, choices: Choices) -> np.ndarray:
        """For each pair, the expected adverse outcome if that patient were sent there; NaN where it is not known."""
        raise CannotAnswer(f"{type(self).__name__} has no risk method")

    def scores(self, market: Market) -> np.ndarray:
        """Each facility's quality, higher being better; NaN where it is not known. Other models' `inputs` read this."""
        raise CannotAnswer(f"{type(self).__name__} has no scores method")

    def risk_if_chosen(self, choices: Choices, probability: np.ndarray) -> np.ndarray:
        """For each pair, the expected adverse outcome of those who choose it, when patients choose so.

        A model in which the choice reveals severity overrides this, so that people who move keep theirs.

        Parameters
        ----------
        choices
            Rows of admitted patients, in any edit of the fitted market.
        probability
            For each pair, from any Demand. What a row leaves of 1 is not treated.
        """
        return self.risk(choices)

    def with_scores(self, market: Market, scores: np.ndarray) -> Self:
        """The model in which the facilities of this market have other `scores`, as after a scenario improved one.

        `scores` has a value for each facility. A copy or a new facility may get a score of its own.
        """
        raise CannotAnswer(f"{type(self).__name__} cannot follow a change in its scores")
