"""The step within areas, by two-stage least squares on the positive flows:

    ln s_j|H = ũ_jt + x'β̃ + ρ ln s_j|n + a_zt + error

An area's access is -a_zt. Given the coefficients, the ũ solve the normal equations of the facilities' Laplacian.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

import caremarket as cm
from caremarket.numerics import Absorber, invert_information
from caremarket_adapters.linearmodels import Regression, regress
from caremarket_plugins.nested.graph import Graph, Within, adder
from caremarket_plugins.nested.instruments import independent, rival_instruments

IN_NEST = "log share of the nest"


def log_shares(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Each flow's observed ln s_j|n and ln s_n|H."""
    flow = graph.choices.chosen
    of_nest = np.bincount(graph.cell, flow)[graph.cell]
    return np.log(flow / of_nest), np.log(of_nest / graph.choices.spread(graph.admitted))


def columns(design: cm.Design, scope: cm.Scope) -> dict[str, np.ndarray]:
    return dict(zip(design.names, design.matrix(scope).T, strict=True))


def usable(built: dict[str, np.ndarray], given: dict[str, np.ndarray], absorb: Absorber) -> dict[str, np.ndarray]:
    """The built instruments that add something to the effects and the given columns."""
    data = np.array([*given.values(), *built.values()]).T
    raw, names = np.einsum("ij,ij->j", data, data), list(built)
    data = absorb(data)
    return {names[k - len(given)]: built[names[k - len(given)]] for k in independent(data.T @ data, raw, len(given))}


def cluster_influence(result: Regression, clusters: np.ndarray, size: int) -> np.ndarray:
    """Each cluster's pull on the coefficients, scaled so that its cross product is the regression's covariance."""
    influence = adder(clusters, size, result.residuals) @ result.loading.T
    return influence * np.sqrt(np.diag(result.covariance) / np.maximum((influence**2).sum(axis=0), 1e-300))


def within_by_regression(graph: Graph, design: cm.Design, traits: cm.Design, instruments: str | None) -> Within:
    """`graph` holds the positive flows."""
    choices, (in_nest, of_nest) = graph.choices, log_shares(graph)
    absorb, y = Absorber([choices.row, graph.effect]), in_nest + of_nest
    x, endogenous, excluded = columns(design, choices), {}, {}
    if graph.nested:
        endogenous = {IN_NEST: in_nest}
        if instruments:
            excluded = columns(cm.Design.fit(instruments, choices, absorbed=["facility", "row"]), choices)
        excluded |= usable(rival_instruments(graph, traits), x | excluded, absorb)
        if not excluded:
            raise cm.InputError(
                "The rivals in a nest never differ between areas, so nothing identifies the nest parameter. Give "
                "distances or instruments, or remove nest."
            )
    clusters = graph.cluster[graph.effect]
    result = regress(y, x, endogenous, excluded, clusters=clusters, absorb=absorb)

    data = np.array([y, *x.values(), *endogenous.values()]).T
    per_option = 1 / np.maximum(graph.options, 1)
    area_mean = adder(choices.row, choices.n_rows, choices.spread(per_option))
    means, weights = area_mean @ data, graph.by_area(choices.spread(per_option))
    links = graph.by_area(np.ones(choices.size))
    laplacian = (sparse.diags_array(links.sum(axis=0)) - links.T @ weights).tocsr()
    totals = adder(graph.effect, graph.size) @ data - links.T @ means
    variance = result.residuals @ result.residuals / (len(y) - absorb.rank - len(result.names))
    effects, noise = np.zeros(totals.shape), []
    for members in graph.sets:  # adding a constant to a Laplacian makes it invertible, with effects that sum to zero
        inverse = invert_information(laplacian[members][:, members].toarray() + 1 / len(members)) - 1 / len(members)
        effects[members] = inverse @ totals[members]
        noise.append(variance * inverse)
    access, combine = weights @ effects - means, np.append(1, -result.coefficients)
    counts = {"instruments": len(excluded), "clusters": graph.n_clusters, "absorbed_effects": absorb.rank}
    return Within(
        graph=graph,
        design=design,
        coefficients=result.coefficients,
        influence=cluster_influence(result, clusters, graph.n_clusters),
        effects=effects @ combine,
        effect_slopes=-effects[:, 1:],
        noise=noise,
        access=access @ combine,
        access_slopes=-access[:, 1:],
        access_weights=weights,
        log_in_nest=in_nest,
        log_of_nest=of_nest,
        diagnostics=result.diagnostics | counts,
        warnings=result.warnings,
    )
