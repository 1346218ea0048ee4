"""The step within areas, by the multinomial likelihood of all the pairs in reach, given each area's admissions.

With μ = 1 - ρ, w = (ũ + x'β̃) / μ and L_n = ln Σ_j∈n exp(w_j):

    ln s_j|H = w_j + (μ - 1) L_n - ln Σ_m exp(μ L_m)

The last term is the area's access. Newton's method runs on the coefficients of w, then μ, then the free effects.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

import caremarket as cm
from caremarket.numerics import Maximum, invert_information, maximise_newton, progress
from caremarket_plugins.nested.demand import log_sum
from caremarket_plugins.nested.graph import Graph, Within, adder


class Likelihood:
    """The other methods use what the last call of `value` found. Without `nested`, μ is 1 and no parameter."""

    def __init__(self, graph: Graph, x: np.ndarray, free: np.ndarray, nested: bool) -> None:
        self.graph, self.x, self.free, self.nested = graph, x, free, nested
        self.count, self.terms = graph.choices.chosen, x.shape[1]
        self.sites = adder(graph.effect, graph.size).T.tocsc()[:, free].tocsr()
        self.in_cell = np.bincount(graph.cell, self.count)

    def value(self, parameters: np.ndarray) -> float:
        graph, K = self.graph, self.terms
        self.mu = parameters[K] if self.nested else 1.0
        w = self.x @ parameters[:K] + self.sites @ parameters[K + self.nested :]
        self.inclusive = log_sum(w, graph.cell, len(graph.cell_row))
        self.access = log_sum(self.mu * self.inclusive, graph.cell_row, graph.choices.n_rows)
        self.log_in_nest = w - self.inclusive[graph.cell]
        self.log_of_nest = self.mu * self.inclusive - self.access[graph.cell_row]
        return float(self.count @ self.log_in_nest + self.in_cell @ self.log_of_nest)

    def _shares(self) -> None:
        graph, choices = self.graph, self.graph.choices
        self.c, self.nest_share = np.exp(self.log_in_nest), np.exp(self.log_of_nest)
        self.h = self.c * self.nest_share[graph.cell]
        self.cell_mean = adder(graph.cell, len(graph.cell_row), self.c).tocsr()
        self.area_mean = adder(choices.row, choices.n_rows, self.h).tocsr()
        self.mean_inclusive = np.bincount(graph.cell_row, self.nest_share * self.inclusive, choices.n_rows)
        self.lead = self.inclusive - self.mean_inclusive[graph.cell_row]

    def derivatives(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._shares()
        graph, mu, K = self.graph, self.mu, self.terms
        expected = graph.admitted[graph.cell_row] * self.nest_share
        pull = (1 - mu) * self.in_cell + mu * expected
        information = _gram(self.x, self.sites, pull[graph.cell] * self.c)
        for mean, weights in ((self.cell_mean, pull - mu**2 * expected), (self.area_mean, mu**2 * graph.admitted)):
            information -= _gram(mean @ self.x, mean @ self.sites, weights)
        gradient = self._totals(self.count - pull[graph.cell] * self.c)
        if self.nested:
            cross = self._totals((expected * (1 + mu * self.lead) - self.in_cell)[graph.cell] * self.c)
            information = np.insert(information, K, cross, axis=0)
            information = np.insert(information, K, np.insert(cross, K, expected @ self.lead**2), axis=1)
            gradient = np.insert(gradient, K, (self.in_cell - expected) @ self.lead)
        return gradient, information

    def _totals(self, by_pair: np.ndarray) -> np.ndarray:
        return np.concatenate([by_pair @ self.x, self.sites.T @ by_pair])

    def along(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of each pair's ln s_j|H and of each area's access, along columns of parameters."""
        graph, K = self.graph, self.terms
        w = self.x @ directions[:K] + self.sites @ directions[K + self.nested :]
        mu = directions[K] if self.nested else np.zeros(directions.shape[1])
        area = self.mu * (self.area_mean @ w)
        cell = (self.mu - 1) * (self.cell_mean @ w) + np.outer(self.lead, mu) - area[graph.cell_row]
        return w + cell[graph.cell], area + np.outer(self.mean_inclusive, mu)


