"""The choice of standard errors for a choice likelihood: as requested, or else by a test for overdispersion."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from caremarket.choice.inference.dispersion import Dispersion, area_codes, dispersion_between_areas
from caremarket.choice.inference.scores import Scores
from caremarket.choice.inference.variances import Errors, Variances
from caremarket.choice.options import NO_CLUSTERS, ErrorOptions
from caremarket.choice.problem import ChoiceProblem
from caremarket.errors import InputError
from caremarket.formula.scope import FACILITY, ROW, textual
from caremarket.market.choices import Choices
from caremarket.numerics.clustered_covariance import FEW_CLUSTERS, Clusters
from caremarket.numerics.information import Information
from caremarket.numerics.solvers import Maximum
from caremarket.numerics.students_t import as_students_t


class Residuals(NamedTuple):
    """The observed minus the expected patients of each pair, and the variance of that under the model."""

    residual: np.ndarray
    variance: np.ndarray

    @staticmethod
    def of_probabilities(choices: Choices, probability: np.ndarray) -> Residuals:
        expected = choices.spread(choices.weight) * probability
        return Residuals(choices.chosen - expected, expected * (1 - probability))


class Likelihood(Protocol):
    """What the search and the standard errors need of a likelihood.

    The other methods may reuse what the last call of `value`, at the same parameters, computed.
    """

    problem: ChoiceProblem

    def value(self, parameters: np.ndarray) -> float: ...
    def derivatives(self, parameters: np.ndarray) -> tuple[np.ndarray, Information]: ...
    def scores(self, parameters: np.ndarray) -> Scores: ...
    def residuals(self, parameters: np.ndarray) -> Residuals: ...


@dataclass(frozen=True)
class Uncertainty:
    """The sampling errors of an estimate, with the diagnostics and messages that explain them."""

    errors: Errors
    diagnostics: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    degrees_of_freedom: float = np.inf
    """Those of the t distribution that the draws follow, and that intervals must use."""


def uncertainty(likelihood: Likelihood, best: Maximum, options: ErrorOptions) -> Uncertainty:
    """The sampling errors at a maximum. Where the likelihood is not concave they are NaN, and have no draws."""
    problem = likelihood.problem
    try:
        variances = Variances(problem, best.information, options.seed)
    except np.linalg.LinAlgError:
        covariance = np.full(best.information.corner.shape, np.nan)
        return Uncertainty(Errors(covariance, np.full(len(problem.group), np.nan), np.empty((0, len(best.x)))))
    if options.cluster not in (None, NO_CLUSTERS):
        likelihood.value(best.x)
        scores = likelihood.scores(best.x)
        clusters = _named_clusters(problem, scores, str(options.cluster))
        errors = variances.of_sandwich(scores.clustered(clusters))
        return _from_clusters(errors, clusters, options.seed)
    if options.robust:
        likelihood.value(best.x)
        return Uncertainty(variances.of_sandwich(likelihood.scores(best.x).independent()))
    if options.cluster == NO_CLUSTERS or not best.converged or not np.ptp(area_codes(problem.choices)):
        return Uncertainty(variances.of_model())
    found = dispersion_between_areas(problem.choices, *likelihood.residuals(best.x))
    if not found.matters:
        return Uncertainty(variances.of_model(), {"dispersion": found.ratio})
    return _allowing_for_overdispersion(likelihood, best, variances, found)


def _from_clusters(errors: Errors, clusters: Clusters, seed: int) -> Uncertainty:
    """Clustered errors, with their normal draws turned into those of the t distribution."""
    freedom = clusters.degrees_of_freedom
    errors = errors._replace(noise=as_students_t(errors.noise, freedom, seed))
    return Uncertainty(errors, {"clusters": clusters.count}, clusters.warnings, degrees_of_freedom=freedom)


def _allowing_for_overdispersion(
    likelihood: Likelihood, best: Maximum, variances: Variances, found: Dispersion
) -> Uncertainty:
    """Standard errors clustered by area or, with few areas, scaled by the dispersion."""
    problem = likelihood.problem
    finding = f"Flows vary {found.ratio:.3g} times as much between areas as independent choices would"
    alternative = 'Set cluster = "none" for conventional standard errors.'
    if found.areas < FEW_CLUSTERS:
        model = variances.of_model()
        freedom = found.areas - 1  # the ratio, too, is estimated from these few areas
        noise = as_students_t(found.ratio**0.5 * model.noise, freedom, variances.seed)
        scaled = Errors(found.ratio * model.covariance, found.ratio * model.variance, noise)
        warning = (
            f"{finding}. {found.areas} areas are too few to cluster by, so variances are multiplied by that ratio, "
            f"which is only a rough guide. {alternative}"
        )
        return Uncertainty(scaled, {"dispersion": found.ratio}, (warning,), degrees_of_freedom=freedom)
    scores = likelihood.scores(best.x)
    clusters = Clusters(area_codes(problem.choices)[scores.row])
    errors = variances.of_sandwich(scores.clustered(clusters))
    if len(problem.free):
        # A facility that draws on one area fits that area exactly, so its clustered variance is near zero. The
        # variance under independent patients is therefore a floor.
        lacking = np.maximum(variances.model_variance() - errors.variance, 0)
        extra = np.random.default_rng([variances.seed, 3]).standard_normal((len(errors.noise), len(problem.free)))
        errors.noise[:, len(errors.covariance) :] += extra * np.sqrt(lacking[problem.free])
        errors = errors._replace(variance=errors.variance + lacking)
    note = f"{finding}, so standard errors are clustered by area. {alternative}"
    clustered = _from_clusters(errors, clusters, variances.seed)
    return replace(clustered, diagnostics={"dispersion": found.ratio, **clustered.diagnostics}, notes=(note,))


def _named_clusters(problem: ChoiceProblem, scores: Scores, cluster: str) -> Clusters:
    """The cluster of each unit of the scores, from the option `cluster`."""
    choices = problem.choices
    column = textual(choices.evaluate(cluster))
    if column.level == FACILITY and len(problem.free):
        raise InputError(
            f"cluster: facility fixed effects leave nothing to cluster by '{cluster}'. Use a patient or area variable."
        )
    if column.level == ROW:
        labels = column.values[scores.row]
    elif column.level == FACILITY and scores.pair is not None:
        labels = np.where(scores.pair >= 0, column.values[choices.facility[scores.pair]], "(outside)")
    else:
        raise InputError(
            f"cluster: '{cluster}' must be the same for all of a patient's alternatives and choices. Use another."
        )
    codes, found = pd.factorize(labels)
    if len(found) < 2 or (codes < 0).any():
        raise InputError(f"cluster: '{cluster}' has missing values or only one value. Use another.")
    return Clusters(codes)
