"""Fitting a logit or a mixed logit by Newton's method."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from caremarket.choice.checks import distance_warnings, not_converged, refuse_separation
from caremarket.choice.inference.standard_errors import Likelihood, Uncertainty, uncertainty
from caremarket.choice.logits import boundary
from caremarket.choice.logits.demand import LogitDemand
from caremarket.choice.logits.likelihood import CensoredLikelihood, LogitLikelihood
from caremarket.choice.logits.mixed_likelihood import MixedLikelihood
from caremarket.choice.logits.tastes import Reported, Tastes, random_term_name, reported
from caremarket.choice.options import LogitOptions
from caremarket.choice.problem import ChoiceProblem
from caremarket.choice.results import choice_fit, facility_effects, maximise
from caremarket.errors import EstimationError, InputError, suggest
from caremarket.estimation.fit import Fit
from caremarket.estimation.tables import estimate_table
from caremarket.market.market import Market
from caremarket.numerics.matrices import normal_nodes
from caremarket.numerics.solvers import Maximum, maximise_newton
from caremarket.numerics.students_t import with_t_intervals

_WORTH_A_PILOT = 2_000_000  # pairs; on fewer, a pilot estimate saves less time than it takes
_PILOT_STRIDE = 23  # a prime, so that the pilot's rows do not fall in step with a pattern in the data
_LARGE_SIMULATION_ERROR = 0.5  # in standard errors; it adds a quarter to an estimate's mean squared error


def fit_logit(market: Market, options: LogitOptions, facility_effects: bool, censored_below: int | None = None) -> Fit:
    """Fit a logit or a mixed logit by maximum likelihood.

    Parameters
    ----------
    market
        One segment.
    options
        The formulas, the random coefficients and the kind of standard errors.
    facility_effects
        Whether each facility has a fixed effect in each period.
    censored_below
        The threshold under which counts were suppressed. A missing count is then known only to be below it.

    Returns
    -------
    Fit
        Its Demand is a `LogitDemand`.

    Raises
    ------
    EstimationError
        Under separation, naming its terms.

    Examples
    --------
    >>> from caremarket.testing import simulate_market
    >>> fit_logit(simulate_market().market(), LogitOptions(utility="distance"), facility_effects=True).converged
    True
    """
    if censored_below and options.random:
        raise InputError("censored_below cannot be combined with random. Remove one of them.")
    panel = bool(options.random) and _has_repeats(market)
    keep = set(options.cluster_variables())
    if panel:
        keep.add("patient")
    problem = ChoiceProblem.build(market, options.utility, options.outside, facility_effects, keep)
    if options.random:
        return _fit_mixed(problem, options, panel)
    if not censored_below:
        likelihood = LogitLikelihood(problem)
        return _result(likelihood, maximise_logit(likelihood, options), options)
    censored = CensoredLikelihood(problem, censored_below)
    start = np.zeros(len(problem.utility.names) + len(problem.free))
    best = maximise(censored, start, "Logit", max_iterations=options.max_iterations)
    refuse_separation(problem, best)
    fit = _result(censored, best, options)
    note = (
        f"Missing counts are treated as censored, from 0 to {censored_below - 1}. Scenarios cover only the published "
        "admissions."
    )
    return fit.replace(notes=(*fit.notes, note))


def maximise_logit(likelihood: LogitLikelihood, options: LogitOptions) -> Maximum:
    """The maximum of a plain logit's likelihood, from starting values that suit the model."""
    problem = likelihood.problem
    choices = problem.choices
    start = np.zeros(len(problem.utility.names) + len(problem.free))
    if choices.has_outside and len(problem.free):
        # Each facility's odds against the outside option, which may be a thousand times as popular as all of them.
        stayed = choices.volumes(choices.spread(choices.outside / choices.weight))[problem.free]
        start[-len(problem.free) :] = np.log(choices.market.volumes[problem.free] / np.maximum(stayed, 0.5))
    elif not len(problem.free) and choices.size > _WORTH_A_PILOT:
        start = _pilot(problem, start)
    settings = {"max_iterations": options.max_iterations, "improve": likelihood.improved}
    best = maximise(likelihood, start, "Logit", **settings)
    refuse_separation(problem, best)
    return best


def _pilot(problem: ChoiceProblem, zero: np.ndarray) -> np.ndarray:
    """Starting values from a subsample of rows, which halve the passes over the data; `zero` if it has no maximum."""
    rows = np.arange(problem.choices.n_rows) % _PILOT_STRIDE == 0
    sample = problem.choices._of_rows(rows)
    for name in ("weight", "members", "offsets", "facility"):
        # numba compiles a kernel anew for an array that is read-only, or is not, which takes longer than the fit.
        getattr(sample, name).setflags(write=getattr(problem.choices, name).flags.writeable)
    few = LogitLikelihood(replace(problem, choices=sample))
    best = maximise_newton(few.value, few.derivatives, zero, tolerance=1e-5, max_iterations=15)
    try:
        refuse_separation(few.problem, best)
    except EstimationError:
        return zero
    return best.x if best.converged else zero


