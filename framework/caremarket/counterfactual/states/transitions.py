"""Where people who chose one option before a scenario are after it, when each keeps their taste shocks.

The formulas are those of de Palma and Kilani (2011). Think of the new utilities v' as being offered at a discount z
that falls from +∞ to −∞, so that an option has the utility max(v, v' − z). Whoever takes a discounted option never
leaves it, since all such options then improve together. So each person moves at most once, straight to their final
choice, and the flow from i to j is the integral of −∂P_j/∂v_i over the discounts at which j is discounted and i is not.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from caremarket.choice.logits.kernels import logit
from caremarket.components.prediction import Prediction
from caremarket.market.choices import Choices
from caremarket.numerics import ragged
from caremarket.numerics.kernels import compiled

_STEPS = 48  # the error falls with their square; at this many it is about 1e-4 of the displaced
_DERIVATIVE_STEP = 1e-4
_FAR = 12.0  # in utility: so far from where people switch, fewer than 1 in 100,000 have done so

Choose = Callable[[Choices, np.ndarray], Prediction]


class Moves(NamedTuple):
    """The moves of some displaced patients, whose destinations do not depend on which of these options they lost.

    `lost` is the probability of each pair before that they had chosen. `went` is, for each pair after, the share of its
    row's displaced who go there. What that leaves of 1 is not admitted.
    """

    lost: np.ndarray
    went: np.ndarray


class LogitWeights(NamedTuple):
    """A logit's weights before (b) and after (a), for each pair after the scenario and for each row's outside option.

    With the `lost` probability of the options that are gone, a row's b add up to 1. The a may have any scale.
    """

    before: np.ndarray
    after: np.ndarray
    outside_before: np.ndarray
    outside_after: np.ndarray
    lost: np.ndarray


def logit_integrals(offsets: np.ndarray, weights: LogitWeights, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """G for each pair, and for each row's outside option, in the rows of a mask. It is 0 in the others.

        G_j = ∫ dt / (Σ_l max(t b_l, a_l))²,  from t = 0 to a_j / b_j

    In a logit, the share b_i a_j (G_j − G_i) moves from i to j, where that is positive. An option that is gone has G =
    0.
    """
    inside, outside = np.zeros(offsets[-1]), np.zeros(len(rows))
    contiguous = LogitWeights(*(np.array(array, dtype=float) for array in weights))
    _integrate(offsets, np.flatnonzero(rows), contiguous, inside, outside)
    return inside, outside


@compiled
def _integrate(
    offsets: np.ndarray, rows: np.ndarray, weights: LogitWeights, inside: np.ndarray, outside: np.ndarray
) -> None:
    """Between two of the sorted ratios a / b, the sum is `slope` × t + `level`, so each piece has a closed form."""
    for i in rows:
        first, last = offsets[i], offsets[i + 1]
        size = last - first
        a = np.empty(size + 1)
        b = np.empty(size + 1)
        ratios = np.empty(size + 1)
        level = 0.0
        for j in range(size + 1):
            a[j] = weights.after[first + j] if j < size else weights.outside_after[i]
            b[j] = weights.before[first + j] if j < size else weights.outside_before[i]
            ratios[j] = a[j] / b[j] if b[j] > 1e-100 else np.inf
            level += a[j]
        if level <= 0:
            continue
        slope = weights.lost[i]
        reached = 0.0
        integral = 0.0
        for j in np.argsort(ratios):
            if ratios[j] > reached:
                height = slope * reached + level
                if ratios[j] == np.inf:
                    integral += 1 / (slope * height)
                else:
                    integral += (ratios[j] - reached) / (height * (slope * ratios[j] + level))
                reached = ratios[j]
            if j < size:
                inside[first + j] = integral
            else:
                outside[i] = integral
            level = max(level - a[j], 0.0)
            slope += b[j]


class Transition(NamedTuple):
    """One class of patients' choices and utilities before and after.

    `gone` marks the pairs before that are taken away, and `pair_after` has the position of each pair after, or -1.
    """

    before: Choices
    after: Choices
    old: np.ndarray
    new: np.ndarray
    gone: np.ndarray
    pair_after: np.ndarray


def in_a_logit(step: Transition) -> Iterator[Moves]:
    """The moves of the displaced. Where they go does not depend on which option they lost."""
    before, after = step.before, step.after
    old, new = logit(before, step.old), logit(after, step.new)
    lost = old.probability * step.gone
    kept = np.zeros(after.size + 1)
    kept[step.pair_after] = old.probability - lost
    outside = [np.exp(-side.surplus) if before.has_outside else np.zeros(before.n_rows) for side in (old, new)]
    weights = LogitWeights(kept[:-1], new.probability, outside[0], outside[1], before.sum_rows(lost))
    integrals, _ = logit_integrals(after.offsets, weights, weights.lost > 0)
    yield Moves(lost, new.probability * integrals)


class _Path:
    """The options of before and after together, in the rows that lose one, and their utilities at any discount."""

    def __init__(self, step: Transition, choose: Choose) -> None:
        before, after = step.before, step.after
        width = after.n_facilities
        affected = before.sum_rows(step.gone) > 0
        self.old_pairs = np.flatnonzero(before.spread(affected))
        self.new_pairs = np.flatnonzero(after.spread(affected))
        old_keys = before.row[self.old_pairs].astype(np.int64) * width + before.facility[self.old_pairs]
        new_keys = after.row[self.new_pairs].astype(np.int64) * width + after.facility[self.new_pairs]
        keys = np.union1d(old_keys, new_keys)
        offsets = ragged.offsets_of(np.bincount(keys // width, minlength=after.n_rows))
        self.choices = replace(after, offsets=offsets, facility=(keys % width).astype(after.facility.dtype))
        self.of_old = np.searchsorted(keys, old_keys)
        self.of_new = np.searchsorted(keys, new_keys)
        self.old, self.new = np.full((2, len(keys)), -np.inf)
        self.old[self.of_old] = step.old[self.old_pairs]
        self.new[self.of_new] = step.new[self.new_pairs]
        self.gone = np.zeros(len(keys), dtype=bool)
        self.gone[self.of_old] = step.gone[self.old_pairs]
        self._choose = choose

    def probability(self, discount: np.ndarray, bonus: np.ndarray | float = 0.0) -> np.ndarray:
        """At a discount for each row. Utilities are relative to the outside option's, which is discounted like any."""
        spread = self.choices.spread
        utility = np.maximum(self.old, self.new - spread(discount)) - spread(np.maximum(-discount, 0))
        return self._choose(self.choices, utility + bonus).probability

    def sources(self) -> list[np.ndarray]:
        """Masks of each row's first option that is gone, its second, and so on."""
        so_far = np.cumsum(self.gone)
        number = so_far - self.choices.spread(np.append(0, so_far)[self.choices.offsets[:-1]])
        return [self.gone & (number == k) for k in range(1, number.max(initial=0) + 1)]


