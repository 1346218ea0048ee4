"""Demand under rationing by waiting.

Patients with no outside option would accept any wait, so there might be no equilibrium. Each is therefore given the
last resort of going untreated, which is worse than the unrationed choice set by `LAST_RESORT` in utility. Nobody takes
it while any facility in their choice set has spare capacity.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

import caremarket as cm
from caremarket.numerics import Solution
from caremarket_plugins.capacity.solver import solve_waits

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
        return self.choices.volumes(self.prediction(waits).probability)

    def jacobian(self, waits: np.ndarray) -> np.ndarray:
        """The derivatives of volumes in utilities: substitution among the served, plus the change in who is served."""
        prediction, served = self._with_served(waits)
        choices, shift = self.choices, self.shift - waits
        if served is None:
            return self.slopes(choices, shift)
        among_the_served = self.slopes(replace(choices, weight=choices.weight * served), shift)
        probability = prediction.probability
        return among_the_served + choices.cross(probability * choices.spread(served * (1 - served)), probability)

    def solve(self, room: np.ndarray, floor: np.ndarray) -> Solution:
        return solve_waits(self.volumes, self.jacobian, room, floor)


class Rationed(cm.WrappedDemand):
    """A Demand whose predictions respect every capacity, so that WTP and diversion allow for full rivals.

    The shift that it is given already includes the equilibrium's `waits`. Its derivatives hold them fixed.
    """

    room: np.ndarray
    waits: np.ndarray

    def _extra_waits(self, queues: Queues) -> Solution:
        """How far waits must rise beyond the equilibrium's for these choices."""
        return solve_waits(
            lambda extra: queues.volumes(self.waits + extra),
            lambda extra: queues.jacobian(self.waits + extra),
            self.room,
            floor=np.zeros(len(self.room)),
        )

    def _solved(self, queues: Queues) -> cm.Prediction:
        solution = self._extra_waits(queues)
        prediction = queues.prediction(self.waits + solution.x)
        return prediction if solution.converged else prediction._replace(solution=solution)

    def _queues(self, choices: cm.Choices, shift: np.ndarray) -> Queues:
        return Queues(self.inner.predict, self.inner.jacobian, choices, shift + self.waits)

    def predict(self, choices: cm.Choices, shift: np.ndarray) -> cm.Prediction:
        return self._solved(self._queues(choices, shift))

    def settled(self, choices: cm.Choices, shift: np.ndarray) -> tuple[cm.Demand, cm.Choices, np.ndarray]:
        extra = self._extra_waits(self._queues(choices, shift)).x
        return self.inner.settled(choices, shift - extra)

    def volumes(self, choices: cm.Choices, shift: np.ndarray) -> np.ndarray:
        return self._queues(choices, shift).volumes(self.waits)

    def expected(self, choices: cm.Choices, shift: np.ndarray, presence: np.ndarray) -> cm.Prediction:
        """The prediction under uncertain entry, where capacity limits each facility's expected volume."""

        def predict(choices: cm.Choices, shift: np.ndarray) -> cm.Prediction:
            return self.inner.expected(choices, shift, presence)

        def slopes(choices: cm.Choices, shift: np.ndarray) -> np.ndarray:
            return self.inner.expected_jacobian(choices, shift, presence)

        return self._solved(Queues(predict, slopes, choices, shift + self.waits))

    # At fixed waits, the derivatives are the inner Demand's.

    @property
    def exact_curvature(self) -> bool:
        return self.inner.exact_curvature

    @property
    def exact_entry(self) -> bool:
        return self.inner.exact_entry

    def jacobian(self, choices: cm.Choices, shift: np.ndarray) -> np.ndarray:
        return self.inner.jacobian(choices, shift)

    def curvature(self, choices: cm.Choices, shift: np.ndarray, margin: np.ndarray, owner: np.ndarray) -> np.ndarray:
        return self.inner.curvature(choices, shift, margin, owner)

    def sensitivity(self, choices: cm.Choices, shift: np.ndarray, variable: str, relative: bool = False) -> np.ndarray:
        return self.inner.sensitivity(choices, shift, variable, relative)

    def expected_jacobian(self, choices: cm.Choices, shift: np.ndarray, presence: np.ndarray) -> np.ndarray:
        return self.inner.expected_jacobian(choices, shift, presence)

    def volumes_if_present(
        self, choices: cm.Choices, shift: np.ndarray, presence: np.ndarray, own: float = 0.0
    ) -> np.ndarray:
        return self.inner.volumes_if_present(choices, shift, presence, own)

    def entry_slopes(
        self, choices: cm.Choices, shift: np.ndarray, presence: np.ndarray, variable: str | None = None
    ) -> cm.EntrySlopes:
        return self.inner.entry_slopes(choices, shift, presence, variable)
