"""Covariances and draws of coefficients β and fixed effects δ, without a dense matrix over the fixed effects.

In the notation of `numerics/information.py`, with s the score, the errors of the estimates are

    Δβ = (A - B'L)⁻¹ (s_β - L's_δ),        Δδ = u - L Δβ,        u = D⁻¹ s_δ

If the model is right, u has the covariance D⁻¹ and is independent of Δβ. In a sandwich, s is a sum of independent
rows, and u has the covariance D⁻¹ M D⁻¹, with M the sum of their outer products.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from caremarket.choice.inference.scores import Gradients
from caremarket.choice.problem import ChoiceProblem
from caremarket.numerics.banded import BandedCholesky
from caremarket.numerics.information import Factor, Information, Part
from caremarket.numerics.kernels import compiled, in_parallel
from caremarket.numerics.matrices import DRAWS, normal_draws

_ROWS_AT_ONCE = 512  # of scores; their multipliers then stay in the processor's cache


@compiled
def _add_outer_products(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, multipliers: np.ndarray, totals: np.ndarray
) -> None:
    """Add S'M to `totals`, where S is the first rows of a CSR matrix, and M is `multipliers`."""
    for i in range(len(multipliers)):
        for entry in range(indptr[i], indptr[i + 1]):
            total = totals[indices[entry]]
            score = data[entry]
            for draw in range(np.uint64(len(total))):
                total[draw] += score * multipliers[i, draw]


class Errors(NamedTuple):
    """The sampling errors of the coefficients and the fixed effects."""

    covariance: np.ndarray
    """The covariance of the coefficients."""
    variance: np.ndarray
    """The variance of each facility's fixed effect, centred in its connected set; 0 for a facility without one."""
    noise: np.ndarray
    """Draws, in rows, of the errors of the coefficients and the free effects."""


class Variances:
    """The covariance estimators at one maximum. It raises LinAlgError unless the information is positive definite."""

    def __init__(self, problem: ChoiceProblem, information: Information, seed: int) -> None:
        self.problem = problem
        self.information = information
        self.seed = seed
        self.factor: Factor = information.factor()
        if not np.isfinite(self.factor.corner_inverse).all():
            raise np.linalg.LinAlgError
        self.centred = len(problem.free) > 0 and not problem.choices.has_outside
        self.sets = problem.group[problem.free]
        self.set_sizes = np.bincount(problem.group[problem.group >= 0])

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal of D⁻¹."""
        return self.factor.effects_diagonal()

    def of_model(self) -> Errors:
        """The conventional errors, from the inverse Hessian."""
        covariance = self.factor.corner_inverse
        if len(self.problem.free):
            noise = self.factor.noise(np.random.default_rng(self.seed), DRAWS)
        else:
            noise = normal_draws(np.zeros(len(covariance)), covariance, self.seed)
        return Errors(covariance, self.model_variance(), noise)

    def model_variance(self) -> np.ndarray:
        """The conventional variance of each facility's reported fixed effect."""
        with_mean = np.zeros(len(self.sets))
        if self.centred:
            for members, cholesky in self.factor.parts:
                means, own = self._set_means(members)
                with_mean[members] = cholesky.solve(means)[own]
        return self._reported(self.diagonal, with_mean, self.factor.corner_inverse, np.zeros(self.factor.paths.shape))

    def of_sandwich(self, rows: Gradients) -> Errors:
        """The sandwich errors, from independent rows of scores."""
        factor = self.factor
        influence = (rows.terms - rows.effects @ factor.paths) @ factor.corner_inverse
        covariance = influence.T @ influence
        if not len(self.problem.free):
            noise = normal_draws(np.zeros(len(covariance)), covariance, self.seed)
            return Errors(covariance, np.zeros(len(self.problem.group)), noise)
        by_effect = sparse.csr_array(rows.effects.T)

        def variance() -> np.ndarray:
            diagonal, with_mean = self._sandwiched_effects(by_effect)
            return self._reported(diagonal, with_mean, covariance, factor.solve_effects(by_effect @ influence))

        tasks = [variance, lambda: self._multiplier_draws(influence, rows.effects)]
        return Errors(covariance, *in_parallel(lambda task: task(), tasks))

    def _multiplier_draws(self, influence: np.ndarray, effects: sparse.csr_array) -> np.ndarray:
        """Draws by the multiplier bootstrap: standard normal weights on the scores give the sandwich's covariance."""
        random = np.random.default_rng(self.seed)
        coefficients = np.zeros((influence.shape[1], DRAWS))
        scores = np.zeros((effects.shape[1], DRAWS))
        for start in range(0, len(influence), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            multipliers = random.standard_normal((len(influence[rows]), DRAWS))
            coefficients += influence[rows].T @ multipliers
            _add_outer_products(effects.indptr[start:], effects.indices, effects.data, multipliers, scores)
        return np.vstack([coefficients, self.factor.solve_effects(scores) - self.factor.paths @ coefficients]).T

    def _sandwiched_effects(self, by_effect: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """The variance of each u, and its covariance with the mean u of its set.

        D⁻¹ M D⁻¹ is minus the derivative of (D + εM)⁻¹ at ε = 0. So its diagonal costs one more sparse factor, where
        the direct way takes a solve for each cluster. The step below leaves an error of about one part in a million.
        """
        diagonal = self.diagonal.copy()
        with_mean = np.zeros(len(self.sets))

        def sandwich(part: Part) -> None:
            members, cholesky = part
            scores = by_effect[members]
            meat = sparse.csr_array(scores @ scores.T)
            block = self.information.effects[members][:, members]
            step = 1e-6 / max(float((meat.diagonal() / block.diagonal()).max()), 1e-12)
            moved = BandedCholesky(sparse.csr_array(block + step * meat)).inverse_diagonal()
            diagonal[members] = (diagonal[members] - moved) / step
            if self.centred:
                means, own = self._set_means(members)
                with_mean[members] = cholesky.solve(meat @ cholesky.solve(means))[own]

        in_parallel(sandwich, self.factor.parts)
        return diagonal, with_mean

    def _set_means(self, members: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """A column that averages each connected set among these effects, and the place of each effect in its own."""
        found, column = np.unique(self.sets[members], return_inverse=True)
        own = np.arange(len(members)), column
        means = np.zeros((len(members), len(found)))
        means[own] = 1 / self.set_sizes[found][column]
        return means, own

    def _reported(
        self, diagonal: np.ndarray, with_mean: np.ndarray, covariance: np.ndarray, with_coefficients: np.ndarray
    ) -> np.ndarray:
        """Var(u - L Δβ), from the variance of u, and its covariances with its set's mean and with Δβ."""
        problem = self.problem
        known = problem.group >= 0
        variance = np.zeros(len(known))
        variance[problem.free] = diagonal - 2 * with_mean
        if self.centred:
            of_mean = np.bincount(self.sets, with_mean, len(self.set_sizes)) / self.set_sizes
            variance[known] += of_mean[problem.group[known]]
        paths = problem.as_reported(self.factor.paths)
        shared = paths @ covariance - 2 * problem.as_reported(with_coefficients)
        variance[known] += np.sum(paths * shared, axis=1)
        return np.maximum(variance, 0)
