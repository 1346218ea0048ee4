"""The second-stage regression δ_j = x_j'γ + absorbed fixed effects + ξ_j, by OLS or 2SLS.

Without an outside option, δ has an arbitrary level in each connected set, so the sets are always absorbed. The robust
covariance covers the sampling error that is each δ's own. What their errors share, through the first stage's
coefficients, is added from the first stage's draws.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

import caremarket as cm
from caremarket.numerics import Absorber, as_students_t, normal_draws, with_t_intervals
from caremarket_adapters.linearmodels import Regression, regress

if TYPE_CHECKING:
    from caremarket_adapters.second_stage.options import SecondStage


_LEAST_QUALITY_VARIANCE = 0.05  # of the residual variance; it keeps a few precise facilities from taking all the weight


class _Columns(NamedTuple):
    """The regressors and the excluded instruments, by name."""

    exogenous: dict[str, np.ndarray]
    endogenous: dict[str, np.ndarray]
    instruments: dict[str, np.ndarray]


@dataclass(frozen=True)
class _Model:
    """The regression, apart from its weights. `factors` are the variables whose fixed effects are absorbed."""

    effects: np.ndarray
    columns: _Columns
    factors: dict[str, np.ndarray]
    clusters: np.ndarray | None

    def absorber(self, weights: np.ndarray) -> Absorber:
        return Absorber(list(self.factors.values()), weights)

    def run(self, weights: np.ndarray) -> Regression:
        return regress(
            self.effects, *self.columns, weights=weights, clusters=self.clusters, absorb=self.absorber(weights)
        )

    def common_levels(self) -> Absorber:
        """An Absorber of all the fixed effects but the facilities' own, which are part of unobserved quality."""
        shared = [labels for name, labels in self.factors.items() if name != "facility"]
        if self.factors and not shared:
            shared = [np.zeros(len(self.effects))]
        return Absorber(shared)


def second_stage(
    options: SecondStage, fit: cm.Fit, market: cm.Market, instrumented: Mapping[str, np.ndarray]
) -> cm.Fit:
    """Run the regression, and add its results to the first stage's Fit."""
    if fit.demand is None or fit.demand.effects is None or options.mean_utility is None:
        raise cm.InputError("mean_utility needs a Demand with facility fixed effects.")
    effects = fit.demand.effects
    index = effects.index(market)
    rows = (index >= 0) & market.is_open
    index = index[rows]
    scope = market.facility_scope(rows)
    factors = {market.canonical(name): scope.labels(f"`{name}`") for name in options.absorb}
    if not effects.anchored and len(set(effects.group)) > 1:
        factors["connected set"] = effects.group[index]

    formula = cm.Formula.parse(options.mean_utility)
    absorbed = ["constant"] if factors else []
    design = cm.Design.fit(formula.terms + formula.endogenous, scope, constant=True, absorbed=absorbed)
    cluster = options.mean_utility_cluster or ("facility" if len(market.periods) > 1 else None)
    columns = _columns(formula, design, market, rows, instrumented)
    model = _Model(effects.values[index], columns, factors, scope.labels(cluster) if cluster else None)
    variance = effects.variance[index]
    result = model.run(_weights(options.weights, scope, variance, model))
    covariance = result.covariance + _shared_error(result.loading, effects.draws[:, index])

    order = [result.names.index(name) for name in design.names]
    coefficients = result.coefficients[order]
    ordered_covariance = covariance[np.ix_(order, order)]
    characteristics = design.matrix(scope)

    # Unobserved quality has the error of δ, and that of γ through the characteristics.
    unexplained = model.effects - characteristics @ coefficients
    without_levels = model.common_levels()
    unobserved = without_levels(unexplained)
    through = without_levels(characteristics)
    error = np.sqrt(variance + np.einsum("jk,kl,jl->j", through, ordered_covariance, through))
    by_effect = np.argsort(index)
    freedom = result.degrees_of_freedom
    seed = [options.seed, 2]
    noise = normal_draws(np.zeros(len(coefficients)), ordered_covariance, seed)
    quality = with_t_intervals(cm.facility_table("unobserved_quality", market, rows, unobserved, error), freedom)
    stage = cm.MeanUtility(
        design=design,
        coefficients=coefficients,
        draws=coefficients + as_students_t(noise, freedom, seed),
        fitted=characteristics[by_effect],
        level=(unexplained - unobserved)[by_effect],
    )
    renamed = {"observations": "second_stage_observations"}
    return fit.replace(
        estimates=_joined(fit.estimates, result.table("mean_utility", covariance)),
        covariance=None if fit.covariance is None else linalg.block_diag(fit.covariance, covariance),
        facilities=_joined(fit.facilities, quality),
        diagnostics=fit.diagnostics | {renamed.get(name, name): value for name, value in result.diagnostics.items()},
        warnings=tuple(dict.fromkeys([*fit.warnings, *result.warnings])),
        demand=fit.demand.replace(effects=effects.replace(mean_utility=stage)),
    ).with_native(result.native)


