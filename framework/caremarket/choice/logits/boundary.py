"""Intervals and parameter draws of a mixed logit in which a random coefficient's variance is near zero.

The likelihood depends on the Cholesky factor C through Σ = CC'. Where a diagonal element of C is zero, so is every
patient's score in it: a sandwich gives it no error at all, and the estimate is far from normal. In Σ the likelihood is
regular, and the estimate is a normal one cut off at the boundary (Andrews 1999, Econometrica 67(6)). So the errors are
taken in Σ. With c the elements of C, s those of Σ, and s_m = c'Q_m c / 2, the chain rule gives

    J = ∂s/∂c,        gradient in s:  g = J'⁻¹ g_c,        information in s:  J'⁻¹ (H_c + Σ_m g_m Q_m) J⁻¹

J is singular on the boundary, so these are evaluated at a point a fraction of a standard error inside it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from caremarket.choice.inference.scores import Scores
from caremarket.choice.inference.standard_errors import Residuals, Uncertainty, uncertainty
from caremarket.choice.inference.variances import Errors
from caremarket.choice.logits.mixed_likelihood import MixedLikelihood
from caremarket.choice.logits.tastes import Reported, reported
from caremarket.choice.options import ErrorOptions
from caremarket.choice.problem import Derivatives
from caremarket.errors import listing
from caremarket.estimation.tables import estimate_table
from caremarket.numerics.information import Information
from caremarket.numerics.solvers import Maximum
from caremarket.numerics.students_t import critical_value

_NEAR = 6.0  # standard errors of an SD, or 3 of its variance; further from zero, the two intervals nearly agree
_INSIDE = 0.5  # standard errors of a variance; nearer the boundary, simulation error dominates the derivatives in Σ
_FIRST_SPREAD = 0.1  # the SD of the utility that a random coefficient adds, at which the search for that point starts
_MOST_TRIALS = 6  # each doubles that SD, if the likelihood was not concave
_LEAST_EIGENVALUE = 1e-10  # in squared standard errors; it lets a singular Σ have a Cholesky factor


class Inference(NamedTuple):
    """The errors, whose draws are of C as usual, with the table of estimates and their covariance."""

    uncertainty: Uncertainty
    estimates: pd.DataFrame
    covariance: np.ndarray


class _InCovariances:
    """A mixed logit's likelihood with its derivatives and scores taken in Σ. Its arguments still hold C."""

    def __init__(self, likelihood: MixedLikelihood) -> None:
        self.likelihood = likelihood
        self.problem = likelihood.problem
        self.own = slice(likelihood.terms, likelihood.size)
        self.rows, self.columns = likelihood.tastes.elements()
        self.diagonal = likelihood.terms + np.arange(len(likelihood.tastes.columns))
        # Σ_qr = Σ_t C_qt C_rt, so Q_m pairs the elements of one column of C that lie in the rows q and r.
        in_first = self.rows[:, None] == self.rows
        in_second = self.columns[:, None] == self.rows
        half = in_first[:, :, None] * in_second[:, None, :] * (self.columns[:, None] == self.columns)
        self.curvature = half.astype(float) + half.transpose(0, 2, 1)

    def covariances(self, parameters: np.ndarray) -> np.ndarray:
        """The elements of Σ."""
        return self.curvature @ parameters[self.own] @ parameters[self.own] / 2

    def slopes(self, parameters: np.ndarray) -> np.ndarray:
        """The derivatives of the coefficients and C in the coefficients and Σ."""
        slopes = np.eye(self.likelihood.size)
        slopes[self.own, self.own] = np.linalg.inv(self.curvature @ parameters[self.own])
        return slopes

    def value(self, parameters: np.ndarray) -> float:
        return self.likelihood.value(parameters)

    def derivatives(self, parameters: np.ndarray) -> Derivatives:
        gradient, information = self.likelihood.derivatives(parameters)
        slopes = self.slopes(parameters)
        gradient[: len(slopes)] = gradient[: len(slopes)] @ slopes
        corner = information.corner.copy()
        corner[self.own, self.own] += np.tensordot(gradient[self.own], self.curvature, 1)
        corner = slopes.T @ corner @ slopes
        return Derivatives(
            gradient, Information(corner, information.border @ slopes, information.effects, information.sets)
        )

    def scores(self, parameters: np.ndarray) -> Scores:
        scores = self.likelihood.scores(parameters)
        return replace(scores, own=scores.own._replace(terms=scores.own.terms @ self.slopes(parameters)))

    def residuals(self, parameters: np.ndarray) -> Residuals:
        return self.likelihood.residuals(parameters)


