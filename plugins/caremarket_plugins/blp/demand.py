"""The Demands: a mixed logit on the people at risk, and its nested form.

With nests, at each integration node and with I_g = ln Σ_{k in g} exp(v_k / (1 - ρ)),

    P_j = P_j|g · P_g,      P_j|g = exp(v_j / (1 - ρ) - I_g),      P_g = exp((1 - ρ) I_g) / (1 + Σ_h exp((1 - ρ) I_h))
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

import caremarket as cm
from caremarket.choice import LogitDemand, NestedLogit, Utility
from caremarket.numerics import Memo, require_memory
from caremarket_plugins.blp.market_size import Totals, people_at_risk

_LARGE = 2_000_000  # pairs; beyond this, a second copy of the design matrix is worth avoiding


_MATRIX: Memo[np.ndarray] = Memo()


class LeanUtility(Utility):
    """A Utility that builds a large matrix one column at a time, so that it never holds two copies."""

    def matrix(self, choices: cm.Choices) -> np.ndarray:
        if choices.size < _LARGE:
            return super().matrix(choices)
        return _MATRIX.get(choices, lambda: self._by_column(choices), self)

    def _by_column(self, choices: cm.Choices) -> np.ndarray:
        remedy = "Narrow [choice_set] with radius_km or nearest, or use fewer terms."
        require_memory(8.0 * choices.size * (len(self.names) + 10), f"{choices.size:,} pairs", remedy)
        matrix = np.empty((choices.size, len(self.names)), order="F")
        for k in range(len(self.inside.names)):
            # A copy of the choices, so that what it caches for this column is freed with it.
            matrix[:, k] = self.inside.select([k]).matrix(replace(choices))[:, 0]
        if self.outside is not None:
            for k, column in enumerate(self.outside.matrix(choices.by_row).T, len(self.inside.names)):
                matrix[:, k] = choices.spread(-column)
        matrix.setflags(write=False)
        return matrix


class ShareDemand(LogitDemand):
    """A (mixed) logit whose rows are the people at risk. `totals` is the estimators' option."""

    totals: Totals = None

    def choices(self, market: cm.Market) -> cm.Choices:
        return people_at_risk(market, self.variables(), self.totals)


class NestedShareDemand(cm.Demand):
    """A random-coefficients nested logit on the population at risk.

    Parameters
    ----------
    logit
        The utilities, without the facility fixed effects.
    nests
        An expression in facility variables, whose values are the nests.
    nesting, draws
        The nesting parameter ρ, and parameter draws of it.
    """

    logit: ShareDemand
    nests: str
    nesting: float
    draws: np.ndarray

    def variables(self) -> frozenset[str]:
        own = self.logit.variables() | cm.Formula.parse(f"I({self.nests})").variables()
        return own | (self.effects.variables() if self.effects else frozenset())

    def choices(self, market: cm.Market) -> cm.Choices:
        return people_at_risk(market, self.variables(), self.logit.totals)

    @property
    def rows_are_independent(self) -> bool:
        return True

    def _utilities_by_node(self, choices: cm.Choices, shift: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """For each integration node, its probability and each pair's utility there."""
        if self.effects:
            shift = shift + self.effects.of(choices.market)
        base = self.logit.utilities(choices, shift)
        tastes = self.logit.tastes
        if tastes is None:
            yield 1.0, base
            return
        terms = self.logit.utility.matrix(choices)[:, tastes.columns]
        _, coefficients = tastes.split(self.logit.coefficients)
        for mass, at_node in zip(tastes.mass, coefficients.T, strict=True):
            yield mass, base + terms @ at_node

    def predict(self, choices: cm.Choices, shift: np.ndarray) -> cm.Prediction:
        model = NestedLogit(choices, self.nests, self.nesting)
        probability = np.zeros(choices.size)
        surplus = np.zeros(choices.n_rows)
        for mass, utility in self._utilities_by_node(choices, shift):
            at_node = model.predict(utility)
            probability += mass * at_node.probability
            surplus += mass * at_node.surplus
        return cm.Prediction(probability, surplus)

    def _choose(self, choices: cm.Choices, utilities: np.ndarray) -> cm.Prediction:
        return NestedLogit(choices, self.nests, self.nesting).predict(utilities)

    def random_utilities(self, choices: cm.Choices, shift: np.ndarray) -> Iterator[cm.RandomUtility] | None:
        """A nested logit for each integration node. A negative ρ is not consistent with utility maximisation."""
        if self.nesting < 0:
            return None
        nodes = self._utilities_by_node(choices, shift)
        return (cm.RandomUtility(utility, mass, self._choose) for mass, utility in nodes)

    def jacobian(self, choices: cm.Choices, shift: np.ndarray) -> np.ndarray:
        model = NestedLogit(choices, self.nests, self.nesting)
        matrix = np.zeros((choices.n_facilities,) * 2)
        gain = np.ones(choices.size)
        for mass, utility in self._utilities_by_node(choices, shift):
            matrix += mass * model.slopes(utility, gain)
        return matrix

    def draw(self, index: int) -> Self | None:
        logit = self.logit.draw(index)
        effects = self.effects and self.effects.draw(index)
        if logit is None or (self.effects and not effects):
            return None
        return self.replace(logit=logit, effects=effects, nesting=float(self.draws[index]))
