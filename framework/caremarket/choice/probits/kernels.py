"""The probit with independent standard normal shocks, on ragged arrays. Every quantity is one integral.

With λ = φ/Φ, and F(u) = Π_k Φ(u - v_k) the distribution of the best utility:

    P_j = ∫ λ(u - v_j) F(u) du            ∂P_j/∂v_k = -∫ λ(u - v_j) λ(u - v_k) F(u) du   for k ≠ j

Given that c was chosen with shock t, the other shocks are independent normals truncated above at t + v_c - v_k, and t
has a density proportional to φ(t) Π_k Φ(t + v_c - v_k). The integrands are smooth and log-concave, so the trapezoid
rule is accurate to about 1e-7. An outside option has utility 0 and a shock of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from caremarket.components.prediction import Prediction
from caremarket.market.choices import Choices
from caremarket.numerics.kernels import compiled, over_rows

_REACH = 38.0  # the table of ln Φ spans ±_REACH
_CELLS = 32  # cells of that table to a unit, which makes its series accurate to about 1e-10
_NODES = 160  # the most nodes of an integral
_LOG_ROOT_TWO_PI = 0.9189385332046727


class Shocks(NamedTuple):
    """The shocks given each choice: a `mean` for each slot, and the covariance diag(variance) + factors' factors."""

    log_probability: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    factors: np.ndarray


class _Alternatives(NamedTuple):
    """The kernels' inputs: each pair's `utility`, and the size of the `widest` choice set."""

    utility: np.ndarray
    outside: bool
    widest: int


def _taylor_table() -> np.ndarray:
    """Six Taylor coefficients of ln Φ in the middle of each cell. They follow from λ' = -λ (x + λ)."""
    x = (np.arange(2 * int(_REACH) * _CELLS) + 0.5) / _CELLS - _REACH
    value = special.log_ndtr(x)
    ratio = [np.exp(-x * x / 2 - _LOG_ROOT_TWO_PI - value)]
    for n in range(4):
        square = sum(ratio[k] * ratio[n - k] for k in range(n + 1))
        ratio.append(-(x * ratio[n] + (ratio[n - 1] if n else 0) + square) / (n + 1))
    return np.column_stack([value, *(term / (n + 1) for n, term in enumerate(ratio))])


_TABLE = _taylor_table()


@compiled
def log_normal_cdf(x: float) -> tuple[float, float]:
    """ln Φ(x) and its derivative φ(x) / Φ(x), to about 1e-10, for use inside compiled kernels."""
    if x >= _REACH - 1e-6:
        return 0.0, 0.0
    if not x > -_REACH:
        inverse = 1 / (x * x)
        series = 1 - inverse * (1 - inverse * (3 - 15 * inverse))
        return -x * x / 2 - _LOG_ROOT_TWO_PI + np.log(-series / x), -x / series
    cell = np.uint64((x + _REACH) * _CELLS)
    t = x + _REACH - (cell + 0.5) / _CELLS
    c1, c2, c3, c4, c5 = _TABLE[cell, 1], _TABLE[cell, 2], _TABLE[cell, 3], _TABLE[cell, 4], _TABLE[cell, 5]
    return (
        _TABLE[cell, 0] + t * (c1 + t * (c2 + t * (c3 + t * (c4 + t * c5)))),
        c1 + t * (2 * c2 + t * (3 * c3 + t * (4 * c4 + t * 5 * c5))),
    )


