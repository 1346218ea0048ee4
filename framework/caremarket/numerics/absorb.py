"""Exact removal of fixed effects.

The factor with the most levels is removed by demeaning. What that leaves of the others' normal equations (for two
factors, a graph Laplacian) is factored once in each connected block, with pivoting, which also gives its rank.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse import csgraph

from caremarket.numerics.clustered_covariance import Clusters

_NEGLIGIBLE = 1e-10  # a pivot, relative to the level's own weight


class _Block(NamedTuple):
    """The independent levels of a connected block, and the Cholesky factor of their normal equations."""

    levels: np.ndarray
    factor: np.ndarray


class Absorber:
    """Called on a vector, or on columns, it gives their residuals from the factors' effects.

    Parameters
    ----------
    factors
        For each factor, every observation's level.
    weights
        The observations' weights in least squares.

    Attributes
    ----------
    rank
        The number of independent effects.

    Examples
    --------
    >>> Absorber([np.array(["a", "a", "b"])])(np.array([1.0, 3.0, 7.0]))
    array([-1.,  1.,  0.])
    """

    def __init__(self, factors: Sequence[np.ndarray], weights: np.ndarray | None = None) -> None:
        self.rank = 0
        self._blocks: list[_Block] = []
        indicators = sorted(map(_indicators, factors), key=lambda matrix: -matrix.shape[1])
        self._levels = [matrix.indices for matrix in indicators]
        self._first = indicators[0] if indicators else None
        if self._first is None:
            return
        weigh = sparse.diags_array(np.ones(self._first.shape[0]) if weights is None else weights)
        weighted = (self._first.T @ weigh).tocsr()
        self._mean = sparse.diags_array(1 / weighted.sum(axis=1)) @ weighted
        self.rank = self._first.shape[1]
        if len(indicators) == 1:
            return
        rest = sparse.hstack(indicators[1:], "csr")
        self._every = sparse.hstack(indicators, "csr")
        self._sum = (weigh @ rest).tocsr().T  # by columns, so that it reads the values in their order
        self._link = self._mean @ rest
        self._shared = (weighted @ rest).T
        whole = self._sum @ rest
        schur_complement = (whole - self._shared @ self._link).tocsr()
        self._blocks = list(_factor_blocks(schur_complement, np.sqrt(whole.diagonal())))
        self.rank += sum(len(block.levels) for block in self._blocks)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self._first is None:
            return np.array(values, dtype=float)
        values = np.ascontiguousarray(values, dtype=float)
        effects = self._mean @ values
        if self._blocks:
            totals = self._sum @ values - self._shared @ effects
            others = np.zeros(totals.shape)
            for levels, factor in self._blocks:
                others[levels] = linalg.cho_solve((factor, True), totals[levels], check_finite=False)
            effects = np.concatenate([effects - self._link @ others, others])
        residual = (self._every if self._blocks else self._first) @ -effects
        residual += values
        return residual

    def cost(self, clusters: Clusters | None) -> int:
        """The degrees of freedom that the effects take from a covariance with these clusters, or with none.

        An effect that is nested in a cluster costs none: it only centres that cluster's residuals, and leaves the sum
        of its scores as it was.
        """
        if clusters is None:
            return self.rank
        return self.rank - Absorber([levels for levels in self._levels if clusters.contain(levels)]).rank


def _factor_blocks(normal: sparse.csr_array, scale: np.ndarray) -> Iterator[_Block]:
    block_of = csgraph.connected_components(normal, directed=False)[1]
    for members in np.split(np.argsort(block_of, kind="stable"), np.cumsum(np.bincount(block_of))[:-1]):
        own_scale = scale[members]
        block = normal[members][:, members].toarray() / np.outer(own_scale, own_scale)
        if block.diagonal().max() > _NEGLIGIBLE:
            factor, pivots, rank, _ = linalg.lapack.dpstrf(block, tol=_NEGLIGIBLE, lower=True)
            kept = pivots[:rank] - 1
            yield _Block(members[kept], np.tril(factor[:rank, :rank]) * own_scale[kept, None])


def _indicators(labels: np.ndarray) -> sparse.csr_array:
    codes, found = pd.factorize(labels)
    return sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), shape=(len(codes), len(found)))
