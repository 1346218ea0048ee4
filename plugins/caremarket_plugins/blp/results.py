"""The steps that both estimators take at a minimum: measuring the simulation error, and assembling the Fit.

A draw's mean utilities are δ + ∂δ/∂θ (θ_draw - θ), which reproduce the observed volumes to first order, plus the
error that δ takes from the sampling of those volumes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.choice import dispersion_between_areas, distance_warnings
from caremarket.numerics import memory_limit, normal_draws, require_memory, with_t_intervals
from caremarket_adapters.pyblp import Evaluation, MicroMoments, ShareModel, ShareProblem
from caremarket_plugins.blp.demand import NestedShareDemand
from caremarket_plugins.blp.gmm import Errors, Minimum, require_inverted
from caremarket_plugins.blp.share_inversion import KernelProblem
from caremarket_plugins.blp.specification import bounds, demand_at, name_parameters, with_draws

if TYPE_CHECKING:
    from caremarket_plugins.blp.estimator import ShareOptions


_PYBLP_BYTES = 1.5 * 2**30  # on a larger problem, pyblp's check of the minimum takes too long
_WEAK = 3  # a standard error of so many times a parameter's size says next to nothing about it
_SHARE_TOLERANCE = 1e-6  # the relative error in a volume at which the inversion counts as converged
_HEAVY_TAILS = 40  # degrees of freedom; with fewer, some draws of θ lie too far out for δ to be linear in them
BY_PYBLP = (
    "pyblp made the search and the standard errors. They have no small-sample correction, and leave out the "
    "simulation error."
)


class Uncertainty(NamedTuple):
    """The sampling and simulation errors at a minimum.

    Attributes
    ----------
    covariance, draws
        The covariance of θ, and draws of it.
    simulation
        How far finer integration would move θ.
    of_delta
        The sampling covariance of δ at a given θ, or None if the shares are taken as known.
    degrees_of_freedom
        Those of θ's t distribution, where its covariance is clustered.
    """

    covariance: np.ndarray
    draws: np.ndarray
    simulation: np.ndarray
    of_delta: np.ndarray | None
    degrees_of_freedom: float = np.inf


def suits_pyblp(model: ShareModel) -> bool:
    """Whether the problem is small enough for the default search to have pyblp evaluate it."""
    return ShareProblem.memory_needed(model) <= min(_PYBLP_BYTES, memory_limit() / 2)


def require_room_for_search(model: ShareModel) -> None:
    """Raise an InputError, before any work is done, if pyblp cannot hold the problem."""
    require_memory(
        ShareProblem.memory_needed(model), "pyblp", 'Lower draws, use fewer areas, or remove solver = "pyblp".'
    )


def require_room_for_native(needed: float) -> None:
    """Raise CannotAnswer if pyblp would need so many bytes, and they are not there."""
    if needed > memory_limit():
        raise cm.CannotAnswer(
            f"This problem is too large for pyblp, which would need about {needed / 2**30:,.3g} GiB of memory where "
            f"{memory_limit() / 2**30:,.3g} GiB may be used. Lower draws, or use fewer areas."
        )


def reduction_note(model: ShareModel, sample: ShareModel) -> str:
    """The note on how a problem that is too large for pyblp was solved."""
    route = "it was reduced to one area at a time: the same moments were matched"
    if sample.choices is not model.choices:
        route = (
            f"it was reduced to a subsample of {sample.choices.n_rows:,} of the {model.choices.n_rows:,} areas and "
            "periods, raked to the population. That estimate was then refined"
        )
    return (
        f"pyblp would need about {ShareProblem.memory_needed(model) / 2**30:,.3g} GiB of memory for this problem, so "
        f"{route} on all the areas by caremarket's own kernel, which leaves no subsampling error."
    )


def integration_error(options: ShareOptions, problem: KernelProblem, point: Evaluation, errors: Errors) -> np.ndarray:
    """How the weighted errors change when the random coefficients are integrated at eight times as many nodes.

    A user's own nodes are the distribution of those coefficients, and so have no error.
    """
    if not len(problem.model.random) or options.nodes:
        return np.zeros(len(errors(point)[0]))
    coarse = require_inverted(problem.solve(point.theta, point))
    finer_model = with_draws(problem.model, 8 * options.draws, options.seed + 1)
    finer = KernelProblem(finer_model, problem.moments, problem.unit, slopes=problem.slopes, tolerance=1e-8)
    return errors(require_inverted(finer.solve(point.theta, coarse)))[0] - errors(coarse)[0]


def _inversion_steps(model: ShareModel, demand: cm.Demand) -> np.ndarray:
    """For each parameter draw, a step of Berry's contraction that takes its δ toward the observed volumes."""
    known = model.volumes > 0
    steps: list[np.ndarray] = []
    while (drawn := demand.draw(len(steps))) is not None:
        volumes = drawn.volumes(model.choices, np.zeros(len(known)))
        damping = 1 - drawn.nesting if isinstance(drawn, NestedShareDemand) else 1.0
        steps.append(damping * np.log(model.volumes[known] / np.maximum(volumes[known], 1e-300)))
    return np.reshape(steps, (len(steps), known.sum()))


