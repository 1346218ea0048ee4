"""A normal approximation to the posterior, from a second-order expansion of the log-likelihood at one point.

Every block is in canonical form: a log-density of linear'x - x' information x / 2. The coefficients are integrated out
first. The own effects are then taken to the axes in which both their information and their prior are diagonal, so that
they can be integrated out at any hyperparameters h without another factorisation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from caremarket_plugins.quality.likelihood import Outcomes, Parameters
from caremarket_plugins.quality.prior import HYPER_SD, Prior

_CURVATURE_STEP = 0.1  # for the second difference of the log-density of h


class Marginal(NamedTuple):
    """The likelihood of y / σ with the own effects integrated out, along the `axes` that make it diagonal."""

    information: np.ndarray
    axes: np.ndarray
    linear: np.ndarray


def shock_variance(information: np.ndarray, linear: np.ndarray, y_precision: np.ndarray) -> np.ndarray:
    """σ², from 1 / σ² + E[r'r] = 1. That is nearly linear in 1 / σ², so three Newton steps solve it at any h."""
    variance = 1 + len(linear) / y_precision
    squared = linear**2
    for _ in range(3):
        precision = y_precision * variance
        spread = 1 / (information + precision)
        signal = squared * spread
        excess = 1 / variance + (spread * (1 + signal)).sum(axis=0) - 1
        slope = 1 / variance + precision * (spread**2 * (1 + 2 * signal)).sum(axis=0)
        variance = variance / np.maximum(1 - excess / slope, 0.3)
    return variance


class Laplace:
    """The approximation around `point`. `sigma` is the outcome shock's SD there, which the paper's prior scales by.

    Attributes
    ----------
    fixed_mean, fixed_slope, fixed_root
        Given a = (own effects, r), the coefficients have the mean `fixed_mean + fixed_slope @ a` and this Cholesky
        factor of their covariance.
    axes, own_information, own_linear
        The own effects' axes, and their likelihood along those.
    confounding, link
        Along those axes: the information that the own effects share with r, and their prior's dependence on r.
    y_confounding, y_link, y_information, y_linear
        The same two and r's own likelihood, in terms of y / σ.
    """

    def __init__(self, outcomes: Outcomes, prior: Prior, point: Parameters, sigma: float) -> None:
        self.prior = prior
        self.stretch = sigma if prior.unscaled else 1.0
        K, n = len(point.fixed), len(point.own)
        gradient = np.concatenate(outcomes(*point)[1])
        information = outcomes.information(outcomes.curvature)
        linear = gradient + information @ np.concatenate(point)

        covariance = np.linalg.inv(information[:K, :K] + np.diag((self.stretch / prior.sd) ** 2))
        self.fixed_root = np.linalg.cholesky(covariance)
        self.fixed_mean = covariance @ (linear[:K] + self.stretch * prior.mean / prior.sd**2)
        self.fixed_slope = -covariance @ information[:K, K:]
        linear = linear[K:] - information[K:, :K] @ self.fixed_mean
        information = information[K:, K:] + information[K:, :K] @ self.fixed_slope

        metric = (prior.whiten @ prior.whiten).toarray()
        values, self.axes = linalg.eigh(information[:n, :n], metric)
        self.own_information = np.maximum(values, 0)
        self.own_linear = linear[:n] @ self.axes
        self.confounding = self.axes.T @ information[:n, n:]
        self.link = self.axes.T @ metric @ prior.link
        self.y_confounding = self.confounding @ prior.basis
        self.y_link = self.link @ prior.basis
        self.y_information = prior.basis.T @ information[n:, n:] @ prior.basis
        self.y_linear = linear[n:] @ prior.basis

    def own_precision(self, h: np.ndarray) -> np.ndarray:
        """The prior precision of an own effect over σ."""
        return self.prior.precisions(h).own * self.stretch**2

    def marginal(self, h: np.ndarray) -> Marginal:
        """Integrate out the own effects at the hyperparameters h."""
        precision = self.own_precision(h)
        kappa = h[2]
        cross = precision * kappa * self.y_link - self.y_confounding
        scaled = cross / (self.own_information + precision)[:, None]
        information = self.y_information + precision * kappa**2 * self.y_link.T @ self.y_link - cross.T @ scaled
        values, axes = np.linalg.eigh(information)
        return Marginal(np.maximum(values, 0), axes, (self.y_linear + self.own_linear @ scaled) @ axes)

    def log_posterior(self, h: np.ndarray) -> float:
        """Laplace's approximation to the log-density of h, up to a constant."""
        marginal = self.marginal(h)
        precision = self.prior.precisions(h)
        of_y = precision.y * shock_variance(marginal.information, marginal.linear, precision.y)
        evidence = _log_evidence(self.own_information, self.own_linear, precision.own)
        evidence += _log_evidence(marginal.information, marginal.linear, of_y)
        return evidence + self.prior.log_hyperprior(h)[0]

    def most_likely(self, start: np.ndarray) -> np.ndarray:
        """The mode of h, within three prior SDs of the prior's centre."""
        if not self.prior.free.any():
            return start
        reach = 3 * HYPER_SD * self.prior.free
        bounds = optimize.Bounds(self.prior.centre - reach, self.prior.centre + reach)
        options = {"maxiter": 10, "eps": 1e-5}
        return optimize.minimize(lambda h: -self.log_posterior(h), start, bounds=bounds, options=options).x

    def spread(self, h: np.ndarray) -> np.ndarray:
        """The SD of each hyperparameter near its mode `h`, from the curvature there, and at most 1."""
        sd = HYPER_SD.copy()
        for k in np.flatnonzero(self.prior.free):
            step = _CURVATURE_STEP * np.eye(len(h))[k]
            low, middle, high = (self.log_posterior(h + side * step) for side in (-1, 0, 1))
            sd[k] = max((2 * middle - low - high) / _CURVATURE_STEP**2, 1.0) ** -0.5
        return sd


def _log_evidence(information: np.ndarray, linear: np.ndarray, precision: np.ndarray) -> float:
    """The log of a diagonal normal likelihood's mean under a normal prior with this precision."""
    return float((linear**2 / (information + precision) - np.log1p(information / precision)).sum() / 2)
