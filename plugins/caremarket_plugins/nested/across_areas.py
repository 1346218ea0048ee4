"""The step across areas, and the structural parameters of both steps with their joint errors.

    ln(s_H / s_0) = (1 - σ₂) access - covariates'γ + a fixed effect for each period and connected set + error

The regression fits this by least squares. The likelihood fits it as a binomial logit, by reweighted least squares.
Then β = (1 - σ₂) β̃, 1 - σ₁ = (1 - σ₂)(1 - ρ), and u = (1 - σ₂) ũ plus the constant that centres a set's area effects.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

import caremarket as cm
from caremarket.numerics import Absorber, as_students_t, normal_draws
from caremarket_adapters.linearmodels import Regression, regress
from caremarket_plugins.nested.graph import Graph, Within, adder
from caremarket_plugins.nested.within_regression import cluster_influence

_EDGE = 1e-9  # the share that stands for none, in an area where nobody or everybody was admitted


@dataclass(frozen=True)
class Structure:
    """The structural parameters: β, γ, σ₁ and σ₂, and then the facility fixed effects.

    `values` and `draws` hold them all. `covariance` leaves out the fixed effects, whose own `variance` is beside it.
    `log_odds` is each area's ln(s_H / s_0).
    """

    values: np.ndarray
    draws: np.ndarray
    covariance: np.ndarray
    variance: np.ndarray
    log_odds: np.ndarray


def _main_cluster(graph: Graph) -> np.ndarray:
    """The cluster of each row: the facility that its area used most over all periods, or the larger in a tie."""
    choices = graph.choices
    cluster = graph.cluster[graph.effect]
    area = pd.factorize(choices.market.areas["area"])[0][choices.area]
    volumes = np.bincount(cluster, choices.chosen)
    codes, keys = pd.factorize(choices.spread(area) * graph.n_clusters + cluster)
    home, site = np.divmod(keys, graph.n_clusters)
    order = np.lexsort((volumes[site], np.bincount(codes, choices.chosen), home))
    last = order[np.append(np.diff(home[order]) != 0, True)]
    main = np.zeros(area.max() + 1, dtype=np.int64)
    main[home[last]] = site[last]
    return main[area]


def _binomial(
    share: np.ndarray, size: np.ndarray, x: np.ndarray, offset: np.ndarray, sets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The working outcome and weights at the maximum of the binomial likelihood, by reweighted least squares."""
    index = special.logit((share * size + 0.5) / (size + 1))
    for _ in range(100):
        fitted = special.expit(np.clip(index, -30, 30))
        weights = size * fitted * (1 - fitted)
        working = index + (share - fitted) / (fitted * (1 - fitted))
        root = np.sqrt(weights)[:, None]
        data = Absorber([sets], weights)(np.column_stack([working - offset, x]))
        slopes = np.linalg.lstsq(data[:, 1:] * root, data[:, :1] * root)[0][:, 0]
        step = working - (data[:, 0] - data[:, 1:] @ slopes) - index
        if weights @ step**2 < 1e-18 * weights.sum():
            return working, weights
        index += np.clip(step, -2, 2)
    raise cm.EstimationError(
        "The likelihood of admissions across areas did not converge. Fix sigma2, or simplify outside."
    )


class _Areas:
    """The data of the step across areas. `covariates` is None in a market without an outside option."""

    def __init__(self, graph: Graph, covariates: cm.Design | None) -> None:
        choices = graph.choices
        self.share = np.clip(graph.admitted / choices.weight, _EDGE, 1 - _EDGE)
        self.set = graph.group[graph.effect[np.minimum(choices.offsets[:-1], choices.size - 1)]]
        if covariates:
            self.log_odds = special.logit(self.share)
            self.has_odds = (self.share > _EDGE) & (self.share < 1 - _EDGE)
            self.covariates = covariates.matrix(choices.by_row)
            self.names = list(covariates.names)
        else:
            self.log_odds = np.zeros(choices.n_rows)
            self.has_odds = graph.options > 0
            self.covariates = np.empty((choices.n_rows, 0))
            self.names = []


