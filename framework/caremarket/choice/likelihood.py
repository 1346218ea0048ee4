"""The plain logit's log-likelihood, for exact counts and for counts that are censored below a threshold."""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

from caremarket.choice.kernels import log_likelihood, logit, logit_derivatives
from caremarket.choice.problem import ChoiceProblem
from caremarket.choice.sandwich import Scores
from caremarket.errors import EstimationError, InputError


class LogitLikelihood:
    """Σ_ij n_ij ln p_ij. `derivatives` and `scores` use what the last call of `value` found."""

    def __init__(self, problem: ChoiceProblem) -> None:
        self.problem, self.choices = problem, problem.choices
        self.p = np.empty(self.choices.size)

    def value(self, parameters: np.ndarray) -> float:
        return log_likelihood(self.choices, self.problem.matrix, *self.problem._split(parameters), self.p)

    def derivatives(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not parameters.any():
            return self.problem.at_zero
        choices = self.choices
        return logit_derivatives(
            choices, self.problem.matrix, self.p, choices.chosen, choices.weight, self.problem.free
        )

    def scores(self, parameters: np.ndarray) -> Scores:
        return Scores.of_choices(self.problem, self.p)


class CensoredLikelihood:
    """Counts are Poisson with mean exp(a_i + v_ij), and one under the threshold is known only to be so.

    With exact counts, profiling out each row's a_i gives the logit. Here a_i is profiled out by Newton's method. Each
    pair's score E[n] - μ and curvature μ - Var[n] then take the places of n - wp and wp in the logit's derivatives.
    Rows are seen only if some count reached the threshold, and the likelihood does not condition on that.
    """

    def __init__(self, problem: ChoiceProblem, threshold: int) -> None:
        self.problem, self.choices, self.threshold = problem, problem.choices, threshold
        choices = self.choices
        if choices.has_outside:
            raise InputError(
                "censored_below cannot go with outside: with censored counts, the outside count is unknown."
            )
        published = choices.market.patients["count"].to_numpy()
        if (published < threshold).any():
            raise InputError(
                f"censored_below is {threshold}, but the data have a count of {published.min():g}. Lower it."
            )
        if np.bincount(choices.member_pairs[choices.member_pairs >= 0]).max() > 1:
            raise InputError(
                "censored_below needs one row for each kind of patient and facility, but the model merges rows that "
                "were suppressed separately. Use the variables that split them in utility, or make them segments."
            )
        self.hidden = choices.chosen == 0

    def _moments(self, log_mean: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean, count = np.exp(log_mean), self.choices.chosen
        value, score, curvature = count * log_mean - mean - special.gammaln(count + 1), count - mean, mean.copy()
        m, term, total = mean[self.hidden], 1.0, 1.0
        for k in range(1, self.threshold):
            term = term * m / k
            total = total + term
        hazard = m * term / total
        value[self.hidden], score[self.hidden] = np.log(total) - m, -hazard
        curvature[self.hidden] = hazard * (self.threshold - m + hazard)
        return value, score, curvature

    def value(self, parameters: np.ndarray) -> float:
        choices = self.choices
        utility = self.problem.index(parameters)
        log_share = utility - choices.spread(logit(choices, utility).surplus)
        level = np.log(choices.weight)
        for _ in range(100):
            value, self.score, self.curvature = self._moments(log_share + choices.spread(level))
            step = choices.sum_rows(self.score) / choices.sum_rows(self.curvature)
            if not np.abs(step).max() > 1e-11:
                return float(value.sum())
            level += np.clip(step, -0.5, 0.5)
        raise EstimationError("The censored likelihood's row totals did not converge. Check censored_below.")

    def _as_logit(self) -> tuple[np.ndarray, np.ndarray]:
        weight = self.choices.sum_rows(self.curvature)
        return self.curvature / self.choices.spread(weight), weight

    def derivatives(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        p, weight = self._as_logit()
        return logit_derivatives(
            self.choices, self.problem.matrix, p, self.score + self.curvature, weight, self.problem.free
        )

    def scores(self, parameters: np.ndarray) -> Scores:
        choices = self.choices
        by_row = sparse.csr_array((self.score, np.arange(choices.size), choices.offsets))
        own = by_row @ Scores.regressors(self.problem, np.arange(choices.size))
        return Scores(own, np.ones(choices.n_rows), np.arange(choices.n_rows), None, None)
