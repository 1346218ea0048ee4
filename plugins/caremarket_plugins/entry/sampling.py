"""Draws of parameters: from a normal approximation, or from the posterior of the entry likelihood.

The posterior has flat priors and holds the beliefs at their fixed point. Its draws' distances from the maximum are then
multiplied by A⁻¹ I, the equilibrium's feedback, so that they have the variance that the estimate has.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import caremarket as cm
from caremarket.numerics import invert_information, normal_draws

if TYPE_CHECKING:
    from caremarket_adapters.pymc import Chains
    from caremarket_plugins.entry.npl import Estimate

_DRAWS = 40  # each solves every period's game again
_COSTLY_DRAWS = 10  # under random coefficients, or simulated volumes
LEAST_DRAWS = 5  # for a variance to be worth taking


class DrawCounts(NamedTuple):
    """How many draws a Response offers, and how many of those carry a draw of its Demands too."""

    offered: int
    carried: int


def draw_counts(demands: list[cm.Demand]) -> DrawCounts:
    """The number of draws to make, given the cost of these Demands and how many draws they have."""
    is_cheap = all(one.exact_entry and getattr(one, "tastes", None) is None for one in demands)
    most = _DRAWS if is_cheap else _COSTLY_DRAWS
    count = 0
    while count < most and all(one.draw(count) is not None for one in demands):
        count += 1
    if count < LEAST_DRAWS:
        return DrawCounts(offered=most, carried=0)
    return DrawCounts(offered=count, carried=count)


def noise(covariance: np.ndarray, count: int, seed: list[int]) -> np.ndarray:
    """Normal draws in rows. Where there are enough, they have exactly this covariance and a mean of zero."""
    size = len(covariance)
    if count <= size + 1 or not np.isfinite(covariance).all():
        return normal_draws(np.zeros(size), covariance, seed, count)
    # Few draws give a noisy covariance, so they are made orthonormal before they are given the right one.
    raw = np.random.default_rng(seed).standard_normal((count, size))
    left, _, right = np.linalg.svd(raw - raw.mean(axis=0), full_matrices=False)
    scale = np.sqrt(np.diag(covariance)) + 1e-300
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return np.sqrt(count - 1) * left @ right @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * scale


def posterior(estimate: Estimate, influence: np.ndarray, seed: int) -> Chains:
    """Draws from the posterior of the entry likelihood, as the one quantity "parameters"."""
    from caremarket_adapters.pymc import Nuts, sample

    best = estimate.best
    likelihood = estimate.likelihood
    # The sampler works in units in which the posterior is close to a standard normal.
    root = np.linalg.cholesky(invert_information(best.information))

    def density(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = likelihood.density(best.x + root @ point)
        return value, root.T @ gradient

    def report(points: np.ndarray) -> dict[str, np.ndarray]:
        draws = best.x + points @ root.T
        if likelihood.observed:  # the likelihood is even in the effects' SD
            draws[:, -1] = np.copysign(draws[:, -1], best.x[-1])
        return {"parameters": best.x + (draws - best.x) @ (influence @ best.information).T}

    starts = np.random.default_rng([seed, 5]).standard_normal((4, len(best.x)))
    return sample(Nuts(density, starts, seed), report, warmup=100, draws=250, max_draws=4000)
