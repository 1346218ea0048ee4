"""The two-sample model's first stage (Dardanoni, Laudicella and Li Donni 2019).

The admissions are one sample and the people at risk the other. For any tastes θ, the mean utilities δ make the people
at risk reproduce each facility's volume. θ then minimises

    (m(θ) - observed)' S⁻¹ (m(θ) - observed)

where m are the means among those whom the model admits, and S is their covariance. The search goes from a plain logit,
through the Demand's fast kernel, to pyblp; or, where pyblp would not fit, from a subsample to all the areas.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

import caremarket as cm
from caremarket.choice import LogitDemand
from caremarket.numerics import check_rank, normal_draws
from caremarket_adapters.pyblp import Evaluation, MicroMoments, ShareModel, ShareProblem
from caremarket_plugins.blp import TwoSample, results
from caremarket_plugins.blp.bootstrap import bootstrap_covariance
from caremarket_plugins.blp.gmm import Search, evaluate, on_one_blas_thread, require_inverted
from caremarket_plugins.blp.kernel import KernelProblem
from caremarket_plugins.blp.moments import Match, automatic_moments, informative, moment_covariance
from caremarket_plugins.blp.specification import build_model, demand_at, first_guess, units
from caremarket_plugins.blp.subsample import subsample

_REMEDY = "Remove the term or its random taste, or use areas that differ more in their traits and their access."


@on_one_blas_thread
def fit_two_sample(options: TwoSample, market: cm.Market) -> cm.Fit:
    model, warnings = build_model(options, market)
    if not len(model.means):
        raise cm.InputError("utility has no term that differs between patients. Add one, such as distance.")
    spread, choices = options.totals is not None, model.choices
    sample, search = subsample(model, options.variables()), Search(units(model), options.max_iterations)
    moments, point = choose_moments(model, sample, search, spread)

    problem, observed = KernelProblem(sample, moments, search.unit), moments.means(choices, choices.chosen)
    point = evaluate(problem, point)
    match, _ = _weighted(problem, point, observed, spread)
    search.require_identified(model, match(point)[1], _REMEDY)
    point, _, steps = search.minimise(problem, match, point, 10.0, 0.1 * (sample is not model))
    match, loading = _weighted(problem, point, observed, spread)
    if sample is model:
        point, _, taken = search.minimise(problem, match, point, 0.1)
        match, _ = _weighted(problem, point, observed, spread)
        best = search.minimise(problem, match, point, 1e-6)
    else:
        whole = KernelProblem(model, moments, search.unit, loading, problem.latest_slopes(point), tolerance=1e-3)
        point, guess, taken = _corrected(search, problem, whole, match, point)
        match, whole.loading = _weighted(problem, point, observed, spread)
        best = search.minimise(whole, match, evaluate(whole, guess), 1e-2, reuse=0.1)
        problem, whole.tolerance = whole, 1e-7
        best = best._replace(point=whole.solve(best.point.theta, best.point))
    steps, notes = steps + taken, []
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
        covariance, failed = bootstrap_covariance(options, problem, search, match, point)
        notes.append(f"The first stage's standard errors come from {options.bootstrap} bootstrap replications.")
        warnings += [f"{failed} bootstrap replications did not converge, so the errors may be too small."] * (
            failed > 0
        )
    shift = results.integration_error(options, sample, moments, search.unit, point, match)
    simulation = response @ shift
    covariance = covariance + np.outer(simulation, simulation)
    draws = normal_draws(point.theta, covariance, options.seed)
    own = _delta_covariance(problem, point, spread)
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
    table = results.moment_table(moments, observed, point.moments, np.linalg.norm(match.root, axis=1))
    return fit.replace(
        diagnostics=fit.diagnostics | diagnostics,
        tables={"micro_moments": table},
        warnings=(*warnings, *fit.warnings),
        notes=(*notes, *fit.notes),
    )


def _weighted(
    problem: KernelProblem, point: Evaluation, observed: np.ndarray, spread: bool
) -> tuple[Match, np.ndarray]:
    """The efficient weights at a point, and the moments' derivative in the volumes."""
    covariance, _, loading = moment_covariance(problem, point, spread)
    try:
        return Match(observed, np.linalg.cholesky(covariance)), loading
    except np.linalg.LinAlgError:
        raise cm.EstimationError(
            "The micro moments have no variance left: some term predicts the choices perfectly. Remove it, or make "
            "it a rule of the choice set."
        ) from None


def _corrected(
    search: Search, part: KernelProblem, whole: KernelProblem, match: Match, point: Evaluation
) -> tuple[Evaluation, Evaluation, int]:
    """Search on the subsample, less its error as measured on all the areas at the last estimate.

    Returns the subsample's point, a guess at that of all the areas, and the number of steps.
    """
    guess, steps = point, 0
    for _ in range(5):
        exact = require_inverted(whole.solve(point.theta, guess))
        target, offset = match.observed + point.moments - exact.moments, exact.delta - point.delta
        point, _, taken = search.minimise(part, replace(match, observed=target), point, 0.5, reuse=0.1)
        guess, steps = replace(point, delta=point.delta + offset), steps + taken
        if not taken:
            break
    return point, guess, steps


def choose_moments(
    model: ShareModel, sample: ShareModel, search: Search, spread: bool
) -> tuple[MicroMoments, Evaluation]:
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


def _delta_covariance(problem: KernelProblem, point: Evaluation, spread: bool) -> np.ndarray:
    """The covariance that the δ take from the sampling of the volumes."""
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
    return problem.through_delta(slopes, problem.through_delta(slopes, np.diag(model.volumes) - shared).T)
