"""The Demand of a logit or a mixed logit, with exact derivatives.

∂V_k/∂u_j = Σ_i w_i E[p_ik (1[k = j] - p_ij)]
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from caremarket.choice import entry_kernels
from caremarket.choice.linear import LinearDemand
from caremarket.choice.logits import mixed_kernels
from caremarket.choice.logits.kernels import logit
from caremarket.choice.logits.tastes import Tastes
from caremarket.choice.utility import by_column
from caremarket.components.prediction import EntrySlopes, Prediction, RandomUtility
from caremarket.market.choices import Choices
from caremarket.numerics.kernels import over_rows
from caremarket.numerics.memo import Memo

_ROW_AND_OWNER: Memo[np.ndarray] = Memo()


class LogitDemand(LinearDemand):
    """A logit or a mixed logit. A subclass that adds to `utilities` keeps all the exact derivatives.

    Parameters
    ----------
    utility, coefficients
        The terms, and a coefficient for each.
    draws
        A row of `coefficients` for each parameter draw.
    tastes
        The random coefficients of a mixed logit.
    """

    tastes: Tastes | None = None

    def _fixed_coefficients(self) -> np.ndarray:
        return self.tastes.split(self.coefficients)[0] if self.tastes else self.coefficients

    def _random_utility(self, choices: Choices, utilities: np.ndarray, tastes: Tastes) -> mixed_kernels.RandomUtility:
        columns = by_column(self.utility.matrix(choices))
        values = tastes.split(self.coefficients)[1]
        return mixed_kernels.RandomUtility(utilities, columns, tastes.columns, values, choices.has_outside)

    def choose(self, choices: Choices, utilities: np.ndarray) -> Prediction:
        """The choice probabilities and consumer surplus at `utilities`, integrated over any random coefficients."""
        if self.tastes is None:
            return logit(choices, utilities)
        result = Prediction(np.empty(choices.size), np.empty(choices.n_rows))
        model = self._random_utility(choices, utilities, self.tastes)
        mass = self.tastes.mass
        over_rows(mixed_kernels.predict, choices.offsets, model, mass, *result[:2], cost=len(mass) / 8)
        return result

    def predict(self, choices: Choices, shift: np.ndarray) -> Prediction:
        return self.choose(choices, self.utilities(choices, shift))

    def logit_utilities(self, choices: Choices, shift: np.ndarray) -> np.ndarray | None:
        if self.tastes is not None or not self._inherits(LogitDemand, "predict", "choose"):
            return None
        return self.utilities(choices, shift)

    def random_utilities(self, choices: Choices, shift: np.ndarray) -> Iterator[RandomUtility] | None:
        """A logit for each integration node."""
        if not self._inherits(LogitDemand, "predict", "choose"):
            return None
        return (RandomUtility(utilities, mass) for mass, _, utilities in self._by_node(choices, shift))

    def slopes(
        self, choices: Choices, utilities: np.ndarray, nudge: np.ndarray, moved: np.ndarray | None = None
    ) -> np.ndarray:
        """The derivatives of the volumes: element [k, j] is the change in k's when j's pairs alone gain in utility.

        Parameters
        ----------
        choices, utilities
            Where to take the derivative.
        nudge
            Each pair's gain in utility.
        moved
            Random coefficients × pairs: the change in the terms that those coefficients multiply.
        """
        if self.tastes is None:
            p = logit(choices, utilities).probability
            return np.diag(choices.volumes(p * nudge)) - choices.cross(p, p * nudge)
        model = self._random_utility(choices, utilities, self.tastes)
        moved = np.empty((0, 0)) if moved is None else np.ascontiguousarray(moved)
        gain = mixed_kernels.RandomUtility(nudge, moved, np.arange(len(moved)), model.tastes, model.outside)
        size = choices.n_facilities
        arguments = model, gain, self.tastes.mass, choices.facility, choices.weight, size
        ranges = 16 if size < 400 else 2  # each range of rows holds a facilities × facilities matrix
        return over_rows(mixed_kernels.slopes, choices.offsets, *arguments, cost=len(self.tastes.mass) / 4, most=ranges)

    def jacobian(self, choices: Choices, shift: np.ndarray) -> np.ndarray:
        return self.slopes(choices, self.utilities(choices, shift), np.ones(choices.size))

    @property
    def exact_curvature(self) -> bool:
        return self.tastes is None

    def curvature(self, choices: Choices, shift: np.ndarray, margin: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The derivatives of the owners' first-order conditions, Σ_i w_i p_j (margin_j - M).

        M is Σ margin_k p_k over the facilities of j's owner. A mixed logit falls back on finite differences.
        """
        if self.tastes is not None:
            return super().curvature(choices, shift, margin, owner)

        def codes() -> np.ndarray:
            keys = choices.row.astype(np.int64) * (owner.max() + 1) + owner[choices.facility]
            return np.unique(keys, return_inverse=True)[1]

        p = self.predict(choices, shift).probability
        own = margin[choices.facility]
        row_and_owner = _ROW_AND_OWNER.get(choices, codes, owner.tobytes())
        mean = np.bincount(row_and_owner, p * own)[row_and_owner]
        shared = choices.cross(p, p) * margin * (owner[:, None] == owner)
        return np.diag(choices.volumes(p * (own - mean))) - choices.cross(p * (own - 2 * mean), p) - shared

    def nudge(self, choices: Choices, variable: str, relative: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """The last two arguments of `slopes`, for a unit change in a variable or in its log."""
        nudge = self.marginal_utility(choices, variable, relative)
        if self.tastes is None:
            return nudge, None
        up, down, width = choices.nudged(variable, relative)
        columns = self.tastes.columns
        return nudge, (self.utility.matrix(up)[:, columns] - self.utility.matrix(down)[:, columns]).T / width

    def sensitivity(self, choices: Choices, shift: np.ndarray, variable: str, relative: bool = False) -> np.ndarray:
        return self.slopes(choices, self.utilities(choices, shift), *self.nudge(choices, variable, relative))

    @property
    def exact_entry(self) -> bool:
        return True

    def _by_node(self, choices: Choices, shift: np.ndarray) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """For each integration node: its probability, its random coefficients, and each pair's total utility."""
        utilities = self.utilities(choices, shift)
        if self.tastes is None:
            yield 1.0, np.empty(0), utilities
            return
        terms = self.utility.matrix(choices)[:, self.tastes.columns]
        for mass, tastes in zip(self.tastes.mass, self.tastes.split(self.coefficients)[1].T, strict=True):
            yield mass, tastes, utilities + terms @ tastes

    def expected(self, choices: Choices, shift: np.ndarray, presence: np.ndarray) -> Prediction:
        probability = np.zeros(choices.size)
        surplus = np.zeros(choices.n_rows)
        for mass, _, utilities in self._by_node(choices, shift):
            one = entry_kernels.if_present(choices, utilities, presence, normal=False)
            probability += mass * one.probability
            surplus += mass * one.surplus
        return Prediction(probability * presence[choices.facility], surplus)

    def volumes_if_present(
        self, choices: Choices, shift: np.ndarray, presence: np.ndarray, own: float = 0.0
    ) -> np.ndarray:
        probability = np.zeros(choices.size)
        for mass, _, utilities in self._by_node(choices, shift):
            probability += mass * entry_kernels.if_present(choices, utilities, presence, False, own).probability
        return choices.volumes(probability)

    def entry_slopes(
        self, choices: Choices, shift: np.ndarray, presence: np.ndarray, variable: str | None = None
    ) -> EntrySlopes:
        if variable:
            fixed_gain, moved = self.nudge(choices, variable, False)
        else:
            fixed_gain, moved = np.zeros(choices.size), None
        uncertain = (presence < 1)[choices.facility]
        total = np.zeros((2, choices.n_facilities, choices.n_facilities))
        for mass, tastes, utilities in self._by_node(choices, shift):
            gain = fixed_gain if moved is None else fixed_gain + tastes @ moved
            gain = np.where(uncertain, 1.0, gain)  # for a potential entrant, the derivative is in utility itself
            total += mass * np.array(entry_kernels.entry_slopes(choices, utilities, presence, False, gain))
        return EntrySlopes(*total)

    def _fields_at(self, index: int) -> dict[str, Any]:
        tastes = self.tastes and self.tastes.with_elements(self.tastes.draws[index])
        return super()._fields_at(index) | {"tastes": tastes}