def _gram(x: np.ndarray, sites: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    scaled = x * weights[:, None]
    link = sites.T @ scaled
    return np.block([[x.T @ scaled, link.T], [link, (sites.T @ (sparse.diags_array(weights) @ sites)).toarray()]])


def _maximise(likelihood: Likelihood, start: np.ndarray) -> Maximum:
    with progress("Nested logit") as advance:

        def derivatives(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            advance(1)
            return likelihood.derivatives(parameters)

        return maximise_newton(likelihood.value, derivatives, start)


def within_by_likelihood(graph: Graph, design: cm.Design) -> Within:
    choices, K = graph.choices, len(design.names)
    x, volumes = design.matrix(choices), choices.market.volumes[graph.rows]
    free = np.setdiff1d(np.arange(graph.size), [members[np.argmax(volumes[members])] for members in graph.sets])
    likelihood = Likelihood(graph, x, free, nested=False)
    best = _maximise(likelihood, np.zeros(K + len(free)))
    if (runaway := np.abs(best.step[:K]) * np.ptp(x, axis=0) > 0.05).any() and best.residual < 1e-4:
        raise cm.EstimationError(
            f"Separation: {cm.listing(np.array(design.names)[runaway])} predict(s) some flows perfectly, so there is "
            "no finite estimate. Remove the term, or make it a rule of the choice set."
        )
    if graph.nested:
        likelihood = Likelihood(graph, x, free, nested=True)
        best = _maximise(likelihood, np.insert(best.x, K, 1.0))
    covariance, k = invert_information(best.information), K + graph.nested
    if not (best.converged and np.isfinite(covariance).all()):
        raise cm.EstimationError(
            f"The nested likelihood reached no maximum in {best.iterations} steps. The nests may not be identified: "
            "check that areas have several facilities of a nest in reach, or remove nest."
        )

    # `to_reported` differentiates (β̃, ρ) = (μ b, 1 - μ); `paths` is how all parameters follow them at the maximum.
    mu, to_reported = likelihood.mu, likelihood.mu * np.eye(k)
    if graph.nested:
        to_reported[:, K] = np.append(best.x[:K], -1)
    paths = covariance[:, :k] @ np.linalg.inv(to_reported @ covariance[:k, :k])
    effects, slopes = np.zeros(graph.size), np.zeros((graph.size, k))
    effects[free], slopes[free] = mu * best.x[k:], mu * paths[k:]
    slopes[:, K:] -= effects[:, None] / mu

    expected = choices.spread(graph.admitted) * likelihood.h
    scores = (choices.chosen - expected)[:, None] * likelihood.along(covariance[:, :k] @ to_reported.T)[0]
    influence = adder(graph.cluster[graph.effect], graph.n_clusters) @ scores
    # Flows vary more than a multinomial where pairs have residuals, and less where they are exact shares.
    spread = np.sum((choices.chosen - expected) ** 2) / np.sum(expected * (1 - likelihood.h))
    given = np.zeros((graph.size,) * 2)
    given[np.ix_(free, free)] = covariance[k:, k:] - covariance[k:, :k] @ np.linalg.solve(
        covariance[:k, :k], covariance[:k, k:]
    )
    blocks = (given[np.ix_(members, members)] * mu**2 * spread for members in graph.sets)
    return Within(
        graph=graph,
        design=design,
        coefficients=np.append(mu * best.x[:K], [1 - mu] * graph.nested),
        influence=influence * np.sqrt(graph.n_clusters / (graph.n_clusters - 1)),
        effects=effects,
        effect_slopes=slopes,
        noise=[block - block.mean(axis=0) - block.mean(axis=1)[:, None] + block.mean() for block in blocks],
        access=np.where(graph.options > 0, likelihood.access, 0.0),
        access_slopes=likelihood.along(paths)[1],
        access_weights=graph.by_area(likelihood.h),
        log_in_nest=likelihood.log_in_nest,
        log_of_nest=likelihood.log_of_nest[graph.cell],
        diagnostics={
            "log_likelihood_within": best.value,
            "iterations": best.iterations,
            "dispersion": spread,
            "clusters": graph.n_clusters,
        },
    )
