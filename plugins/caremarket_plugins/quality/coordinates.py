"""Coordinates in which the posterior is close to independent standard normals, which is what makes NUTS fast.

Given the hyperparameters h, Laplace's approximation to the posterior factors as

    p(y | h) · p(own effects | r, h) · p(coefficients | own effects, r).

Each block is written as its conditional mean plus its conditional standard deviation times a new coordinate. In the
eigenvectors of the information, the last two are exact at any h, and the first is exact at the most likely h and taken
to be diagonal elsewhere. So each facility is centred as far as its data allow, and there is no funnel.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from caremarket_plugins.quality.laplace import Laplace, shock_variance
from caremarket_plugins.quality.prior import Point

_STEP = 1e-5  # of the central differences that give the conditionals' derivatives in h
_STENCIL = _STEP * np.hstack([np.zeros((3, 1)), np.eye(3), -np.eye(3)])


class Mapped(NamedTuple):
    """The `point` that some coordinates stand for, and what `Coordinates.pull_back` needs of the way there."""

    point: Point
    log_jacobian: float
    conditionals_by_h: np.ndarray
    y_sd: np.ndarray
    own_sd: np.ndarray
    pull: np.ndarray
    from_data: np.ndarray
    severity: np.ndarray


class Coordinates:
    """The change of variables around an approximation, with `h` at its centre.

    The coordinates are those of the coefficients, the own effects, y, and the hyperparameters that are estimated.
    """

    def __init__(self, laplace: Laplace, h: np.ndarray) -> None:
        prior = laplace.prior
        self.laplace = laplace
        self.h = h
        self.h_sd = laplace.spread(h)[prior.free]
        sizes = [len(laplace.fixed_mean), len(laplace.axes), prior.basis.shape[1], len(self.h_sd)]
        self.size = sum(sizes)
        self._blocks = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]
        self._log_determinant = np.log(np.diag(laplace.fixed_root)).sum() + np.log(self.h_sd).sum()

        marginal = laplace.marginal(h)
        self.sigma = float(np.sqrt(shock_variance(marginal.information, marginal.linear, prior.precisions(h).y)))
        self._basis = prior.basis @ marginal.axes
        # The diagonal of `Laplace.marginal` along these axes is a sum over own effects of products of a, b and g.
        a = laplace.y_confounding @ marginal.axes
        b = laplace.y_link @ marginal.axes
        g = laplace.own_linear[:, None]
        self._products = np.hstack([a * a, a * b, b * b, a * g, b * g]).T
        self._information = np.diag(marginal.axes.T @ laplace.y_information @ marginal.axes)[:, None]
        self._links = (b * b).sum(axis=0)[:, None]
        self._linear = (laplace.y_linear @ marginal.axes)[:, None]

    def _conditionals(self, h: np.ndarray) -> np.ndarray:
        """For each column of h: the mean and log SD of y, and the own effects' log SD and slope on r."""
        precision = self.laplace.own_precision(h)
        pull = precision * h[2]
        own_variance = 1 / (self.laplace.own_information[:, None] + precision)
        of_own = [np.log(own_variance) / 2, pull * own_variance]
        if not self._basis.size:
            return np.concatenate(of_own)
        aa, ab, bb, ag, bg = (self._products @ own_variance).reshape(5, -1, h.shape[1])
        information = np.maximum(self._information + pull * (h[2] * self._links - pull * bb + 2 * ab) - aa, 0)
        linear = self._linear + pull * bg - ag
        y_precision = self.laplace.prior.precisions(h).y
        variance = shock_variance(information, linear, y_precision)
        y_variance = variance / (information + y_precision * variance)
        return np.concatenate([linear * y_variance / np.sqrt(variance), np.log(y_variance) / 2, *of_own])

    def forward(self, z: np.ndarray) -> Mapped:
        """The parameters that the coordinates z stand for."""
        laplace = self.laplace
        z_fixed, z_own, z_y, z_h = (z[block] for block in self._blocks)
        h = self.h.copy()
        h[laplace.prior.free] += self.h_sd * z_h
        table = self._conditionals(h[:, None] + _STENCIL)
        m, n = len(z_y), len(z_own)
        log_sd = table[m : 2 * m + n, 0]
        y_sd, own_sd = np.exp(log_sd[:m]), np.exp(log_sd[m:])
        pull = table[2 * m + n :, 0]

        y = table[:m, 0] + y_sd * z_y
        d = self._basis @ y
        sigma = np.sqrt(1 + d @ d)
        r = d / sigma
        from_data = own_sd**2 * (laplace.own_linear - laplace.confounding @ r)
        severity = laplace.link @ r
        own = laplace.axes @ (from_data + pull * severity + own_sd * z_own)
        fixed = laplace.fixed_mean + laplace.fixed_slope @ np.concatenate([own, r]) + laplace.fixed_root @ z_fixed
        point = Point(fixed, own, y, h, r, sigma)
        by_h = (table[:, 1:4] - table[:, 4:]) / (2 * _STEP)
        return Mapped(point, log_sd.sum() + self._log_determinant, by_h, y_sd, own_sd, pull, from_data, severity)

    def pull_back(self, z: np.ndarray, mapped: Mapped, partials: Point) -> np.ndarray:
        """The gradient in z of a function plus the log-Jacobian, by the chain rule through `forward` in reverse."""
        laplace = self.laplace
        r, sigma = mapped.point.r, mapped.point.sigma
        _, z_own, z_y, _ = (z[block] for block in self._blocks)
        through_fixed = partials.fixed @ laplace.fixed_slope
        by_own = (partials.own + through_fixed[: len(z_own)]) @ laplace.axes
        by_r = partials.r + through_fixed[len(z_own) :] + (by_own * mapped.pull) @ laplace.link
        by_r -= (by_own * mapped.own_sd**2) @ laplace.confounding
        by_y = partials.y + ((by_r - r * (r @ by_r)) / sigma + partials.sigma * r) @ self._basis
        by_z_y = by_y * mapped.y_sd
        by_z_own = by_own * mapped.own_sd
        by_conditionals = [  # each log SD also adds itself to the log-Jacobian, whence the ones
            by_y,
            by_z_y * z_y + 1,
            by_z_own * z_own + 2 * by_own * mapped.from_data + 1,
            by_own * mapped.severity,
        ]
        by_h = partials.h + np.concatenate(by_conditionals) @ mapped.conditionals_by_h
        by_z_h = by_h[laplace.prior.free] * self.h_sd
        return np.concatenate([partials.fixed @ laplace.fixed_root, by_z_own, by_z_y, by_z_h])
