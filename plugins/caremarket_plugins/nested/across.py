"""The step across areas, and the structural parameters of both steps with their joint errors.

    ln(s_H / s_0) = (1 - σ₂) access - traits'γ + an effect for each period and connected set + error

The regression fits this by least squares. The likelihood fits it as a binomial logit, by reweighted least squares.
Then β = (1 - σ₂) β̃, 1 - σ₁ = (1 - σ₂)(1 - ρ), and u = (1 - σ₂) ũ plus the constant that centres a set's area effects.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

import caremarket as cm
from caremarket.numerics import DRAWS, Absorber, normal_draws
from caremarket_adapters.linearmodels import Regression, regress
from caremarket_plugins.nested.graph import Graph, Within, adder
from caremarket_plugins.nested.regression import cluster_influence

_EDGE = 1e-9  # the share that stands for none, in an area where nobody or everybody was admitted


@dataclass(frozen=True)
class Structure:
    """`values` are β, γ, σ₁ and σ₂, and then the effects. `covariance` leaves the effects out; `variance` is theirs."""

    values: np.ndarray
    draws: np.ndarray
    covariance: np.ndarray
    variance: np.ndarray
    log_odds: np.ndarray


def _main_cluster(graph: Graph) -> np.ndarray:
    """For each row, the facility that its area used most over all periods; a tie goes to the larger facility."""
    choices, cluster = graph.choices, graph.cluster[graph.effect]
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
    """The working outcome and weights at the maximum of the binomial likelihood."""
    index = special.logit((share * size + 0.5) / (size + 1))
    for _ in range(100):
        fitted = special.expit(np.clip(index, -30, 30))
        weights, working = size * fitted * (1 - fitted), index + (share - fitted) / (fitted * (1 - fitted))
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


def structure(within: Within, traits: cm.Design | None, sigma2: float | None, binomial: bool, seed: int) -> Structure:
    """`traits` is None in a market without an outside option."""
    graph, choices, k = within.graph, within.graph.choices, len(within.coefficients)
    share = np.clip(graph.admitted / choices.weight, _EDGE, 1 - _EDGE)
    log_odds = special.logit(share) if traits else np.zeros(choices.n_rows)
    inner = (share > _EDGE) & (share < 1 - _EDGE) if traits else graph.options > 0
    sets = graph.group[graph.effect[np.minimum(choices.offsets[:-1], choices.size - 1)]]
    outside = traits.matrix(choices.by_row) if traits else np.empty((choices.n_rows, 0))
    names = [*(traits.names if traits else ()), *["access to facilities"] * (sigma2 is None)]
    point, influence, extra = within.coefficients, within.influence, np.zeros((k + len(names),) * 2)
    if names:
        used = (graph.options > 0) if binomial else inner
        x = np.column_stack([-outside, within.access])[used, : len(names)]
        offset = within.access[used] * (0 if sigma2 is None else 1 - sigma2)
        y, weights = log_odds[used], None
        if binomial:
            y, weights = _binomial(share[used], choices.weight[used], x, offset, sets[used])
        clusters = _main_cluster(graph)[used]
        result = _across(y - offset, dict(zip(names, x.T, strict=True)), weights, clusters, sets[used])
        loading = result.loading * -(result.coefficients[-1] if sigma2 is None else 1 - sigma2)
        own = cluster_influence(result, clusters, graph.n_clusters)
        influence = np.hstack([influence, own + influence @ (loading @ within.access_slopes[used]).T])
        through = within.access_weights[np.flatnonzero(used)].T @ loading.T
        for members, noise in zip(graph.sets, within.noise, strict=True):
            extra[k:, k:] += through[members].T @ noise @ through[members]
        point = np.append(point, result.coefficients)
    covariance = influence.T @ influence + extra

    counted = graph.options * inner
    totals = np.maximum(np.bincount(sets, counted, len(graph.sets)), 1)
    mean = adder(sets, len(totals), counted / totals[sets])
    odds, access, slopes, level = (mean @ part for part in (log_odds, within.access, within.access_slopes, outside))

    def structural(p: np.ndarray) -> np.ndarray:
        scale, terms = p[-1] if sigma2 is None else 1 - sigma2, len(within.design.names)
        moved, gamma = p[:k] - within.coefficients, p[k : k + outside.shape[1]]
        constant = odds - scale * (access + slopes @ moved) + level @ gamma
        effects = scale * (within.effects + within.effect_slopes @ moved) + constant[graph.group]
        sigmas = [1 - scale * (1 - p[terms:k].sum()), 1 - scale]
        return np.concatenate([scale * p[:terms], gamma, sigmas, effects if traits else graph.centred(effects)])

    values = structural(point)
    jacobian = np.array([structural(point + e) - structural(point - e) for e in np.eye(len(point))]).T / 2  # bilinear
    first = len(values) - graph.size
    draws = np.array([structural(p) for p in normal_draws(point, covariance, seed)]).reshape(-1, len(values))
    variance = np.einsum("jk,jk->j", jacobian[first:] @ covariance, jacobian[first:])
    scale = 1 - values[first - 1]
    for number, (members, noise) in enumerate(zip(graph.sets, within.noise, strict=True)):
        variance[members] += scale**2 * np.maximum(np.diag(noise), 0)
        draws[:, first + members] += scale * normal_draws(np.zeros(len(members)), noise, [seed, 1, number], DRAWS)
    return Structure(values, draws, jacobian[:first] @ covariance @ jacobian[:first].T, variance, log_odds)


def _across(
    y: np.ndarray, x: dict[str, np.ndarray], weights: np.ndarray | None, clusters: np.ndarray, sets: np.ndarray
) -> Regression:
    try:
        return regress(y, x, weights=weights, clusters=clusters, absorb=Absorber([sets], weights))
    except cm.InputError as error:
        raise cm.InputError(f"Across areas: {error} Or change outside, or fix sigma2.") from None
