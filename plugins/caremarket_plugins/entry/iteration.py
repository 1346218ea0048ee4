"""A fixed point x = T(x) by Anderson's method: each step combines the last few so as to cancel their errors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from caremarket.numerics import Solution

_MEMORY = 8


def fixed_point(
    update: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    tolerance: float,
    damping: float = 0.7,
    most: int = 200,
) -> Solution:
    """The last call of `update` is at the answer. Where combining stalls, it takes some short plain steps instead."""
    x, points, errors = np.array(start, dtype=float), list[np.ndarray](), list[np.ndarray]()
    best, since, plain, residual = np.inf, 0, 0, np.inf
    for iteration in range(most + 1):
        error = update(x) - x
        residual, size = float(np.abs(error).max(initial=0.0)), float(np.linalg.norm(error))
        if not residual > tolerance or iteration == most:
            break
        best, since = (size, 0) if size < 0.9 * best or plain else (best, since + 1)
        if since > _MEMORY or size > 3 * best:
            points, errors, plain, damping = [], [], 6, max(damping / 2, 0.1)
        if plain:
            x, plain = x + damping * error, plain - 1
            continue
        points, errors = [*points[-_MEMORY:], x], [*errors[-_MEMORY:], error]
        moves, changes = np.diff(points, axis=0).T, np.diff(errors, axis=0).T
        mix = np.linalg.lstsq(changes, error, rcond=1e-10)[0] if len(points) > 1 else np.zeros(0)
        x = x + damping * error - (moves + damping * changes) @ mix
    return Solution(x, residual <= tolerance, residual, iteration)