def is_near(likelihood: MixedLikelihood, best: Maximum, found: Uncertainty) -> bool:
    """Whether a diagonal element of C is too near zero for the errors in C, `found`, to hold."""
    if not best.converged or not len(found.errors.noise):
        return False
    diagonal = likelihood.terms + np.arange(len(likelihood.tastes.columns))
    # A sandwich vanishes at zero, and the inverse Hessian does not.
    variance = np.maximum(np.diag(found.errors.covariance), np.diag(best.information.factor().corner_inverse))
    return bool((np.abs(best.x[diagonal]) < _NEAR * np.sqrt(variance[diagonal])).any())


def inference(likelihood: MixedLikelihood, best: Maximum, options: ErrorOptions) -> Inference:
    """The errors at a maximum that `is_near` the boundary."""
    model = _InCovariances(likelihood)
    utility = likelihood.problem.utility
    size = likelihood.size

    def table_at(x: np.ndarray) -> Reported:
        return reported(likelihood.tastes, list(utility.blocks), list(utility.names), x[:size])

    table = table_at(best.x)
    inside = _interior_point(model, best)
    if inside is None:
        return _unidentified(likelihood, best, table)
    found = uncertainty(model, inside, options)
    nearby = table_at(inside.x)
    jacobian = nearby.jacobian @ model.slopes(inside.x)
    covariance = jacobian @ found.errors.covariance @ jacobian.T
    errors = np.sqrt(np.diag(covariance))
    estimates = _estimates(table, nearby.values, errors, found.degrees_of_freedom)
    rescaled = estimates["std_error"].to_numpy() / errors

    note = "The random coefficients' intervals are the roots of their variances' intervals, which hold near zero too."
    if vanishing := _vanishing(estimates):
        note += f" The data are consistent with no variation in {listing(vanishing)}."
    draws = found.errors._replace(noise=_feasible_noise(model, best.x, found.errors))
    found = replace(found, errors=draws, notes=(*found.notes, note))
    return Inference(found, estimates, covariance * np.outer(rescaled, rescaled))


def _unidentified(likelihood: MixedLikelihood, best: Maximum, table: Reported) -> Inference:
    """No errors and no draws, with the reason."""
    covariance = np.full((likelihood.size,) * 2, np.nan)
    errors = Errors(covariance, np.full(len(likelihood.problem.group), np.nan), np.empty((0, len(best.x))))
    warning = (
        "The data say too little about the random coefficients' variances to give standard errors or intervals. "
        "Remove terms from random, or add data."
    )
    estimates = estimate_table(table.blocks, table.terms, table.values)
    return Inference(Uncertainty(errors, warnings=(warning,)), estimates, np.full((len(estimates),) * 2, np.nan))


def _interior_point(model: _InCovariances, best: Maximum) -> Maximum | None:
    """A point near the maximum with the information in Σ there; None if the likelihood is nowhere concave in Σ."""
    problem = model.problem
    tastes = model.likelihood.tastes
    term_sd = np.sqrt(np.diag(problem.at_zero.information.corner)[tastes.columns] / problem.choices.weight.sum())
    coefficient = np.where(tastes.sign, np.exp(best.x[tastes.columns] * np.abs(tastes.sign)), 1.0)
    least = _FIRST_SPREAD / np.maximum(term_sd * coefficient, np.abs(tastes.sign))  # an SD of a log has no units
    for _ in range(_MOST_TRIALS):
        first = _evaluated(model, best, _floored(model, best.x, least))
        if first is not None:
            break
        least = 2 * least
    else:
        return None

    # That gives the standard errors, and so the right distance. The other parameters follow Σ along the profile.
    factor = first.information.factor()
    covariance = factor.corner_inverse
    x = _floored(model, best.x, np.sqrt(_INSIDE * np.sqrt(np.diag(covariance)[model.diagonal])))
    pull = np.zeros(len(x))
    pull[model.own] = np.linalg.solve(
        covariance[model.own, model.own], model.covariances(x) - model.covariances(best.x)
    )
    move = factor.solve(pull)
    move[model.own] = 0
    return _evaluated(model, best, x + move) or first


