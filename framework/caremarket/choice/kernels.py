"""The logit on ragged arrays: p_ij = exp(v_ij) / (exp(0) if there is an outside option + Σ_k exp(v_ik))."""

from __future__ import annotations

import numpy as np

from caremarket.estimation.demand import Prediction
from caremarket.market.choices import Choices
from caremarket.numerics.compiled import compiled, exp_negative, over_rows
from caremarket.numerics.ragged import cross


@compiled
def _softmax(
    start: int, stop: int, offsets: np.ndarray, utility: np.ndarray, outside: bool, p: np.ndarray, logsum: np.ndarray
) -> None:
    for i in range(start, stop):
        v, out = utility[offsets[i] : offsets[i + 1]], p[offsets[i] : offsets[i + 1]]
        top, spoiled = 0.0 if outside else -np.inf, 0
        for j in range(len(v)):
            top = v[j] if v[j] > top else top
            spoiled += not v[j] < np.inf
        if spoiled or top == -np.inf:
            out[:] = np.nan if spoiled else 0.0
            logsum[i] = np.nan if spoiled else -np.inf
            continue
        total = np.exp(-top) if outside else 0.0
        for j in range(len(v)):
            out[j] = exp_negative(v[j] - top)
            total += out[j]
        for j in range(len(v)):
            out[j] *= 1 / total
        logsum[i] = top + np.log(total)


def logit(choices: Choices, utility: np.ndarray) -> Prediction:
    """Logit probabilities and log-sums from each pair's utility. An outside option, if there is one, has utility 0."""
    p, logsum = np.empty(choices.size), np.empty(choices.n_rows)
    over_rows(_softmax, choices.offsets, np.ascontiguousarray(utility, dtype=float), choices.has_outside, p, logsum)
    return Prediction(p, logsum)


@compiled
def _index(
    start: int, stop: int, offsets: np.ndarray, facility: np.ndarray, columns: np.ndarray, beta: np.ndarray,
    effects: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    for first in range(offsets[start], offsets[stop], 2048):
        last = min(first + 2048, offsets[stop])
        v, sites = out[first:last], facility[first:last]
        for j in range(len(v)):
            v[j] = effects[sites[j]]
        for k in range(len(beta)):
            x, b = columns[k, first:last], beta[k]
            for j in range(len(v)):
                v[j] += b * x[j]


def by_column(matrix: np.ndarray) -> np.ndarray:
    """A design with one contiguous row for each of its columns, without a copy."""
    return np.ascontiguousarray(matrix.T)


def linear_index(choices: Choices, matrix: np.ndarray, beta: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Xβ plus each pair's facility's effect."""
    out = np.empty(choices.size)
    arrays = np.array(beta, dtype=float), np.array(effects, dtype=float)
    over_rows(_index, choices.offsets, choices.facility, by_column(matrix), *arrays, out, cost=0.5)
    return out


@compiled
def _derivatives(
    start: int, stop: int, offsets: np.ndarray, facility: np.ndarray, columns: np.ndarray, p: np.ndarray,
    chosen: np.ndarray, weight: np.ndarray, outside: bool, n_effects: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    K, widest = len(columns), 1
    for i in range(start, stop):
        widest = max(widest, offsets[i + 1] - offsets[i])
    gradient, information, by_effect = np.zeros(K), np.zeros((K, K)), np.zeros((K + 2, n_effects))
    centred, scaled, mean = np.empty((K, widest)), np.empty(widest), np.empty(K)
    for i in range(start, stop):
        a, b, w = offsets[i], offsets[i + 1], weight[i]
        prob, count, sites, n = p[a:b], chosen[a:b], facility[a:b], b - a
        if n == 0:
            continue
        run = sites[n - 1] - sites[0] == n - 1  # consecutive facilities need no scattering
        rest_p, rest_n = 0.0, 0.0
        if outside:
            rest_p, rest_n = 1.0, w
            for j in range(n):
                rest_p -= prob[j]
                rest_n -= count[j]
        for k in range(K):
            x, d, centre, score = columns[k, a:b], centred[k], 0.0, 0.0
            for j in range(n):
                centre += prob[j] * x[j]
            for j in range(n):
                d[j] = x[j] - centre
                score += count[j] * d[j]
                scaled[j] = w * prob[j] * d[j]
            mean[k] = centre
            gradient[k] += score - rest_n * centre
            for m in range(k + 1):
                other, total = centred[m], 0.0
                for j in range(n):
                    total += scaled[j] * other[j]
                information[k, m] += total + w * rest_p * centre * mean[m]
            if n_effects:
                _add(by_effect[k], sites, scaled, 1.0, run)
        if n_effects:
            _add(by_effect[K], sites, prob, w, run)
            _add(by_effect[K + 1], sites, count, 1.0, run)
    return gradient, information, by_effect


@compiled
def _add(target: np.ndarray, sites: np.ndarray, values: np.ndarray, scale: float, run: bool) -> None:
    if run:
        part = target[sites[0] : sites[0] + len(sites)]
        for j in range(len(sites)):
            part[j] += scale * values[j]
    else:
        for j in range(len(sites)):
            target[sites[j]] += scale * values[j]


def logit_derivatives(
    choices: Choices, matrix: np.ndarray, p: np.ndarray, chosen: np.ndarray, weight: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and information of Σ chosen ln p, in the coefficients and then the effects of facilities `free`."""
    size, K = choices.n_facilities if len(free) else 0, matrix.shape[1]
    arguments = choices.facility, by_column(matrix), p, chosen, weight, choices.has_outside, size
    gradient, lower, by_effect = over_rows(_derivatives, choices.offsets, *arguments)
    information = np.empty((K + len(free),) * 2)
    information[:K, :K] = lower + np.tril(lower, -1).T
    if len(free):
        information[:K, K:] = by_effect[:K, free]
        information[K:, :K] = by_effect[:K, free].T
        block = information[K:, K:]
        np.negative(cross(choices.offsets, choices.facility, weight, p, p, size)[np.ix_(free, free)], out=block)
        block[np.diag_indices(len(free))] += by_effect[K, free]
        gradient = np.concatenate([gradient, by_effect[K + 1, free] - by_effect[K, free]])
    return gradient, information
