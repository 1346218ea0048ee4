"""The State: one market, solved."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from caremarket.components.demand import Demand
from caremarket.components.prediction import Prediction
from caremarket.components.response import Equilibrium
from caremarket.errors import EstimationError
from caremarket.market.choices import Choices
from caremarket.market.market import Market
from caremarket.numerics.memo import BoundedMemo, Memo

_MOST_REMOVALS_KEPT = 4  # WTP and diversion share a few; a metric that tries every system must not fill the memory
_ROUNDING = 1e-7  # a probit's probabilities add up to 1 no more exactly
_REMOVALS: Memo[State] = BoundedMemo(_MOST_REMOVALS_KEPT)
_VALUES: Memo[np.ndarray] = Memo()


def not_admitted(admitted: np.ndarray) -> np.ndarray:
    """What the admitted share of each row leaves of 1, where that is more than rounding."""
    rest = 1 - admitted
    return np.where(rest > _ROUNDING, rest, 0)


@dataclass(frozen=True, eq=False)
class State:
    """One period's market, with facilities at their equilibrium and patients' choices given that.

    Attributes
    ----------
    demand
        The Demand, at the estimates or at one draw.
    choices
        The rows of patients, and their pairs.
    shift
        For each facility, the utility that a Response added.
    presence
        For each facility, the probability that it operates; None if that is certain.
    equilibrium
        What the Response returned; None under a Demand alone.
    """

    demand: Demand
    choices: Choices
    shift: np.ndarray
    presence: np.ndarray | None = None
    equilibrium: Equilibrium | None = None

    @property
    def market(self) -> Market:
        """The market, with any characteristics that facilities changed."""
        return self.choices.market

    @cached_property
    def prediction(self) -> Prediction:
        """The Demand's prediction, checked."""
        choices = self.choices
        if self.presence is None:
            result = self.demand.predict(choices, self.shift)
        else:
            result = self.demand.expected(choices, self.shift, self.presence)
        name = type(self.demand).__name__
        if np.shape(result.probability) != (choices.size,) or np.shape(result.surplus) != (choices.n_rows,):
            raise EstimationError(f"{name} must predict a probability for each pair and a surplus for each row.")
        if result.solution is not None and not result.solution.converged:
            raise EstimationError(
                f"Patients' choices reached no equilibrium (residual {result.solution.residual:.2g})."
            )
        most = np.inf if self.demand.admissions_vary else 1 + 1e-5
        if not (result.probability.min(initial=0) >= -1e-9 and choices.sum_rows(result.probability).max() <= most):
            raise EstimationError(
                f"{name} predicted probabilities that are missing, negative, or add up to more than 1."
            )
        return result

    @property
    def probability(self) -> np.ndarray:
        """For each pair, the probability that the row's patient chooses it."""
        return self.prediction.probability

    @cached_property
    def volumes(self) -> np.ndarray:
        """Each facility's expected patients."""
        return self.choices.volumes(self.probability)

    @cached_property
    def _admitted(self) -> np.ndarray:
        """For each row, the share that is admitted at any facility."""
        return self.choices.sum_rows(self.probability)

    @property
    def _not_admitted(self) -> np.ndarray:
        return not_admitted(self._admitted)

    @cached_property
    def _settled(self) -> State:
        """The state as one patient faces it: an inner Demand, with the waits and the crowding held fixed."""
        if self.presence is not None:
            return self
        demand, choices, shift = self.demand.settled(self.choices, self.shift)
        return self if demand is self.demand else State(demand, choices, shift)

    @cached_property
    def unserved(self) -> float:
        """Patients at no facility: with the outside option if the model has one, and otherwise stranded."""
        return float(self.choices.weight @ self._not_admitted)

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """For results that belong to this state, at this one parameter draw. Use it through a `numerics.Memo`."""
        return {}

    def without(self, facilities: np.ndarray) -> State:
        """Patients choosing again without the facilities in a mask, all else as it is."""

        def remove() -> State:
            return replace(self, shift=np.where(facilities, -np.inf, self.shift))

        return _REMOVALS.get(self, remove, np.asarray(facilities).tobytes())

    def willingness_to_pay(self, facilities: np.ndarray) -> np.ndarray:
        """For each row, the consumer surplus lost without the facilities in a mask; infinite where it has no other
        option.
        """
        full = self.prediction.surplus
        rest = self.without(facilities[: self.choices.n_facilities]).prediction.surplus
        return np.subtract(full, rest, out=np.zeros(len(full)), where=np.isfinite(full))

    def values(self, variable: str) -> np.ndarray:
        """A variable for each pair."""
        return _VALUES.get(self.choices, lambda: self.choices.values(f"`{variable}`"), variable)
