"""Demand: who goes where, in any edited market.

An author writes `variables` and `predict`. Derivatives and averages over uncertain entry come from `predict` alone,
and a model may override them with exact formulas.
"""

from __future__ import annotations

from typing import NamedTuple, Self

import numpy as np

from caremarket.errors import CannotAnswer, listing
from caremarket.estimation.effects import FacilityEffects
from caremarket.market.choices import Choices
from caremarket.market.market import Market
from caremarket.numerics.solvers import Solution
from caremarket.records import Record

_STEP = 1e-4
_ENTRY_PATTERNS = 256


class Prediction(NamedTuple):
    probability: np.ndarray
    """For each pair. What a row's pairs leave of 1 is the outside option's, or else the row is stranded."""
    surplus: np.ndarray
    """For each row, the expected utility of the best option, up to a constant; -inf for a row with no option."""
    solution: Solution | None = None
    """The status of the equilibrium, for a model that solves one."""


class Component(Record):
    """What a Demand, a Quality and a Response share."""

    def variables(self) -> frozenset[str]:
        """The market's variables that it reads."""
        return frozenset()

    def draw(self, index: int) -> Self | None:
        """The component at the `index`-th draw of its parameters, always the same one; None past the last."""
        return None


class Demand(Component):
    """`shift` is, everywhere, a utility to add for each facility. A shift of -inf takes the facility away."""

    outside: bool = False
    """Whether patients may choose no facility."""
    effects: FacilityEffects | None = None

    def predict(self, choices: Choices, shift: np.ndarray) -> Prediction:
        """Choice probabilities and surplus. `choices` may come from any edit of the fitted market."""
        raise CannotAnswer(f"{type(self).__name__} has no predict method")

    def choices(self, market: Market) -> Choices:
        """The rows on which the model predicts."""
        return market.choices(self.variables(), outside=self.outside)

    def responds_to(self, market: Market) -> frozenset[str]:
        """The variables whose change the model can follow."""
        used = market.expand(self.variables())
        if used & {"rank", "closest"}:
            used |= {"distance"}
        if self.effects is None:
            return used
        explained = market.expand(self.effects.variables())
        return explained | {name for name in used if market.level(name) != "facility"}

    def check(self, before: Market, after: Market) -> None:
        """Raise CannotAnswer if the step from one market to the other is beyond the model for another reason."""
        if self.effects is not None:
            self.effects.check(before, self.choices(after))

    def volumes(self, choices: Choices, shift: np.ndarray) -> np.ndarray:
        """Each facility's expected patients."""
        return choices.volumes(self.predict(choices, shift).probability)

    def jacobian(self, choices: Choices, shift: np.ndarray) -> np.ndarray:
        """Element [k, j] is the derivative of facility k's volume with respect to facility j's utility."""
        matrix = np.zeros((choices.n_facilities,) * 2)
        for j in np.flatnonzero(choices.offered & np.isfinite(shift)):
            step = _STEP * (np.arange(len(shift)) == j)
            matrix[:, j] = (self.volumes(choices, shift + step) - self.volumes(choices, shift - step)) / (2 * _STEP)
        return matrix

    @property
    def exact_curvature(self) -> bool:
        """Whether `curvature` is a formula. If not, a Response calls it as seldom as it can."""
        return False

    def curvature(self, choices: Choices, shift: np.ndarray, margin: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """Element [j, l] is Σ_k margin_k ∂²V_k / ∂u_j ∂u_l, over the facilities k that have j's `owner` (a code).

        By default this takes two Jacobians for each facility.
        """
        matrix = np.zeros((choices.n_facilities,) * 2)
        weights = margin[:, None] * (owner[:, None] == owner)
        for j in np.flatnonzero(choices.offered & np.isfinite(shift)):
            step = _STEP * (np.arange(len(shift)) == j)
            change = self.jacobian(choices, shift + step) - self.jacobian(choices, shift - step)
            matrix[:, j] = (weights * change).sum(axis=0) / (2 * _STEP)
        return matrix

    def sensitivity(self, choices: Choices, shift: np.ndarray, variable: str, relative: bool = False) -> np.ndarray:
        """Element [k, j] is the derivative of k's volume with respect to j's `variable`, or its log if `relative`."""
        matrix = np.zeros((choices.n_facilities,) * 2)
        for j in np.flatnonzero(choices.offered & np.isfinite(shift)):
            up, down, width = choices.nudged(variable, relative, np.arange(len(shift)) == j)
            matrix[:, j] = (self.volumes(up, shift) - self.volumes(down, shift)) / width
        return matrix

    def expected(self, choices: Choices, shift: np.ndarray, presence: np.ndarray) -> Prediction:
        """The prediction averaged over who operates, each facility independently with probability `presence`.

        By default this simulates a fixed set of patterns, so two calls differ only through their arguments.
        """
        from scipy.stats import qmc

        uncertain = np.flatnonzero((presence > 0) & (presence < 1))
        if not len(uncertain):
            return self.predict(choices, np.where(presence > 0, shift, -np.inf))
        probability, surplus, status = np.zeros(choices.size), np.zeros(choices.n_rows), None
        for point in qmc.Sobol(len(presence), rng=0).random(_ENTRY_PATTERNS):
            one = self.predict(choices, np.where(point < presence, shift, -np.inf))
            probability += one.probability / _ENTRY_PATTERNS
            surplus += one.surplus / _ENTRY_PATTERNS
            status = one.solution if status is None or status.converged else status
        return Prediction(probability, surplus, status)


def refuse_unused(changed: set[str], usable: frozenset[str], used: frozenset[str]) -> None:
    """Raise CannotAnswer for a changed variable that a model cannot follow."""
    if hidden := sorted((changed - usable) & used):
        raise CannotAnswer(
            f"its facility effects absorb the main effect of {listing(map(repr, hidden))}; put that in mean_utility"
        )
    if unused := sorted(changed - usable):
        raise CannotAnswer(f"it never used {listing(map(repr, unused))}")