def _both_steps(within: Within, areas: _Areas, sigma2: float | None, binomial: bool) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of the step within areas, then γ, then 1 - σ₂ unless that is fixed; and their covariance."""
    graph = within.graph
    names = areas.names if sigma2 is not None else [*areas.names, "access to facilities"]
    if not names:
        return within.coefficients, within.influence.T @ within.influence
    used = graph.options > 0 if binomial else areas.has_odds
    sets = areas.set[used]
    x = np.column_stack([-areas.covariates, within.access])[used, : len(names)]
    offset = within.access[used] * (0 if sigma2 is None else 1 - sigma2)
    if binomial:
        y, weights = _binomial(areas.share[used], graph.choices.weight[used], x, offset, sets)
    else:
        y = areas.log_odds[used]
        weights = None
    clusters = _main_cluster(graph)[used]
    result = _across(y - offset, dict(zip(names, x.T, strict=True)), weights, clusters, sets)

    # Access is estimated, so this step's errors have three parts: its own, the first step's, and the effects' noise.
    access_coefficient = result.coefficients[-1] if sigma2 is None else 1 - sigma2
    on_access = result.loading * -access_coefficient
    k = len(within.coefficients)
    carried = np.hstack([within.influence, within.influence @ (on_access @ within.access_slopes[used]).T])
    own = np.pad(cluster_influence(result, clusters, graph.n_clusters), ((0, 0), (k, 0)))
    influence = np.vstack([carried, own]) if within.clustered_by_area else carried + own
    covariance = influence.T @ influence
    covariance[k:, k:] += within.noise.covariance_of(within.access_weights[np.flatnonzero(used)].T @ on_access.T)
    return np.append(within.coefficients, result.coefficients), covariance


def structure(
    within: Within, covariates: cm.Design | None, sigma2: float | None, binomial: bool, seed: int
) -> Structure:
    """Estimate the step across areas, and recover the structural parameters from both steps' coefficients.

    `covariates` is None in a market without an outside option, and `sigma2` is None unless it is fixed.
    """
    graph = within.graph
    areas = _Areas(graph, covariates)
    point, covariance = _both_steps(within, areas, sigma2, binomial)
    terms, k = len(within.design.names), len(within.coefficients)

    # Each connected set's means over its flows, which fix the level of its effects.
    counted = graph.options * areas.has_odds
    totals = np.maximum(np.bincount(areas.set, counted, len(graph.sets)), 1)
    mean = adder(areas.set, len(totals), counted / totals[areas.set])
    mean_odds = mean @ areas.log_odds
    mean_access = mean @ within.access
    mean_access_slopes = mean @ within.access_slopes
    mean_traits = mean @ areas.covariates

    def structural(p: np.ndarray) -> np.ndarray:
        scale = p[-1] if sigma2 is None else 1 - sigma2
        moved = p[:k] - within.coefficients
        gamma = p[k : k + len(areas.names)]
        rho = p[terms:k].sum()  # 0 without nests
        constant = mean_odds - scale * (mean_access + mean_access_slopes @ moved) + mean_traits @ gamma
        effects = scale * (within.effects + within.effect_slopes @ moved) + constant[graph.group]
        sigmas = [1 - scale * (1 - rho), 1 - scale]
        return np.concatenate([scale * p[:terms], gamma, sigmas, effects if covariates else graph.centred(effects)])

    values = structural(point)
    # The map is bilinear, so central differences are exact at any step.
    jacobian = np.array([structural(point + step) - structural(point - step) for step in np.eye(len(point))]).T / 2
    first = len(values) - graph.size
    scale = 1 - values[first - 1]
    variance = (
        np.einsum("jk,jk->j", jacobian[first:] @ covariance, jacobian[first:]) + scale**2 * within.noise.variance()
    )
    noise = as_students_t(normal_draws(np.zeros(len(point)), covariance, seed), within.degrees_of_freedom, seed)
    draws = np.array([structural(p) for p in point + noise]).reshape(-1, len(values))
    draws[:, first:] += scale * within.noise.draws(np.random.default_rng([seed, 1]), len(draws))
    return Structure(values, draws, jacobian[:first] @ covariance @ jacobian[:first].T, variance, areas.log_odds)


def _across(
    y: np.ndarray, x: dict[str, np.ndarray], weights: np.ndarray | None, clusters: np.ndarray, sets: np.ndarray
) -> Regression:
    """The regression across areas, with a fixed effect for each connected set."""
    try:
        return regress(y, x, weights=weights, clusters=clusters, absorb=Absorber([sets], weights))
    except cm.InputError as error:
        raise cm.InputError(f"Across areas: {error} Or change outside, or fix sigma2.") from None
