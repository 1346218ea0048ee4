"""Fitting `blp` from facility shares, instruments and survey micro moments (Berry, Levinsohn and Pakes 1995, 2004).

    δ(θ) = x'γ + absorbed fixed effects + ξ,      E[z ξ] = 0,      m(θ) = the survey's means

γ is concentrated out, and θ minimises ξ'ZWZ'ξ + (m - survey)' S⁻¹ (m - survey). In one step W is (Z'Z)⁻¹ / var ξ. The
covariance of θ and γ together is the GMM sandwich, robust or clustered in ξ.
"""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

import caremarket as cm
from caremarket.numerics import Absorber, as_students_t, normal_draws, with_t_intervals
from caremarket_adapters.pyblp import Evaluation, LinearModel, Objective, ShareModel, ShareProblem
from caremarket_plugins.blp import results
from caremarket_plugins.blp.gmm import Minimum, Search, evaluate, on_one_blas_thread
from caremarket_plugins.blp.mean_utility import LinearPart
from caremarket_plugins.blp.share_inversion import KernelProblem
from caremarket_plugins.blp.specification import build_model, first_guess, name_parameters, starting_point, units
from caremarket_plugins.blp.subsample import subsample
from caremarket_plugins.blp.survey_moments import stated_moments, survey_covariance

if TYPE_CHECKING:
    from caremarket_plugins.blp.estimator import BLP


_REMEDY = "Add instruments or micro_moments that identify it, or remove the term."
_REJECTION_LEVEL = 0.01  # of the test of overidentifying restrictions
_SHARES_KNOWN = (
    "Some facility has less than one patient, so the counts are taken to be shares with no sampling error, and "
    "intervals in scenarios leave that out."
)