@compiled
def _integrand(v: np.ndarray, outside: bool, ratio: np.ndarray, mass: np.ndarray) -> tuple[int, float]:
    """Fill in λ (options × nodes, the outside option last) and the nodes' weights. Returns their number and E[best]."""
    n = len(v)
    top = 0.0 if outside else -np.inf
    for k in range(n):
        if not v[k] < np.inf:
            return 0, np.nan
        top = v[k] if v[k] > top else top
    if top == -np.inf:
        return 0, top
    # the option whose integrand reaches lowest
    worst = n
    bottom = 0.0 if outside and top < 30 else np.inf
    for k in range(n):
        if top - 30 < v[k] < bottom:
            worst = k
            bottom = v[k]
    step = 0.3 if n < 16 else 0.2  # the best of many options has a narrow distribution
    total = 0.0  # of the density of the best utility
    best = 0.0
    least = 0.0  # the worst option's probability so far; the nodes run down until it stops growing
    nodes = 0
    while nodes < _NODES:
        u = top + 7 - step * nodes
        height = 0.0
        density = 0.0
        for k in range(n + 1):
            value, slope = log_normal_cdf(u - v[k] if k < n else u if outside else np.inf)
            ratio[k, nodes] = slope
            height += value
            density += slope
        mass[nodes] = np.exp(height)
        total += density * mass[nodes]
        best += density * mass[nodes] * (u - top)
        last = ratio[worst, nodes] * mass[nodes]
        least += last
        nodes += 1
        if last < 1e-11 * least:
            break
    for g in range(nodes):
        mass[g] /= total
    return nodes, top + best / total


@compiled
def _predict(
    start: int, stop: int, offsets: np.ndarray, alternatives: _Alternatives, p: np.ndarray, surplus: np.ndarray
) -> None:
    """Write each pair's probability, and each row's expected best utility."""
    utility, outside, widest = alternatives
    ratio = np.empty((widest + 1, _NODES))
    mass = np.empty(_NODES)
    for i in range(start, stop):
        nodes, surplus[i] = _integrand(utility[offsets[i] : offsets[i + 1]], outside, ratio, mass)
        for k in range(offsets[i + 1] - offsets[i]):
            total = np.nan if np.isnan(surplus[i]) else 0.0
            for g in range(nodes):
                total += ratio[k, g] * mass[g]
            p[offsets[i] + k] = total


@compiled
def _slopes(
    start: int, stop: int, offsets: np.ndarray, alternatives: _Alternatives, facility: np.ndarray, weight: np.ndarray,
    gain: np.ndarray, size: int,
) -> np.ndarray:  # fmt: skip
    """The derivatives of the volumes, from the integral that links each two alternatives of a row."""
    utility, outside, widest = alternatives
    ratio = np.empty((widest + 1, _NODES))
    mass = np.empty(_NODES)
    out = np.zeros((size, size))
    for i in range(start, stop):
        first = offsets[i]
        n = offsets[i + 1] - offsets[i]
        nodes, best = _integrand(utility[first : first + n], outside, ratio, mass)
        for j in range(n):
            own = facility[first + j]
            by_j = weight[i] * gain[first + j]
            for k in range(j + 1, n + 1):
                link = np.nan if np.isnan(best) else 0.0
                for g in range(nodes):
                    link += ratio[j, g] * ratio[k, g] * mass[g]
                out[own, own] += link * by_j
                if k < n:
                    other = facility[first + k]
                    by_k = weight[i] * gain[first + k]
                    out[other, other] += link * by_k
                    out[other, own] -= link * by_j
                    out[own, other] -= link * by_k
    return out


def _arguments(choices: Choices, utility: np.ndarray) -> tuple[np.ndarray, _Alternatives]:
    widest = int(np.diff(choices.offsets).max(initial=0))
    return choices.offsets, _Alternatives(np.ascontiguousarray(utility, dtype=float), choices.has_outside, widest)


def probit(choices: Choices, utility: np.ndarray) -> Prediction:
    """Probit probabilities and the expected best utility.

    Parameters
    ----------
    choices
        The rows and their choice sets. An outside option, if there is one, has utility 0.
    utility
        The utility of each pair. A utility of -inf removes the alternative.
    """
    p = np.empty(choices.size)
    surplus = np.empty(choices.n_rows)
    over_rows(_predict, *_arguments(choices, utility), p, surplus, cost=20)
    return Prediction(p, surplus)


