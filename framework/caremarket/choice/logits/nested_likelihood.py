"""The nested logit by full-information maximum likelihood.

A *branch* b is the alternatives of one row in one nest. Let λ = 1 - σ and u = v / λ. The branch has the inclusive
value L_b = ln Σ_j∈b exp(u_j), and j has the share c_j of it. With n_j a pair's patients, N_b a branch's and W a row's,

    ℓ = Σ n_j u_j + (λ - 1) Σ N_b L_b - Σ W ln Σ_b exp(λ L_b)

Its derivatives are taken in u and λ, and then carried to the coefficients and effects through u = v / λ.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from caremarket.choice.checks import distance_warnings, not_converged
from caremarket.choice.inference.scores import Gradients, Scores, observations, picking, summing_rows
from caremarket.choice.inference.standard_errors import Residuals, uncertainty
from caremarket.choice.logits.fitting import maximise_logit
from caremarket.choice.logits.likelihood import LogitLikelihood
from caremarket.choice.logits.nested_demand import NestedLogitDemand
from caremarket.choice.logits.nested_kernels import NestedLogit, nested_shares
from caremarket.choice.options import LogitOptions
from caremarket.choice.problem import ChoiceProblem, Derivatives
from caremarket.choice.results import choice_fit, facility_effects, maximise
from caremarket.errors import InputError
from caremarket.estimation.fit import Fit
from caremarket.estimation.tables import estimate_table
from caremarket.market.market import Market
from caremarket.numerics.information import Information
from caremarket.numerics.students_t import critical_value, with_t_intervals

_SMALLEST_SCALE = 1e-3  # at λ = 0 the best option of each nest takes all its patients


class _Branches(NamedTuple):
    """The `branch` of each pair, and the `row` of each branch."""

    branch: np.ndarray
    row: np.ndarray


class _BranchShares(NamedTuple):
    """Each pair's probability and share c of its branch, and each branch's probability and inclusive value L."""

    probability: np.ndarray
    within: np.ndarray
    of_branch: np.ndarray
    inclusive_value: np.ndarray


class NestedLikelihood:
    """The log-likelihood of a nested logit.

    The parameters are the coefficients, λ, and the free fixed effects. The other methods reuse the shares of the last
    call of `value`.
    """

    def __init__(self, problem: ChoiceProblem, nest: str) -> None:
        self.problem = problem
        self.choices = choices = problem.choices
        self.nest = nest
        codes = NestedLogit(choices, nest).pair_nests()
        n_nests = int(codes.max(initial=0)) + 1
        branch, keys = pd.factorize(choices.row.astype(np.int64) * n_nests + codes)
        self.nests = _Branches(branch, keys // n_nests)
        self.in_branch = np.bincount(branch, choices.chosen)

        branches_in_row = np.bincount(self.nests.row) + choices.has_outside
        rows_with_shared_nest = self.nests.row[np.bincount(branch) > 1]
        if not (branches_in_row[rows_with_shared_nest] > 1).any():
            raise InputError(
                f"nest: '{nest}' never splits a choice set into several nests of which one has several "
                "members, so the nesting parameter is not identified. Choose another, or remove it."
            )

    def value(self, parameters: np.ndarray) -> float:
        K = len(self.problem.utility.names)
        self.scale = float(parameters[K])
        if not self.scale > _SMALLEST_SCALE:
            return -np.inf
        utility = self.problem.index(np.delete(parameters, K))
        self.u = utility / self.scale
        shares = nested_shares(NestedLogit(self.choices, self.nest, 1 - self.scale), utility, inclusive_values=True)
        inclusive_value = np.empty(len(self.nests.row))
        inclusive_value[self.nests.branch] = shares.inclusive_value
        of_branch = np.bincount(self.nests.branch, shares.of_all)
        self.shares = _BranchShares(shares.of_all, shares.in_nest, of_branch, inclusive_value)
        by_branch = (self.scale - 1) * self.in_branch @ self.shares.inclusive_value
        return float(self.choices.chosen @ self.u + by_branch - self.choices.weight @ shares.surplus)

    def _along(self, combination: sparse.csr_array) -> Gradients:
        """The gradients of combinations of the u, with λ as the last coefficient."""
        terms, effects = Gradients.of_utility(self.problem, combination)
        return Gradients(np.column_stack([terms, -(combination @ self.u)]) / self.scale, effects / self.scale)

    def _branch_means(self) -> sparse.csr_array:
        """The matrix that averages over each branch, weighted by the shares within it."""
        return sparse.csr_array((self.shares.within, (self.nests.branch, np.arange(self.choices.size))))

    def _mean_inclusive_value(self) -> np.ndarray:
        """The mean of L over each row's branches, weighted by their probabilities."""
        return np.bincount(self.nests.row, self.shares.of_branch * self.shares.inclusive_value, self.choices.n_rows)

    def derivatives(self, parameters: np.ndarray) -> Derivatives:
        problem = self.problem
        choices = self.choices
        nests = self.nests
        scale = self.scale
        _, within, of_branch, inclusive_value = self.shares
        expected = choices.weight[nests.row] * of_branch
        pull = (1 - scale) * self.in_branch + scale * expected
        mean = self._mean_inclusive_value()
        lead = inclusive_value - mean[nests.row]

        # In u, the information is diag(pull c) - Σ_b (pull - λ² expected) c c' - λ² Σ W p p'.
        pieces = [
            (sparse.eye_array(choices.size, format="csr"), pull[nests.branch] * within),
            (self._branch_means(), scale**2 * expected - pull),
            (summing_rows(choices, self.shares.probability), -(scale**2) * choices.weight),
        ]
        size = len(problem.utility.names) + 1
        corner = np.zeros((size, size))
        border = np.zeros((len(problem.free), size))
        effects = sparse.csr_array((len(problem.free),) * 2)
        for combination, weights in pieces:
            terms, by_effect = self._along(combination)
            corner += terms.T @ (terms * weights[:, None])
            border += by_effect.T @ (terms * weights[:, None])
            effects += by_effect.T @ (sparse.diags_array(weights) @ by_effect)

        def total(by_pair: np.ndarray) -> np.ndarray:
            terms, by_effect = self._along(sparse.csr_array(by_pair[None]))
            return np.concatenate([terms[0], by_effect.toarray()[0]])

        # λ also enters directly, and u is curved in it: ∂²u/∂θ∂λ = -(∂u/∂θ) / λ, and twice that for λ itself.
        gradient = total(choices.chosen - pull[nests.branch] * within)
        direct = (expected * (1 + scale * lead) - self.in_branch)[nests.branch] * within
        with_scale = total(direct) + gradient / scale
        corner[-1] += with_scale[:size]
        corner[:, -1] += with_scale[:size]
        border[:, -1] += with_scale[size:]
        corner[-1, -1] += expected @ inclusive_value**2 - choices.weight @ mean**2
        gradient[size - 1] += (self.in_branch - expected) @ inclusive_value
        sets = None if choices.has_outside else problem.group[problem.free]
        return Derivatives(gradient, Information(corner, border, sparse.csr_array(effects), sets))

    def scores(self, parameters: np.ndarray) -> Scores:
        choices = self.choices
        nests = self.nests
        row, pair, count = observations(choices)
        branch = picking(np.where(pair >= 0, nests.branch[pair], -1), len(nests.row))
        own = self._along(picking(pair, choices.size))
        own = own.plus(self._along(self._branch_means()).combined(branch), self.scale - 1)
        own.terms[:, -1] += branch @ self.shares.inclusive_value
        by_row = self._along(summing_rows(choices, self.scale * self.shares.probability))
        by_row.terms[:, -1] += self._mean_inclusive_value()
        return Scores(own, count, row, pair, by_row)

    def residuals(self, parameters: np.ndarray) -> Residuals:
        return Residuals.of_probabilities(self.choices, self.shares.probability)