def _floored(model: _InCovariances, parameters: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The parameters with each diagonal element of C at least so far from zero."""
    floored = parameters.copy()
    diagonal = parameters[model.diagonal]
    floored[model.diagonal] = np.copysign(np.maximum(np.abs(diagonal), least), diagonal)
    return floored


def _evaluated(model: _InCovariances, best: Maximum, x: np.ndarray) -> Maximum | None:
    """The point x with its information in Σ; None unless that is positive definite."""
    information = model.derivatives(x).information
    try:
        is_concave = np.isfinite(information.factor().corner_inverse).all()
    except np.linalg.LinAlgError:
        return None
    return replace(best, x=x, information=information) if is_concave else None


def _estimates(table: Reported, nearby: np.ndarray, errors: np.ndarray, degrees_of_freedom: float) -> pd.DataFrame:
    """The table of estimates, from the values and their delta-method errors at the interior point."""
    critical = critical_value(degrees_of_freedom)
    values = table.values
    lower = values - critical * errors
    upper = values + critical * errors

    is_sd = np.isin(table.blocks, ["random_sd", "log_sd"])
    of_variance = 2 * nearby[is_sd] * errors[is_sd]
    lower[is_sd] = np.sqrt(np.maximum(values[is_sd] ** 2 - critical * of_variance, 0))
    upper[is_sd] = np.sqrt(values[is_sd] ** 2 + critical * of_variance)

    # A coefficient that may not vary at all may have any correlation with another.
    may_vanish = lower[np.equal(table.blocks, "random_sd")] == 0
    is_correlation = np.equal(table.blocks, "random_correlation")
    if is_correlation.any():
        first, second = np.tril_indices(len(may_vanish), -1)
        is_unknown = may_vanish[first] | may_vanish[second]
        lower[is_correlation] = np.where(is_unknown, -1, np.maximum(lower[is_correlation], -1))
        upper[is_correlation] = np.where(is_unknown, 1, np.minimum(upper[is_correlation], 1))

    # The longer arm gives the standard error, so that a t test rejects zero only if the interval excludes it.
    errors = np.maximum(upper - values, values - lower) / critical
    return estimate_table(table.blocks, table.terms, values, errors).assign(lower=lower, upper=upper)


def _vanishing(estimates: pd.DataFrame) -> list[str]:
    """The random coefficients whose standard deviation may be zero."""
    rows = estimates[(estimates["block"] == "random_sd") & (estimates["lower"] == 0)]
    return [f"the coefficient of '{term}'" for term in rows["term"]]


def _feasible_noise(model: _InCovariances, estimate: np.ndarray, errors: Errors) -> np.ndarray:
    """Draws of the errors in C, from those in Σ. A draw that is no covariance matrix moves to the nearest that is."""
    count = len(model.diagonal)
    scale = np.diag(errors.covariance)[model.diagonal] ** 0.25
    signs = np.copysign(1.0, estimate[model.diagonal])  # the simulated likelihood is not quite even in C's columns
    drawn = model.covariances(estimate) + errors.noise[:, model.own]
    matrices = np.zeros((len(drawn), count, count))
    matrices[:, model.rows, model.columns] = matrices[:, model.columns, model.rows] = drawn
    values, vectors = np.linalg.eigh(matrices / np.outer(scale, scale))
    kept = vectors * np.maximum(values, _LEAST_EIGENVALUE)[:, None, :]
    feasible = kept @ vectors.transpose(0, 2, 1) * np.outer(scale, scale)

    # The other parameters follow that move, by their regression on Σ over the draws.
    slopes = np.linalg.lstsq(errors.noise[:, model.own], errors.noise)[0]
    noise = errors.noise + (feasible[:, model.rows, model.columns] - drawn) @ slopes
    factors = np.linalg.cholesky(feasible) * signs
    noise[:, model.own] = factors[:, model.rows, model.columns] - estimate[model.own]
    return noise
