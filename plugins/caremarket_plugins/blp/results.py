"""What both estimators do with a minimum: measure the integration's error, and label it as a Fit.

A draw's mean utilities are δ + ∂δ/∂θ (θ_draw - θ), which reproduce the observed volumes to first order, plus the
error that δ takes from the sampling of those volumes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.numerics import memory_limit, normal_draws
from caremarket_adapters.pyblp import Evaluation, MicroMoments, ShareModel, memory_needed
from caremarket_plugins.blp import ShareOptions
from caremarket_plugins.blp.gmm import Errors, Minimum, require_inverted
from caremarket_plugins.blp.kernel import KernelProblem
from caremarket_plugins.blp.specification import bounds, demand_at, with_draws

_PYBLP_BYTES = 1.5 * 2**30


def suits_pyblp(model: ShareModel) -> bool:
    return memory_needed(model) <= min(_PYBLP_BYTES, memory_limit() / 2)


def reduction_note(model: ShareModel, sample: ShareModel) -> str:
    route = "it was reduced to one area at a time: the same moments were matched"
    if sample.choices is not model.choices:
        route = (
            f"it was reduced to a subsample of {sample.choices.n_rows:,} of the {model.choices.n_rows:,} areas and "
            "periods, raked to the population. That estimate was then refined"
        )
    return (
        f"pyblp would need about {memory_needed(model) / 2**30:,.3g} GiB of memory for this problem, so {route} on all "
        "the areas by caremarket's own kernel, which leaves no subsampling error."
    )


def integration_error(
    options: ShareOptions,
    sample: ShareModel,
    moments: MicroMoments,
    unit: np.ndarray,
    point: Evaluation,
    errors: Errors,
) -> np.ndarray:
    """How the weighted errors change when the tastes are integrated at eight times as many nodes."""
    if not len(sample.random):
        return np.zeros(len(errors(point)[0]))
    coarse = require_inverted(KernelProblem(sample, moments, unit).solve(point.theta, point))
    finer = KernelProblem(with_draws(sample, 8 * options.draws, options.seed + 1), moments, unit)
    return errors(require_inverted(finer.solve(point.theta, coarse)))[0] - errors(coarse)[0]


def share_fit(
    options: ShareOptions,
    model: ShareModel,
    unit: np.ndarray,
    best: Minimum,
    covariance: np.ndarray,
    simulation: np.ndarray,
    draws: np.ndarray,
    own: np.ndarray | None,
) -> cm.Fit:
    """`covariance` and `draws` are of θ, and already include the integration's error `simulation`. `own` is the
    sampling covariance of δ at a given θ, or None if the shares are taken as known."""
    point, market, known = best.point, model.choices.market, model.volumes > 0
    lower, upper = bounds(model, unit)
    draws = np.clip(draws, lower, upper)
    slopes = point.delta_slopes[known]
    variance, moves = np.einsum("jk,kl,jl->j", slopes, covariance, slopes), (draws - point.theta) @ slopes.T
    if own is not None:
        variance += np.diag(own)[known]
        moves += normal_draws(np.zeros(len(slopes)), own[np.ix_(known, known)], [options.seed, 1], len(draws))
    effects = cm.FacilityEffects(
        facility=market.facility_ids[known],
        period=market.facility_periods[known],
        values=point.delta[known],
        group=np.zeros(len(slopes), dtype=int),
        variance=variance,
        draws=point.delta[known] + moves,
        anchored=True,
    )
    demand = demand_at(model, point.theta, draws, options.totals).replace(effects=effects)
    volumes = demand.volumes(model.choices, np.zeros(len(known)))
    share_error = float(np.abs(volumes[known] / model.volumes[known] - 1).max())

    error, tastes = np.sqrt(np.diag(covariance)), model.variances
    table = cm.estimate_table([b for b, _ in model.labels], [t for _, t in model.labels], point.theta, error)
    for column in ("estimate", "lower", "upper"):
        values = table[column].to_numpy(copy=True)
        values[tastes] = np.sqrt(np.maximum(values[tastes], 0))
        table[column] = values
    chain = reporting_slopes(model, point.theta)
    table["std_error"] = error * chain

    def named(mask: np.ndarray) -> str:
        return cm.listing(f"'{term}' ({block})" for (block, term), bad in zip(model.labels, mask, strict=True) if bad)

    warnings, inverted = [], point.inverted and share_error < 1e-6
    if not best.converged:
        warnings.append(
            f"The moments had not converged after {best.iterations} steps. Raise max_iterations, or simplify the model."
        )
    if not inverted:
        warnings.append(f"The share inversion has not converged: a volume is off by {share_error:.2g} of itself.")
    if (edge := np.minimum(point.theta - lower, upper - point.theta) < 1e-8 * unit).any():
        warnings.append(f"At a bound, where a standard error does not apply: {named(edge)}. Read the interval instead.")
    if (weak := error > 3 * (np.abs(point.theta) + unit)).any():
        warnings.append(f"The moments barely identify {named(weak)}. Remove the term, or add data or moments.")
    sampling = np.sqrt(np.maximum(error**2 - simulation**2, 1e-300))
    moved = float((np.abs(simulation) / sampling).max(initial=0))
    if moved > 1:
        warnings.append(
            f"Finer integration would move an estimate by {moved:.1f} times its sampling error. The standard errors "
            "include that; raise draws to remove it."
        )
    return cm.Fit(
        converged=best.converged and inverted,
        estimates=table,
        covariance=covariance * np.outer(chain, chain),
        facilities=cm.facility_table("effect", market, known, effects.values, np.sqrt(effects.variance)),
        diagnostics={
            "patients": model.volumes.sum(),
            "outside_share": 1 - model.volumes.sum() / model.choices.weight.sum(),
            "iterations": best.iterations,
            "share_error": share_error,
            "simulation_error": moved,
        },
        warnings=tuple(warnings),
        notes=("Intervals in scenarios take the observed shares as known.",) * (own is None),
        demand=demand,
    )


def reporting_slopes(model: ShareModel, theta: np.ndarray) -> np.ndarray:
    """The derivative of each reported estimate in its parameter: variances are reported as standard deviations."""
    chain = np.ones(len(theta))
    chain[model.variances] = 0.5 / np.sqrt(theta[model.variances])
    return chain


def without_tastes(model: ShareModel) -> ShareModel:
    return replace(model, random=np.empty(0, dtype=int), nodes=np.empty((1, 0)), mass=np.ones(1), nests=None)


def starting_point(model: ShareModel, unit: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The plain logit's coefficients, with moderate tastes and nesting."""
    coefficients = np.zeros(len(model.utility.names))
    coefficients[model.means] = means
    variances = np.maximum((0.25 * coefficients[model.random]) ** 2, 0.5 * unit[model.variances])
    return np.concatenate([means, variances, [0.3] * bool(model.nests)])


def moment_table(moments: MicroMoments, target: np.ndarray, fitted: np.ndarray, error: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"moment": moments.names, "target": target, "fitted": fitted, "std_error": error})
