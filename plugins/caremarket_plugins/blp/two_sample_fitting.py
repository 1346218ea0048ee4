"""Fitting `two_sample` (Dardanoni, Laudicella and Li Donni 2019).

The admissions are one sample and the people at risk the other. For any parameters θ, the mean utilities δ make the
people at risk reproduce each facility's volume. θ then minimises

    (m(θ) - observed)' S⁻¹ (m(θ) - observed)

where m are the means among those whom the model admits, and S is their covariance. The search goes from a plain logit,
through the Demand's fast kernel, to pyblp; or, where pyblp would not fit, from a subsample to all the areas.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

import caremarket as cm
from caremarket.numerics import check_rank, normal_draws
from caremarket_adapters.pyblp import Evaluation, MicroMoments, Objective, ShareModel, ShareProblem
from caremarket_plugins.blp import results
from caremarket_plugins.blp.admission_moments import (
    Match,
    PlainLogit,
    automatic_moments,
    informative,
    moment_covariance,
)
from caremarket_plugins.blp.bootstrap import bootstrap
from caremarket_plugins.blp.gmm import Minimum, Problem, Search, evaluate, on_one_blas_thread, require_inverted
from caremarket_plugins.blp.share_inversion import KernelProblem
from caremarket_plugins.blp.specification import build_model, first_guess, starting_point, units, without_tastes
from caremarket_plugins.blp.subsample import subsample

if TYPE_CHECKING:
    from caremarket_plugins.blp.estimator import TwoSample


# The misfit merits a warning if it is both significant and large; in a big sample any model's is significant.
_REJECTION_LEVEL = 0.001
_NEAR_ZERO = 2.0  # standard errors; further from its bound, under 3% of a variance's replications reach it
_LARGE_MISFIT = 2  # the J statistic over its degrees of freedom
_REMEDY = "Remove the term or its random coefficient, or use areas that differ more in characteristics and access."


class MomentChoice(NamedTuple):
    """The automatic moments that are `kept`, and the plain `logit` behind them (None without random coefficients)."""

    logit: PlainLogit | None
    kept: list[int]

    def moments(self, model: ShareModel) -> MicroMoments:
        every = automatic_moments(model, self.logit)
        kept = np.array(self.kept, dtype=int)
        names = tuple(every.names[m] for m in kept)
        return replace(every, names=names, first=every.first[kept], second=every.second[kept], among=every.among[kept])


class _State(NamedTuple):
    """What pyblp needs beyond the options and the market. It is small, since it travels with the Fit."""

    memory: float
    choice: MomentChoice
    objective: Objective
    point: Evaluation


def fit_two_sample(options: TwoSample, market: cm.Market) -> cm.Fit:
    """Fit `two_sample` to one segment. Models that differ only in their second stage share the first."""
    first = options.first_stage(market, lambda: _first_stage(options, market))
    return options.with_second_stage(first, market).with_native(
        functools.partial(_native, options, market, first.native)
    )


def _native(options: TwoSample, market: cm.Market, state: _State) -> Any:
    """pyblp's ProblemResults for the first stage."""
    results.require_room_for_native(state.memory)
    model, _ = build_model(options, market)
    problem = ShareProblem(model, state.choice.moments(model))
    return problem.evaluate(state.objective, state.point.theta, state.point.delta).results


def choose_moments(
    model: ShareModel, sample: ShareModel, search: Search, spread: bool
) -> tuple[MomentChoice, Evaluation]:
    """Choose the moments and the starting values. A plain logit, fitted to the terms' means, measures access."""
    plain = without_tastes(sample)
    count = len(model.means)
    moments = automatic_moments(model)
    first = Search(search.unit[:count], max_iterations=100)
    problem = KernelProblem(plain, moments, first.unit)
    point = evaluate(problem, first_guess(plain, np.zeros(count)))
    sampling = moment_covariance(problem, point, spread)
    absorbed = "is collinear with the facility fixed effects (a facility's own characteristic belongs in mean_utility)"
    check_rank(sampling.covariance, moments.names, 100 * sampling.unmatched + 1e-15 / first.unit**2, absorbed)
    match = Match(moments.means(model.choices, model.choices.chosen), np.linalg.cholesky(sampling.covariance))
    point = first.minimise(problem, match, point, 1e-4).point
    if not len(model.random):
        return MomentChoice(None, list(range(count))), point

    logit = PlainLogit(point.theta, point.delta)
    problem = KernelProblem(sample, automatic_moments(model, logit), search.unit)
    theta = starting_point(model, search.unit, point.theta)
    start = require_inverted(problem.solve(theta, first_guess(model, theta, point.delta)))
    return MomentChoice(logit, informative(moment_covariance(problem, start, spread), count)), start


