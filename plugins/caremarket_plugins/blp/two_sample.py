"""The two-sample model's first stage (Dardanoni, Laudicella and Li Donni 2019).

The admissions are one sample and the people at risk the other. For any tastes θ, the mean utilities δ make the people
at risk reproduce each facility's volume. θ then minimises

    (m(θ) - observed)' S⁻¹ (m(θ) - observed)

where m are the means among those whom the model admits, and S is their covariance. The search goes from a plain logit,
through the Demand's fast kernel, to pyblp; or, where pyblp would not fit, from a subsample to all the areas.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg, special

import caremarket as cm
from caremarket.choice import LogitDemand
from caremarket.numerics import check_rank, normal_draws, parallel_map
from caremarket_adapters.pyblp import Evaluation, MicroMoments, ShareModel, ShareProblem
from caremarket_plugins.blp import TwoSample, results
from caremarket_plugins.blp.gmm import Minimum, Search, evaluate, require_inverted
from caremarket_plugins.blp.kernel import KernelProblem
from caremarket_plugins.blp.moments import automatic_moments, informative, moment_covariance
from caremarket_plugins.blp.specification import build_model, demand_at, first_guess, units
from caremarket_plugins.blp.subsample import subsample

_REMEDY = "Remove the term or its random taste, or use areas that differ more in their traits and their access."


@dataclass(frozen=True)
class Match:
    """The weighted errors of the moments. `root` is the Cholesky factor of their covariance."""

    observed: np.ndarray
    root: np.ndarray

    def __call__(self, point: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        both = np.column_stack([point.moments - self.observed, point.moment_slopes])
        both = linalg.solve_triangular(self.root, both, lower=True)
        return both[:, 0], both[:, 1:]


def fit_two_sample(options: TwoSample, market: cm.Market) -> cm.Fit:
    model, warnings = build_model(options, market)
    if not len(model.means):
        raise cm.InputError("utility has no term that differs between patients. Add one, such as distance.")
    spread, choices = options.totals is not None, model.choices
    sample, search = subsample(model, options.variables()), Search(units(model), options.max_iterations)
    moments, point = _start(model, sample, search, spread)

    problem, observed = KernelProblem(sample, moments, search.unit), moments.means(choices, choices.chosen)
    point, steps = evaluate(problem, point), 0
    for tolerance in (10.0, 0.1):
        match = Match(observed, np.linalg.cholesky(moment_covariance(problem, point, spread)[0]))
        search.require_identified(model, match(point)[1], _REMEDY)
        point, _, taken = search.minimise(problem, match, point, tolerance, 0.1 * (sample is not model))
        steps += taken
    moment_variance, _, loading = moment_covariance(problem, point, spread)
    match, notes = Match(observed, np.linalg.cholesky(moment_variance)), []
    if sample is model:
        best = search.minimise(problem, match, point, 1e-6)
    else:
        problem = KernelProblem(model, moments, search.unit, loading)
        best = search.minimise(problem, match, evaluate(problem, point), 1e-2, reuse=0.03)
    if not results.suits_pyblp(model):
        notes.append(results.reduction_note(model, sample))
    elif best.converged:
        exact, steps = ShareProblem(model, moments), steps + best.iterations
        best = search.minimise(exact, match, evaluate(exact, best.point))
    best, point = best._replace(iterations=steps + best.iterations), best.point

    errors, slopes = match(point)
    search.require_identified(model, slopes, _REMEDY)
    response = np.linalg.pinv(slopes * search.unit) * search.unit[:, None]
    covariance = response @ response.T
    if options.bootstrap and best.converged:
        covariance, failed = _bootstrap(options, problem, search, match, point)
        notes.append(f"The first stage's standard errors come from {options.bootstrap} bootstrap replications.")
        warnings += [f"{failed} bootstrap replications did not converge, so the errors may be too small."] * (
            failed > 0
        )
    shift = results.integration_error(options, sample, moments, search.unit, point, match)
    simulation = response @ shift
    covariance = covariance + np.outer(simulation, simulation)
    draws = normal_draws(point.theta, covariance, options.seed)
    own = _delta_variance(problem, point, spread)
    fit = results.share_fit(options, model, search.unit, best, covariance, simulation, draws, own)

    left = errors + shift - slopes @ (response @ (errors + shift))
    spare, statistic = len(errors) - len(point.theta), float(left @ left)
    diagnostics = {"moments": len(errors), "objective": float(errors @ errors), "subsample_rows": sample.choices.n_rows}
    if spare:
        p = diagnostics["moments_p"] = float(special.chdtrc(spare, statistic))
        if p < 0.001 and statistic > 2 * spare:
            warnings.append(
                f"The model misses its micro moments by more than chance allows (J = {statistic:,.0f} on {spare} "
                "degrees of freedom), so the standard errors are too small. The table micro_moments shows where."
            )
    table = results.moment_table(moments, observed, point.moments, np.sqrt(np.diag(moment_variance)))
    return fit.replace(
        diagnostics=fit.diagnostics | diagnostics,
        tables={"micro_moments": table},
        warnings=(*warnings, *fit.warnings),
        notes=tuple(notes),
    )


def _start(model: ShareModel, sample: ShareModel, search: Search, spread: bool) -> tuple[MicroMoments, Evaluation]:
    """Fit a plain logit to the terms' means. It gives the starting values, and the areas' access."""
    plain, count, choices = results.without_tastes(sample), len(model.means), model.choices
    moments, first = automatic_moments(model), replace(search, unit=search.unit[:count], max_iterations=100)
    problem = KernelProblem(plain, moments, first.unit)
    point = evaluate(problem, first_guess(plain, np.zeros(count)))
    covariance, unmatched, _ = moment_covariance(problem, point, spread)
    absorbed = "is collinear with the facility effects (a facility's own trait belongs in mean_utility)"
    check_rank(covariance, moments.names, 100 * unmatched + 1e-15 / first.unit**2, absorbed)
    match = Match(moments.means(choices, choices.chosen), np.linalg.cholesky(covariance))
    point = first.minimise(problem, match, point, 1e-4).point
    if not len(model.random):
        return moments, point

    logit = demand_at(plain, point.theta)
    assert isinstance(logit, LogitDemand)
    moments = automatic_moments(model, (logit, point.delta))
    problem = KernelProblem(sample, moments, search.unit)
    theta = results.starting_point(model, search.unit, point.theta)
    start = require_inverted(problem.solve(theta, first_guess(model, theta, point.delta)))
    return moments.select(informative(*moment_covariance(problem, start, spread)[:2], count)), start


def _delta_variance(problem: KernelProblem, point: Evaluation, spread: bool) -> np.ndarray:
    """The variance that each δ takes from the sampling of the volumes."""
    model, choices = problem.model, problem.model.choices
    if spread:
        shared = np.zeros((len(model.volumes),) * 2)
        for rows, sites in model.by_period():
            volumes = model.volumes[sites]
            shared[np.ix_(sites, sites)] = np.outer(volumes, volumes) / choices.weight[rows].sum()
    else:
        p = problem.probability(point.theta, point.delta)
        shared = choices.cross(p, p)
    slopes = problem.latest_slopes(point)
    return np.diag(problem.through_delta(slopes, problem.through_delta(slopes, np.diag(model.volumes) - shared).T))


def _bootstrap(
    options: TwoSample, problem: KernelProblem, search: Search, match: Match, point: Evaluation
) -> tuple[np.ndarray, int]:
    """The covariance of θ over the replications, and the number that failed."""
    replicate = functools.partial(_replicate, options, problem, search, match, point)
    found = parallel_map(replicate, range(options.bootstrap), "Bootstrap")
    thetas = np.array([best.point.theta for best in found if best.converged])
    if len(thetas) < options.bootstrap / 2:
        raise cm.EstimationError(
            "Most bootstrap replications did not converge. Simplify the model, or set bootstrap = 0."
        )
    return np.atleast_2d(np.cov(thetas.T)), options.bootstrap - len(thetas)


def _replicate(
    options: TwoSample, problem: KernelProblem, search: Search, match: Match, point: Evaluation, index: int
) -> Minimum:
    """Give each person an exponential weight, which never empties a facility, and estimate again."""
    model, choices = problem.model, problem.model.choices
    random, taken = np.random.default_rng([options.seed, 3, index]), np.flatnonzero(choices.chosen)
    matrix, period = model.utility.matrix(choices), pd.factorize(model.row_periods, sort=True)[0]
    contents = [period, choices.weight, *(choices.sum_rows(column).astype(np.float32) for column in matrix.T)]

    def weighted(counts: np.ndarray, keys: list[np.ndarray]) -> np.ndarray:
        order = np.lexsort([counts, *keys])  # so that the rows' order and the ids' spelling play no part
        return random.gamma(counts[order])[np.argsort(order)]

    chosen, rows = np.zeros(choices.size), choices.row[taken]
    keys = [model.volumes[choices.facility[taken]], *matrix[taken].T.astype(np.float32), *(x[rows] for x in contents)]
    chosen[taken] = weighted(choices.chosen[taken], keys)
    if options.totals is None:
        resampled = replace(choices, weight=choices.sum_rows(chosen) + weighted(choices.outside, contents) + 1e-12)
        resampled.cache.update(choices.cache)
        choices = resampled
    else:
        total = np.bincount(period, choices.weight)
        stayed = random.gamma(total - np.bincount(period[rows], choices.chosen[taken], len(total)))
        chosen[taken] *= (total / (stayed + np.bincount(period[rows], chosen[taken], len(total))))[period[rows]]
    volumes = np.bincount(choices.facility, chosen, choices.n_facilities)
    again = KernelProblem(
        replace(model, choices=choices, volumes=volumes), problem.moments, search.unit, problem.loading
    )
    start = again.solve(point.theta, point)
    if not start.inverted:
        return Minimum(start, False, 0)
    target = replace(match, observed=problem.moments.means(choices, chosen))
    return search.minimise(again, target, start, 1e-3, reuse=0.1, borrowed=True)
