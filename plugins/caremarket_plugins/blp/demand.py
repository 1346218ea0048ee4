"""The Demands: a mixed logit on the people at risk, and its nested form.

With nests, at each node of the tastes and with I_g = ln Σ_{k in g} exp(v_k / (1 - ρ)),

    P_j = P_j|g · P_g,      P_j|g = exp(v_j / (1 - ρ) - I_g),      P_g = exp((1 - ρ) I_g) / (1 + Σ_h exp((1 - ρ) I_h))
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.choice import LogitDemand, Utility
from caremarket.numerics import Memo, require_memory
from caremarket_plugins.blp.market_size import Totals, people_at_risk

_LARGE = 2_000_000  # pairs


class _Cells(NamedTuple):
    """A cell is a nest within a row: `of_pair` is each pair's, and `row` is each cell's."""

    of_pair: np.ndarray
    row: np.ndarray


class _AtNode(NamedTuple):
    mass: float
    probability: np.ndarray
    within_nest: np.ndarray
    surplus: np.ndarray


_MATRIX: Memo[np.ndarray] = Memo()
_CELLS: Memo[_Cells] = Memo()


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
            # A copy of the choices, so that what it remembers of this column goes with it.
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
    """`logit` holds the utilities, without the facility effects. `nesting` is ρ, and `draws` are of it."""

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

    def _nest_codes(self, choices: cm.Choices) -> np.ndarray:
        codes = np.zeros(choices.n_facilities, dtype=np.int64)
        codes[choices.offered] = pd.factorize(choices.market.facility_scope(choices.offered).labels(self.nests))[0]
        return codes

    def _cells(self, choices: cm.Choices) -> _Cells:
        codes = self._nest_codes(choices)
        keys = choices.row.astype(np.int64) * (codes.max() + 1) + codes[choices.facility]
        _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
        return _Cells(cell, choices.row[first])

    def _by_node(self, choices: cm.Choices, shift: np.ndarray) -> Iterator[_AtNode]:
        cell, row = _CELLS.get(choices, lambda: self._cells(choices), self.nests)
        base = self.logit.utilities(choices, shift + self.effects.of(choices.market) if self.effects else shift)
        if tastes := self.logit.tastes:
            mass = tastes.mass
            values = tastes.split(self.logit.coefficients)[1]
            terms = self.logit.utility.matrix(choices)[:, tastes.columns]
        else:
            mass = np.ones(1)
            values = np.empty((0, 1))
            terms = np.empty((choices.size, 0))
        for weight, taste in zip(mass, values.T, strict=True):
            within, inclusive = _softmax((base + terms @ taste) / (1 - self.nesting), cell, len(row), -np.inf)
            across, surplus = _softmax((1 - self.nesting) * inclusive, row, choices.n_rows, 0.0)
            yield _AtNode(weight, within * across[cell], within, surplus)

    def predict(self, choices: cm.Choices, shift: np.ndarray) -> cm.Prediction:
        probability = np.zeros(choices.size)
        surplus = np.zeros(choices.n_rows)
        for node in self._by_node(choices, shift):
            probability += node.mass * node.probability
            surplus += node.mass * node.surplus
        return cm.Prediction(probability, surplus)

    def jacobian(self, choices: cm.Choices, shift: np.ndarray) -> np.ndarray:
        """∂P_k/∂u_j = P_k ((1[k = j] - ρ 1[same nest] P_j|g) / (1 - ρ) - P_j)."""
        codes = self._nest_codes(choices)
        matrix = np.zeros((choices.n_facilities,) * 2)
        together = self.nesting * (codes[:, None] == codes)
        for mass, p, within, _ in self._by_node(choices, shift):
            own = np.diag(choices.volumes(p)) - together * choices.cross(p, within)
            matrix += mass * (own / (1 - self.nesting) - choices.cross(p, p))
        return matrix

    def draw(self, index: int) -> Self | None:
        logit = self.logit.draw(index)
        effects = self.effects and self.effects.draw(index)
        if logit is None or (self.effects and not effects):
            return None
        return self.replace(logit=logit, effects=effects, nesting=float(self.draws[index]))


def _softmax(values: np.ndarray, group: np.ndarray, count: int, other: float) -> tuple[np.ndarray, np.ndarray]:
    """Logit probabilities and log sums in groups that each have one more option, of utility `other`."""
    top = np.full(count, max(other, -1e300))
    np.maximum.at(top, group, values)
    weights = np.exp(values - top[group])
    total = np.bincount(group, weights, count) + np.exp(other - top)
    with np.errstate(divide="ignore"):
        return weights / np.maximum(total, 1e-300)[group], top + np.log(total)