class _Estimation:
    """One segment's search.

    Attributes
    ----------
    part, whole
        The problem on a subsample and on all the areas. In a small market they are one.
    match, loading
        The weighted errors, and the moments' derivative in the volumes, at the point last given to `_reweight`.
    """

    def __init__(self, options: TwoSample, model: ShareModel) -> None:
        self.model = model
        self.spread = options.totals is not None
        self.search = Search(units(model), options.max_iterations)
        self.steps = 0
        sample = subsample(model, options.variables())
        self.choice, start = choose_moments(model, sample, self.search, self.spread)
        self.moments = self.choice.moments(model)
        self.observed = self.moments.means(model.choices, model.choices.chosen)
        self.whole = self.part = KernelProblem(sample, self.moments, self.search.unit)
        self.start = evaluate(self.part, start)
        self._reweight(self.start)
        self.search.require_identified(model, self.match(self.start)[1], _REMEDY)

    def _reweight(self, point: Evaluation) -> None:
        """Estimate the efficient weights at a point of the subsample."""
        covariance, _, self.loading = moment_covariance(self.part, point, self.spread)
        try:
            self.match = Match(self.observed, np.linalg.cholesky(covariance))
        except np.linalg.LinAlgError:
            raise cm.EstimationError(
                "The micro moments have no variance left: some term predicts the choices perfectly. Remove it, or make "
                "it a rule of the choice set."
            ) from None

    def descend(
        self, problem: Problem, match: Match, point: Evaluation, tolerance: float, reuse: float = 0.0
    ) -> Minimum:
        """Continue the search from a point, and count its steps."""
        best = self.search.minimise(problem, match, point, tolerance, reuse)
        self.steps += best.iterations
        return best

    def minimise(self) -> Minimum:
        """Minimise the objective by the plugin's own kernel, updating the weights after each rough estimate."""
        is_whole = self.part.model is self.model
        point = self.descend(self.part, self.match, self.start, 10.0, reuse=0.0 if is_whole else 0.1).point
        self._reweight(point)
        if is_whole:
            point = self.descend(self.part, self.match, point, 0.1).point
            self._reweight(point)
            return self.descend(self.part, self.match, point, 1e-6)

        # A pass over all the areas is costly, so the inversion's tolerance tightens only as the estimate settles.
        self.whole = replace(self.part, model=self.model, loading=self.loading, tolerance=2e-2)
        point, guess = self._corrected(point)
        self._reweight(point)
        self.whole.loading = self.loading
        self.whole.tolerance = 3e-3
        best = self.descend(self.whole, self.match, evaluate(self.whole, guess), 1e-2, reuse=0.1)
        self.whole.tolerance = 5e-7
        return best._replace(point=self.whole.solve(best.point.theta, best.point))

    def _corrected(self, point: Evaluation) -> tuple[Evaluation, Evaluation]:
        """Search on the subsample, correcting its moments by their error on all the areas at the last estimate.

        Returns the subsample's point, and a guess at that of all the areas.
        """
        guess = point
        for _ in range(5):
            exact = require_inverted(self.whole.solve(point.theta, guess))
            offset = exact.delta - point.delta
            corrected = replace(self.match, observed=self.observed + point.moments - exact.moments)
            point, _, taken = self.descend(self.part, corrected, point, 0.5, reuse=0.1)
            guess = replace(point, delta=point.delta + offset)
            if not taken:
                break
        return point, guess


