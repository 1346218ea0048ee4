"""Newton's method for equations and for maxima. Both return their status with their answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg


@dataclass(frozen=True)
class Solution:
    """`residual` is the largest error left in the equations, or the gain that a further step promises."""

    x: np.ndarray
    converged: bool
    residual: float
    iterations: int


def solve_newton(
    equations: Callable[[np.ndarray], np.ndarray],
    jacobian: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    tolerance: float = 1e-10,
    max_iterations: int = 100,
) -> Solution:
    """Solve equations(x) = 0, halving each step until the residual falls.

    `jacobian(x)` is called only right after `equations(x)` at the same x, so the two may share work.
    """
    x = np.array(start, dtype=float)
    error = equations(x)
    for iteration in range(max_iterations + 1):
        residual = float(np.abs(error).max(initial=0.0))
        if not residual > tolerance or iteration == max_iterations:
            break
        try:
            step = np.linalg.solve(jacobian(x), -error)
        except np.linalg.LinAlgError:
            break
        for length in 0.5 ** np.arange(30):
            trial = equations(x + length * step)
            if trial @ trial < (1 - 1e-4 * length) * (error @ error):
                x, error = x + length * step, trial
                break
        else:
            break
    return Solution(x, residual <= tolerance, residual, iteration)


@dataclass(frozen=True)
class Maximum(Solution):
    """`information` is minus the Hessian at `x`, and `step` is the Newton step that was still open there."""

    value: float
    information: np.ndarray
    step: np.ndarray


def maximise_newton(
    value: Callable[[np.ndarray], float],
    derivatives: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    start: np.ndarray,
    tolerance: float = 1e-9,
    max_iterations: int = 100,
) -> Maximum:
    """Maximise, given the gradient and minus the Hessian; damped wherever the function is not concave.

    It stops when the Newton decrement is under `tolerance`: for a log-likelihood, within √tolerance standard errors of
    the maximum. `derivatives(x)` is called only right after `value(x)` at the same x.
    """
    x = np.array(start, dtype=float)
    height = value(x)
    for iteration in range(max_iterations + 1):
        gradient, information = derivatives(x)
        step, concave = _ascent(gradient, information)
        gain = float(gradient @ step)
        if not gain > tolerance or iteration == max_iterations:
            break
        for length in 0.5 ** np.arange(40):
            trial = value(x + length * step)
            if trial >= height + 1e-4 * length * gain - 1e-13 * abs(height):
                x, height = x + length * step, trial
                break
        else:
            break
    return Maximum(x, concave and gain <= tolerance, gain, iteration, height, information, step)


def _ascent(gradient: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, bool]:
    if not (np.isfinite(gradient).all() and np.isfinite(information).all()):
        return np.full(len(gradient), np.nan), False
    try:
        factor = linalg.cho_factor(information, check_finite=False)
        return linalg.cho_solve(factor, gradient, check_finite=False), True
    except linalg.LinAlgError:
        scale = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-12))
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        return vectors @ (vectors.T @ (gradient / scale) / np.maximum(np.abs(values), 1e-3)) / scale, False
