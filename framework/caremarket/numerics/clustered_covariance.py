"""The clustered covariance of Liang and Zeger (1986), with the usual small-sample factor.

With s_g the sum of the scores in cluster g, G clusters, n observations and k parameters,

    V = G / (G - 1) · (n - 1) / (n - k) · Σ_g s_g s_g'

A likelihood leaves out the second factor. Absorbed effects count in k unless they are nested in the clusters, as in
linearmodels' PanelOLS: `Absorber.cost` counts them.

V rests on G sums, so intervals and parameter draws take Student's t with G - 1 degrees of freedom.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from caremarket.errors import InputError

FEW_CLUSTERS = 20  # with fewer, V is biased toward zero, and even t intervals cover too seldom if clusters are unequal


class Clusters:
    """Groups of observations whose errors may be correlated.

    Parameters
    ----------
    labels
        Each observation's cluster. `np.arange(n)` gives errors that are robust to heteroskedasticity alone.

    Attributes
    ----------
    codes
        Each observation's cluster, counted from 0 in order of appearance.
    count
        The number of clusters.

    Raises
    ------
    InputError
        If a label is missing, or there are fewer than two clusters.

    Examples
    --------
    >>> scores = np.array([[1.0], [2.0], [-3.0]])
    >>> Clusters(np.array(["a", "a", "b"])).covariance(scores)
    array([[36.]])
    """

    def __init__(self, labels: np.ndarray) -> None:
        self.codes, found = pd.factorize(labels)
        self.count = len(found)
        if (self.codes < 0).any():
            raise InputError("The cluster of some observations is missing. Fill it in, or cluster by another variable.")
        if self.count < 2:
            raise InputError("There is only one cluster. Cluster by another variable.")

    @property
    def degrees_of_freedom(self) -> int:
        """Those of the t distribution for intervals and parameter draws: the number of clusters less one."""
        return self.count - 1

    @property
    def warnings(self) -> tuple[str, ...]:
        """A sentence for `Fit.warnings` if the clusters are too few for the t distribution to be relied on."""
        if self.count >= FEW_CLUSTERS:
            return ()
        return (
            f"There are only {self.count} clusters. Intervals use the t distribution, but may still be too narrow.",
        )

    def contain(self, labels: np.ndarray) -> bool:
        """Whether a factor is nested in the clusters: each of its levels lies within one of them."""
        levels, found = pd.factorize(labels)
        cluster_of_level = np.empty(len(found), dtype=self.codes.dtype)
        cluster_of_level[levels] = self.codes
        return bool((cluster_of_level[levels] == self.codes).all())

    def totals(self, scores: Any, weights: np.ndarray | None = None) -> Any:
        """Each cluster's sum of the rows of `scores`, times their `weights`. Sparse scores give sparse sums."""
        size = len(self.codes)
        values = np.ones(size) if weights is None else weights
        return sparse.csc_array((values, self.codes, np.arange(size + 1)), shape=(self.count, size)) @ scores

    def correction(self, parameters: int | None = None) -> float:
        """The small-sample factor. A regression gives its number of `parameters`, and a likelihood gives none."""
        factor = self.count / (self.count - 1)
        if parameters is None:
            return factor
        return factor * (len(self.codes) - 1) / (len(self.codes) - parameters)

    def covariance(self, scores: Any, weights: np.ndarray | None = None, parameters: int | None = None) -> np.ndarray:
        """The covariance of the sum of the scores.

        Parameters
        ----------
        scores
            Observations × columns, dense or sparse. If they are each observation's influence on some estimates, the
            result is the covariance of those estimates; otherwise it is the middle of a sandwich.
        weights
            A factor for each observation, such as its residual or its count.
        parameters
            As for `correction`.
        """
        totals = self.totals(scores, weights)
        square = totals.T @ totals
        return (square.toarray() if sparse.issparse(square) else square) * self.correction(parameters)