def _has_variance_near_zero(model: ShareModel, theta: np.ndarray, covariance: np.ndarray) -> bool:
    """Whether bootstrap replications would pile up at a variance's lower bound, and so vary too little."""
    errors = np.sqrt(np.diag(covariance))
    return bool((theta < _NEAR_ZERO * errors)[model.variances].any())


@on_one_blas_thread
def _first_stage(options: TwoSample, market: cm.Market) -> cm.Fit:
    """Estimate θ and the mean utilities.

    The Fit's `native` is only the `_State`, so that a shared first stage holds no reference to its market.
    """
    model, warnings = build_model(options, market)
    if not len(model.means):
        raise cm.InputError("utility has no term that differs between patients. Add one, such as distance.")
    if options.solver == "pyblp":
        results.require_room_for_search(model)
    estimation = _Estimation(options, model)
    best = estimation.minimise()
    search, match = estimation.search, estimation.match
    count = len(search.unit)
    notes = []
    if options.solver == "pyblp":
        start = require_inverted(estimation.whole.solve(estimation.start.theta, estimation.start))
        best, pyblp_covariance = search.by_pyblp(ShareProblem(model, estimation.moments), match.objective, match, start)
        estimation.steps = best.iterations
    elif not results.suits_pyblp(model):
        notes.append(results.reduction_note(model, estimation.part.model))
    elif best.converged:
        exact = ShareProblem(model, estimation.moments)
        best = estimation.descend(exact, match, evaluate(exact, best.point), 1e-5)
    best = best._replace(iterations=estimation.steps)
    point = best.point

    errors, slopes = match(point)
    search.require_identified(model, slopes, _REMEDY)
    response = np.linalg.pinv(slopes * search.unit) * search.unit[:, None]
    covariance = response @ response.T
    if options.bootstrap and _has_variance_near_zero(model, point.theta, covariance):
        notes.append(
            "A random coefficient's variance is near zero, where the bootstrap understates its error. The first "
            "stage's standard errors therefore come from the GMM formula."
        )
    elif options.bootstrap and best.converged:
        covariance, failed = bootstrap(options, estimation.whole, search, match, point)
        notes.append(f"The first stage's standard errors come from {options.bootstrap} bootstrap replications.")
        if failed:
            warnings.append(f"{failed} bootstrap replications did not converge, so the errors may be too small.")

    # Add the simulation error, unless pyblp gives the covariance.
    of_delta = estimation.whole.delta_covariance(point, estimation.spread)
    shift = results.integration_error(options, estimation.part, point, match)
    simulation = response @ shift
    if options.solver == "pyblp":
        covariance = pyblp_covariance[:count, :count]
    else:
        covariance = covariance + np.outer(simulation, simulation)
    draws = normal_draws(point.theta, covariance, options.seed)
    fit = results.share_fit(
        options, model, search.unit, best, results.Uncertainty(covariance, draws, simulation, of_delta)
    )

    value = float(errors @ errors)
    diagnostics = {"moments": len(errors), "objective": value, "pyblp_objective": value}
    diagnostics["subsample_rows"] = estimation.part.model.choices.n_rows
    if spare := len(errors) - count:  # Hansen's J test of the overidentifying moments
        left = errors + shift - slopes @ (response @ (errors + shift))  # at the minimum under finer integration
        statistic = float(left @ left)
        p = diagnostics["moments_p"] = float(special.chdtrc(spare, statistic))
        if p < _REJECTION_LEVEL and statistic > _LARGE_MISFIT * spare:
            warnings.append(
                f"The model misses its micro moments by more than chance allows (J = {statistic:,.0f} on {spare} "
                "degrees of freedom), so the standard errors are too small. The table micro_moments shows where."
            )
    error = np.linalg.norm(match.root, axis=1)
    state = _State(ShareProblem.memory_needed(model), estimation.choice, match.objective, point)
    return fit.replace(
        diagnostics=fit.diagnostics | diagnostics,
        tables={"micro_moments": results.moment_table(estimation.moments, match.observed, point.moments, error)},
        warnings=(*warnings, *fit.warnings),
        notes=(*notes, *fit.notes),
    ).with_native(lambda: state)
