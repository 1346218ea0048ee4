"""The mixed logit's predictions on ragged arrays. Under draw r, v_jr = base_j + Σ_q x_jq b_qr.

Each kernel holds one row's options × draws at a time, so memory does not grow with the number of patients.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from caremarket.numerics.kernels import compiled, exp_negative


class RandomUtility(NamedTuple):
    """The utilities of a mixed logit, as the kernels take them."""

    base: np.ndarray
    """Each pair's utility without the terms that have random coefficients."""
    columns: np.ndarray
    """The design, with a row for each term."""
    random: np.ndarray
    """Which of those rows have random coefficients."""
    tastes: np.ndarray
    """The values b of the random coefficients, with a column for each draw."""
    outside: bool


@compiled
def widest_row(offsets: np.ndarray) -> int:
    """The size of the largest choice set, and at least 1."""
    widest = 1
    for i in range(len(offsets) - 1):
        widest = max(widest, offsets[i + 1] - offsets[i])
    return widest


@compiled
def inner(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for r in range(len(a)):
        total += a[r] * b[r]
    return total


@compiled
def utilities(model: RandomUtility, first: int, last: int, out: np.ndarray) -> None:
    """Write the utilities of the pairs `first` to `last` into the first rows of `out`, with a column for each draw."""
    for j in range(last - first):
        v = out[j]
        v[:] = model.base[first + j]
        for q in range(len(model.random)):
            x = model.columns[model.random[q], first + j]
            taste = model.tastes[q]
            for r in range(len(v)):
                v[r] += x * taste[r]


@compiled
def probabilities(model: RandomUtility, first: int, last: int, out: np.ndarray, logsum: np.ndarray) -> None:
    """Write the logit probabilities of one row's pairs, laid out as in `utilities`, and each draw's log-sum."""
    utilities(model, first, last, out)
    R = len(logsum)
    logsum[:] = 0.0 if model.outside else -np.inf  # first the highest utility, which is subtracted against overflow
    for j in range(last - first):
        v = out[j]
        for r in range(R):
            logsum[r] = v[r] if v[r] > logsum[r] else logsum[r]
    if logsum[0] == -np.inf:
        out[: last - first] = 0.0
        return
    total = np.zeros(R)
    if model.outside:
        for r in range(R):
            total[r] = exp_negative(-logsum[r])
    for j in range(last - first):
        v = out[j]
        for r in range(R):
            v[r] = exp_negative(v[r] - logsum[r])
            total[r] += v[r]
    for r in range(R):
        logsum[r] += np.log(total[r])
        total[r] = 1 / total[r]
    for j in range(last - first):
        v = out[j]
        for r in range(R):
            v[r] *= total[r]


@compiled
def predict(
    start: int, stop: int, offsets: np.ndarray, model: RandomUtility, mass: np.ndarray, probability: np.ndarray,
    surplus: np.ndarray,
) -> None:  # fmt: skip
    """Write the probabilities and consumer surplus, averaged over draws with the weights `mass`."""
    p = np.empty((widest_row(offsets), len(mass)))
    logsum = np.empty(len(mass))
    for i in range(start, stop):
        first, last = offsets[i], offsets[i + 1]
        probabilities(model, first, last, p, logsum)
        surplus[i] = inner(logsum, mass)
        for j in range(last - first):
            probability[first + j] = inner(p[j], mass)


@compiled
def slopes(
    start: int, stop: int, offsets: np.ndarray, model: RandomUtility, gain: RandomUtility, mass: np.ndarray,
    facility: np.ndarray, weight: np.ndarray, size: int,
) -> np.ndarray:  # fmt: skip
    """The derivatives of the volumes: element [k, j] is Σ_ir weight_i mass_r p_kr (1[k = j] - p_jr) gain_jr."""
    R = len(mass)
    out = np.zeros((size, size))
    p = np.empty((widest_row(offsets), R))
    push = np.empty_like(p)
    logsum = np.empty(R)
    for i in range(start, stop):
        first, last = offsets[i], offsets[i + 1]
        options = facility[first:last]
        if not len(options):
            continue
        probabilities(model, first, last, p, logsum)
        utilities(gain, first, last, push)
        for j in range(len(options)):
            own = 0.0
            for r in range(R):
                push[j, r] *= weight[i] * mass[r] * p[j, r]
                own += push[j, r]
            out[options[j], options[j]] += own
        block = np.dot(p[: len(options)], push[: len(options)].T)
        for k in range(len(options)):
            for j in range(len(options)):
                out[options[k], options[j]] -= block[k, j]
    return out
