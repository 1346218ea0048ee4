"""Exact removal of fixed effects.

The factor with the most levels is removed by demeaning. What that leaves of the others' normal equations (for two
factors, a graph Laplacian) is factored once in each connected block, with pivoting, which also gives its rank.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse import csgraph


class Absorber:
    """`Absorber([area, facility], weights)(x)` is the residual of x. `rank` is the number of effects that it costs."""

    def __init__(self, factors: Sequence[np.ndarray], weights: np.ndarray | None = None) -> None:
        self.rank = 0
        self._blocks: list[tuple[np.ndarray, np.ndarray]] = []
        indicators = sorted(map(_indicators, factors), key=lambda matrix: -matrix.shape[1])
        self._first = indicators[0] if indicators else None
        if self._first is None:
            return
        weigh = sparse.diags_array(np.ones(self._first.shape[0]) if weights is None else weights)
        weighted = (self._first.T @ weigh).tocsr()
        self._mean = sparse.diags_array(1 / weighted.sum(axis=1)) @ weighted
        self.rank = self._first.shape[1]
        if len(indicators) > 1:
            rest, self._every = sparse.hstack(indicators[1:], "csr"), sparse.hstack(indicators, "csr")
            self._sum = (weigh @ rest).tocsr().T  # by columns, so that it reads the values in their order
            self._link, self._shared = self._mean @ rest, (weighted @ rest).T
            whole = self._sum @ rest
            normal = (whole - self._shared @ self._link).tocsr()
            block_of = csgraph.connected_components(normal, directed=False)[1]
            for members in np.split(np.argsort(block_of, kind="stable"), np.cumsum(np.bincount(block_of))[:-1]):
                scale = np.sqrt(whole.diagonal()[members])
                block = normal[members][:, members].toarray() / np.outer(scale, scale)
                if block.diagonal().max() > 1e-10:
                    factor, pivots, rank, _ = linalg.lapack.dpstrf(block, tol=1e-10, lower=True)
                    kept = pivots[:rank] - 1
                    self._blocks.append((members[kept], np.tril(factor[:rank, :rank]) * scale[kept, None]))
                    self.rank += rank

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self._first is None:
            return np.array(values, dtype=float)
        values = np.ascontiguousarray(values, dtype=float)
        effects = self._mean @ values
        if self._blocks:
            totals = self._sum @ values - self._shared @ effects
            others = np.zeros(totals.shape)
            for members, factor in self._blocks:
                others[members] = linalg.cho_solve((factor, True), totals[members], check_finite=False)
            effects = np.concatenate([effects - self._link @ others, others])
        residual = (self._every if self._blocks else self._first) @ -effects
        residual += values
        return residual


def _indicators(labels: np.ndarray) -> sparse.csr_array:
    codes, found = pd.factorize(labels)
    return sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), shape=(len(codes), len(found)))
