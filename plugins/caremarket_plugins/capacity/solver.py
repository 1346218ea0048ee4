"""The search for the waits ω, in utility, at which no facility is over capacity and only full ones exceed their floor.

Under random utility they minimise the convex potential Σ_i n_i surplus_i(−ω) + Σ_j capacity_j ω_j, whose gradient is
capacity less volume. The search is projected Newton (Bertsekas 1982). It uses only volumes and their derivatives, so it
also works for a Demand that has no such potential.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from caremarket.numerics import Solution

_TOLERANCE = 1e-9  # of excess demand, relative to capacity
_GOOD_ENOUGH = 1e-6  # a Demand that solves an equilibrium of its own gives volumes no more exactly
_LONGEST_STEP = 3.0  # in utility; where nearly everything is full, Newton's step is far too long
_MOST_STEPS = 200
_MOST_HALVINGS = 30
_RIDGE = 1e-10  # relative to capacity; the Jacobian is singular when every facility is full
_SUFFICIENT_DECREASE = 0.1  # Armijo's constant: the share of the predicted decrease that a step must achieve

OfWaits = Callable[[np.ndarray], np.ndarray]


def solve_waits(
    volumes: OfWaits, jacobian: OfWaits, capacity: np.ndarray, floor: np.ndarray, start: np.ndarray
) -> Solution:
    """The equilibrium waits. `jacobian(ω)` differentiates volumes in utility. A capacity may be infinite, but not 0."""
    limited = np.isfinite(capacity)

    def spare_at(waits: np.ndarray) -> np.ndarray:
        return np.where(limited, capacity - volumes(waits), 0)

    waits = start
    spare = spare_at(waits)
    for steps in range(_MOST_STEPS + 1):
        free = limited & ((waits > floor) | (spare < 0))
        residual = float(np.abs(spare[free] / capacity[free]).max(initial=0))
        if residual < _TOLERANCE or steps == _MOST_STEPS:
            break
        slopes = jacobian(waits)[np.ix_(free, free)] + np.diag(_RIDGE * capacity[free])
        direction = np.zeros(len(waits))
        direction[free] = -np.linalg.solve(slopes, spare[free])
        direction *= min(1, _LONGEST_STEP / np.abs(direction).max())
        if (found := _descend(spare_at, waits, spare, direction, floor)) is None:
            break
        waits, spare = found
    return Solution(waits, residual < _GOOD_ENOUGH, residual, steps)


def _descend(
    spare_at: OfWaits, waits: np.ndarray, spare: np.ndarray, direction: np.ndarray, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The waits and spare capacity after a backtracking line search, or None if no step lowers the potential.

    The change in the potential is approximated by the trapezoid rule on its gradient.
    """
    for halvings in range(_MOST_HALVINGS):
        trial = np.maximum(waits + direction / 2**halvings, floor)
        step = trial - waits
        if spare @ step < 0:
            spare_then = spare_at(trial)
            if (spare + spare_then) @ step / 2 < _SUFFICIENT_DECREASE * spare @ step:
                return trial, spare_then
    return None