@dataclass(frozen=True)
class Conditions:
    """The moment conditions of the overidentifying instruments and the surveys. A call gives them with their slopes."""

    linear: LinearPart
    objective: Objective

    def __call__(self, point: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        micro = np.column_stack([point.moments - self.objective.targets, point.moment_slopes])
        whiten = np.linalg.inv(np.linalg.cholesky(self.objective.covariance))
        both = np.vstack([self.linear.spare.T @ self.linear.within(point), whiten @ micro])
        return both[:, 0], both[:, 1:]


class _Found(NamedTuple):
    """A minimum of some conditions. `covariance` is pyblp's, of θ and γ, if that made the search."""

    best: Minimum
    conditions: Conditions
    covariance: np.ndarray | None = None


class _Estimation:
    """The estimation of one segment. In a large market `sample` is a subsample, on which `kernel` works."""

    def __init__(self, options: BLP, market: cm.Market) -> None:
        self.options = options
        self.model, self.warnings = build_model(options, market, options.nests)
        self.linear = LinearPart.build(options, market)
        self.moments = stated_moments(options, self.model)
        self.search = Search(units(self.model), options.max_iterations)
        parameters = len(self.model.labels)
        if parameters > (count := self.linear.spare.shape[1] + len(self.moments.names)):
            raise cm.EstimationError(
                f"The moments do not identify {name_parameters(self.model, np.ones(parameters, dtype=bool))}: that is "
                f"{parameters} parameter(s) for {count} overidentifying instrument(s) and micro moment(s). {_REMEDY}"
            )
        self.direct = results.suits_pyblp(self.model)
        self.sample = self.model if self.direct else subsample(self.model, options.variables())
        self.kernel = KernelProblem(self.sample, self.moments, self.search.unit)

    def _conditions(self, model: ShareModel, point: Evaluation, efficient: bool = False) -> Conditions:
        """The moment conditions, with their weights estimated at a point."""
        xi = self.linear.residuals(point)
        sd = max(float(xi.std()), 1e-3)
        targets = np.array([moment.value for moment in self.options.micro_moments])
        covariance = survey_covariance(self.options, model, self.moments, point)
        # Without micro moments, pyblp's one-step weights are not divided by the variance of ξ.
        scale = 1.0 if efficient or len(targets) else sd**2
        linear = self.linear.efficient(xi) if efficient else self.linear.homoskedastic(sd)
        return Conditions(linear, Objective(targets, covariance, scale))

    def minimise(self) -> _Found:
        """Minimise the GMM objective: roughly on the sample, and then exactly on all the areas."""
        model, search = self.model, self.search
        by_pyblp = self.options.solver == "pyblp"
        if by_pyblp:
            results.require_room_for_search(model)
        start = evaluate(self.kernel, first_guess(model, starting_point(model, search.unit, _signs(model, search))))
        point = start
        steps = 0
        for tolerance in (0.1, 1e-3):  # the weights depend on the estimate, so a rough one comes first
            point, _, taken = search.minimise(self.kernel, self._conditions(self.sample, point), point, tolerance)
            steps += taken
        conditions = self._conditions(self.sample, point)
        problem = self.kernel if self.sample is model else KernelProblem(model, self.moments, search.unit)
        point = evaluate(problem, start if by_pyblp else point)

        pyblp_covariance = None
        for step in range(1, self.options.gmm_steps + 1):
            if step == 2:
                conditions = self._conditions(model, point, efficient=True)
            if by_pyblp:
                whole = ShareProblem(model, self.moments, conditions.linear.for_pyblp())
                best, pyblp_covariance = search.by_pyblp(
                    whole, conditions.objective._replace(scale=1.0), conditions, point
                )
                # pyblp's derivatives of δ have the absorbed fixed effects taken out, and the draws need them whole.
                best = best._replace(point=evaluate(problem, best.point))
            else:
                best = search.minimise(problem, conditions, point, 1e-10)
            point = best.point
            steps += best.iterations
            if not best.converged:
                break
        if self.direct and best.converged and not by_pyblp:  # pyblp checks the minimum, and gives the derivatives there
            exact = ShareProblem(model, self.moments)
            best = search.minimise(exact, conditions, evaluate(exact, point))
            point = best.point
            steps += best.iterations
        search.require_identified(model, conditions(point)[1], _REMEDY)
        return _Found(best._replace(iterations=steps), conditions, pyblp_covariance)


def _signs(model: ShareModel, search: Search) -> np.ndarray:
    """Starting coefficients: negative for a term in distance alone, and otherwise zero."""
    market = model.choices.market
    inside = model.utility.inside
    start = np.zeros(len(model.means))
    for k, column in enumerate(model.means[model.means < len(inside.names)]):
        read = {name for name in market.expand(inside.variables(column)) if market.table_of(name) != "derived"}
        if read == {"distance"}:
            distance = model.choices.values("distance")
            values = model.utility.matrix(model.choices)[:, column]
            start[k] = -0.5 * search.unit[k] * np.sign(values @ (distance - distance.mean()))
    return start


class _Sandwich:
    """The GMM sandwich covariance.

    Each estimate's error is linear in the ξs, and in the survey's weighted errors, which have unit variance. `response`
    is the derivative of θ and γ in each weighted error.
    """

    def __init__(self, conditions: Conditions, point: Evaluation, unit: np.ndarray) -> None:
        self.linear = linear = conditions.linear
        self.errors, slopes = conditions(point)
        self.scaled_slopes = slopes * unit
        self.xi = linear.residuals(point)
        self.spare = linear.spare.shape[1]
        estimated = linear.x.shape[1] + min(len(unit), self.spare)
        if len(self.xi) <= linear.absorb.rank + estimated:
            raise cm.InputError(
                f"{len(self.xi)} facility-periods are too few for these terms and effects. Simplify the model."
            )
        self.parameters = linear.absorb.cost(linear.clusters) + estimated
        of_theta = -np.linalg.pinv(self.scaled_slopes) * unit[:, None]
        self.response = np.vstack([np.eye(len(unit)), linear.loading @ linear.within(point)[:, 1:]]) @ of_theta

    def _clustered(self, loadings: np.ndarray) -> np.ndarray:
        return self.linear.clusters.covariance(loadings, self.xi, self.parameters)

    def covariance(self) -> np.ndarray:
        """The covariance of θ and γ."""
        on_xi = self.response[:, : self.spare] @ self.linear.spare.T
        on_xi[len(on_xi) - len(self.linear.loading) :] += self.linear.loading
        on_survey = self.response[:, self.spare :]
        return self._clustered(on_xi.T) + on_survey @ on_survey.T

    def overidentification_p(self) -> float | None:
        """The p-value of Hansen's J test; None if the model is just identified, or has too few clusters."""
        moments, count = self.scaled_slopes.shape
        surveyed = moments - self.spare
        if not count < moments < self.linear.clusters.count + surveyed:
            return None
        free = linalg.null_space(self.scaled_slopes.T, rcond=1e-13) if count else np.eye(moments)
        variance = linalg.block_diag(self._clustered(self.linear.spare), np.eye(surveyed))
        left = free.T @ self.errors
        return float(special.chdtrc(moments - count, left @ np.linalg.pinv(free.T @ variance @ free) @ left))


@on_one_blas_thread
def fit_blp(options: BLP, market: cm.Market) -> cm.Fit:
    """Fit `blp` to one segment."""
    estimation = _Estimation(options, market)
    best, conditions, covariance = estimation.minimise()
    model, unit = estimation.model, estimation.search.unit
    linear, objective = conditions.linear, conditions.objective
    point = best.point
    count = len(point.theta)

    sandwich = _Sandwich(conditions, point, unit)
    simulation = sandwich.response @ results.integration_error(options, estimation.kernel, point, conditions)
    if covariance is None:
        covariance = sandwich.covariance() + np.outer(simulation, simulation)
    coefficients = linear.loading @ linear.within(point)[:, 0]
    freedom = linear.clusters.degrees_of_freedom
    noise = normal_draws(np.zeros(len(covariance)), covariance, options.seed)
    draws = np.concatenate([point.theta, coefficients]) + as_students_t(noise, freedom, options.seed)
    notes = []
    if not estimation.direct and options.solver != "pyblp":
        notes.append(results.reduction_note(model, estimation.sample))
    of_delta = None
    if model.volumes[linear.known].min() < 1:
        notes.append(_SHARES_KNOWN)
    else:
        of_delta = KernelProblem(model, estimation.moments, unit).delta_covariance(point, options.totals is not None)
    uncertainty = results.Uncertainty(
        covariance[:count, :count], draws[:, :count], simulation[:count], of_delta, freedom
    )
    first = results.share_fit(options, model, unit, best, uncertainty)
    gamma = _Coefficients(coefficients, covariance[count:, count:], draws[:, count:])
    fit = _with_mean_utility(options, first, market, linear, gamma)

    value = float(sandwich.errors @ sandwich.errors)
    diagnostics = fit.diagnostics | {"objective": value, "pyblp_objective": objective.scale * value}
    warnings = [*estimation.warnings, *fit.warnings]
    if count:  # the second stage's tests take θ as known
        diagnostics = {name: value for name, value in diagnostics.items() if not name.startswith(("overid", "weak_iv"))}
        warnings = [text for text in warnings if not re.search("over-?identif", text, re.IGNORECASE)]
    if (p := sandwich.overidentification_p()) is not None:
        diagnostics["moments_p"] = p
        if p < _REJECTION_LEVEL and count:
            warnings.append(
                f"The overidentifying restrictions are rejected: the moments disagree with each other (p = {p:.2g})."
            )
    tables = {}
    if estimation.moments.names:
        error = np.sqrt(np.diag(objective.covariance))
        tables["micro_moments"] = results.moment_table(estimation.moments, objective.targets, point.moments, error)
    chain = np.concatenate([model.sd_slopes(point.theta), np.ones(len(coefficients))])
    state = _State(ShareProblem.memory_needed(model), linear.for_pyblp(), objective, point)
    return fit.replace(
        covariance=covariance * np.outer(chain, chain),
        diagnostics=diagnostics,
        warnings=tuple(warnings),
        notes=(*fit.notes, *notes),
        tables=tables,
    ).with_native(functools.partial(_native, options, market, state))


class _Coefficients(NamedTuple):
    """The coefficients γ of mean utility, in the order of the linear part's terms."""

    values: np.ndarray
    covariance: np.ndarray
    draws: np.ndarray


def _with_mean_utility(
    options: BLP, first: cm.Fit, market: cm.Market, linear: LinearPart, gamma: _Coefficients
) -> cm.Fit:
    """The fit with the block `mean_utility` and each facility's unobserved quality.

    The shared second stage tests the instruments. It runs 2SLS at a given θ, so its γ is replaced by the GMM estimate.
    """
    fit = _with_all_instruments(options).with_second_stage(first, market)
    assert fit.demand and fit.demand.effects and fit.demand.effects.mean_utility
    effects = fit.demand.effects
    explained = effects.values - linear.raw @ gamma.values
    # A facility's own absorbed effect is part of its unobserved quality; any other is part of the level.
    shared = [labels for name, labels in linear.factors.items() if name != "facility"]
    if linear.factors and not shared:
        shared = [np.zeros(len(explained))]
    centre = Absorber(shared)
    unobserved = centre(explained)
    through = centre(linear.raw)
    variance = effects.variance + np.einsum("jk,kl,jl->j", through, gamma.covariance, through)
    stage = fit.demand.effects.mean_utility.replace(
        design=linear.design,
        fitted=linear.raw,
        coefficients=gamma.values,
        draws=gamma.draws,
        level=explained - unobserved,
    )

    error = np.sqrt(np.diag(gamma.covariance))
    freedom = linear.clusters.degrees_of_freedom
    table = with_t_intervals(cm.estimate_table("mean_utility", linear.design.names, gamma.values, error), freedom)
    quality = with_t_intervals(
        cm.facility_table("unobserved_quality", market, linear.known, unobserved, np.sqrt(variance)), freedom
    )
    return fit.replace(
        estimates=pd.concat([first.estimates, table]) if len(first.estimates) else table,
        facilities=pd.concat([first.facilities, quality]),
        demand=fit.demand.replace(effects=effects.replace(mean_utility=stage)),
    )


def _with_all_instruments(options: BLP) -> BLP:
    """The options with the further instruments inside mean_utility's brackets, where they also serve 2SLS."""
    if not (options.instruments and cm.Formula.parse(options.mean_utility).endogenous):
        return options
    before, _, after = options.mean_utility.rpartition("]")
    return options.model_copy(update={"mean_utility": f"{before} + {options.instruments}]{after}"})


class _State(NamedTuple):
    """What pyblp needs beyond the options and the market. It is small, since it travels with the Fit."""

    memory: float
    linear: LinearModel
    objective: Objective
    point: Evaluation


def _native(options: BLP, market: cm.Market, state: _State) -> Any:
    """pyblp's ProblemResults at the estimate."""
    results.require_room_for_native(state.memory)
    model, _ = build_model(options, market, options.nests)
    problem = ShareProblem(model, stated_moments(options, model), state.linear)
    return problem.evaluate(state.objective, state.point.theta, state.point.delta).results