def _result(likelihood: Likelihood, best: Maximum, options: LogitOptions, tastes: Tastes | None = None) -> Fit:
    """The Fit at a maximum. `tastes` are the random coefficients of a mixed logit."""
    problem = likelihood.problem
    utility = problem.utility
    found = uncertainty(likelihood, best, options)
    K = len(utility.names)
    size = len(found.errors.covariance)
    x = best.x[:size]
    table = Reported(list(utility.blocks), list(utility.names), x, np.eye(size))
    if tastes:
        table = reported(tastes, table.blocks, table.terms, x)
    if isinstance(likelihood, MixedLikelihood) and boundary.is_near(likelihood, best, found):
        found, estimates, covariance = boundary.inference(likelihood, best, options)
    else:
        estimates, covariance = _by_delta_method(table, found)
    draws = x + found.errors.noise[:, :size]
    if tastes:
        tastes = tastes.with_elements(x[K:]).replace(draws=draws[:, K:])
    demand = LogitDemand(
        utility=utility,
        coefficients=x[:K],
        draws=draws[:, :K],
        effects=facility_effects(problem, best.x, found),
        tastes=tastes,
        outside=options.outside is not None,
    )
    if best.converged:
        warnings = distance_warnings(problem.choices, utility, table.values[:K])
    else:
        warnings = (not_converged(best),)
    return choice_fit(problem, best, found, demand, estimates=estimates, covariance=covariance, warnings=warnings)


def _by_delta_method(table: Reported, found: Uncertainty) -> tuple[pd.DataFrame, np.ndarray]:
    """The table of estimates, and their covariance."""
    covariance = table.jacobian @ found.errors.covariance @ table.jacobian.T
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    freedom = found.degrees_of_freedom
    return with_t_intervals(estimate_table(table.blocks, table.terms, table.values, errors), freedom), covariance


def _has_repeats(market: Market) -> bool:
    """Whether some patient is observed more than once, which makes the data a panel."""
    patients = market.patients
    return "patient" in patients and bool(patients["patient"].dropna().duplicated().any())


def _fit_mixed(problem: ChoiceProblem, options: LogitOptions, panel: bool) -> Fit:
    """Fit a mixed logit by maximum simulated likelihood, starting from the plain logit."""
    columns = _random_columns(problem, options)
    plain = maximise_logit(LogitLikelihood(problem), options)
    tastes, start = _starting_tastes(problem, options, columns, plain.x)
    likelihood = MixedLikelihood(problem, tastes, panel)
    if options.cluster_variables():
        likelihood.require_nested(str(options.cluster))
    best = maximise(likelihood, start, "Mixed logit", max_iterations=options.max_iterations)
    fit = _result(likelihood, best, options, tastes)
    notes = list(fit.notes)
    warnings = list(fit.warnings)
    diagnostics = dict(fit.diagnostics)
    if panel:
        notes.append("A patient's random coefficients are the same in all of their choices.")
    if tastes.sign.any():
        notes.append("A lognormal coefficient has the sign of the plain logit's coefficient.")
    if best.converged:
        error = diagnostics["simulation_error"] = _simulation_error(problem, tastes, panel, best, options.seed)
        if error > _LARGE_SIMULATION_ERROR:
            warnings.append(f"Other draws would move an estimate by {error:.1f} standard errors. Raise draws.")
    return fit.replace(notes=tuple(notes), warnings=tuple(warnings), diagnostics=diagnostics)


def _random_columns(problem: ChoiceProblem, options: LogitOptions) -> list[int]:
    """The column of the design for each term in `random`."""

    def key(name: str) -> tuple[str, ...]:  # "a:b" and "b : a" are one term
        return tuple(sorted(name.replace(" ", "").split(":")))

    names = list(map(random_term_name, problem.utility.blocks, problem.utility.names))
    position = {key(name): k for k, name in enumerate(names)}
    for name in options.random:
        if key(name) in position:
            continue
        advice = suggest(name, names)
        if name == "outside":
            advice = 'It needs outside = "1 + ...", and no facility fixed effects.'
        raise InputError(f"random: '{name}' is not a term of the model. {advice}")
    return [position[key(name)] for name in options.random]


def _starting_tastes(
    problem: ChoiceProblem, options: LogitOptions, columns: list[int], plain: np.ndarray
) -> tuple[Tastes, np.ndarray]:
    """Starting values around the plain logit's. They have some variance, since the gradient vanishes at none."""
    K = len(problem.utility.names)
    beta = plain[columns]
    lognormal = np.array([kind == "lognormal" for kind in options.random.values()])
    term_sd = np.sqrt(np.diag(problem.at_zero.information.corner)[columns] / problem.choices.weight.sum())
    sd = np.where(lognormal, 0.5, np.maximum(0.3 * np.abs(beta), 0.3 / term_sd))
    below = np.zeros(len(columns) * (len(columns) - 1) // 2 if options.correlated else 0)
    start = np.concatenate([plain[:K], sd, below, plain[K:]])
    start[columns] = np.where(lognormal, np.log(np.abs(beta) + 1e-12), beta)
    tastes = Tastes(
        columns=np.array(columns),
        sign=np.where(lognormal, np.where(beta < 0, -1.0, 1.0), 0.0),
        sd=sd,
        below=below if options.correlated else None,
        nodes=normal_nodes(options.draws, len(columns), options.seed),
        mass=np.full(options.draws, 1 / options.draws),
        draws=np.empty((0, len(columns))),
    )
    return tastes, start


def _simulation_error(problem: ChoiceProblem, tastes: Tastes, panel: bool, best: Maximum, seed: int) -> float:
    """The simulation error: how many standard errors an estimate would move under twice as many other draws."""
    other = tastes.replace(nodes=normal_nodes(2 * len(tastes.nodes), len(tastes.columns), [seed, 1]))
    factor = best.information.factor()
    step = factor.solve(MixedLikelihood(problem, other, panel).derivatives(best.x).gradient)
    of_effects = factor.effects_diagonal() + np.sum(factor.paths @ factor.corner_inverse * factor.paths, axis=1)
    return float(np.max(np.abs(step) / np.sqrt(np.concatenate([np.diag(factor.corner_inverse), of_effects]))))
