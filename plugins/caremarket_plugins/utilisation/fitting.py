"""Fitting `utilisation`: the elasticity γ, from how areas' admissions move with their access.

If admissions are Poisson with a mean of exp(area's need + period's level + γ S), then the later of two periods has a
binomial part of their sum, with the log odds (change in the level) + γ ΔS. The area's need drops out.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

import caremarket as cm
from caremarket.choice import Baseline
from caremarket.numerics import DRAWS, Clusters, maximise_newton, with_t_intervals
from caremarket_plugins.utilisation.access import Changes, changes_in_access
from caremarket_plugins.utilisation.demand import UtilisationDemand

if TYPE_CHECKING:
    from caremarket_plugins.utilisation.estimator import Utilisation


_LARGE_AREA = 50.0  # admissions; beyond this, an area's drifting need outweighs chance, and it gains little weight
_IMPRECISE = 0.25  # a standard error with which the interval spans all of 0 to 1
_FEWEST_CLUSTERS = 3  # the jackknife must have two left when it drops one
_SPARE_OBSERVATIONS = 5  # beyond one for each period's level


class _Estimate(NamedTuple):
    """The elasticity, its standard error, and the degrees of freedom of its t distribution."""

    value: float
    error: float
    degrees_of_freedom: float = np.inf


def fit_utilisation(options: Utilisation, market: cm.Market) -> cm.Fit:
    """Fit `utilisation` to one segment."""
    inner = options.demand.for_segment(market.segment).demand
    if inner is None or inner.outside or inner.admissions_vary:
        raise cm.InputError(
            "demand: admissions already follow access in that model. Name one without an outside option."
        )
    diagnostics = {"patients": market.volumes.sum()}
    notes = ["Lost admissions include people who would be treated outside the data's region or kind of care."]
    warnings = []
    if options.elasticity is None:
        changes = changes_in_access(inner, market)
        found = _regress(changes)
        diagnostics |= {"area_changes": len(changes.access), "clusters": found.degrees_of_freedom + 1}
        notes.append("The elasticity assumes that changes in an area's need are unrelated to changes in its access.")
        warnings = _warnings(found)
        highest = 1.0
    else:
        found = _Estimate(options.elasticity, options.elasticity_error)
        highest = max(options.elasticity, 1.0)
        if not found.error:
            notes.append("The elasticity is taken as known. Give elasticity_error for intervals that allow for it.")

    # The draws are evenly spaced quantiles of the t distribution, in random order.
    quantiles = np.random.default_rng([options.seed, 6]).permutation((np.arange(DRAWS) + 0.5) / DRAWS)
    table = with_t_intervals(
        cm.estimate_table("utilisation", ["elasticity"], found.value, found.error), found.degrees_of_freedom
    )
    return cm.Fit(
        converged=True,
        estimates=table,
        covariance=np.array([[found.error**2]]),
        diagnostics=diagnostics,
        warnings=tuple(warnings),
        notes=tuple(notes),
        demand=UtilisationDemand(
            inner=inner,
            effects=inner.effects,
            elasticity=float(np.clip(found.value, 0, highest)),
            draws=np.clip(found.value + found.error * special.stdtrit(found.degrees_of_freedom, quantiles), 0, highest),
            baseline=Baseline.of(market),
        ),
    )


def _warnings(found: _Estimate) -> list[str]:
    """Warnings about an elasticity that is out of range or imprecise."""
    warnings = []
    if not 0 <= found.value <= 1:
        warnings.append(
            f"The estimated elasticity, {found.value:.2g}, is outside the range from 0 to 1 that the model allows. "
            f"Scenarios use {float(found.value > 1):g}."
        )
    if found.error > _IMPRECISE:
        warnings.append(
            f"Access changed too little to identify the elasticity (standard error {found.error:.2g}). Add periods "
            "with openings or closures, or give elasticity."
        )
    return warnings


class _Moments(NamedTuple):
    log_normaliser: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def _truncated_binomial(index: np.ndarray, total: np.ndarray) -> _Moments:
    """The moments of a binomial count with these log odds, given that it is neither 0 nor `total`.

    An area is seen only if it had patients in both periods. Ignoring that would pull small areas toward no change.
    """
    p = special.expit(index)
    none, every = np.exp(total * special.log_expit(-index)), np.exp(total * special.log_expit(index))
    seen = np.maximum(1 - none - every, 1e-300)
    mean = total * (p - every) / seen
    square = (total * p * (1 - p) + (total * p) ** 2 - total**2 * every) / seen
    return _Moments(np.log(seen) - total * special.log_expit(-index), mean, np.maximum(square - mean**2, 0))


def _regress(changes: Changes) -> _Estimate:
    """Estimate γ by weighted maximum likelihood.

    Areas with the same main facility share its shocks, so the standard error is clustered by that facility.
    """
    informative = changes.before + changes.after > 2  # one patient in each period is the only way to be seen with two
    access, before, after, step, main = (part[informative] for part in changes)
    levels = step[:, None] == np.unique(step)
    too_little = "The elasticity cannot be estimated: {}. Add periods or areas, or give elasticity."
    if len(set(main.tolist())) < _FEWEST_CLUSTERS or len(access) < levels.shape[1] + _SPARE_OBSERVATIONS:
        raise cm.EstimationError(
            too_little.format("too few areas, with different main facilities, are observed in consecutive periods")
        )
    x = np.column_stack([access, levels])
    if np.linalg.matrix_rank(x, tol=1e-6) < x.shape[1]:
        raise cm.EstimationError(too_little.format("access changed equally in every area"))
    total = before + after
    weight = 1 / (1 + total / _LARGE_AREA)

    def value(parameters: np.ndarray) -> float:
        index = x @ parameters
        if np.abs(index).max() > 25:  # the chance of being seen is then lost in rounding
            return -np.inf
        return float(weight @ (after * index - _truncated_binomial(index, total).log_normaliser))

    def derivatives(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, mean, variance = _truncated_binomial(x @ parameters, total)
        return x.T @ (weight * (after - mean)), x.T @ (x * (weight * variance)[:, None])

    best = maximise_newton(value, derivatives, np.zeros(x.shape[1]))
    if not best.converged:
        raise cm.EstimationError(too_little.format(f"the search stopped because {best.reason}"))
    _, mean, variance = _truncated_binomial(x @ best.x, total)
    clusters = Clusters(main)
    # A few closures may carry the estimate, and their residuals are then too small. The jackknife corrects for that.
    scores = clusters.totals(x, weight * (after - mean))
    own = clusters.totals((x[:, :, None] * x[:, None]).reshape(len(x), -1), weight * variance)
    without = np.linalg.pinv(best.information - own.reshape(-1, *best.information.shape), hermitian=True)
    moves = np.einsum("gk,gk->g", without[:, 0], scores)
    return _Estimate(float(best.x[0]), float(np.sqrt(moves @ moves / clusters.correction())), clusters.count - 1)