def fit_nested_logit(market: Market, options: LogitOptions, facility_effects: bool, nest: str) -> Fit:
    """Fit a nested logit by maximum likelihood, with one parameter for all the nests.

    Parameters
    ----------
    market, options, facility_effects
        As for `fit_logit`. There can be no random coefficients.
    nest
        An expression in facility variables. Facilities with one value of it form a nest.

    Returns
    -------
    Fit
        Its block "nesting" has `sigma`: 1 minus the coefficient of the inclusive value, and 0 in a plain logit.
    """
    if options.random:
        raise InputError("nest cannot be combined with random. Remove one of them.")
    keep = options.cluster_variables()
    problem = ChoiceProblem.build(market, options.utility, options.outside, facility_effects, keep)
    return _fit(problem, options, nest)


def _fit(problem: ChoiceProblem, options: LogitOptions, nest: str) -> Fit:
    likelihood = NestedLikelihood(problem, nest)
    utility = problem.utility
    K = len(utility.names)
    start = np.insert(maximise_logit(LogitLikelihood(problem), options).x, K, 1.0)
    best = maximise(likelihood, start, "Nested logit", max_iterations=options.max_iterations)
    found = uncertainty(likelihood, best, options)
    x = best.x[: K + 1]
    draws = x + found.errors.noise[:, : K + 1]
    draws[:, K] = np.maximum(draws[:, K], _SMALLEST_SCALE)
    sign = np.append(np.ones(K), -1.0)  # σ = 1 - λ
    covariance = found.errors.covariance * np.outer(sign, sign)
    values = np.append(x[:K], 1 - x[K])
    errors = np.sqrt(np.diag(covariance))
    warnings = list(distance_warnings(problem.choices, utility, x[:K])) if best.converged else [not_converged(best)]
    if values[K] < 0:
        clearly = "clearly " if values[K] < -critical_value(found.degrees_of_freedom) * errors[K] else ""
        warnings.append(
            f"sigma is {clearly}below 0 ({values[K]:.3g}), which is inconsistent with utility maximisation: facilities "
            "of one nest are worse substitutes than others. Choose another nest, or remove it."
        )
    demand = NestedLogitDemand(
        utility=utility,
        nest=nest,
        coefficients=x[:K],
        scale=float(x[K]),
        draws=draws,
        effects=facility_effects(problem, best.x, found),
        outside=problem.choices.has_outside,
    )
    estimates = with_t_intervals(
        estimate_table([*utility.blocks, "nesting"], [*utility.names, "sigma"], values, errors),
        found.degrees_of_freedom,
    )
    return choice_fit(problem, best, found, demand, estimates=estimates, covariance=covariance, warnings=warnings)
