"""δ_j = x_j'γ + absorbed effects + ξ_j, by OLS or 2SLS.

Without an outside option, δ has an arbitrary level in each connected set, so the sets are always absorbed. The robust
covariance covers the sampling error that is each δ's own. What their errors share, through the first stage's
coefficients, is added from the first stage's draws.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

import caremarket as cm
from caremarket.numerics import Absorber, normal_draws
from caremarket_adapters.linearmodels import Regression, regress
from caremarket_adapters.second_stage.options import SecondStage


def second_stage(
    options: SecondStage, fit: cm.Fit, market: cm.Market, instrumented: Mapping[str, np.ndarray]
) -> cm.Fit:
    if fit.demand is None or fit.demand.effects is None or options.mean_utility is None:
        raise cm.InputError("mean_utility needs a Demand with facility effects.")
    effects = fit.demand.effects
    index = effects.index(market)
    rows = (index >= 0) & market.is_open
    index, scope = index[rows], market.facility_scope(rows)
    factors = {market.canonical(name): scope.labels(f"`{name}`") for name in options.absorb}
    if not effects.anchored and len(set(effects.group)) > 1:
        factors["connected set"] = effects.group[index]

    formula = cm.Formula.parse(options.mean_utility)
    absorbed = ["constant"] if factors else []
    design = cm.Design.fit(formula.terms + formula.endogenous, scope, constant=True, absorbed=absorbed)
    x = dict(zip(design.names, design.matrix(scope).T, strict=True))
    stated = {frozenset(term) for term in formula.endogenous}
    endogenous = [
        name
        for name, recipe in zip(design.names, design.recipes, strict=True)
        if frozenset(f for f, _ in recipe) in stated
    ]
    extra = cm.Design.fit(formula.instruments, scope, absorbed=["constant"])
    instruments = dict(zip(extra.names, extra.matrix(scope).T, strict=True))
    if instrumented:
        predicted = design.matrix(market.with_facilities(**instrumented).facility_scope(rows))
        for k, name in enumerate(design.names):
            if design.variables(k) & set(instrumented):
                endogenous += [name] * (name not in endogenous)
                instruments[f"predicted {name}"] = predicted[:, k]

    cluster = options.mean_utility_cluster or ("facility" if len(market.periods) > 1 else None)
    delta, variance = effects.values[index], effects.variance[index]

    def run(weights: np.ndarray) -> tuple[Regression, Absorber]:
        absorb = Absorber(list(factors.values()), weights)
        given, moved = ({name: x[name] for name in x if (name in endogenous) == flag} for flag in (False, True))
        clusters = scope.labels(cluster) if cluster else None
        return regress(delta, given, moved, instruments, weights=weights, clusters=clusters, absorb=absorb), absorb

    weights = _weights(options.weights, scope, variance, run)
    result, _ = run(weights)
    covariance = result.covariance + _shared_error(result.loading, effects.draws[:, index])
    order = [result.names.index(name) for name in design.names]
    coefficients = result.coefficients[order]
    draws = normal_draws(coefficients, covariance[np.ix_(order, order)], [options.seed, 2])

    fitted = design.matrix(scope)
    common = Absorber(
        [labels for name, labels in factors.items() if name != "facility"] or [np.zeros(len(delta))] * bool(factors)
    )
    unobserved = common(delta - fitted @ coefficients)
    through = common(fitted)
    error = np.sqrt(variance + np.einsum("jk,kl,jl->j", through, covariance[np.ix_(order, order)], through))
    back = np.argsort(index)
    stage = cm.MeanUtility(
        design=design,
        coefficients=coefficients,
        draws=draws,
        fitted=fitted[back],
        level=(delta - fitted @ coefficients - unobserved)[back],
    )
    own = {"observations": "second_stage_observations"}
    return fit.replace(
        estimates=_joined(fit.estimates, result.table("mean_utility", covariance)),
        covariance=None if fit.covariance is None else linalg.block_diag(fit.covariance, covariance),
        facilities=_joined(fit.facilities, cm.facility_table("unobserved_quality", market, rows, unobserved, error)),
        diagnostics=fit.diagnostics | {own.get(name, name): value for name, value in result.diagnostics.items()},
        warnings=(*fit.warnings, *result.warnings),
        demand=fit.demand.replace(effects=effects.replace(mean_utility=stage)),
    )


def _joined(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([first, second]) if len(first) else second


def _weights(kind: str, scope: cm.Scope, variance: np.ndarray, run: Any) -> np.ndarray:
    if kind not in ("efficient", "precision", "equal"):
        weights = np.array(scope.values(kind))
        if (weights <= 0).any():
            raise cm.InputError(f"weights: '{kind}' is not positive for every facility. Use another expression.")
        return weights
    if kind == "equal" or not (np.isfinite(variance).all() and variance.any()):
        return np.ones(scope.size)
    variance = np.maximum(variance, variance[variance > 0].min())  # a set of one facility has no error of its own
    if kind == "precision":
        return 1 / variance
    first, absorb = run(np.ones(scope.size))
    total = first.residuals @ first.residuals / (scope.size - absorb.rank - len(first.names))
    return 1 / (max(total - variance.mean(), 0.05 * total) + variance)


def _shared_error(loading: np.ndarray, draws: np.ndarray) -> np.ndarray:
    if len(draws) < 2:
        return np.zeros((len(loading),) * 2)
    whole = np.atleast_2d(np.cov(loading @ draws.T))
    scale = np.sqrt(np.diag(whole)) + 1e-300
    values, vectors = np.linalg.eigh(
        (whole - (loading * draws.var(axis=0, ddof=1)) @ loading.T) / scale / scale[:, None]
    )
    return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(scale, scale)
