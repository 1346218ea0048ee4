"""The kernel of the mixed logit's log-likelihood and its derivatives.

A person's likelihood is the mean over draws r of L_r, the probability of all their choices. Let s_r be the score of
ln L_r, H_r minus its Hessian, and π_r = L_r / Σ L the posterior weight of the draw. By Louis's identity,

    gradient  g = Σ π_r s_r,        information = Σ π_r H_r - Σ π_r s_r s_r' + g g'

Under one draw the model is a logit. With z_jr the derivative of option j's utility in the parameters, and z̄_r its mean
under the probabilities p_jr, each choice adds z_chosen - z̄_r to s_r, and Σ_j p_jr z_jr z_jr' - z̄_r z̄_r' to H_r.

A person's derivatives are first formed in their own small space: the coefficients, then the fixed effects in their
choice sets.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from caremarket.choice.logits.mixed_kernels import RandomUtility, inner, probabilities, utilities, widest_row
from caremarket.numerics.kernels import compiled, exp_negative


class People(NamedTuple):
    """The decision makers and their choices.

    Person n stands for `weight[n]` people, and made the choices `starts[n]` to `starts[n + 1]`.

    Choice o was of `pair[o]` (-1 for the outside option) in `row[o]`, made `times[o]` times.
    """

    starts: np.ndarray
    weight: np.ndarray
    row: np.ndarray
    pair: np.ndarray
    times: np.ndarray
    offsets: np.ndarray


class Coefficients(NamedTuple):
    """How the parameters enter utility: under draw r, parameter a multiplies `source[a]` by `factors[kind[a], r]`."""

    source: np.ndarray
    kind: np.ndarray
    factors: np.ndarray


class Effects(NamedTuple):
    """The fixed effects in each person's choice sets.

    `of_pair` is each pair's free effect, or -1. Person n faces `reached[starts[n] : starts[n + 1]]`.

    `indptr` and `indices` are the CSR pattern of the effects' information. All indices are in ascending order.
    """

    of_pair: np.ndarray
    starts: np.ndarray
    reached: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray


class Totals(NamedTuple):
    """The sums that the kernel adds to.

    `by_draw` is Σ π_r s_r for each draw, from which the caller gets the curvature of lognormal coefficients. The last
    two, unless they are empty, receive each person's g.
    """

    gradient: np.ndarray
    corner: np.ndarray
    border: np.ndarray
    effects: np.ndarray
    by_draw: np.ndarray
    term_scores: np.ndarray
    effect_scores: np.ndarray


class _Row(NamedTuple):
    """The probabilities (options × draws) and log-sums of the row `held[0]`, kept for its next choice."""

    p: np.ndarray
    logsum: np.ndarray
    held: np.ndarray


@compiled
def _empty_row(people: People, model: RandomUtility) -> _Row:
    R = model.tastes.shape[1]
    return _Row(np.empty((widest_row(people.offsets), R)), np.empty(R), np.full(1, -1))


@compiled
def _load(row: _Row, i: int, people: People, model: RandomUtility) -> None:
    """Compute the probabilities of row i, unless `row` already holds them."""
    if row.held[0] != i:
        probabilities(model, people.offsets[i], people.offsets[i + 1], row.p, row.logsum)
        row.held[0] = i


@compiled
def _posterior(n: int, people: People, model: RandomUtility, row: _Row, posterior: np.ndarray) -> float:
    """Write person n's π, and return their log-likelihood."""
    R = len(posterior)
    posterior[:] = 0.0  # first ln L_r
    chosen = np.empty((1, R))
    for o in range(people.starts[n], people.starts[n + 1]):
        _load(row, people.row[o], people, model)
        chosen[:] = 0.0
        if people.pair[o] >= 0:
            utilities(model, people.pair[o], people.pair[o] + 1, chosen)
        for r in range(R):
            posterior[r] += people.times[o] * (chosen[0, r] - row.logsum[r])
    top = posterior.max()
    for r in range(R):
        posterior[r] = exp_negative(posterior[r] - top)
    total = posterior.sum()
    posterior /= total
    return top + np.log(total / R)


@compiled
def log_likelihood(start: int, stop: int, work: np.ndarray, people: People, model: RandomUtility) -> float:
    """The log-likelihood of the people `start` to `stop`. `work` serves only to divide them among threads."""
    row = _empty_row(people, model)
    posterior = np.empty(len(row.logsum))
    total = 0.0
    for n in range(start, stop):
        total += people.weight[n] * _posterior(n, people, model, row, posterior)
    return total


