"""BLP's linear part, δ = x'γ + absorbed fixed effects + ξ, and the weights of its moment conditions.

The instruments Z are held in a basis H with HH' = ZWZ', so that their part of the GMM objective is |H'ξ|², whatever the
weights W. γ is then concentrated out by least squares of H'δ on H'x.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

import caremarket as cm
from caremarket.numerics import Absorber, Clusters, check_rank
from caremarket_adapters.pyblp import Evaluation, LinearModel

if TYPE_CHECKING:
    from caremarket_plugins.blp.estimator import BLP


@dataclass(frozen=True)
class LinearPart:
    """The linear model of mean utility over the facilities `known`, weighted and with fixed effects absorbed.

    Attributes
    ----------
    design, raw, x
        The terms, their values, and those values weighted and absorbed.
    instruments
        The basis H. It starts as an orthonormal basis, which gives 2SLS.
    root
        The root of each facility's weight, as a column.
    factors
        Each absorbed variable's labels.
    clusters
        The clusters of ξ. With robust errors, each facility is its own.
    """

    known: np.ndarray
    design: cm.Design
    raw: np.ndarray
    x: np.ndarray
    instruments: np.ndarray
    root: np.ndarray
    factors: dict[str, np.ndarray]
    absorb: Absorber
    clusters: Clusters

    @staticmethod
    def build(options: BLP, market: cm.Market) -> LinearPart:
        """The linear part that the options describe, checked for collinearity and for enough instruments."""
        known = market.volumes > 0
        scope = market.facility_scope(known)
        weights = np.ones(scope.size) if options.weights == "equal" else scope.values(options.weights)
        if (weights <= 0).any():
            raise cm.InputError(f"weights: '{options.weights}' is not positive for every facility. Use another.")
        factors = {market.canonical(name): scope.labels(f"`{name}`") for name in options.absorb}
        absorb = Absorber(list(factors.values()), weights)
        root = np.sqrt(weights / weights.mean())[:, None]

        def fitted(terms: tuple[tuple[str, ...], ...]) -> cm.Design:
            return cm.Design.fit(terms, scope, constant=True, absorbed=["constant"] if factors else [])

        def within(design: cm.Design) -> np.ndarray:
            raw = design.matrix(scope)
            matrix = root * absorb(raw)
            why = "is explained by the absorbed fixed effects" if factors else ""
            check_rank(matrix.T @ matrix, design.names, 1e-5 * ((root * raw) ** 2).sum(axis=0), why)
            return matrix

        formula = cm.Formula.parse(options.mean_utility)
        excluded = formula.instruments + cm.Formula.parse(options.instruments or "0").terms
        design = fitted(formula.terms + formula.endogenous)
        x = within(design)
        z = within(fitted(tuple(dict.fromkeys(formula.terms + excluded))))
        if z.shape[1] < x.shape[1]:
            raise cm.InputError("mean_utility has more instrumented terms than instruments. Add instruments.")
        cluster = options.mean_utility_cluster or ("facility" if len(market.periods) > 1 else None)
        clusters = Clusters(scope.labels(cluster) if cluster else np.arange(scope.size))
        return LinearPart(known, design, design.matrix(scope), x, np.linalg.qr(z)[0], root, factors, absorb, clusters)

    @cached_property
    def loading(self) -> np.ndarray:
        """Terms × facilities, such that γ is `loading` times δ, weighted and absorbed."""
        return np.linalg.pinv(self.instruments.T @ self.x, rcond=0) @ self.instruments.T

    @cached_property
    def spare(self) -> np.ndarray:
        """The overidentifying combinations of the instruments: those that γ does not use up, which identify θ."""
        rotation = np.linalg.qr(self.instruments.T @ self.x, mode="complete")[0]
        return self.instruments @ rotation[:, self.x.shape[1] :]

    def within(self, point: Evaluation) -> np.ndarray:
        """δ and its derivatives, weighted and absorbed, as columns."""
        return self.root * self.absorb(np.column_stack([point.delta, point.delta_slopes])[self.known])

    def residuals(self, point: Evaluation) -> np.ndarray:
        """The weighted residuals ξ."""
        delta = self.within(point)[:, 0]
        return delta - self.x @ (self.loading @ delta)

    def homoskedastic(self, sd: float) -> LinearPart:
        """A copy with the weights of 2SLS, scaled so that the moments have unit variance if ξ has this SD."""
        return replace(self, instruments=self.instruments / sd)

    def efficient(self, xi: np.ndarray) -> LinearPart:
        """A copy with efficient weights: the inverse of the moments' centred covariance at `xi`, as in pyblp."""
        count = self.instruments.shape[1]
        scores = self.instruments * xi[:, None]
        covariance = self.clusters.covariance(scores - scores.mean(axis=0)) / self.clusters.correction()
        if self.clusters.count <= count or np.linalg.cond(covariance) > 1e12:
            raise cm.InputError(
                f"gmm_steps = 2 cannot estimate weights for {count} instruments from {self.clusters.count} clusters. "
                "Use fewer instruments, more clusters, or gmm_steps = 1."
            )
        whitened = linalg.solve_triangular(np.linalg.cholesky(covariance), self.instruments.T, lower=True).T
        return replace(self, instruments=whitened)

    def for_pyblp(self) -> LinearModel:
        """The model as the adapter takes it. pyblp has no weights for products, so they go into the instruments."""
        clustered = self.clusters.count < len(self.x)
        return LinearModel(
            design=self.design,
            terms=self.raw,
            instruments=self.root * self.instruments,
            absorb=tuple(self.factors.values()),
            clusters=self.clusters.codes if clustered else None,
        )
