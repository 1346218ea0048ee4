"""The step within areas, by the multinomial likelihood of the whole choice sets, given each area's admissions.

With μ = 1 - ρ, w = (ũ + x'β̃) / μ and L_n = ln Σ_j∈n exp(w_j):

    ln s_j|H = w_j + (μ - 1) L_n - ln Σ_m exp(μ L_m)

The last term is the area's access. Newton's method runs on the coefficients of w, then μ, then the free effects.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

import caremarket as cm
from caremarket.choice import Information, dispersion_between_areas
from caremarket.numerics import Clusters, Maximum, maximise_newton, progress
from caremarket_plugins.nested.demand import log_sum
from caremarket_plugins.nested.diagnostics import FEW_CLUSTERS
from caremarket_plugins.nested.graph import EffectNoise, Graph, Within, adder

_NO_FURTHER_GAIN = 1e-4  # a Newton decrement at which the likelihood has stopped rising
_LARGE_STEP = 0.05  # in utility; at a true maximum the next Newton step is far smaller


class _Slopes(NamedTuple):
    """The derivatives of each pair's ln s_j|H and of each area's access, with a column for each direction."""

    log_shares: np.ndarray
    access: np.ndarray


class Likelihood:
    """The log-likelihood within areas. Unless it is `nested`, μ is fixed at 1.

    The other methods reuse what the last call of `value` computed.
    """

    def __init__(self, graph: Graph, x: np.ndarray, nested: bool) -> None:
        self.graph = graph
        self.x = x
        self.nested = nested
        self.terms = x.shape[1]
        self.count = graph.choices.chosen
        self.in_cell = np.bincount(graph.cell, self.count)
        self.sites = adder(graph.effect, graph.size).T.tocsc()[:, graph.free].tocsr()

    def value(self, parameters: np.ndarray) -> float:
        graph = self.graph
        K = self.terms
        self.mu = parameters[K] if self.nested else 1.0
        w = self.x @ parameters[:K] + self.sites @ parameters[K + self.nested :]
        self.inclusive = log_sum(w, graph.cell, len(graph.cell_row))
        self.access = log_sum(self.mu * self.inclusive, graph.cell_row, graph.choices.n_rows)
        self.log_in_nest = w - self.inclusive[graph.cell]
        self.log_of_nest = self.mu * self.inclusive - self.access[graph.cell_row]
        return float(self.count @ self.log_in_nest + self.in_cell @ self.log_of_nest)

    def _shares(self) -> None:
        """Compute the shares, the matrices that average over a cell or an area, and each L minus its area's mean."""
        graph = self.graph
        choices = graph.choices
        self.in_nest = np.exp(self.log_in_nest)
        self.nest_share = np.exp(self.log_of_nest)
        self.of_admitted = self.in_nest * self.nest_share[graph.cell]
        self.cell_mean = adder(graph.cell, len(graph.cell_row), self.in_nest).tocsr()
        self.area_mean = adder(choices.row, choices.n_rows, self.of_admitted).tocsr()
        self.mean_inclusive = np.bincount(graph.cell_row, self.nest_share * self.inclusive, choices.n_rows)
        self.lead = self.inclusive - self.mean_inclusive[graph.cell_row]

    def derivatives(self, parameters: np.ndarray) -> tuple[np.ndarray, Information]:
        """The gradient, and minus the Hessian."""
        self._shares()
        graph = self.graph
        mu = self.mu
        K = self.terms
        expected = graph.admitted[graph.cell_row] * self.nest_share
        pull = (1 - mu) * self.in_cell + mu * expected  # minus the derivative in each cell's L
        by_pair = pull[graph.cell] * self.in_nest
        gradient = self._totals(self.count - by_pair)

        # A sum of squares over the pairs, less those of the cells' means and of the areas' means.
        corner, border, effects = _gram(self.x, self.sites, by_pair)
        for mean, weights in ((self.cell_mean, pull - mu**2 * expected), (self.area_mean, mu**2 * graph.admitted)):
            of_means = _gram(mean @ self.x, mean @ self.sites, weights)
            corner -= of_means.corner
            border -= of_means.border
            effects -= of_means.effects
        if self.nested:
            with_mu = self._totals((expected * (1 + mu * self.lead) - self.in_cell)[graph.cell] * self.in_nest)
            corner = np.block([[corner, with_mu[:K, None]], [with_mu[:K], expected @ self.lead**2]])
            border = np.column_stack([border, with_mu[K:]])
            gradient = np.insert(gradient, K, (self.in_cell - expected) @ self.lead)
        return gradient, Information(corner, border, sparse.csr_array(effects))

    def _totals(self, by_pair: np.ndarray) -> np.ndarray:
        return np.concatenate([by_pair @ self.x, self.sites.T @ by_pair])

    def along(self, directions: np.ndarray) -> _Slopes:
        """The derivatives along columns of parameters."""
        graph = self.graph
        K = self.terms
        w = self.x @ directions[:K] + self.sites @ directions[K + self.nested :]
        mu = directions[K] if self.nested else np.zeros(directions.shape[1])
        area = self.mu * (self.area_mean @ w)
        cell = (self.mu - 1) * (self.cell_mean @ w) + np.outer(self.lead, mu) - area[graph.cell_row]
        return _Slopes(w + cell[graph.cell], area + np.outer(self.mean_inclusive, mu))


