"""Fitting a logit or a mixed logit by Newton's method."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from caremarket.choice.demand import LogitDemand, Tastes
from caremarket.choice.likelihood import CensoredLikelihood, LogitLikelihood
from caremarket.choice.mixed import MixedLikelihood
from caremarket.choice.options import LogitOptions
from caremarket.choice.problem import ChoiceProblem
from caremarket.errors import EstimationError, InputError, listing, suggest
from caremarket.estimation.fit import Fit
from caremarket.estimation.labels import FACILITIES, estimate_table, facility_table
from caremarket.formula.syntax import names_in
from caremarket.market.market import Market
from caremarket.numerics.matrices import invert_information, normal_draws, normal_nodes
from caremarket.numerics.solvers import Maximum, maximise_newton
from caremarket.progress import progress


def fit_logit(market: Market, options: LogitOptions, facility_effects: bool, censored_below: int | None = None) -> Fit:
    """A Fit with a LogitDemand. Separation raises an EstimationError that names its terms."""
    panel = bool(options.random) and _has_repeats(market)
    keep = [*names_in(options.cluster or "0"), *["patient"] * panel]
    problem = ChoiceProblem.build(market, options.utility, options.outside, facility_effects, keep)
    if censored_below and options.random:
        raise InputError("censored_below cannot go with random. Remove one of them.")
    likelihood: Any = CensoredLikelihood(problem, censored_below) if censored_below else LogitLikelihood(problem)
    K, warnings, notes = len(problem.utility.names), list(problem.warnings), list(problem.notes)
    columns = _random_columns(problem, options)
    best = _maximise(likelihood, np.zeros(K + len(problem.free)), options, "Logit")
    refuse_separation(problem, best)
    diagnostics: dict[str, float] = {"patients": problem.choices.weight.sum(), "rows": problem.choices.n_rows}

    tastes = None
    if options.random:
        tastes, start = _starting_tastes(problem, options, columns, best.x)
        likelihood = MixedLikelihood(problem, tastes, panel)
        if options.cluster:
            likelihood.require_nested(options.cluster)
        best = _maximise(likelihood, start, options, "Mixed logit")
        notes += ["The choices of one patient share their tastes."] * panel
        notes += ["A lognormal taste has the sign of the plain logit's coefficient."] * bool(tastes.sign.any())
    covariance = invert_information(best.information)
    if not best.converged:
        warnings.append(
            f"The likelihood had not converged after {best.iterations} steps. Raise max_iterations, or simplify "
            "the model."
        )
    elif tastes:
        error = diagnostics["simulation_error"] = _simulation_error(
            problem, tastes, panel, best, covariance, options.seed
        )
        if error > 0.5:
            warnings.append(f"Other draws would move an estimate by {error:.1f} standard errors. Raise draws.")
    if options.cluster:
        meat, clusters = likelihood.scores(best.x).clustered(problem, options.cluster)
        covariance, diagnostics["clusters"] = covariance @ meat @ covariance, clusters
        warnings += [f"There are only {clusters} clusters, so the standard errors are likely too small."] * (
            clusters < 20
        )
    elif options.robust:
        covariance = covariance @ likelihood.scores(best.x).robust() @ covariance
    if censored_below:
        notes.append(f"Absent pairs count as 0 to {censored_below - 1}. Scenarios cover only the published admissions.")

    A = K + len(columns)
    draws = normal_draws(best.x, covariance, options.seed)
    effects = problem.effects(best.x[A:], draws[:, A:], covariance[A:, A:])
    tastes = tastes and tastes.replace(sd=best.x[K:A], draws=draws[:, K:A])
    estimates, covariance = _estimates(problem, tastes, best.x[:A], covariance[:A, :A])
    facilities = pd.DataFrame(columns=FACILITIES)
    if effects:
        facilities = facility_table("effect", market, problem.group >= 0, effects.values, np.sqrt(effects.variance))
        diagnostics["connected_sets"] = len(set(effects.group))
    demand = LogitDemand(
        utility=problem.utility, coefficients=best.x[:K], draws=draws[:, :K], effects=effects, tastes=tastes,
        outside=options.outside is not None,
    )  # fmt: skip
    return Fit(
        converged=best.converged,
        estimates=estimates,
        covariance=covariance,
        facilities=facilities,
        diagnostics=diagnostics | {"log_likelihood": best.value, "iterations": best.iterations},
        warnings=tuple(warnings),
        notes=tuple(notes),
        demand=demand,
    )


def _has_repeats(market: Market) -> bool:
    patients = market.patients
    return "patient" in patients and bool(patients["patient"].dropna().duplicated().any())


def _maximise(likelihood: Any, start: np.ndarray, options: LogitOptions, label: str) -> Maximum:
    with progress(label) as advance:

        def derivatives(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            advance(1)
            return likelihood.derivatives(parameters)

        return maximise_newton(likelihood.value, derivatives, start, max_iterations=options.max_iterations)


def refuse_separation(problem: ChoiceProblem, best: Maximum) -> None:
    """Under separation the gain from a further step vanishes, while the step itself stays large."""
    names = problem.utility.names
    K = len(names)
    if not best.residual < 1e-4 or not K:
        return
    moving = np.abs(best.step[:K]) * np.sqrt(np.diag(problem.at_zero[1])[:K]) > 0.01  # spares a pass over the data
    runaway = np.array([moving[k] and abs(best.step[k]) * np.ptp(problem.matrix[:, k]) > 0.05 for k in range(K)])
    flat = np.diag(best.information)[:K] < 1e-12 * np.diag(problem.at_zero[1])[:K]
    if (runaway | flat).any():
        found = listing(f"'{name}'" for name, bad in zip(names, runaway | flat, strict=True) if bad)
        raise EstimationError(
            f"Separation: {found} predict(s) some choices perfectly, so the likelihood has no maximum and there is no "
            "finite estimate. Remove the term, or make it a rule of the choice set."
        )


def _random_columns(problem: ChoiceProblem, options: LogitOptions) -> list[int]:
    def key(name: str) -> tuple[str, ...]:
        return tuple(sorted(name.replace(" ", "").split(":")))

    terms = problem.utility
    names = [
        "outside" if (b, n) == ("outside", "Intercept") else n for b, n in zip(terms.blocks, terms.names, strict=True)
    ]
    position = {key(name): k for k, name in enumerate(names)}
    for name in options.random:
        if key(name) not in position:
            advice = (
                'It needs outside = "1 + ...", and no facility effects.' if name == "outside" else suggest(name, names)
            )
            raise InputError(f"random: '{name}' is not a term of the model. {advice}")
    return [position[key(name)] for name in options.random]


def _starting_tastes(
    problem: ChoiceProblem, options: LogitOptions, columns: list[int], plain: np.ndarray
) -> tuple[Tastes, np.ndarray]:
    K, beta = len(problem.utility.names), plain[columns]
    lognormal = np.array([kind == "lognormal" for kind in options.random.values()])
    spread = np.sqrt(np.diag(problem.at_zero[1])[columns] / problem.choices.weight.sum())
    sd = np.where(lognormal, 0.5, np.maximum(0.3 * np.abs(beta), 0.3 / spread))
    start = np.concatenate([plain[:K], sd, plain[K:]])
    start[columns] = np.where(lognormal, np.log(np.abs(beta) + 1e-12), beta)
    tastes = Tastes(
        columns=np.array(columns),
        sign=np.where(lognormal, np.where(beta < 0, -1.0, 1.0), 0.0),
        sd=sd,
        nodes=normal_nodes(options.draws, len(columns), options.seed),
        mass=np.full(options.draws, 1 / options.draws),
        draws=np.empty((0, len(columns))),
    )
    return tastes, start


def _simulation_error(
    problem: ChoiceProblem, tastes: Tastes, panel: bool, best: Maximum, covariance: np.ndarray, seed: int
) -> float:
    """The largest Newton step, in standard errors, that twice as many other draws would call for."""
    other = tastes.replace(nodes=normal_nodes(2 * len(tastes.nodes), len(tastes.columns), [seed, 1]))
    step = covariance @ MixedLikelihood(problem, other, panel).derivatives(best.x)[0]
    return float(np.max(np.abs(step) / np.sqrt(np.diag(covariance))))


def _estimates(
    problem: ChoiceProblem, tastes: Tastes | None, x: np.ndarray, covariance: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """Each random taste by its mean and SD; a lognormal one also by the mean and SD of its log."""
    blocks, terms, K = list(problem.utility.blocks), list(problem.utility.names), len(problem.utility.names)
    values, slope = list(x), list(np.eye(len(x)))
    if tastes:
        labels = ["outside" if (blocks[k], terms[k]) == ("outside", "Intercept") else terms[k] for k in tastes.columns]
        blocks, terms = blocks + ["random_sd"] * len(labels), terms + labels
        for q, k in enumerate(tastes.columns):
            mu, sd, d_mu, d_sd = x[k], abs(x[K + q]), slope[k], slope[K + q] * np.sign(x[K + q])
            values[K + q], slope[K + q] = sd, d_sd
            if tastes.sign[q]:
                size, ratio = np.exp(mu + sd**2 / 2), np.sqrt(np.expm1(sd**2))
                values[k], slope[k] = tastes.sign[q] * size, tastes.sign[q] * size * (d_mu + sd * d_sd)
                values[K + q] = size * ratio
                slope[K + q] = size * ratio * (d_mu + sd * d_sd) + size * sd * np.exp(sd**2) / ratio * d_sd
                blocks, terms = [*blocks, "log_mean", "log_sd"], [*terms, labels[q], labels[q]]
                values, slope = [*values, mu, sd], [*slope, d_mu, d_sd]
    jacobian = np.array(slope).reshape(len(values), len(x))
    covariance = jacobian @ covariance @ jacobian.T
    return estimate_table(blocks, terms, values, np.sqrt(np.maximum(np.diag(covariance), 0))), covariance
