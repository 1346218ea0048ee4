"""The score of each patient, which is the gradient of their log-likelihood, and its sums over clusters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from caremarket.choice.problem import ChoiceProblem
from caremarket.market.choices import Choices
from caremarket.numerics.clustered_covariance import Clusters
from caremarket.numerics.memory import require_memory


class Observations(NamedTuple):
    """The distinct choices, in order of rows: so many `patients` of `row` chose `pair` (-1 is the outside option)."""

    row: np.ndarray
    pair: np.ndarray
    patients: np.ndarray


def observations(choices: Choices) -> Observations:
    """The distinct choices that the patients made."""
    taken = np.flatnonzero(choices.chosen)
    stayed = np.flatnonzero(choices.outside)
    row = np.concatenate([np.searchsorted(choices.offsets, taken, side="right") - 1, stayed])
    pair = np.concatenate([taken, np.full(len(stayed), -1)])
    count = np.concatenate([choices.chosen[taken], choices.outside[stayed]])
    order = np.argsort(row, kind="stable")
    return Observations(row[order], pair[order], count[order])


class Gradients(NamedTuple):
    """Gradients in rows: dense in the coefficients, and sparse in the free effects."""

    terms: np.ndarray
    effects: sparse.csr_array

    @staticmethod
    def of_utility(problem: ChoiceProblem, combination: sparse.csr_array) -> Gradients:
        """The gradients of linear combinations of the pairs' utilities, one for each row of `combination`."""
        size = combination.shape[0]
        terms = np.empty((size, problem.matrix.shape[1]))
        for k, column in enumerate(problem.matrix.T):
            terms[:, k] = combination @ column
        if not len(problem.free):
            return Gradients(terms, sparse.csr_array((size, 0)))
        choices = problem.choices
        by_facility = combination.data, choices.facility[combination.indices], combination.indptr
        return Gradients(terms, sparse.csr_array(by_facility, shape=(size, choices.n_facilities))[:, problem.free])

    def combined(self, weights: sparse.csr_array) -> Gradients:
        """Linear combinations of the rows, one for each row of `weights`."""
        return Gradients(weights @ self.terms, sparse.csr_array(weights @ self.effects))

    def plus(self, other: Gradients, times: float = 1.0) -> Gradients:
        return Gradients(self.terms + times * other.terms, self.effects + times * other.effects)


def picking(pairs: np.ndarray, size: int) -> sparse.csr_array:
    """The combinations that each pick one pair, or nothing for -1, the outside option."""
    inside = np.flatnonzero(pairs >= 0)
    return sparse.csr_array((np.ones(len(inside)), (inside, pairs[inside])), shape=(len(pairs), size))


def summing_rows(choices: Choices, by_pair: np.ndarray) -> sparse.csr_array:
    """The combinations that add up each row's pairs, with these weights."""
    return sparse.csr_array((by_pair, np.arange(choices.size), choices.offsets), shape=(choices.n_rows, choices.size))


@dataclass(frozen=True)
class Scores:
    """The scores of independent units, from which a sandwich covariance is built.

    Unit u stands for `count[u]` independent people, each with the score `own[u] - by_row[row[u]]`.

    `pair` is what each unit chose, if it made one choice. Keeping `by_row` apart spares a copy of it for each choice.
    """

    own: Gradients
    count: np.ndarray
    row: np.ndarray
    pair: np.ndarray | None = None
    by_row: Gradients | None = None

    def _weighted_sums(self, weights: sparse.csr_array) -> Gradients:
        sums = self.own.combined(weights)
        if self.by_row is None:
            return sums
        return sums.plus(self.by_row.combined(weights @ picking(self.row, len(self.by_row.terms))), -1.0)

    def independent(self) -> Gradients:
        """Rows whose outer products add up to the middle of the robust sandwich."""
        if self.by_row is not None:
            entries = np.diff(self.by_row.effects.indptr)[self.row].sum()
            require_memory(48.0 * entries, "Robust errors of this model", 'Use cluster = "area" in place of robust.')
        return self._weighted_sums(sparse.diags_array(np.sqrt(self.count), format="csr"))

    def clustered(self, clusters: Clusters) -> Gradients:
        """Rows whose outer products add up to the middle of the clustered sandwich, with its factor G / (G - 1)."""
        units = sparse.eye_array(len(self.count), format="csr")
        return self._weighted_sums(clusters.totals(units, self.count * np.sqrt(clusters.correction())).tocsr())
