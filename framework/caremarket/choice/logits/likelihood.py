"""The plain logit's log-likelihood, for exact counts and for counts that are censored below a threshold."""

from __future__ import annotations

import numpy as np
from scipy import special

from caremarket.choice.inference.scores import Gradients, Scores, observations, picking, summing_rows
from caremarket.choice.inference.standard_errors import Residuals
from caremarket.choice.logits.kernels import log_likelihood, logit, logit_sums
from caremarket.choice.problem import ChoiceProblem, Derivatives, logit_derivatives, split_parameters
from caremarket.disclosure import patient_count
from caremarket.errors import EstimationError, InputError
from caremarket.numerics.information import Information
from caremarket.numerics.solvers import quasi_newton_steps

_NEWTON_RANGE = 0.3  # within this gap in log volumes, Newton's step is better than the contraction's
_COSTLY_HESSIAN = 400  # fixed effects; with more, building and factoring the Hessian takes as long as many gradients


class LogitLikelihood:
    """The log-likelihood Σ_ij n_ij ln p_ij. The other methods reuse the probabilities of the last call of `value`."""

    def __init__(self, problem: ChoiceProblem) -> None:
        self.problem = problem
        self.choices = problem.choices
        self.p = np.empty(self.choices.size)
        self._information: Information | None = None  # the latest

    def value(self, parameters: np.ndarray) -> float:
        coefficients, effects = split_parameters(self.problem, parameters)
        return log_likelihood(self.choices, self.problem.matrix, coefficients, effects, self.p)

    def derivatives(self, parameters: np.ndarray) -> Derivatives:
        found = self.problem.at_zero
        if parameters.any():
            if len(self.problem.free):
                found.information.forget_factor()  # the search has moved on
            found = logit_derivatives(self.problem, self.p, self.choices.chosen, self.choices.weight)
        self._information = found.information
        return found

    def _gradient(self, parameters: np.ndarray) -> np.ndarray:
        choices = self.choices
        sums = logit_sums(choices, self.problem.matrix, self.p, choices.chosen, choices.weight, effects=True)
        return np.concatenate([sums.gradient, (sums.observed - sums.expected)[self.problem.free]])

    def improved(self, parameters: np.ndarray) -> np.ndarray | None:
        """Higher parameters, by moves that need no new Hessian; None if there are none."""
        matched = self.matching_volumes(parameters)
        if len(self.problem.free) < _COSTLY_HESSIAN or self._information is None:
            return matched
        try:
            solve = self._information.factor().solve
        except np.linalg.LinAlgError:
            return matched
        return quasi_newton_steps(self.value, self._gradient, solve, parameters if matched is None else matched)

    def matching_volumes(self, parameters: np.ndarray) -> np.ndarray | None:
        """The parameters after δ += ln(observed / expected volume); None once Newton's method can do better.

        That move always raises the likelihood. Newton's step, by contrast, lowers an effect that is far too high by
        only 1, and raises one that is far too low by the ratio itself.
        """
        problem = self.problem
        choices = self.choices
        if not len(problem.free):
            return None
        known = problem.group >= 0
        gap = np.zeros(choices.n_facilities)
        gap[known] = np.log(choices.market.volumes[known] / np.maximum(choices.volumes(self.p)[known], 1e-300))
        if np.abs(gap).max() < _NEWTON_RANGE:
            return None
        held = np.setdiff1d(np.flatnonzero(known), problem.free)
        level = np.zeros(problem.group.max() + 1)
        level[problem.group[held]] = gap[held]
        move = gap[problem.free] - level[problem.group[problem.free]]
        return parameters + np.concatenate([np.zeros(len(problem.utility.names)), move])

    def scores(self, parameters: np.ndarray) -> Scores:
        """A patient's score is the gradient of the chosen utility, less its mean over the choice set."""
        row, pair, count = observations(self.choices)
        chosen = Gradients.of_utility(self.problem, picking(pair, self.choices.size))
        return Scores(chosen, count, row, pair, Gradients.of_utility(self.problem, summing_rows(self.choices, self.p)))

    def residuals(self, parameters: np.ndarray) -> Residuals:
        return Residuals.of_probabilities(self.choices, self.p)


class CensoredLikelihood:
    """The log-likelihood of counts that are suppressed below a threshold.

    Counts are Poisson with mean exp(a_i + v_ij), and one under the threshold is known only to be under it.

    With exact counts, profiling out each row's a_i gives the logit. Here a_i is profiled out by Newton's method. Each
    pair's score E[n] - μ and curvature μ - Var[n] then take the places of n - wp and wp in the logit's derivatives.
    Rows are seen only if some count reached the threshold, and the likelihood does not condition on that.
    """

    def __init__(self, problem: ChoiceProblem, threshold: int) -> None:
        self.problem = problem
        self.choices = choices = problem.choices
        self.threshold = threshold
        if choices.has_outside:
            raise InputError(
                "censored_below cannot be combined with outside: with censored counts, the outside count is unknown."
            )
        published = choices.market.patients["count"].to_numpy()
        if (published < threshold).any():
            raise InputError(
                f"censored_below is {threshold}, but the smallest count is {patient_count(published.min())}. Lower it."
            )
        if np.bincount(choices.member_pairs[choices.member_pairs >= 0]).max() > 1:
            raise InputError(
                "censored_below needs one row for each patient type and facility, but the model merges rows that "
                "were suppressed separately. Use the variables that split them in utility, or make them segments."
            )
        self.suppressed = choices.chosen == 0

    def _moments(self, log_mean: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log-likelihood of each pair, with its first and minus its second derivative in the log of the mean."""
        mean = np.exp(log_mean)
        count = self.choices.chosen
        value = count * log_mean - mean - special.gammaln(count + 1)
        score = count - mean
        curvature = mean.copy()
        m = mean[self.suppressed]
        term = total = 1.0
        for k in range(1, self.threshold):  # P(n < threshold) = exp(-m) Σ m^k / k!
            term = term * m / k
            total = total + term
        hazard = m * term / total
        value[self.suppressed] = np.log(total) - m
        score[self.suppressed] = -hazard
        curvature[self.suppressed] = hazard * (self.threshold - m + hazard)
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

    def derivatives(self, parameters: np.ndarray) -> Derivatives:
        weight = self.choices.sum_rows(self.curvature)
        p = self.curvature / self.choices.spread(weight)
        return logit_derivatives(self.problem, p, self.score + self.curvature, weight)

    def scores(self, parameters: np.ndarray) -> Scores:
        rows = self.choices.n_rows
        own = Gradients.of_utility(self.problem, summing_rows(self.choices, self.score))
        return Scores(own, np.ones(rows), np.arange(rows))

    def residuals(self, parameters: np.ndarray) -> Residuals:
        share = self.curvature / self.choices.spread(self.choices.sum_rows(self.curvature))
        return Residuals(self.score, self.curvature * (1 - share))
