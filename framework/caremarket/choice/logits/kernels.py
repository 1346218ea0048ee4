"""The logit on ragged arrays: p_ij = exp(v_ij) / (exp(0) if there is an outside option + Σ_k exp(v_ik))."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from caremarket.choice.utility import by_column
from caremarket.components.prediction import Prediction
from caremarket.market.choices import Choices
from caremarket.numerics.kernels import compiled, exp_negative, over_rows


@compiled
def _softmax(
    start: int, stop: int, offsets: np.ndarray, utility: np.ndarray, outside: bool, p: np.ndarray, logsum: np.ndarray
) -> None:
    """Write each pair's probability and each row's log-sum. A utility of NaN or +inf makes its whole row NaN."""
    for i in range(start, stop):
        a, b = np.uint64(offsets[i]), np.uint64(offsets[i + 1])  # unsigned indices let the loops vectorise
        top = 0.0 if outside else -np.inf
        invalid = 0
        for j in range(a, b):
            top = utility[j] if utility[j] > top else top
            invalid += not utility[j] < np.inf
        if invalid or top == -np.inf:
            for j in range(a, b):
                p[j] = np.nan if invalid else 0.0
            logsum[i] = np.nan if invalid else -np.inf
            continue
        inside = 0.0
        for j in range(a, b):
            p[j] = exp_negative(utility[j] - top)
        for j in range(a, b):
            inside += p[j]
        total = inside + (np.exp(-top) if outside else 0.0)
        for j in range(a, b):
            p[j] *= 1 / total
        # Where admissions are rare the log-sum is tiny, and a whole population multiplies its rounding error.
        logsum[i] = np.log1p(inside) if outside and top == 0 else top + np.log(total)


def logit(choices: Choices, utility: np.ndarray) -> Prediction:
    """Logit probabilities and log-sums.

    Parameters
    ----------
    choices
        The rows and their choice sets. An outside option, if there is one, has utility 0.
    utility
        The utility of each pair. A utility of -inf removes the alternative.

    Examples
    --------
    >>> from caremarket.testing import simulate_market
    >>> choices = simulate_market().market().choices()
    >>> float(logit(choices, np.zeros(choices.size)).probability[0])
    0.125
    """
    p = np.empty(choices.size)
    logsum = np.empty(choices.n_rows)
    over_rows(_softmax, choices.offsets, np.ascontiguousarray(utility, dtype=float), choices.has_outside, p, logsum)
    return Prediction(p, logsum)


class _Sample(NamedTuple):
    """The data of the likelihood's kernels.

    `columns` is the design, with a row for each term. `chosen` has a value for each pair, and `weight` for each row.
    """

    facility: np.ndarray
    columns: np.ndarray
    chosen: np.ndarray
    weight: np.ndarray
    outside: bool


@compiled
def _likelihood(
    start: int, stop: int, offsets: np.ndarray, sample: _Sample, beta: np.ndarray, effects: np.ndarray, p: np.ndarray
) -> float:
    """The log-likelihood of the rows `start` to `stop`. It also writes their probabilities to `p`."""
    facility, columns, chosen, weight, outside = sample
    total = 0.0
    for first in range(start, stop, 64):  # few enough rows for their utilities to stay in the cache
        last = min(first + 64, stop)
        a, b = offsets[first], offsets[last]
        utility = np.empty(b - a)
        logsum = np.empty(last - first)
        for j in range(np.uint64(b - a)):
            utility[j] = effects[np.uint64(facility[np.uint64(a) + j])]
        for k in range(len(beta)):
            slope = beta[k]
            column = columns[k, a:b]
            for j in range(np.uint64(b - a)):
                utility[j] += slope * column[j]
        _softmax(0, last - first, offsets[first : last + 1] - a, utility, outside, p[a:b], logsum)
        part = 0.0  # summed apart, so that the two large sums cancel before they meet the total
        for j in range(np.uint64(b - a)):
            part += chosen[np.uint64(a) + j] * utility[j]
        for i in range(first, last):
            part -= weight[i] * logsum[i - first]
        total += part
    return total


def log_likelihood(choices: Choices, matrix: np.ndarray, beta: np.ndarray, effects: np.ndarray, p: np.ndarray) -> float:
    """Σ chosen ln p, in one pass that also writes the probabilities to `p`."""
    sample = _Sample(choices.facility, by_column(matrix), choices.chosen, choices.weight, choices.has_outside)
    return float(over_rows(_likelihood, choices.offsets, sample, np.array(beta, dtype=float), effects, p))


@compiled
def _derivatives(
    start: int, stop: int, offsets: np.ndarray, sample: _Sample, p: np.ndarray, n_effects: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With x̃ a term less its mean under p: the gradient Σ n x̃, the lower half of Σ w p x̃ x̃', and sums by facility.

    Those sums are of w p x̃ for each term, then of w p (expected volume), and last of n (observed volume).
    """
    facility, columns, chosen, weight, outside = sample
    K = len(columns)
    widest = 1
    for i in range(start, stop):
        widest = max(widest, offsets[i + 1] - offsets[i])
    gradient = np.zeros(K)
    information = np.zeros((K, K))
    by_facility = np.zeros((K + 2, n_effects))
    centred = np.empty((K, widest))
    scaled = np.empty(widest)
    mean = np.empty(K)
    for i in range(start, stop):
        a = np.uint64(offsets[i])
        n = np.uint64(offsets[i + 1] - offsets[i])
        w = weight[i]
        if n == 0:
            continue
        first = np.uint64(facility[a])
        consecutive = facility[offsets[i + 1] - 1] - facility[a] == np.int64(n) - 1  # then nothing need be scattered
        outside_p = outside_n = 0.0  # the outside option has x = 0, and so x̃ = -mean
        if outside:
            outside_p = 1.0
            outside_n = w
            for j in range(n):
                outside_p -= p[a + j]
                outside_n -= chosen[a + j]
        for k in range(K + 2 if n_effects else K):
            if k < K:
                centre = score = 0.0
                for j in range(n):
                    centre += p[a + j] * columns[k, a + j]
                for j in range(n):
                    centred[k, j] = columns[k, a + j] - centre
                for j in range(n):
                    score += chosen[a + j] * centred[k, j]
                for j in range(n):
                    scaled[j] = w * p[a + j] * centred[k, j]
                mean[k] = centre
                gradient[k] += score - outside_n * centre
                for m in range(k + 1):
                    total = 0.0
                    for j in range(n):
                        total += scaled[j] * centred[m, j]
                    information[k, m] += total + w * outside_p * centre * mean[m]
            else:
                for j in range(n):
                    scaled[j] = w * p[a + j] if k == K else chosen[a + j]
            if n_effects and consecutive:
                for j in range(n):
                    by_facility[k, first + j] += scaled[j]
            elif n_effects:
                for j in range(n):
                    by_facility[k, np.uint64(facility[a + j])] += scaled[j]
    return gradient, information, by_facility


class LogitSums(NamedTuple):
    """The parts of a logit's gradient and information that one pass over the pairs gives."""

    gradient: np.ndarray
    corner: np.ndarray
    border: np.ndarray
    expected: np.ndarray
    observed: np.ndarray


def logit_sums(
    choices: Choices, matrix: np.ndarray, p: np.ndarray, chosen: np.ndarray, weight: np.ndarray, effects: bool
) -> LogitSums:
    """The sums behind a logit's derivatives. Those by facility are empty unless the model has fixed `effects`."""
    sample = _Sample(choices.facility, by_column(matrix), chosen, weight, choices.has_outside)
    size = choices.n_facilities if effects else 0
    gradient, lower, by_facility = over_rows(_derivatives, choices.offsets, sample, p, size)
    return LogitSums(gradient, lower + np.tril(lower, -1).T, by_facility[:-2].T, by_facility[-2], by_facility[-1])
