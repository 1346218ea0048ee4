"""Quality: a patient's risk if sent to a given facility."""

from __future__ import annotations

import numpy as np

from caremarket.errors import CannotAnswer
from caremarket.estimation.demand import Component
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
