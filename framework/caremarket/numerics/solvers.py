"""Newton's method for equations and for maxima. Both return their status with their answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from caremarket.numerics.information import Information

OUT_OF_STEPS = "it reached the limit on steps"
_NOT_FINITE = "a value or a derivative was not a finite number"
_NO_PROGRESS = "no step in Newton's direction was an improvement"
_ROUNDING = 1e-13  # the relative error of a log-likelihood that sums many terms
_NEGLIGIBLE_GAIN = 1e-10  # a tenth of the default tolerance, so that the next Hessian confirms convergence
_SLOW_CONVERGENCE = 0.5  # if a step's promised gain is over this share of the last one's, a new Hessian pays


@dataclass(frozen=True)
class Solution:
    """Where a solver stopped.

    Parameters
    ----------
    x
        The last point.
    converged
        Whether it solves the problem.
    residual
        The largest error left in the equations, or the gain that a further step promises.
    iterations
        The steps taken.
    reason
        Why it stopped short, as a clause that can follow "because". It is empty after convergence.
    """

    x: np.ndarray
    converged: bool
    residual: float
    iterations: int
    reason: str = field(default="", kw_only=True)


def solve_newton(
    equations: Callable[[np.ndarray], np.ndarray],
    jacobian: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    tolerance: float = 1e-10,
    max_iterations: int = 100,
) -> Solution:
    """Solve equations(x) = 0, halving each step until the residual falls.

    Parameters
    ----------
    equations, jacobian
        `jacobian(x)` is called only right after `equations(x)` at the same x, so the two may share work.
    start
        The first x.
    tolerance
        The largest error allowed in any equation.
    max_iterations
        The most steps.

    Examples
    --------
    >>> solve_newton(lambda x: x**2 - 4, lambda x: np.diag(2 * x), np.ones(1)).x.round(6)
    array([2.])
    """
    x = np.array(start, dtype=float)
    error = equations(x)
    for iteration in range(max_iterations + 1):
        residual = float(np.abs(error).max(initial=0.0))
        if residual <= tolerance:
            return Solution(x, True, residual, iteration)
        if not np.isfinite(residual) or iteration == max_iterations:
            reason = OUT_OF_STEPS if np.isfinite(residual) else _NOT_FINITE
            break
        try:
            step = np.linalg.solve(jacobian(x), -error)
        except np.linalg.LinAlgError:
            reason = "the equations' Jacobian was singular"
            break
        for length in 0.5 ** np.arange(30):
            trial = equations(x + length * step)
            if trial @ trial < (1 - 1e-4 * length) * (error @ error):
                x = x + length * step
                error = trial
                break
        else:
            reason = _NO_PROGRESS
            break
    return Solution(x, False, residual, iteration, reason=reason)


@dataclass(frozen=True)
class Maximum(Solution):
    """A Solution that is a maximum.

    Parameters
    ----------
    value
        The function's value at `x`.
    information
        Minus the Hessian there, as `derivatives` gave it: an array, or a `caremarket.choice.Information`.
    step
        The Newton step that was still open there.
    """

    value: float
    information: Any
    step: np.ndarray


class _Point(NamedTuple):
    x: np.ndarray
    height: float


class _Ascent(NamedTuple):
    step: np.ndarray
    concave: bool


def maximise_newton(
    value: Callable[[np.ndarray], float],
    derivatives: Callable[[np.ndarray], tuple[np.ndarray, Any]],
    start: np.ndarray,
    tolerance: float = 1e-9,
    max_iterations: int = 100,
    *,
    improve: Callable[[np.ndarray], np.ndarray | None] | None = None,
) -> Maximum:
    """Maximise by Newton's method, damped wherever the function is not concave.

    Parameters
    ----------
    value
        The function.
    derivatives
        Its gradient and minus its Hessian. It is called only right after `value` at the same x.
    start
        The first x.
    tolerance
        The Newton decrement at which to stop: for a log-likelihood, within √tolerance standard errors of the maximum.
    max_iterations
        The most steps.
    improve
        A cheap move to try after each step. It is called right after `value(x)`, and gives a higher point or None.

    Examples
    --------
    >>> maximise_newton(lambda x: -np.sum((x - 3) ** 2), lambda x: (6 - 2 * x, 2 * np.eye(1)), np.zeros(1)).x.round(6)
    array([3.])
    """
    x = np.array(start, dtype=float)
    point = _Point(x, value(x))
    for iteration in range(max_iterations + 1):
        gradient, information = derivatives(point.x)
        step, concave = _ascent(gradient, information)
        gain = float(gradient @ step)
        if not np.isfinite(gain):
            reason = _NOT_FINITE
        elif gain <= tolerance:
            reason = "" if concave else "the function is flat or curves upward in some direction there"
        elif iteration == max_iterations:
            reason = OUT_OF_STEPS
        elif (higher := _line_search(value, point, step, gain)) is None:
            reason = _NO_PROGRESS
        else:
            better = improve(higher.x) if improve else None
            point = higher if better is None else _Point(better, value(better))
            continue
        break
    return Maximum(point.x, not reason, gain, iteration, point.height, information, step, reason=reason)


def quasi_newton_steps(
    value: Callable[[np.ndarray], float],
    gradient: Callable[[np.ndarray], np.ndarray],
    solve: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
) -> np.ndarray:
    """A point at least as high as `start`, by BFGS steps from an earlier Hessian, for as long as they converge fast.

    It suits the option `improve` of `maximise_newton` where a Hessian costs many gradients.

    Parameters
    ----------
    value, gradient
        The function and its gradient, which is called only right after `value` at the same x.
    solve
        The inverse of minus that Hessian, times a vector.
    start
        The first x.
    """
    point = _Point(start, value(start))
    slope = gradient(start)
    history: list[tuple[np.ndarray, np.ndarray]] = []  # each step, and the fall in the gradient over it
    last_gain = np.inf
    while True:
        step = _bfgs_step(slope, solve, history)
        gain = float(slope @ step)
        if not _NEGLIGIBLE_GAIN < gain < _SLOW_CONVERGENCE * last_gain:
            return point.x
        trial = _Point(point.x + step, value(point.x + step))
        if not trial.height - point.height + _ROUNDING * abs(point.height) >= 0.25 * gain:
            return point.x
        new_slope = gradient(trial.x)
        if not step @ (slope - new_slope) > 0:  # the update needs the function to be concave along the step
            return trial.x
        history.append((step, slope - new_slope))
        point, slope, last_gain = trial, new_slope, gain


def _bfgs_step(
    slope: np.ndarray, solve: Callable[[np.ndarray], np.ndarray], history: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """The BFGS step, by the two-loop recursion (Nocedal and Wright, Numerical Optimization, algorithm 7.4)."""
    weights = []
    for move, fall in reversed(history):
        weights.append(move @ slope / (move @ fall))
        slope = slope - weights[-1] * fall
    step = solve(slope)
    for (move, fall), weight in zip(history, reversed(weights), strict=True):
        step = step + (weight - fall @ step / (move @ fall)) * move
    return step


def _line_search(value: Callable[[np.ndarray], float], start: _Point, step: np.ndarray, gain: float) -> _Point | None:
    """A higher point along the step, at which `value` was last called; None if there is none.

    A step that gains far less than it promised has overshot, often into a flat tail where the Hessian says nothing.
    So it is halved for as long as that helps, even though it was an improvement.
    """
    rounding = _ROUNDING * abs(start.height)
    best = None
    for length in 0.5 ** np.arange(60):
        x = start.x + length * step
        trial = _Point(x, value(x))
        if best is not None and not trial.height > best.height:
            break
        rise = trial.height - start.height + rounding
        if rise >= 0.25 * length * gain:
            return trial
        if rise >= 1e-4 * length * gain:
            best = trial
    return None if best is None else _Point(best.x, value(best.x))


def _ascent(gradient: np.ndarray, information: np.ndarray | Information) -> _Ascent:
    finite = information.is_finite() if isinstance(information, Information) else np.isfinite(information).all()
    if not (finite and np.isfinite(gradient).all()):
        return _Ascent(np.full(len(gradient), np.nan), False)
    if isinstance(information, Information):
        return _ascent_with_effects(gradient, information)
    try:
        factor = linalg.cho_factor(information, check_finite=False)
        return _Ascent(linalg.cho_solve(factor, gradient, check_finite=False), True)
    except linalg.LinAlgError:  # go uphill along each eigenvector, whatever the sign of its curvature
        scale = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-12))
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        return _Ascent(vectors @ (vectors.T @ (gradient / scale) / np.maximum(np.abs(values), 1e-3)) / scale, False)


def _ascent_with_effects(gradient: np.ndarray, information: Information) -> _Ascent:
    """The coefficients' step from the Schur complement, and then the effects' given that."""
    for damping in (0.0, *10.0 ** np.arange(-4, 9, 2)):
        try:
            factor = information.factor(damping)
        except linalg.LinAlgError:
            continue
        own, effects = np.split(gradient, [len(information.corner)])
        step, concave = _ascent(own - factor.paths.T @ effects, factor.schur) if len(own) else _Ascent(own, True)
        following = factor.solve_effects(effects) - factor.paths @ step
        return _Ascent(np.concatenate([step, following]), concave and not damping)
    return _Ascent(np.full(len(gradient), np.nan), False)
