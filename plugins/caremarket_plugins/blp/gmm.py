"""GMM by Gauss-Newton: minimise r(θ)'r(θ), where r are the moments' errors, weighted to have about unit variance.

Each step solves the linearised problem within the bounds. The search has converged when that step promises a gain
under the tolerance, which puts θ within √tolerance standard errors of the minimum.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

import caremarket as cm
from caremarket.numerics import progress
from caremarket_adapters.pyblp import Evaluation, Objective, ShareModel, ShareProblem
from caremarket_plugins.blp.specification import bounds, name_parameters

_ENOUGH = 1e-5  # a gain that counts as convergence where rounding stops the search short of a finer tolerance
_ENOUGH_FOR_PYBLP = 1e-3  # a thirtieth of a standard error
_LONGEST_STRETCH = 0.5  # the longest extension of a step, relative to the parameters' sizes

# The line search compares the fall in cost with the gain that the linearised problem promised.
_SUFFICIENT_GAIN = 0.25  # a step is accepted if it achieves this fraction
_EXCESS_GAIN = 1.5  # beyond this multiple the cost is flatter than Gauss-Newton assumes, so the step is extended
_BACKTRACK = 0.4  # the factor by which a rejected step is shortened
_LARGEST_RADIUS = 8.0

Errors = Callable[[Evaluation], tuple[np.ndarray, np.ndarray]]
"""The weighted errors r at a point, and their derivatives."""


Options = TypeVar("Options")


def on_one_blas_thread(fit: Callable[[Options, cm.Market], cm.Fit]) -> Callable[[Options, cm.Market], cm.Fit]:
    """Run a fitting function with BLAS on one thread.

    The matrices are small, so more threads would only compete with the kernel's, and change the order of sums.
    """

    @functools.wraps(fit)
    def limited(options: Options, market: cm.Market) -> cm.Fit:
        with threadpool_limits(1, "blas"):
            return fit(options, market)

    return limited


class Problem(Protocol):
    """A solver of the model at any θ: pyblp, or the plugin's own kernel."""

    model: ShareModel

    def solve(self, theta: np.ndarray, near: Evaluation) -> Evaluation: ...

    def differentiate(self, point: Evaluation) -> Evaluation: ...


class Minimum(NamedTuple):
    """Where a search ended."""

    point: Evaluation
    converged: bool
    iterations: int


class _Proposal(NamedTuple):
    """The Gauss-Newton `step` from a point with this `cost`, and the `gain` that it promises."""

    step: np.ndarray
    gain: float
    cost: float


def evaluate(problem: Problem, near: Evaluation) -> Evaluation:
    """Solve and differentiate the model at the parameters of `near`, a guess or another problem's point."""
    return problem.differentiate(require_inverted(problem.solve(near.theta, near)))


def require_inverted(point: Evaluation) -> Evaluation:
    """The point, or an EstimationError if its mean utilities do not reproduce the volumes."""
    if not point.inverted:
        raise cm.EstimationError(
            "The share inversion failed: no mean utilities reproduce the volumes. Some facilities may have as many "
            "admissions as there are people who can choose them. Raise the market size, or widen "
            "[choice_set]."
        )
    return point


def _is_solved(point: Evaluation) -> bool:
    return point.inverted and bool(np.isfinite(point.moments).all())


def _cost(errors: Errors, point: Evaluation) -> float:
    r, _ = errors(point)
    return float(r @ r)