def _effects(
    model: ShareModel, point: Evaluation, uncertainty: Uncertainty, demand: cm.Demand, seed: int
) -> cm.FacilityEffects:
    """The mean utilities as facility fixed effects, with their variances and draws."""
    market = model.choices.market
    known = model.volumes > 0
    slopes = point.delta_slopes[known]
    variance = np.einsum("jk,kl,jl->j", slopes, uncertainty.covariance, slopes)
    moves = (uncertainty.draws - point.theta) @ slopes.T
    effects = cm.FacilityEffects(
        facility=market.facility_ids[known],
        period=market.facility_periods[known],
        values=point.delta[known],
        group=np.zeros(len(slopes), dtype=int),
        variance=variance,
        draws=point.delta[known] + moves,
        anchored=True,
    )
    if uncertainty.degrees_of_freedom < _HEAVY_TAILS:
        moves += _inversion_steps(model, demand.replace(effects=effects))
    if uncertainty.of_delta is not None:
        variance = variance + np.diag(uncertainty.of_delta)[known]
        own = uncertainty.of_delta[np.ix_(known, known)]
        moves += normal_draws(np.zeros(len(slopes)), own, [seed, 1], len(moves))
    return effects.replace(variance=variance, draws=point.delta[known] + moves)


def _estimates(model: ShareModel, theta: np.ndarray, error: np.ndarray, degrees_of_freedom: float) -> pd.DataFrame:
    """The table of estimates. Variances are reported as standard deviations, with the roots of their intervals."""
    blocks = [block for block, _ in model.labels]
    terms = [term for _, term in model.labels]
    table = with_t_intervals(cm.estimate_table(blocks, terms, theta, error), degrees_of_freedom)
    as_sds = {column: model.with_sds(table[column].to_numpy()) for column in ("estimate", "lower", "upper")}
    return table.assign(std_error=error * model.sd_slopes(theta), **as_sds)


def _warnings(model: ShareModel, unit: np.ndarray, best: Minimum, error: np.ndarray) -> list[str]:
    """Warnings about convergence, parameters at a bound or weakly identified, and utility rising with distance."""
    theta = best.point.theta
    lower, upper = bounds(model, unit)
    warnings = []
    if not best.converged:
        warnings.append(
            f"The moments had not converged after {best.iterations} steps. Raise max_iterations, or simplify the model."
        )
    if (edge := np.minimum(theta - lower, upper - theta) < 1e-8 * unit).any():
        warnings.append(
            f"At a bound, where a standard error does not apply: {name_parameters(model, edge)}. Read the interval "
            "instead."
        )
    if (weak := error > _WEAK * (np.abs(theta) + unit)).any():
        warnings.append(
            f"The moments barely identify {name_parameters(model, weak)}. Remove the term, or add data or moments."
        )
    mean_coefficients = np.zeros(len(model.utility.names))
    mean_coefficients[model.random] = model.with_sds(theta)[model.variances] * (model.mass @ model.nodes)
    mean_coefficients[model.means] += theta[: len(model.means)]
    return [*warnings, *distance_warnings(model.choices, model.utility, mean_coefficients)]


def _excess_dispersion(choices: cm.Choices, probability: np.ndarray) -> float:
    """How many times the model's variance the flows have between areas; 1 unless it is clearly more.

    It conditions on each area's admissions, so that error in the numbers at risk plays no part.
    """
    admitted = choices.sum_rows(choices.chosen)
    given_admission = probability / choices.spread(np.maximum(choices.sum_rows(probability), 1e-300))
    expected = choices.spread(admitted) * given_admission
    dispersion = dispersion_between_areas(choices, choices.chosen - expected, expected * (1 - given_admission))
    return dispersion.ratio if dispersion.matters else 1.0


