"""The first stage, and tests of its instruments that are robust to heteroskedasticity or clustering.

They are computed directly, since linearmodels' first-stage diagnostics are slow and ignore absorbed effects.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from caremarket.numerics import Clusters

_GRID_POINTS = 201  # at which the Anderson-Rubin test is evaluated, before the interval's ends are refined


class Columns(NamedTuple):
    """A regression's data, weighted and with fixed effects absorbed. `instruments` are the excluded ones."""

    outcome: np.ndarray
    exogenous: np.ndarray
    endogenous: np.ndarray
    instruments: np.ndarray


class _ReducedForm(NamedTuple):
    """A regression on orthonormal instruments. The covariance of its `slopes` is `scores.T @ scores`."""

    slopes: np.ndarray
    scores: np.ndarray


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of independent columns. Two Cholesky passes are as exact as QR, and far faster on tall data."""
    for _ in range(2):
        factor = linalg.cholesky(columns.T @ columns)
        columns = columns @ linalg.solve_triangular(factor, np.eye(len(factor)))
    return columns


class Instruments:
    """The outcome y, the endogenous terms w and the excluded instruments z, net of the exogenous terms.

    Parameters
    ----------
    columns
        The regression's data.
    clusters
        None for robust errors.
    absorbed
        The degrees of freedom that the absorbed effects cost.
    """

    def __init__(self, columns: Columns, clusters: Clusters | None, absorbed: int) -> None:
        y, x, w, z = columns
        if x.size:
            basis = orthonormal(x)
            y, w, z = (part - basis @ (basis.T @ part) for part in (y, w, z))
            del basis
        self.y = y
        self.w = w
        self.z = orthonormal(z)
        self._from_basis = np.linalg.inv(self.z.T @ z)
        self.clusters = clusters or Clusters(np.arange(len(y)))
        parameters = absorbed + x.shape[1] + z.shape[1]
        self.correction = self.clusters.correction(parameters)
        self.freedom = len(y) - parameters if clusters is None else clusters.degrees_of_freedom

    def first_stage_residuals(self) -> np.ndarray:
        """The residual of each endogenous term on the instruments and the exogenous terms."""
        return self.w - self.z @ (self.z.T @ self.w)

    def _reduced_form(self, target: np.ndarray) -> _ReducedForm:
        slopes = self.z.T @ target
        scores = self.clusters.totals(self.z, target - self.z @ slopes)
        return _ReducedForm(slopes, scores * np.sqrt(self.correction))

    def first_stage(self) -> tuple[np.ndarray, np.ndarray]:
        """The instruments' coefficients for the first endogenous term, and their standard errors."""
        slopes, scores = self._reduced_form(self.w[:, 0])
        return self._from_basis @ slopes, np.linalg.norm(scores @ self._from_basis.T, axis=0)

    def first_stage_f(self) -> list[float]:
        """The first-stage F of each endogenous term. With several, it is Sanderson and Windmeijer's conditional F."""
        statistics = []
        fitted = self.z.T @ self.w
        for k in range(self.w.shape[1]):
            others = np.arange(self.w.shape[1]) != k
            on_others = np.linalg.lstsq(fitted[:, others], fitted[:, k])[0]
            slopes, scores = self._reduced_form(self.w[:, k] - self.w[:, others] @ on_others)
            wald = slopes @ np.linalg.pinv(scores.T @ scores, hermitian=True) @ slopes
            statistics.append(float(wald / (self.z.shape[1] - others.sum())))
        return statistics

    def overidentification_p(self, residuals: np.ndarray) -> float:
        """The p-value of Hansen's J test, at the two-step GMM estimate."""
        scores = self.clusters.totals(self.z, residuals)
        weight = np.linalg.pinv(scores.T @ scores, hermitian=True)
        slope = self.z.T @ self.w
        target = self.z.T @ self.y
        moments = target - slope @ np.linalg.lstsq(slope.T @ weight @ slope, slope.T @ weight @ target)[0]
        return float(special.chdtrc(slope.shape[0] - slope.shape[1], moments @ weight @ moments))

    def anderson_rubin(self, estimate: float, error: float) -> tuple[float, float]:
        """The smallest interval around the 95% Anderson-Rubin set; it may be infinite, and is NaN if the set is empty.

        The set has each b at which the instruments do not explain y - b w.
        """
        of_y = self._reduced_form(self.y)
        of_w = self._reduced_form(self.w[:, 0])
        yy = of_y.scores.T @ of_y.scores
        yw = of_y.scores.T @ of_w.scores
        ww = of_w.scores.T @ of_w.scores
        limit = len(yy) * special.fdtri(len(yy), self.freedom, 0.95)

        def excess(value: float) -> float:
            gap = of_y.slopes - value * of_w.slopes
            return gap @ np.linalg.pinv(yy - value * (yw + yw.T) + value**2 * ww, hermitian=True) @ gap - limit

        # The tangent makes the grid fine near the estimate, and lets it reach almost to infinity.
        grid = estimate + error * np.tan(np.linspace(-1, 1, _GRID_POINTS) * (np.pi / 2 - 1e-7))
        kept = np.flatnonzero([excess(value) <= 0 for value in grid])
        if not len(kept):
            return np.nan, np.nan
        first, last = kept[0], kept[-1]
        lower, upper = -np.inf, np.inf
        if first > 0:
            lower = optimize.brentq(excess, grid[first - 1], grid[first])
        if last < len(grid) - 1:
            upper = optimize.brentq(excess, grid[last], grid[last + 1])
        return lower, upper