@dataclass(frozen=True)
class Search:
    """The Gauss-Newton search. `unit` is each parameter's natural scale."""

    unit: np.ndarray
    max_iterations: int

    def _propose(self, model: ShareModel, errors: Errors, at: Evaluation) -> _Proposal:
        """The Gauss-Newton step from a point, within the bounds."""
        lower, upper = bounds(model, self.unit)
        r, slopes = errors(at)
        room = (lower - at.theta) / self.unit, (upper - at.theta) / self.unit
        step = optimize.lsq_linear(slopes * self.unit, -r, room, method="bvls", tol=1e-14).x * self.unit
        change = slopes @ step
        return _Proposal(step, float(-change @ (2 * r + change)), float(r @ r))

    def _stretch(self, problem: Problem, errors: Errors, start: Evaluation, end: Evaluation) -> Evaluation:
        """Double the step from `start` to `end` while the cost falls.

        Where the moments disagree, Gauss-Newton can overstate the curvature, and would creep along a flat ridge.
        """
        lower, upper = bounds(problem.model, self.unit)
        size = np.abs(start.theta) + self.unit
        cost = _cost(errors, end)
        step = 2 * (end.theta - start.theta)
        while np.abs(step / size).max() < _LONGEST_STRETCH:
            trial = problem.solve(np.clip(start.theta + step, lower, upper), end)
            if not _is_solved(trial):
                break
            further = _cost(errors, trial)
            if further >= cost:
                break
            end, cost = trial, further
            step = 2 * step
        return end

    def by_pyblp(
        self, problem: ShareProblem, objective: Objective, errors: Errors, start: Evaluation
    ) -> tuple[Minimum, np.ndarray]:
        """pyblp's own search for the minimum of `objective`, which `errors` also describes.

        Its own verdict depends on the terms' units, so convergence is judged as for `minimise`.
        """
        model = problem.model
        with progress("Searching with pyblp"):
            found = problem.minimise(objective, start, bounds(model, self.unit), 10 * self.max_iterations)
        point = require_inverted(found.point)
        converged = not len(point.theta) or self._propose(model, errors, point).gain <= _ENOUGH_FOR_PYBLP
        return Minimum(point, converged, found.iterations), found.covariance

    def minimise(
        self,
        problem: Problem,
        errors: Errors,
        point: Evaluation,
        tolerance: float = 1e-5,
        reuse: float = 0.0,
        borrowed: bool = False,
    ) -> Minimum:
        """Minimise the errors' sum of squares, starting from a differentiated point.

        Derivatives are kept until θ has moved by the fraction `reuse`.

        `borrowed` says that the first derivatives are those of a similar problem.
        """
        if not len(point.theta):
            return Minimum(point, True, 0)
        lower, upper = bounds(problem.model, self.unit)
        anchor = point.theta  # where the derivatives were taken
        stale = borrowed
        radius = 1.0  # the longest step, relative to the parameters' sizes
        with progress("Matching moments") as advance:
            for iteration in range(self.max_iterations + 1):
                step, gain, cost = self._propose(problem.model, errors, point)
                if gain <= tolerance or iteration == self.max_iterations:
                    break
                size = np.abs(point.theta) + self.unit
                moved = False
                length = longest = min(1.0, radius / np.abs(step / size).max())
                attempts = 3 if stale or gain < _ENOUGH else 12  # give up soon where new derivatives are the remedy
                for _ in range(attempts):
                    trial = problem.solve(np.clip(point.theta + length * step, lower, upper), point)
                    if _is_solved(trial):
                        there = self._propose(problem.model, errors, trial)
                        fall = cost - there.cost
                        # Stale derivatives misjudge the cost, so halving the remaining gain also counts as progress.
                        moved = fall > _SUFFICIENT_GAIN * length * gain or (stale and there.gain < 0.5 * gain)
                    if moved:
                        is_flatter = length == 1 and not stale and fall > _EXCESS_GAIN * gain
                        point = self._stretch(problem, errors, point, trial) if is_flatter else trial
                        break
                    length *= _BACKTRACK
                if not moved and not stale:
                    break
                held_back = moved and length == longest < 1
                radius = min(2 * radius, _LARGEST_RADIUS) if held_back else 1.0
                stale = moved and bool(np.abs((point.theta - anchor) / size).max() < reuse)
                if not stale:
                    point = problem.differentiate(point)
                    anchor = point.theta
                advance(1)
        return Minimum(point, gain <= max(tolerance, _ENOUGH), iteration)

    def require_identified(self, model: ShareModel, slopes: np.ndarray, remedy: str) -> None:
        """Raise an EstimationError that names the parameters which can move without changing any moment."""
        if not slopes.shape[1]:
            return
        scaled = np.vstack([slopes * self.unit, np.zeros((slopes.shape[1],) * 2)])
        size = np.linalg.norm(scaled, axis=0)
        # A parameter is unidentified if it moves no moment, or takes part in a combination that moves none.
        flat = size < max(1e-3, 1e-6 * size.max())
        _, values, vectors = np.linalg.svd(scaled / np.where(flat, np.inf, size), full_matrices=False)
        free = flat | (np.linalg.norm(vectors[values < 1e-5], axis=0) > 0.05)
        if free.any():
            raise cm.EstimationError(f"The moments do not identify {name_parameters(model, free)}. {remedy}")