def by_integration(step: Transition, choose: Choose, may_leave: bool) -> Iterator[Moves]:
    """The moves of the displaced under any distribution of tastes. With `may_leave`, they need not be admitted.

    The discount falls in steps of equal probability under a logistic curve, which resembles the rate at which people
    switch. What a source loses in a step is exact. It is shared out by the derivatives at the middle of the step.
    """
    path = _Path(step, choose)
    choices = path.choices
    with np.errstate(invalid="ignore"):
        gain = np.nan_to_num(path.new - path.old, nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        centre = np.nan_to_num(logit(choices, path.new).surplus - logit(choices, path.old).surplus, posinf=0, neginf=0)

    def progress(discount: np.ndarray, about: np.ndarray) -> np.ndarray:
        return special.expit(about - discount)

    # An option starts to draw people once the discount has fallen to its gain, and the outside option's gain is 0.
    starts = progress(gain, choices.spread(centre))
    outside_start = progress(np.zeros(len(centre)), centre) if may_leave else np.ones(len(centre))
    first = outside_start.copy()
    np.minimum.at(first, choices.row, starts)
    first = np.clip(first, special.expit(-_FAR), special.expit(_FAR))
    width = (1 - first) / _STEPS

    sources = path.sources()
    went = np.zeros((len(sources), choices.size))
    at_first = remaining = path.probability(np.full(len(centre), np.inf)) * path.gone
    for number in range(1, _STEPS + 1):
        end = first + number * width
        middle = centre - special.logit(end - width / 2)
        left = path.probability(centre - special.logit(end)) * path.gone if number < _STEPS else 0 * remaining
        drawing = np.clip((choices.spread(end) - starts) / choices.spread(width), 0, 1)
        outside_drawing = np.clip((end - outside_start) / width, 0, 1)
        probability = path.probability(middle)
        for k, source in enumerate(sources):
            moved = path.probability(middle, -_DERIVATIVE_STEP * source) - probability
            rates = np.maximum(moved, 0) * drawing
            total = choices.sum_rows(rates) + np.maximum(-choices.sum_rows(moved), 0) * outside_drawing
            leaving = choices.sum_rows((remaining - left) * source)
            went[k] += rates * choices.spread(np.divide(leaving, total, out=np.zeros(len(total)), where=total > 0))
        remaining = left

    for source, arrivals in zip(sources, went, strict=True):
        lost, shares = np.zeros(step.before.size), np.zeros(step.after.size)
        lost[path.old_pairs] = (at_first * source)[path.of_old]
        displaced = choices.spread(choices.sum_rows(at_first * source))
        shares[path.new_pairs] = np.divide(arrivals, displaced, out=0 * arrivals, where=displaced > 0)[path.of_new]
        yield Moves(lost, shares)