def _has_flows(choices: cm.Choices) -> bool:
    """Whether admissions are by the patients' areas, and not each facility's total recorded against one area."""
    used = choices.chosen > 0
    areas = np.unique(np.column_stack([choices.facility[used], choices.area[choices.row[used]]]), axis=0)
    return len(areas) > len(np.unique(areas[:, 0]))


def _widened(uncertainty: Uncertainty, theta: np.ndarray, ratio: float) -> Uncertainty:
    """The uncertainty with the variance of the draws, of θ and of δ, multiplied by a ratio."""
    of_delta = None if uncertainty.of_delta is None else ratio * uncertainty.of_delta
    return uncertainty._replace(draws=theta + np.sqrt(ratio) * (uncertainty.draws - theta), of_delta=of_delta)


def share_fit(
    options: ShareOptions, model: ShareModel, unit: np.ndarray, best: Minimum, uncertainty: Uncertainty
) -> cm.Fit:
    """The Fit of θ and δ, with its Demand."""
    point = best.point
    known = model.volumes > 0

    def demand_with(spread: Uncertainty) -> cm.Demand:
        spread = spread._replace(draws=np.clip(spread.draws, *bounds(model, unit)))
        demand = demand_at(model, point.theta, spread.draws, options.totals)
        return demand.replace(effects=_effects(model, point, spread, demand, options.seed))

    # Overdispersion between areas widens the parameter draws, but not the reported standard errors.
    demand = demand_with(uncertainty)
    probability = demand.predict(model.choices, np.zeros(len(known))).probability
    dispersion = _excess_dispersion(model.choices, probability) if _has_flows(model.choices) else 1.0
    effects = demand.effects
    assert effects is not None
    if dispersion > 1:
        demand = demand_with(_widened(uncertainty, point.theta, dispersion))
        assert demand.effects is not None
        # The variances weight the second stage, whose estimates must not move.
        demand = demand.replace(effects=demand.effects.replace(variance=effects.variance))

    volumes = model.choices.volumes(probability)
    share_error = float(np.abs(volumes[known] / model.volumes[known] - 1).max())
    inverted = point.inverted and share_error < _SHARE_TOLERANCE

    error = np.sqrt(np.diag(uncertainty.covariance))
    warnings = _warnings(model, unit, best, error)
    if not inverted:
        warnings.append(f"The share inversion has not converged: a volume is off by {share_error:.2g} of itself.")
    if dispersion > 1:
        warnings.append(
            f"Flows vary {dispersion:.1f} times as much between areas as the model allows. The coefficients' errors "
            f"assume independent choices, so they may be too small by a factor of {dispersion**0.5:.1f} or "
            "more. Intervals in scenarios are widened by that factor. Add terms or random coefficients, or compare "
            "with a logit's clustered errors."
        )
    included = options.solver != "pyblp"  # whether the errors include the integration's
    sampling = np.sqrt(np.maximum(error**2 - uncertainty.simulation**2, 1e-300)) if included else error
    moved = float((np.abs(uncertainty.simulation) / sampling).max(initial=0))
    if moved > 1:
        warnings.append(
            f"Finer integration would move an estimate by {moved:.1f} times its sampling error. The standard errors "
            f"{'include' if included else 'leave out'} that; raise draws to remove it."
        )
    chain = model.sd_slopes(point.theta)
    freedom = uncertainty.degrees_of_freedom
    return cm.Fit(
        converged=best.converged and inverted,
        estimates=_estimates(model, point.theta, error, freedom),
        covariance=uncertainty.covariance * np.outer(chain, chain),
        facilities=with_t_intervals(
            cm.facility_table("effect", model.choices.market, known, effects.values, np.sqrt(effects.variance)), freedom
        ),
        diagnostics={
            "patients": model.volumes.sum(),
            "outside_share": 1 - model.volumes.sum() / model.choices.weight.sum(),
            "iterations": best.iterations,
            "share_error": share_error,
            "simulation_error": moved,
        },
        warnings=tuple(warnings),
        notes=() if included else (BY_PYBLP,),
        demand=demand,
    )


def moment_table(moments: MicroMoments, target: np.ndarray, fitted: np.ndarray, error: np.ndarray) -> pd.DataFrame:
    """The table `micro_moments`."""
    return pd.DataFrame({"moment": moments.names, "target": target, "fitted": fitted, "std_error": error})
