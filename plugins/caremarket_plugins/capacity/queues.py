"""One segment's choices as a function of the waits.

Patients with no outside option would accept any wait, so there might be no equilibrium. Each is therefore given the
last resort of going untreated, which is worse than the unrationed choice set by `LAST_RESORT` in utility. Nobody takes
it while any facility in their choice set has spare capacity.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

import caremarket as cm

LAST_RESORT = 40.0
UNBOUNDED_WAIT = LAST_RESORT / 2
"""A wait above this, in utility, is held down only by the last resort, and so has no meaningful size."""

_ALL_SERVED_BELOW = 10.0  # at shorter waits the last resort's probability is under exp(−30), and is skipped
_SOME_UNSERVED = 1e-6  # the share of a row that must go untreated for its loss to count as unbounded


@dataclass(frozen=True, eq=False)
class Queues:
    """Patients' choices as a function of the waits. `predict` and `slopes` are a Demand's methods."""

    predict: Callable[[cm.Choices, np.ndarray], cm.Prediction]
    slopes: Callable[[cm.Choices, np.ndarray], np.ndarray]
    choices: cm.Choices
    shift: np.ndarray
    _latest: dict[bytes, np.ndarray] = field(default_factory=dict, init=False)

    @cached_property
    def unrationed(self) -> cm.Prediction:
        return self.predict(self.choices, self.shift)

    def _with_served(self, waits: np.ndarray) -> tuple[cm.Prediction, np.ndarray | None]:
        """The Demand's own prediction, and the share of each row that is served; None if everyone is."""
        prediction = self.predict(self.choices, self.shift - waits) if waits.any() else self.unrationed
        if waits.max() < _ALL_SERVED_BELOW:
            return prediction, None
        today = self.unrationed.surplus
        loss = np.subtract(today, prediction.surplus, out=np.zeros(len(today)), where=np.isfinite(today))
        return prediction, special.expit(LAST_RESORT - loss)

    def prediction(self, waits: np.ndarray) -> cm.Prediction:
        """The prediction at these waits. Consumer surplus is −∞ in a row where some patients are unserved."""
        prediction, served = self._with_served(waits)
        if served is None:
            return prediction
        return prediction._replace(
            probability=prediction.probability * self.choices.spread(served),
            surplus=np.where(1 - served > _SOME_UNSERVED, -np.inf, prediction.surplus),
        )

    def volumes(self, waits: np.ndarray) -> np.ndarray:
        """The latest are kept, since every segment that shares the facilities asks for them again."""
        key = waits.tobytes()
        if key not in self._latest:
            self._latest.clear()
            self._latest[key] = self.choices.volumes(self.prediction(waits).probability)
        return self._latest[key]

    def jacobian(self, waits: np.ndarray) -> np.ndarray:
        """The derivatives of volumes in utilities: substitution among the served, plus the change in who is served."""
        prediction, served = self._with_served(waits)
        choices, shift = self.choices, self.shift - waits
        if served is None:
            return self.slopes(choices, shift)
        among_the_served = self.slopes(replace(choices, weight=choices.weight * served), shift)
        probability = prediction.probability
        return among_the_served + choices.cross(probability * choices.spread(served * (1 - served)), probability)
