"""Robust and clustered covariances, H⁻¹ (Σ s s') H⁻¹, without ever holding a dense score for each patient."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from caremarket.choice.problem import ChoiceProblem
from caremarket.errors import InputError
from caremarket.formula.scope import FACILITY, ROW, textual
from caremarket.market.choices import Choices


def observations(choices: Choices) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, the pair (-1 for the outside option) and the count of each distinct choice, in order of rows."""
    taken, stayed = np.flatnonzero(choices.chosen), np.flatnonzero(choices.outside)
    row = np.concatenate([np.searchsorted(choices.offsets, taken, side="right") - 1, stayed])
    pair = np.concatenate([taken, np.full(len(stayed), -1)])
    order = np.argsort(row, kind="stable")
    return row[order], pair[order], np.concatenate([choices.chosen[taken], choices.outside[stayed]])[order]


@dataclass(frozen=True)
class Scores:
    """Unit u stands for `count[u]` independent people, each with the score `own[u] - by_row[row[u]]`."""

    own: sparse.csr_array
    count: np.ndarray
    row: np.ndarray
    pair: np.ndarray | None
    by_row: sparse.csr_array | None

    @staticmethod
    def regressors(problem: ChoiceProblem, pairs: np.ndarray) -> sparse.csr_array:
        """Terms and effect indicators of these pairs; zero for -1, the outside option."""
        inside, size = pairs >= 0, (len(pairs), problem.choices.n_facilities)
        indicators = sparse.csr_array(
            (inside * 1.0, (np.arange(len(pairs)), problem.choices.facility[pairs])), shape=size
        )
        return sparse.hstack(
            [sparse.csr_array(problem.matrix[pairs] * inside[:, None]), indicators[:, problem.free]], "csr"
        )

    @staticmethod
    def of_choices(problem: ChoiceProblem, p: np.ndarray) -> Scores:
        choices = problem.choices
        row, pair, count = observations(choices)
        means = np.array([choices.sum_rows(p * x) for x in problem.matrix.T]).reshape(-1, choices.n_rows).T
        shares = sparse.csr_array((p, choices.facility, choices.offsets), shape=(choices.n_rows, choices.n_facilities))
        by_row = sparse.hstack([sparse.csr_array(means), shares[:, problem.free]], "csr")
        return Scores(Scores.regressors(problem, pair), count, row, pair, by_row)

    def _weights(self, group: np.ndarray, groups: int) -> sparse.csr_array:
        return sparse.csr_array((self.count, (group, np.arange(len(group)))), shape=(groups, len(group)))

    def robust(self) -> np.ndarray:
        meat = (self.own.T @ (sparse.diags_array(self.count) @ self.own)).toarray()
        if self.by_row is not None:
            in_row = self._weights(self.row, self.by_row.shape[0])
            mixed = ((in_row @ self.own).T @ self.by_row).toarray()
            meat += (self.by_row.T @ (sparse.diags_array(in_row.sum(axis=1)) @ self.by_row)).toarray() - mixed - mixed.T
        return meat

    def clustered(self, problem: ChoiceProblem, cluster: str) -> tuple[np.ndarray, int]:
        """The meat, with the factor G / (G - 1), and the number of clusters G."""
        choices = problem.choices
        column = textual(choices.evaluate(cluster))
        if column.level == FACILITY and len(problem.free):
            raise InputError(
                f"cluster: facility effects leave nothing to cluster by '{cluster}'. Use a patient or area variable."
            )
        if column.level == ROW:
            labels = column.values[self.row]
        elif column.level == FACILITY and self.pair is not None:
            labels = np.where(self.pair >= 0, column.values[choices.facility[self.pair]], "(outside)")
        else:
            raise InputError(
                f"cluster: '{cluster}' must be the same for all of a patient's options and choices. Use another."
            )
        codes, found = pd.factorize(labels)
        if len(found) < 2 or (codes < 0).any():
            raise InputError(f"cluster: '{cluster}' has missing values or only one value. Use another.")
        sums = self._weights(codes, len(found)) @ self.own
        if self.by_row is not None:
            shape = (len(found), self.by_row.shape[0])
            sums = sums - sparse.csr_array((self.count, (codes, self.row)), shape=shape) @ self.by_row
        return (sums.T @ sums).toarray() * len(found) / (len(found) - 1), len(found)
