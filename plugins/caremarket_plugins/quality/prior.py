"""The prior, which both samplers share.

The outcome's shock is d'e + ζ, with Σ d = 0, variance σ² = 1 + d'd, and r = d / σ. Write d = By. Over σ, the
coefficients are N(mean, sd²), and a unit's own effect is N(κ r_j, τ²). The coordinates y are N(0, ω² / their number).
The hyperparameters are h = (ln τ, ln ω, κ): τ and ω are lognormal, and κ is standard normal.

One facility's own effects in different periods are correlated. If they were not, its r, which is the same in all
periods, would be drawn into explaining the persistent part of its quality.

The paper's prior has no hyperparameters, and holds for the coefficients and effects before they are divided by σ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg, sparse

from caremarket_plugins.quality.likelihood import Outcomes

if TYPE_CHECKING:
    from caremarket_plugins.quality.estimator import BayesianOptions

HYPER_SD = np.array([0.8, 0.8, 1.0])
"""The prior standard deviations of ln τ, ln ω and κ."""

_MOST_PERSISTENT = 0.9  # at 1 the prior of the own effects would be singular
_PERSISTENCE_IF_UNKNOWN = 0.5  # where sampling error accounts for all the variance between facilities


class Point(NamedTuple):
    """A value of every parameter, or a partial derivative in each. `r` and `sigma` follow from `y`."""

    fixed: np.ndarray
    own: np.ndarray
    y: np.ndarray
    h: np.ndarray
    r: np.ndarray
    sigma: float


class Precisions(NamedTuple):
    """The prior precision of an own effect, and of a coordinate of y."""

    own: np.ndarray
    y: np.ndarray


def _persistence(outcomes: Outcomes) -> float:
    """The correlation of one facility's risk-adjusted outcomes between periods, net of their sampling error."""
    sample = outcomes.sample
    lineage = sample.lineage
    if lineage.max() + 1 == len(lineage):
        return 0.0
    root = np.sqrt(sample.count)
    residual = outcomes.y - outcomes.x @ np.linalg.lstsq(outcomes.x * root[:, None], outcomes.y * root)[0]
    size = np.bincount(sample.unit, sample.count)
    means = np.bincount(sample.unit, sample.count * residual) / size
    weight = size / (size + np.median(size))
    noise = np.average((residual - means[sample.unit]) ** 2, weights=sample.count) / size
    means -= np.average(means, weights=weight)

    def between_periods(values: np.ndarray) -> float:
        """The sum of products over all pairs of different units of one facility."""
        return (np.bincount(lineage, values) ** 2).sum() - values @ values

    covariance = between_periods(weight * means) / between_periods(weight)
    variance = np.average(means**2 - noise, weights=weight**2)
    if not variance > 0:
        return _PERSISTENCE_IF_UNKNOWN
    return float(np.clip(covariance / variance, 0, _MOST_PERSISTENT))


def _whitener(lineage: np.ndarray, correlation: float) -> sparse.csr_array:
    """The inverse root of the matrix with this correlation within each lineage."""
    members = sparse.csr_array((np.ones(len(lineage)), (np.arange(len(lineage)), lineage)))
    size = np.bincount(lineage)
    within = (1 - correlation) ** -0.5
    between = (1 + (size - 1) * correlation) ** -0.5
    together = members @ sparse.diags_array((between - within) / size) @ members.T
    return sparse.csr_array(within * sparse.eye_array(len(lineage)) + together)