def _columns(
    formula: cm.Formula, design: cm.Design, market: cm.Market, rows: np.ndarray, instrumented: Mapping[str, np.ndarray]
) -> _Columns:
    """Sort the terms into exogenous and endogenous ones, and build the excluded instruments."""
    scope = market.facility_scope(rows)
    excluded = cm.Design.fit(formula.instruments, scope, absorbed=["constant"])
    columns = _Columns({}, {}, dict(zip(excluded.names, excluded.matrix(scope).T, strict=True)))
    bracketed = {frozenset(term) for term in formula.endogenous}
    at_instruments = market.with_facilities(**instrumented).facility_scope(rows)
    for k, (name, recipe) in enumerate(zip(design.names, design.recipes, strict=True)):
        endogenous = frozenset(factor for factor, _ in recipe) in bracketed
        if design.variables(k) & set(instrumented):
            endogenous = True
            columns.instruments[f"predicted {name}"] = design.matrix(at_instruments)[:, k]
        regressors = columns.endogenous if endogenous else columns.exogenous
        regressors[name] = design.matrix(scope)[:, k]
    return columns


def _joined(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([first, second]) if len(first) else second


def _weights(kind: str, scope: cm.Scope, variance: np.ndarray, model: _Model) -> np.ndarray:
    """The weight of each facility under the option `weights`. `variance` is the sampling variance of its δ."""
    if kind not in ("efficient", "precision", "equal"):
        weights = np.array(scope.values(kind))
        if (weights <= 0).any():
            raise cm.InputError(f"weights: '{kind}' is not positive for every facility. Use another expression.")
        return weights
    equal = np.ones(scope.size)
    if kind == "equal" or not (np.isfinite(variance).all() and variance.any()):
        return equal
    variance = np.maximum(variance, variance[variance > 0].min())  # a set of one facility has no error of its own
    if kind == "precision":
        return 1 / variance
    # An unweighted fit's residuals hold ξ and the sampling error, so the variance of ξ is what is left of theirs.
    first = model.run(equal)
    total = first.residuals @ first.residuals / (scope.size - model.absorber(equal).rank - len(first.names))
    return 1 / (max(total - variance.mean(), _LEAST_QUALITY_VARIANCE * total) + variance)


def _shared_error(loading: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The part of the covariance of `loading @ δ` that comes from correlation between the effects' errors."""
    if len(draws) < 2:
        return np.zeros((len(loading),) * 2)
    whole = np.atleast_2d(np.cov(loading @ draws.T))
    scale = np.sqrt(np.diag(whole)) + 1e-300
    own = (loading * draws.var(axis=0, ddof=1)) @ loading.T
    # Noise in the draws can leave the difference indefinite, so its negative eigenvalues are dropped.
    values, vectors = np.linalg.eigh((whole - own) / scale / scale[:, None])
    return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(scale, scale)
