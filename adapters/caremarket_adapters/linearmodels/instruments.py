"""Tests of instruments, robust to heteroskedasticity or clustering.

They are computed directly, since linearmodels' first-stage diagnostics are slow and ignore absorbed effects.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize, sparse, special


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of independent columns. Two Cholesky passes are as exact as QR, and far faster on tall data."""
    for _ in range(2):
        factor = linalg.cholesky(columns.T @ columns)
        columns = columns @ linalg.solve_triangular(factor, np.eye(len(factor)))
    return columns


class Instruments:
    """y on endogenous w with excluded instruments z, after removing the exogenous x from all three."""

    def __init__(
        self, y: np.ndarray, x: np.ndarray, w: np.ndarray, z: np.ndarray, clusters: np.ndarray | None, absorbed: int
    ) -> None:
        n = len(y)
        if x.size:
            basis = orthonormal(x)
            y, w, z = (part - basis @ (basis.T @ part) for part in (y, w, z))
            del basis
        self.y, self.w, self.z = y, w, orthonormal(z)
        self.add_up = None if clusters is None else sparse.csc_array((np.ones(n), (clusters, np.arange(n))))
        spare = n - absorbed - x.shape[1] - z.shape[1]
        groups = n if self.add_up is None else self.add_up.shape[0]
        self.correction = groups / (groups - 1) * (n - 1) / spare
        self.freedom = spare if clusters is None else groups - 1

    def _scores(self, residuals: np.ndarray) -> np.ndarray:
        if self.add_up is None:
            return self.z * residuals[:, None]
        return self.add_up @ sparse.diags_array(residuals) @ self.z

    def _reduced_form(self, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes = self.z.T @ target
        return slopes, self._scores(target - self.z @ slopes) * np.sqrt(self.correction)

    def first_stage_f(self) -> list[float]:
        """For each endogenous term; with several, Sanderson and Windmeijer's, conditional on the others."""
        statistics, fitted = [], self.z.T @ self.w
        for k in range(self.w.shape[1]):
            others = np.arange(self.w.shape[1]) != k
            slopes, scores = self._reduced_form(
                self.w[:, k] - self.w[:, others] @ np.linalg.lstsq(fitted[:, others], fitted[:, k])[0]
            )
            wald = slopes @ np.linalg.pinv(scores.T @ scores, hermitian=True) @ slopes
            statistics.append(float(wald / (self.z.shape[1] - others.sum())))
        return statistics

    def overidentification_p(self, residuals: np.ndarray) -> float:
        """Hansen's J test."""
        scores = self._scores(residuals)
        weight, slope, target = np.linalg.pinv(scores.T @ scores, hermitian=True), self.z.T @ self.w, self.z.T @ self.y
        moments = target - slope @ np.linalg.lstsq(slope.T @ weight @ slope, slope.T @ weight @ target)[0]
        return float(special.chdtrc(slope.shape[0] - slope.shape[1], moments @ weight @ moments))

    def anderson_rubin(self, estimate: float, error: float) -> tuple[float, float]:
        """The smallest interval that holds the 95% set; it may be infinite, and is NaN if the set is empty."""
        (a, score_a), (b, score_b) = self._reduced_form(self.y), self._reduced_form(self.w[:, 0])
        aa, ab, bb = score_a.T @ score_a, score_a.T @ score_b, score_b.T @ score_b
        limit = len(a) * special.fdtri(len(a), self.freedom, 0.95)

        def excess(value: float) -> float:
            gap = a - value * b
            return gap @ np.linalg.pinv(aa - value * (ab + ab.T) + value**2 * bb, hermitian=True) @ gap - limit

        grid = estimate + error * np.tan(np.linspace(-1, 1, 201) * (np.pi / 2 - 1e-7))
        kept = np.flatnonzero([excess(value) <= 0 for value in grid])
        if not len(kept):
            return np.nan, np.nan
        lower = -np.inf if kept[0] == 0 else optimize.brentq(excess, grid[kept[0] - 1], grid[kept[0]])
        upper = np.inf if kept[-1] == len(grid) - 1 else optimize.brentq(excess, grid[kept[-1]], grid[kept[-1] + 1])
        return lower, upper
