"""The step within areas, by two-stage least squares on the positive flows:

    ln s_j|H = ũ_jt + x'β̃ + ρ ln s_j|n + a_zt + error

An area's access is -a_zt. Given the coefficients, the ũ solve the normal equations of the facilities' Laplacian.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

import caremarket as cm
from caremarket.numerics import Absorber
from caremarket_adapters.linearmodels import Regression, regress
from caremarket_plugins.nested.graph import EffectNoise, Graph, Within, adder
from caremarket_plugins.nested.instruments import independent, rival_instruments

IN_NEST = "log share of the nest"


def log_shares(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """The observed log shares ln s_j|n and ln s_n|H of each flow."""
    flow = graph.choices.chosen
    of_nest = np.bincount(graph.cell, flow)[graph.cell]
    return np.log(flow / of_nest), np.log(of_nest / graph.choices.spread(graph.admitted))


def columns(design: cm.Design, scope: cm.Scope) -> dict[str, np.ndarray]:
    """A design's values, by the terms' names."""
    return dict(zip(design.names, design.matrix(scope).T, strict=True))


def usable(built: dict[str, np.ndarray], given: dict[str, np.ndarray], absorb: Absorber) -> dict[str, np.ndarray]:
    """The `built` instruments that are not collinear with the fixed effects, the `given` columns or each other."""
    data = np.array([*given.values(), *built.values()]).T
    raw = np.einsum("ij,ij->j", data, data)
    names = list(built)
    data = absorb(data)
    kept = [names[k - len(given)] for k in independent(data.T @ data, raw, len(given))]
    return {name: built[name] for name in kept}


def cluster_influence(result: Regression, clusters: np.ndarray, size: int) -> np.ndarray:
    """The influence of each cluster on the coefficients, scaled so that its cross product is their covariance."""
    influence = adder(clusters, size, result.residuals) @ result.loading.T
    return influence * np.sqrt(np.diag(result.covariance) / np.maximum((influence**2).sum(axis=0), 1e-300))


class _Equation(NamedTuple):
    """The outcome and then the terms as the columns of `data`, and their regression."""

    data: np.ndarray
    result: Regression
    instruments: int
    absorbed: int


def regress_within(graph: Graph, design: cm.Design, covariates: cm.Design, instruments: str | None) -> _Equation:
    """The two-way fixed-effects regression on the positive flows, which `graph` holds.

    `covariates` are interacted with the rivals' distances as instruments, and `instruments` are the user's own.
    """
    choices = graph.choices
    in_nest, of_nest = log_shares(graph)
    absorb = Absorber([choices.row, graph.effect])
    x = columns(design, choices)
    endogenous = {}
    excluded = {}
    if graph.nested:
        endogenous = {IN_NEST: in_nest}
        if instruments:
            excluded = columns(cm.Design.fit(instruments, choices, absorbed=["facility", "row"]), choices)
        excluded |= usable(rival_instruments(graph, covariates), x | excluded, absorb)
        if not excluded:
            raise cm.InputError(
                "The rivals in a nest never differ between areas, so nothing identifies the nesting parameter. Give "
                "distances or instruments, or remove nest."
            )
    y = in_nest + of_nest
    result = regress(y, x, endogenous, excluded, clusters=graph.cluster[graph.effect], absorb=absorb)
    return _Equation(np.array([y, *x.values(), *endogenous.values()]).T, result, len(excluded), absorb.rank)


def within_by_regression(graph: Graph, design: cm.Design, covariates: cm.Design, instruments: str | None) -> Within:
    """The coefficients from `regress_within`, and the fixed effects that it absorbed."""
    choices = graph.choices
    data, result, n_instruments, absorbed = regress_within(graph, design, covariates, instruments)

    # Each column's own facility and area effects. Those of y - x'β are then the same combination of them.
    per_option = choices.spread(1 / np.maximum(graph.options, 1))
    area_means = adder(choices.row, choices.n_rows, per_option) @ data
    weights = graph.by_area(per_option)
    links = graph.by_area(np.ones(choices.size))
    laplacian = (sparse.diags_array(links.sum(axis=0)) - links.T @ weights).tocsr()
    variance = result.residuals @ result.residuals / (len(data) - absorbed - len(result.names))
    noise = EffectNoise(graph, laplacian[graph.free][:, graph.free], variance)
    effects = graph.centred(noise.solve(adder(graph.effect, graph.size) @ data - links.T @ area_means))
    access = weights @ effects - area_means
    combination = np.append(1, -result.coefficients)

    in_nest, of_nest = log_shares(graph)
    counts = {"instruments": n_instruments, "clusters": graph.n_clusters, "absorbed_effects": absorbed}
    return Within(
        graph=graph,
        design=design,
        coefficients=result.coefficients,
        influence=cluster_influence(result, graph.cluster[graph.effect], graph.n_clusters),
        effects=effects @ combination,
        effect_slopes=-effects[:, 1:],
        noise=noise,
        access=access @ combination,
        access_slopes=-access[:, 1:],
        access_weights=weights,
        log_in_nest=in_nest,
        log_of_nest=of_nest,
        diagnostics=result.diagnostics | counts,
        warnings=result.warnings,
        tables={} if result.first_stage is None else {"first_stage": result.first_stage},
    )
