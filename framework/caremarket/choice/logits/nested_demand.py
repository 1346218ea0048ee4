"""The Demand of a nested logit on individual records.

With λ = 1 - σ, and the outside option in a nest of its own,

    L_n = ln Σ_j∈n exp(v_j / λ),        p_j = exp(v_j / λ - L_n) × exp(λ L_n) / Σ_m exp(λ L_m)

The first factor, c_j, is the share within the nest. Then ∂p_k/∂v_j = p_k (1[k = j] / λ - σ/λ c_j 1[same nest] - p_j).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from caremarket.choice.linear import LinearDemand
from caremarket.components.prediction import Prediction
from caremarket.formula.syntax import names_in
from caremarket.market.choices import Choices
from caremarket.numerics.memo import Memo


class Nests(NamedTuple):
    """A *branch* is the options of one row in one nest."""

    of_facility: np.ndarray
    branch: np.ndarray
    """Each pair's."""
    row: np.ndarray
    """Each branch's."""


_NESTS: Memo[Nests] = Memo()


def nests_of(choices: Choices, nest: str) -> Nests:
    def find() -> Nests:
        codes = np.full(choices.n_facilities, -1)
        codes[choices.offered] = pd.factorize(choices.market.facility_scope(choices.offered).labels(nest))[0]
        count = max(int(codes.max()) + 1, 1)
        branch, keys = pd.factorize(choices.row.astype(np.int64) * count + codes[choices.facility])
        return Nests(codes, branch, keys // count)

    return _NESTS.get(choices, find, nest)


class NestedShares(NamedTuple):
    within: np.ndarray
    """c, for each pair."""
    of_branch: np.ndarray
    inclusive_value: np.ndarray
    """L, for each branch."""
    surplus: np.ndarray
    """For each row."""

    def probability(self, nests: Nests) -> np.ndarray:
        return self.within * self.of_branch[nests.branch]


def _softmax(values: np.ndarray, group: np.ndarray, size: int, outside: bool) -> tuple[np.ndarray, np.ndarray]:
    """Shares within groups, and each group's log-sum. A group of only -inf has shares of zero."""
    top = np.full(size, 0.0 if outside else -np.inf)
    np.maximum.at(top, group, values)
    top[np.isneginf(top)] = 0.0
    weight = np.exp(values - top[group])
    total = np.bincount(group, weight, size) + (np.exp(-top) if outside else 0.0)
    with np.errstate(divide="ignore"):
        return weight / np.where(total > 0, total, 1.0)[group], top + np.log(total)


def nested_shares(choices: Choices, nests: Nests, utility: np.ndarray, scale: float) -> NestedShares:
    """`scale` is λ."""
    within, inclusive_value = _softmax(utility / scale, nests.branch, len(nests.row), outside=False)
    of_branch, surplus = _softmax(scale * inclusive_value, nests.row, choices.n_rows, choices.has_outside)
    return NestedShares(within, of_branch, inclusive_value, surplus)


class NestedLogitDemand(LinearDemand):
    """`nest` is an expression in facility variables. `draws` has a row of `coefficients`, then `scale`, for each."""

    nest: str
    scale: float

    def variables(self) -> frozenset[str]:
        return super().variables() | names_in(self.nest)

    def predict(self, choices: Choices, shift: np.ndarray) -> Prediction:
        nests = nests_of(choices, self.nest)
        shares = nested_shares(choices, nests, self.utilities(choices, shift), self.scale)
        return Prediction(shares.probability(nests), shares.surplus)

    def _slopes(self, choices: Choices, shift: np.ndarray, nudge: np.ndarray) -> np.ndarray:
        nests = nests_of(choices, self.nest)
        shares = nested_shares(choices, nests, self.utilities(choices, shift), self.scale)
        p = shares.probability(nests)
        same_nest = nests.of_facility[:, None] == nests.of_facility
        in_nest = (1 / self.scale - 1) * same_nest * choices.cross(p, shares.within * nudge)
        return np.diag(choices.volumes(p * nudge)) / self.scale - in_nest - choices.cross(p, p * nudge)

    def jacobian(self, choices: Choices, shift: np.ndarray) -> np.ndarray:
        return self._slopes(choices, shift, np.ones(choices.size))

    def sensitivity(self, choices: Choices, shift: np.ndarray, variable: str, relative: bool = False) -> np.ndarray:
        return self._slopes(choices, shift, self.marginal_utility(choices, variable, relative))

    def _fields_at(self, index: int) -> dict[str, Any]:
        return super()._fields_at(index) | {"scale": float(self.draws[index, -1])}
