"""What a choice reveals about severity, under choice probabilities from any Demand.

The outcome's shock has variance 1, and correlation r_k with option k's choice shock e_k. A scenario changes who chooses
what, and nobody's shocks. So first find the probit utilities v that give the Demand's probabilities, and then take the
moments of the outcome's shock among those who choose c. With λ = φ/Φ, x_k = u - v_k and F(u) = Π_k Φ(x_k), the best
utility u of those people has a density proportional to λ(x_c) F(u). Given u, e_c is x_c, and each other e_k is a normal
truncated above at x_k, with mean -λ(x_k) and variance 1 - λ(x_k) (x_k + λ(x_k)).

A facility that is closed or out of reach keeps its shock, which no longer bears on the choice, and so drops out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

import caremarket as cm
from caremarket.choice import log_normal_cdf
from caremarket.numerics import compiled, over_rows

_NEGLIGIBLE = 1e-9  # an option this unlikely is taken to be out of reach
_TOLERANCE = 1e-5  # on the log-probabilities that the recovered utilities give
_MOST_STEPS = 200
# The grid for integrals over the best utility u, which runs down from _TOP above the largest mean utility.
_NODES = 64
_SPACING = 0.4
_TOP = 6  # the normal density beyond this is under 1e-8
_NEGLIGIBLE_NODE = 1e-6  # the grid stops at a node that adds less than this share to the integral


class Moments(NamedTuple):
    """The mean and variance of the outcome's shock for each pair, among the patients who choose it."""

    mean: np.ndarray
    variance: np.ndarray


@compiled
def _grid(v: np.ndarray, ratio: np.ndarray, mass: np.ndarray) -> int:
    """Fill in λ(x_k) and F at the nodes u, for utilities whose largest is 0. Returns the number of nodes used."""
    worst = np.argmin(v)  # its integrand reaches lowest
    total = 0.0
    for g in range(_NODES):
        height = 0.0
        for k in range(len(v)):
            value, ratio[k, g] = log_normal_cdf(_TOP - _SPACING * g - v[k])
            height += value
        mass[g] = np.exp(height)
        total += ratio[worst, g] * mass[g]
        if ratio[worst, g] * mass[g] < _NEGLIGIBLE_NODE * total:
            return g + 1
    return _NODES


@compiled
def _invert(p: np.ndarray, v: np.ndarray, ratio: np.ndarray, mass: np.ndarray) -> int:
    """Move `v` until it gives the probabilities `p`. Returns the number of nodes there, or 0 on failure.

    Each step is Newton's with F held fixed. In a logit that would be Berry's inversion, and exact at once.
    """
    step = np.empty(len(v))
    for _ in range(_MOST_STEPS):
        v -= v.max()
        nodes = _grid(v, ratio, mass)
        largest_gap = 0.0
        total = 0.0
        for k in range(len(v)):
            for g in range(nodes):
                total += ratio[k, g] * mass[g]
        for k in range(len(v)):
            share = 0.0
            slope = 0.0
            for g in range(nodes):
                share += ratio[k, g] * mass[g]
                slope += ratio[k, g] * mass[g] * (_TOP - _SPACING * g - v[k] + ratio[k, g])
            gap = np.log(p[k] * total / share)
            largest_gap = max(largest_gap, abs(gap))
            step[k] = gap * share / slope
        if largest_gap < _TOLERANCE:
            return nodes
        v += step
    return 0


@compiled
def _moments(
    start: int, stop: int, offsets: np.ndarray, p: np.ndarray, v: np.ndarray, r: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` with the mean and the variance for each option. `v` arrives as a first guess."""
    ratio = np.empty((np.diff(offsets).max(), _NODES))
    mass = np.empty(_NODES)
    for i in range(start, stop):
        first, last = offsets[i], offsets[i + 1]
        if first == last:
            continue
        nodes = _invert(p[first:last], v[first:last], ratio, mass)
        # The moments given u, were every shock truncated. The chosen option's part is then swapped.
        means = np.zeros(nodes)
        variances = np.ones(nodes)
        for k in range(first, last):
            for g in range(nodes):
                mills = ratio[k - first, g]
                means[g] -= r[k] * mills
                variances[g] -= r[k] ** 2 * mills * (_TOP - _SPACING * g - v[k] + mills)
        for c in range(first, last):
            total = 0.0
            mean = 0.0
            square = 0.0
            for g in range(nodes):
                mills = ratio[c - first, g]
                lead = _TOP - _SPACING * g - v[c] + mills
                given_u = means[g] + r[c] * lead
                total += mills * mass[g]
                mean += mills * mass[g] * given_u
                square += mills * mass[g] * (given_u**2 + variances[g] + r[c] ** 2 * (mills * lead - 1))
            out[0, c] = mean / total
            out[1, c] = square / total - (mean / total) ** 2


def moments_given_choice(
    choices: cm.Choices, probability: np.ndarray, r: np.ndarray, untreated: np.ndarray, r_outside: float
) -> Moments:
    """The moments of the outcome's shock, among those who choose each pair.

    Parameters
    ----------
    choices
        The rows and their pairs.
    probability
        For each pair, given treatment. A pair that nobody chooses gets the moments of everybody, 0 and 1.
    r
        For each facility, the correlation of its choice shock with the outcome's.
    untreated
        For each row, the probability of the outside option.
    r_outside
        That option's correlation.
    """
    # Rows that differ only in what the outcome reads have the same probabilities, and are computed once.
    marks = np.random.default_rng(0).uniform(1, 2, (2, choices.n_facilities))[:, choices.facility]
    signature = choices.sum_rows(marks[0] * probability) + 1j * (choices.sum_rows(marks[1]) + untreated)
    _, distinct, twin = np.unique(signature, return_index=True, return_inverse=True)
    is_distinct = np.zeros(choices.n_rows, dtype=bool)
    is_distinct[distinct] = True

    # The kernel's options are each distinct row's pairs, and then its outside option.
    pairs = np.flatnonzero(choices.spread(is_distinct) & (probability > _NEGLIGIBLE))
    leaving = np.flatnonzero(is_distinct & (untreated > _NEGLIGIBLE))
    row = np.concatenate([choices.row[pairs], leaving])
    order = np.argsort(row, kind="stable")
    p = np.concatenate([probability[pairs] * (1 - untreated[choices.row[pairs]]), untreated[leaving]])[order]
    p /= np.bincount(row[order], p)[row[order]]
    correlation = np.concatenate([r[choices.facility[pairs]], np.full(len(leaving), r_outside)])[order]
    offsets = np.searchsorted(row[order], np.arange(choices.n_rows + 1))
    found = np.empty((2, len(p)))
    guess = special.ndtri(np.minimum(p, 0.99))
    over_rows(_moments, offsets, p, guess, correlation, found, cost=50)
    if not np.isfinite(found).all():
        raise cm.CannotAnswer(
            "no probit utilities reproduce the demand model's probabilities, so patients' severity cannot be computed"
        )

    mean = np.zeros(choices.size)
    variance = np.ones(choices.size)
    mean[pairs], variance[pairs] = found[:, np.argsort(order)[: len(pairs)]]
    # Copy each distinct row's moments to the rows that share its probabilities.
    source = np.arange(choices.size) + choices.spread(choices.offsets[distinct[twin]] - choices.offsets[:-1])
    return Moments(mean[source], variance[source])