class _Gram(NamedTuple):
    """The blocks of a weighted cross product: terms × terms, fixed effects × terms, and the fixed effects' own."""

    corner: np.ndarray
    border: np.ndarray
    effects: sparse.csr_array


def _gram(x: np.ndarray, sites: sparse.csr_array, weights: np.ndarray) -> _Gram:
    scaled = x * weights[:, None]
    return _Gram(x.T @ scaled, sites.T @ scaled, sites.T @ (sparse.diags_array(weights) @ sites))


def _newton(likelihood: Likelihood, start: np.ndarray) -> Maximum:
    with progress("Nested logit") as advance:

        def derivatives(parameters: np.ndarray) -> tuple[np.ndarray, Information]:
            advance(1)
            return likelihood.derivatives(parameters)

        return maximise_newton(likelihood.value, derivatives, start)


def _maximise(graph: Graph, design: cm.Design) -> tuple[Likelihood, Maximum]:
    """Maximise the likelihood. The plain logit's is concave, so it goes first and gives the starting values."""
    x = design.matrix(graph.choices)
    K = x.shape[1]
    likelihood = Likelihood(graph, x, nested=False)
    best = _newton(likelihood, np.zeros(K + len(graph.free)))
    runaway = np.abs(best.step[:K]) * np.ptp(x, axis=0) > _LARGE_STEP
    if runaway.any() and best.residual < _NO_FURTHER_GAIN:
        raise cm.EstimationError(
            f"Separation: {cm.listing(np.array(design.names)[runaway])} predict(s) some flows perfectly, so there is "
            "no finite estimate. Remove the term, or make it a rule of the choice set."
        )
    if graph.nested:
        likelihood = Likelihood(graph, x, nested=True)
        best = _newton(likelihood, np.insert(best.x, K, 1.0))
    if not best.converged:
        raise cm.EstimationError(
            f"The nested likelihood reached no maximum in {best.iterations} steps, because {best.reason}. The nests "
            "may not be identified: check that areas have several facilities of a nest in their choice sets, or "
            "remove nest."
        )
    return likelihood, best


def within_by_likelihood(graph: Graph, design: cm.Design, cluster: str | None) -> Within:
    """Estimate the step within areas. `graph` holds the whole choice sets, and `cluster` is the option."""
    choices = graph.choices
    likelihood, best = _maximise(graph, design)
    K = likelihood.terms
    k = K + graph.nested
    mu = likelihood.mu
    factor = best.information.factor()

    # `to_reported` differentiates (β̃, ρ) = (μ b, 1 - μ); `paths` is how all parameters follow them at the maximum.
    coefficients = mu * best.x[:K]
    to_reported = mu * np.eye(k)
    if graph.nested:
        coefficients = np.append(coefficients, 1 - mu)
        to_reported[:, K] = np.append(best.x[:K], -1)
    following = np.vstack([np.eye(k), -factor.paths])
    paths = following @ np.linalg.inv(to_reported)
    effects = np.zeros(graph.size)
    effects[graph.free] = mu * best.x[k:]
    slopes = np.zeros((graph.size, k))
    slopes[graph.free] = mu * paths[k:]
    slopes[:, K:] -= effects[:, None] / mu

    expected = choices.spread(graph.admitted) * likelihood.of_admitted
    residual = choices.chosen - expected
    variance = expected * (1 - likelihood.of_admitted)
    # Flows vary more than a multinomial where pairs have residuals, and less where they are exact shares.
    spread = residual @ residual / variance.sum()
    dispersion = dispersion_between_areas(choices, residual, variance)
    by_area = cluster == "area" or (cluster is None and dispersion.matters and dispersion.areas >= FEW_CLUSTERS)
    areas = pd.factorize(choices.market.areas["area"])[0][choices.area]
    clusters = Clusters(choices.spread(areas) if by_area else graph.cluster[graph.effect])
    scores = likelihood.along(following @ factor.corner_inverse @ to_reported.T).log_shares
    influence = clusters.totals(scores, residual) * np.sqrt(clusters.correction())
    if not by_area:  # the step across areas adds its own influence to each facility's, in the graph's order
        influence = influence[np.argsort(pd.unique(graph.cluster[graph.effect]))]
    note = (
        f"Flows vary {dispersion.ratio:.3g} times as much between areas as independent choices would, so the errors "
        'within areas are clustered by area. Set cluster = "none" to keep them clustered by facility.'
    )
    return Within(
        graph=graph,
        design=design,
        coefficients=coefficients,
        influence=influence,
        effects=effects,
        effect_slopes=slopes,
        noise=EffectNoise(graph, best.information.effects, mu**2 * spread),
        access=np.where(graph.options > 0, likelihood.access, 0.0),
        access_slopes=likelihood.along(paths).access,
        access_weights=graph.by_area(likelihood.of_admitted),
        log_in_nest=likelihood.log_in_nest,
        log_of_nest=likelihood.log_of_nest[graph.cell],
        diagnostics={
            "log_likelihood_within": best.value,
            "iterations": best.iterations,
            "dispersion": spread,
            "dispersion_between_areas": dispersion.ratio,
            "clusters": clusters.count,
        },
        notes=(note,) if by_area and cluster is None else (),
        clustered_by_area=by_area,
    )