@compiled
def _weighted_gram(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The matrix Σ_r weights_r v_r v_r', where v_r are the columns of `values`."""
    weighted = np.empty_like(values)
    for c in range(len(values)):
        for r in range(len(weights)):
            weighted[c, r] = values[c, r] * weights[r]
    return np.dot(weighted, values.T)


@compiled
def _add_choice(
    x: np.ndarray, p: np.ndarray, taken: int, times: float, slots: np.ndarray, coefficients: Coefficients,
    products: np.ndarray, score: np.ndarray, information: np.ndarray,
) -> None:  # fmt: skip
    """Add one choice to a person's s_r (`score`) and Σ π_r H_r (`information`).

    `x` is terms × options, `p` is options × draws, and `taken` is the chosen option or -1. `slots` has the place of
    each option's effect in the person's space, or -1; it is empty in a model without effects. Row k·M + l of `products`
    is π times the factors k and l, of which there are M. Factor 0 is 1.
    """
    source, kind, factors = coefficients
    A = len(source)
    M, R = factors.shape
    mean_x = np.dot(x, p)
    mean_z = np.empty((A + len(slots), R))
    for a in range(A):
        chosen = x[source[a], taken] if taken >= 0 else 0.0
        for r in range(R):
            mean_z[a, r] = factors[kind[a], r] * mean_x[source[a], r]
            score[a, r] += times * (factors[kind[a], r] * chosen - mean_z[a, r])

    # Σ_r π_r Σ_j p_jr z z', with the sum over draws taken first, since z is a factor times a term.
    moments = np.dot(products, p.T)
    for a in range(A):
        for b in range(A):
            total = 0.0
            for j in range(len(p)):
                total += x[source[a], j] * x[source[b], j] * moments[kind[a] * M + kind[b], j]
            information[a, b] += times * total
    for j, slot in enumerate(slots):  # an effect's z is 1 for its own option, so its z̄ is p
        mean_z[A + j] = p[j]
        if slot >= 0:
            hit = 1.0 if j == taken else 0.0
            for r in range(R):
                score[slot, r] += times * (hit - p[j, r])
            information[slot, slot] += times * moments[0, j]
            for a in range(A):
                both = times * x[source[a], j] * moments[kind[a] * M, j]
                information[a, slot] += both
                information[slot, a] += both

    outer = _weighted_gram(mean_z, products[0])
    places = np.concatenate((np.arange(A), slots))
    for c, first in enumerate(places):
        for d, second in enumerate(places):
            if first >= 0 and second >= 0:
                information[first, second] -= times * outer[c, d]


@compiled
def _add_person(
    n: int, weight: float, score: np.ndarray, information: np.ndarray, posterior: np.ndarray, effects: Effects,
    totals: Totals,
) -> None:  # fmt: skip
    """Complete Louis's identity for person n, and add the result to the totals."""
    A = len(totals.corner)
    gradient = np.empty(len(score))
    for c in range(len(score)):
        gradient[c] = inner(score[c], posterior)
    outer = _weighted_gram(score, posterior)
    for c in range(len(score)):
        for d in range(len(score)):
            information[c, d] = weight * (information[c, d] - outer[c, d] + gradient[c] * gradient[d])
    for a in range(A):
        totals.gradient[a] += weight * gradient[a]
        for b in range(A):
            totals.corner[a, b] += information[a, b]
        for r in range(len(posterior)):
            totals.by_draw[a, r] += weight * posterior[r] * score[a, r]
    reached = effects.reached[effects.starts[n] : effects.starts[n + 1]]
    for c, effect in enumerate(reached):
        totals.gradient[A + effect] += weight * gradient[A + c]
        for a in range(A):
            totals.border[effect, a] += information[A + c, a]
        entry = effects.indptr[effect]
        for d, other in enumerate(reached):
            while effects.indices[entry] < other:
                entry += 1
            totals.effects[entry] += information[A + c, A + d]
    if len(totals.term_scores):
        for a in range(A):
            totals.term_scores[n, a] = gradient[a]
        for c in range(len(reached)):
            totals.effect_scores[effects.starts[n] + c] = gradient[A + c]


@compiled
def add_derivatives(
    start: int, stop: int, people: People, model: RandomUtility, coefficients: Coefficients, effects: Effects,
    totals: Totals,
) -> None:  # fmt: skip
    """Add the derivatives of the people `start` to `stop` to the totals."""
    A = len(coefficients.source)
    factors = coefficients.factors
    M, R = factors.shape
    row = _empty_row(people, model)
    posterior = np.empty(R)
    products = np.empty((M * M, R))
    for n in range(start, stop):
        _posterior(n, people, model, row, posterior)
        for m in range(M * M):
            for r in range(R):
                products[m, r] = posterior[r] * factors[m // M, r] * factors[m % M, r]
        reached = effects.reached[effects.starts[n] : effects.starts[n + 1]]
        score = np.zeros((A + len(reached), R))
        information = np.zeros((len(score), len(score)))
        for o in range(people.starts[n], people.starts[n + 1]):
            first, last = people.offsets[people.row[o]], people.offsets[people.row[o] + 1]
            if first == last:
                continue
            _load(row, people.row[o], people, model)
            pair = people.pair[o]
            x = np.empty((len(model.columns), last - first))
            for k in range(len(x)):  # measured from the chosen option, so that a large common level cancels
                origin = model.columns[k, pair] if pair >= 0 and not model.outside else 0.0
                for j in range(last - first):
                    x[k, j] = model.columns[k, first + j] - origin
            slots = np.full(last - first if len(reached) else 0, -1)
            for j in range(len(slots)):
                if effects.of_pair[first + j] >= 0:
                    slots[j] = A + np.searchsorted(reached, effects.of_pair[first + j])
            taken = pair - first if pair >= 0 else -1
            p = row.p[: last - first]
            _add_choice(x, p, taken, people.times[o], slots, coefficients, products, score, information)
        _add_person(n, people.weight[n], score, information, posterior, effects, totals)
