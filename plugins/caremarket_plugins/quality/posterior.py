"""The posterior in coordinates that are close to independent standard normals, which is what makes NUTS fast.

Expand the log-likelihood to second order. Given the hyperparameters h the posterior is then normal, and factors as

    p(y | h) · p(own effects | r, h) · p(coefficients | own effects, r).

Each block is written as its conditional mean plus its conditional standard deviation times a new coordinate. In the
eigenvectors of the information, the last two are exact at any h, and the first is exact at the most likely h and taken
to be diagonal elsewhere. So each facility is centred as far as its data allow, and there is no funnel. This is only a
change of variables: the density is the true one, with its Jacobian.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize, special

from caremarket_plugins.quality.likelihood import Outcomes
from caremarket_plugins.quality.prior import HYPER_SD, Prior

_STEP = 1e-5
_STENCIL = _STEP * np.hstack([np.zeros((3, 1)), np.eye(3), -np.eye(3)])


class Posterior:
    """Call it for the log-density and its gradient. `parameters` gives the coefficients, own effects, r and h."""

    def __init__(self, outcomes: Outcomes, prior: Prior) -> None:
        self.outcomes, self.prior = outcomes, prior
        sample, free = outcomes.sample, np.flatnonzero(prior.free)
        self.h, self.sigma, self.rotation = prior.centre.copy(), 1.0, np.eye(prior.basis.shape[1])
        self.cuts = np.cumsum([outcomes.n_fixed, sample.n_units, len(self.rotation)])
        self.h_scale = HYPER_SD.copy()
        fixed, own, r = np.zeros(outcomes.n_fixed), np.zeros(sample.n_units), np.zeros(outcomes.n_shocks)
        fixed[0] = 0 if outcomes.linear else special.ndtri(sample.count @ sample.y / sample.count.sum())
        for turn in range(7):
            self._expand(fixed, own, r)
            if len(free) and turn in (1, 3, 5):
                bounds = [(centre - 3 * sd, centre + 3 * sd) for centre, sd in zip(prior.centre, HYPER_SD, strict=True)]
                found = optimize.minimize(
                    self._surprise, self.h[free], bounds=[bounds[k] for k in free], options={"maxiter": 10, "eps": 1e-5}
                )
                self.h[free] = found.x
            self._rotate()
            fixed, own, _, _, r, _ = self._forward(np.zeros(self.size))[0]
        for k, step in zip(free, 0.1 * np.eye(len(free)), strict=True):
            low, middle, high = (self._surprise(self.h[free] + side * step) for side in (-1, 0, 1))
            self.h_scale[k] = max((low - 2 * middle + high) / 0.01, 1.0) ** -0.5

    @property
    def size(self) -> int:
        return int(self.cuts[-1] + self.prior.free.sum())

    def _expand(self, fixed: np.ndarray, own: np.ndarray, r: np.ndarray) -> None:
        """The quadratic around a point, with the coefficients integrated out and the own effects diagonalised."""
        prior, (K, end, _) = self.prior, self.cuts
        gradient = np.concatenate(self.outcomes(fixed, own, r)[1])
        information = self.outcomes.information(self.outcomes.curvature)
        linear = gradient + information @ np.concatenate([fixed, own, r])
        stretch = self.sigma if prior.unscaled else 1.0
        covariance = np.linalg.inv(information[:K, :K] + np.diag((stretch / prior.sd) ** 2))
        self.fixed_root = np.linalg.cholesky(covariance)
        self.fixed_mean = covariance @ (linear[:K] + stretch * prior.mean / prior.sd**2)
        self.fixed_slope = -covariance @ information[:K, K:]
        linear = linear[K:] - information[K:, :K] @ self.fixed_mean
        information = information[K:, K:] + information[K:, :K] @ self.fixed_slope
        n = end - K
        metric = (prior.whiten @ prior.whiten).toarray()
        values, self.axes = linalg.eigh(information[:n, :n], metric)
        self.own_information, self.own_linear = np.maximum(values, 0), linear[:n] @ self.axes
        self.confounding, self.link = self.axes.T @ information[:n, n:], self.axes.T @ metric @ prior.link
        self._in_y = (
            self.confounding @ prior.basis,
            self.link @ prior.basis,
            prior.basis.T @ information[n:, n:] @ prior.basis,
            linear[n:] @ prior.basis,
        )

    def _own_precision(self, h: np.ndarray) -> np.ndarray:
        return self.prior.precisions(h)[0] * (self.sigma**2 if self.prior.unscaled else 1.0)

    def _marginal(self, h: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The eigenvalues, eigenvectors and rotated linear term of y / σ, with the own effects integrated out."""
        confounding, link, information, linear = self._in_y
        weight = self._own_precision(h)
        cross = weight * h[2] * link - confounding
        scaled = cross / (self.own_information + weight)[:, None]
        values, vectors = np.linalg.eigh(information + weight * h[2] ** 2 * link.T @ link - cross.T @ scaled)
        return np.maximum(values, 0), vectors, (linear + self.own_linear @ scaled) @ vectors

    @staticmethod
    def _variance(information: np.ndarray, linear: np.ndarray, of_y: np.ndarray) -> np.ndarray:
        """σ², from 1 / σ² + E[r'r] = 1. That is nearly linear in 1 / σ², so three Newton steps solve it at any h."""
        variance, squared = 1 + len(linear) / of_y, linear**2
        for _ in range(3):
            weight = of_y * variance
            spread = 1 / (information + weight)
            signal = squared * spread
            excess = 1 / variance + (spread * (1 + signal)).sum(axis=0) - 1
            slope = 1 / variance + weight * (spread**2 * (1 + 2 * signal)).sum(axis=0)
            variance = variance / np.maximum(1 - excess / slope, 0.3)
        return variance

    def _surprise(self, learnt: np.ndarray) -> float:
        """Minus the log of Laplace's approximation to the posterior of h."""
        h = self.h.copy()
        h[self.prior.free] = learnt
        values, _, linear = self._marginal(h)
        of_own, of_y = self.prior.precisions(h)
        blocks = (
            (self.own_information, self.own_linear, of_own),
            (values, linear, of_y * self._variance(values, linear, of_y)),
        )
        evidence = sum((term**2 / (data + w) - np.log1p(data / w)).sum() for data, term, w in blocks)
        return float(-evidence / 2 - self.prior.log_hyperprior(h)[0])

    def _rotate(self) -> None:
        values, self.rotation, linear = self._marginal(self.h)
        self.sigma = float(np.sqrt(self._variance(values, linear, self.prior.precisions(self.h)[1])))
        confounding, link, information, own_linear = self._in_y
        a, b = confounding @ self.rotation, link @ self.rotation
        self._products = np.hstack([a * a, a * b, b * b, a * self.own_linear[:, None], b * self.own_linear[:, None]]).T
        self._constants = np.array(
            [np.diag(self.rotation.T @ information @ self.rotation), (b * b).sum(axis=0), own_linear @ self.rotation]
        )[:, :, None]
        self.basis = self.prior.basis @ self.rotation

    def _conditionals(self, h: np.ndarray) -> np.ndarray:
        """For each column of h: the mean and log SD of y, and the own effects' log SD and slope on r."""
        weight = self._own_precision(h)
        pull, spread = weight * h[2], 1 / (self.own_information[:, None] + weight)
        own = [np.log(spread) / 2, pull * spread]
        if not len(self.rotation):
            return np.concatenate(own)
        aa, ab, bb, ag, bg = (self._products @ spread).reshape(5, -1, h.shape[1])
        diagonal, links, linear = self._constants
        information = np.maximum(diagonal + pull * (h[2] * links - pull * bb + 2 * ab) - aa, 0)
        linear, of_y = linear + pull * bg - ag, self.prior.precisions(h)[1]
        variance = self._variance(information, linear, of_y)
        spread = variance / (information + of_y * variance)
        return np.concatenate([linear * spread / np.sqrt(variance), np.log(spread) / 2, *own])

    def _forward(self, z: np.ndarray) -> tuple[tuple, tuple]:
        (K, end, last), free = self.cuts, self.prior.free
        n, m, h = end - K, last - end, self.h.copy()
        h[free] += self.h_scale[free] * z[last:]
        table = self._conditionals(h[:, None] + _STENCIL)
        at = table[:, 0]
        y_sd, own_sd, pull = np.exp(at[m : 2 * m]), np.exp(at[2 * m : 2 * m + n]), at[2 * m + n :]
        y = at[:m] + y_sd * z[end:last]
        d = self.basis @ y
        sigma = np.sqrt(1 + d @ d)
        r = d / sigma
        from_data, severity = own_sd**2 * (self.own_linear - self.confounding @ r), self.link @ r
        own = self.axes @ (from_data + pull * severity + own_sd * z[K:end])
        fixed = self.fixed_mean + self.fixed_slope @ np.concatenate([own, r]) + self.fixed_root @ z[:K]
        return (fixed, own, y, h, r, sigma), (table, y_sd, own_sd, pull, from_data, severity)

    def parameters(self, z: np.ndarray) -> np.ndarray:
        fixed, own, _, h, r, _ = self._forward(z)[0]
        return np.concatenate([fixed, own, r, h])

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        K, end, last = self.cuts
        point, (table, y_sd, own_sd, pull, from_data, severity) = self._forward(z)
        fixed, own, _, _, r, sigma = point
        value, (by_fixed, by_own, by_y, by_h, by_r, by_sigma) = self.prior(*point)
        height, gradients = self.outcomes(fixed, own, r)
        by_fixed = by_fixed + gradients[0]
        through = by_fixed @ self.fixed_slope
        by_own = (by_own + gradients[1] + through[: end - K]) @ self.axes
        by_r = by_r + gradients[2] + through[end - K :] + (by_own * pull) @ self.link
        by_r -= (by_own * own_sd**2) @ self.confounding
        by_y = by_y + ((by_r - r * (r @ by_r)) / sigma + by_sigma * r) @ self.basis
        on_y, on_own = by_y * y_sd, by_own * own_sd
        by_table = [by_y, on_y * z[end:last] + 1, on_own * z[K:end] + 2 * by_own * from_data + 1, by_own * severity]
        by_h = by_h + np.concatenate(by_table) @ (table[:, 1:4] - table[:, 4:]) / (2 * _STEP)
        jacobian = table[last - end : 2 * (last - end) + end - K, 0].sum()
        gradient = np.concatenate([by_fixed @ self.fixed_root, on_own, on_y, (by_h * self.h_scale)[self.prior.free]])
        return value + height + jacobian, gradient