@dataclass(frozen=True)
class Prior:
    """The prior of the outcome equation.

    Attributes
    ----------
    mean, sd
        The prior mean and standard deviation of the coefficients.
    basis
        B, whose columns sum to zero.
    link
        Units × shocks: it averages r over each unit's admissions.
    centre, free
        The prior mean of h, and a mask of its elements that are estimated.
    persistence, whiten
        The correlation of one facility's own effects between periods, and the matrix that makes them independent.
    unscaled
        Whether the prior applies before division by σ, as the paper's does.
    """

    mean: np.ndarray
    sd: np.ndarray
    basis: np.ndarray
    link: np.ndarray
    centre: np.ndarray
    free: np.ndarray
    persistence: float
    whiten: sparse.csr_array
    unscaled: bool = False

    @staticmethod
    def hierarchical(options: BayesianOptions, outcomes: Outcomes, severity_scale: float = 1.0) -> Prior:
        """The default prior, whose scales are estimated."""
        sample = outcomes.sample
        m = outcomes.n_shocks
        size = np.sqrt(sample.count @ outcomes.y**2 / sample.count.sum()) if outcomes.linear else 1.0
        sd = np.full(outcomes.n_fixed, options.class_scale)
        sd[: outcomes.x.shape[1]] = options.coefficient_scale * size
        link = np.zeros((sample.n_units, m))
        if m:
            np.add.at(link, (sample.unit, outcomes.shock_of[sample.facility]), sample.count)
            link /= link.sum(axis=1, keepdims=True)
        persistence = _persistence(outcomes)
        return Prior(
            mean=np.zeros(len(sd)),
            sd=sd,
            basis=linalg.helmert(m).T if m else np.empty((0, 0)),
            link=link,
            centre=np.array([np.log(options.quality_scale), np.log(severity_scale), 0.0]),
            free=np.array([True, m > 0, m > 0]),
            persistence=persistence,
            whiten=_whitener(sample.lineage, persistence),
        )

    def as_in_paper(self) -> Prior:
        """The paper's prior: variances of 2 for coefficients and classes, 0.5 for effects and all d but the last."""
        size = self.basis.shape[1]
        return replace(
            self,
            mean=-4.0 * (np.arange(len(self.sd)) == 0),
            sd=np.full(len(self.sd), np.sqrt(2)),
            basis=np.vstack([np.eye(size), -np.ones(size)]),
            centre=np.array([np.log(0.5) / 2, np.log(0.5 * size) / 2, 0.0]),
            free=np.zeros(3, dtype=bool),
            persistence=0.0,
            whiten=sparse.eye_array(len(self.link), format="csr"),
            unscaled=True,
        )

    def precisions(self, h: np.ndarray) -> Precisions:
        """The prior precisions at the hyperparameters `h`, which may have a column for each of several values."""
        return Precisions(np.exp(-2 * h[0]), max(self.basis.shape[1], 1) * np.exp(-2 * h[1]))

    def log_hyperprior(self, h: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-density of h, and its gradient."""
        gap = (h - self.centre) / HYPER_SD
        return -gap @ gap / 2, -gap / HYPER_SD

    def __call__(self, point: Point) -> tuple[float, Point]:
        """The log-density of the coefficients, the own effects, y and h; and its partial derivative in every field."""
        fixed, own, y, h, r, sigma = point
        log_tau, log_omega, kappa = h
        stretch = sigma if self.unscaled else 1.0
        precision = self.precisions(h)
        severity = self.link @ r
        fixed_pull = (self.mean - stretch * fixed) / self.sd**2
        gap = stretch * own - kappa * severity
        own_pull = -precision.own * (self.whiten @ (self.whiten @ gap) if self.persistence else gap)
        own_squares = -own_pull @ gap
        y_squares = precision.y * (y @ y)

        value, by_h = self.log_hyperprior(h)
        stretched = len(fixed) + len(own)
        value += stretched * np.log(stretch) - len(own) * log_tau - len(y) * log_omega
        value -= (fixed_pull**2 @ self.sd**2 + own_squares + y_squares) / 2
        return value, Point(
            fixed=stretch * fixed_pull,
            own=stretch * own_pull,
            y=-precision.y * y,
            h=by_h + np.array([own_squares - len(own), y_squares - len(y), -own_pull @ severity]),
            r=-kappa * own_pull @ self.link,
            sigma=stretched / sigma + fixed_pull @ fixed + own_pull @ own if self.unscaled else 0.0,
        )