def probit_slopes(choices: Choices, utility: np.ndarray, nudge: np.ndarray) -> np.ndarray:
    """The derivatives of the volumes: element [k, j] is the change in k's when j's pairs alone gain in utility.

    Parameters
    ----------
    choices, utility
        Where to take the derivative, as for `probit`.
    nudge
        Each pair's gain in utility.
    """
    size = choices.n_facilities
    arguments = *_arguments(choices, utility), choices.facility, choices.weight, np.array(nudge, dtype=float), size
    return over_rows(_slopes, *arguments, cost=40, most=16 if size < 400 else 2)


@compiled
def given_choice(
    start: int, stop: int, offsets: np.ndarray, utility: np.ndarray, chosen: np.ndarray, widest: int, out: Shocks
) -> None:
    """For each choice, its log-probability, and its shocks' mean and covariance diag(variance) + factors' factors.

    Factor r is each shock's covariance with the orthonormal polynomial of degree r + 1 in the chosen option's shock.
    What the factors leave of each variance is on the diagonal, which is therefore exact.
    """
    log_probability, mean, variance, factors = out
    degrees = len(factors)
    ratio = np.empty((widest, _NODES))
    node = np.empty(_NODES)
    basis = np.empty((degrees + 1, _NODES))
    mass = np.empty(_NODES)
    for i in range(start, stop):
        first = offsets[i]
        n = offsets[i + 1] - offsets[i]
        c = chosen[i] - offsets[i]
        v = utility[first : first + n]

        # Newton's method finds the mode of the density of t. An argument of 40 leaves the chosen option out.
        mode = 0.0
        curvature = 1.0
        peak = 0.0
        for k in range(n):
            mode = max(mode, (v[k] - v[c]) / 2)
        for _ in range(100):
            rise = -mode
            curvature = 1.0
            peak = -mode * mode / 2
            for k in range(n):
                x = mode + v[c] - v[k] if k != c else 40.0
                value, slope = log_normal_cdf(x)
                rise = rise + slope
                curvature = curvature + slope * (x + slope)
                peak = peak + value
            if not rise * rise > 1e-4 * curvature:
                break
            mode += rise / curvature

        # Nodes lie half a standard deviation apart, from 13 below the mode until the density has vanished.
        step = 0.5 / np.sqrt(curvature)
        nodes = 0
        total = 0.0
        while nodes < _NODES:
            t = mode + step * (nodes - 13)
            height = -t * t / 2 - peak
            for k in range(n):
                value, ratio[k, nodes] = log_normal_cdf(t + v[c] - v[k] if k != c else 40.0)
                height += value
            node[nodes] = t
            mass[nodes] = np.exp(height)
            total += mass[nodes]
            nodes += 1
            if nodes > 13 and not height > -21:
                break
        log_probability[i] = peak + np.log(total * step) - _LOG_ROOT_TWO_PI

        for g in range(nodes):
            mass[g] /= total
            basis[0, g] = 1.0
            ratio[c, g] = -node[g]  # so that every shock's mean given t is -ratio
        for r in range(1, degrees + 1):  # Gram-Schmidt
            for g in range(nodes):
                basis[r, g] = basis[r - 1, g] * (node[g] - mode)
            for s in range(r + 1):
                inner = 0.0
                for g in range(nodes):
                    inner += mass[g] * basis[r, g] * basis[s, g]
                for g in range(nodes):
                    basis[r, g] = basis[r, g] - inner * basis[s, g] if s < r else basis[r, g] / np.sqrt(inner)
        for k in range(n):
            centre = 0.0
            left = 1.0
            for g in range(nodes):
                centre -= mass[g] * ratio[k, g]
                left -= mass[g] * ratio[k, g] * (node[g] + v[c] - v[k])
            for r in range(degrees):
                loading = 0.0
                for g in range(nodes):
                    loading -= mass[g] * ratio[k, g] * basis[r + 1, g]
                factors[r, first + k] = loading
                left -= loading * loading
            mean[first + k] = centre
            variance[first + k] = left - centre * centre if k != c else 0.0
