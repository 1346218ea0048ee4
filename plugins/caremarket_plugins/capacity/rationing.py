"""Demand under rationing by waiting."""

from __future__ import annotations

import numpy as np

import caremarket as cm
from caremarket.numerics import Solution
from caremarket_plugins.capacity.pool import Pool
from caremarket_plugins.capacity.queues import Queues


class Rationed(cm.WrappedDemand):
    """A Demand whose predictions respect every capacity, so that WTP and diversion allow for full rivals.

    The shift that it is given already includes the equilibrium's waits. Its derivatives hold them fixed. A facility
    that the shift takes away is taken from all the segments that share the capacity.

    Attributes
    ----------
    pool
        The segments that share the capacity, at their equilibrium.
    number
        This segment's position among them.
    elsewhere
        The facilities that it lacks, and that are taken from the other segments.
    """

    pool: Pool
    number: int
    elsewhere: frozenset[str] = frozenset()

    def without_elsewhere(self, ids: frozenset[str]) -> cm.Demand:
        return self.replace(elsewhere=ids) if len(self.pool.segments) > 1 else self

    @property
    def waits(self) -> np.ndarray:
        """The equilibrium's extra wait at each of the segment's facilities, in utility."""
        return self.pool.segments[self.number].own_waits(self.pool.waits)

    def _queues(self, choices: cm.Choices, shift: np.ndarray) -> Queues:
        return Queues(self.inner.predict, self.inner.jacobian, choices, shift + self.waits)

    def _waits_for(self, queues: Queues) -> tuple[np.ndarray, Solution]:
        """The segment's waits once they have risen as far as its choices require, and how the search ended."""
        segment = self.pool.segments[self.number]
        if len(self.pool.segments) > 1 and queues.choices.size < segment.queues.choices.size:
            raise cm.CannotAnswer(
                "with a shared capacity, it cannot take a facility from only some patients, as when one insurer of "
                "several drops it; leave out `insurer`, or give each segment its own capacity"
            )
        solution = self.pool.solve_with(self.number, queues, self.elsewhere)
        return segment.own_waits(solution.x), solution

    def _solved(self, queues: Queues) -> cm.Prediction:
        waits, solution = self._waits_for(queues)
        prediction = queues.prediction(waits)
        return prediction if solution.converged else prediction._replace(solution=solution)

    def predict(self, choices: cm.Choices, shift: np.ndarray) -> cm.Prediction:
        return self._solved(self._queues(choices, shift))

    def settled(self, choices: cm.Choices, shift: np.ndarray) -> tuple[cm.Demand, cm.Choices, np.ndarray]:
        queues = self._queues(choices, shift)
        waits, _ = self._waits_for(queues)
        return self.inner.settled(choices, queues.shift - waits)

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
