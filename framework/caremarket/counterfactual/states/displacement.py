"""Following the patients whose option is taken away.

They keep their taste shocks through whatever else the scenario does. The Demand gives their second choices with only
the option removed. Any other change then moves those as it would in a logit, by the transition probabilities of
de Palma and Kilani (2011). That is exact for a closure alone under any Demand, and for any scenario under a logit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.state import State
from caremarket.market.choices import Choices
from caremarket.numerics.kernels import compiled
from caremarket.numerics.memo import Memo

_REMAINING: Memo[Choices] = Memo()
_DISPLACED: Memo[Displacement | None] = Memo()


@dataclass(frozen=True, eq=False)
class Displacement:
    """`lost` is, for each pair of `origin`, the probability of choosing it if it is taken away, and else 0.

    `went` is, for each pair of `destination`, the share of its row's displaced who go there.
    """

    origin: State
    lost: np.ndarray
    destination: State
    went: np.ndarray


def by_removal(state: State, removed: np.ndarray) -> Displacement:
    """Of taking the facilities in a mask away, all else as it is."""
    choices = state.choices
    gone = removed[choices.facility]
    lost = state.probability * gone
    gains = np.where(gone, 0.0, state.without(removed).probability - state.probability)
    share = choices.spread(choices.sum_rows(lost))
    return Displacement(state, lost, state, np.divide(gains, share, out=np.zeros(len(share)), where=share > 0))


def by_scenario(contrast: Contrast) -> Displacement | None:
    """Of the options that the scenario takes away; None if it takes none."""
    return _DISPLACED.get(contrast.after, lambda: _follow_the_displaced(contrast))


def _follow_the_displaced(contrast: Contrast) -> Displacement | None:
    before, after = contrast.before, contrast.after
    edit = contrast._setting.edit
    choices = before.choices
    closed = before.market.is_open & ~after.market.is_open[: choices.n_facilities]
    withdraws = edit is not None and edit.withdraws_pairs
    gone = contrast.pair_after < 0 if withdraws else closed[choices.facility]
    if not gone.any():
        return None

    nothing_else_moves = edit is not None and edit.only_closes and after.equilibrium is None
    if nothing_else_moves:
        without = contrast._probability_after
    elif withdraws:
        remaining = _REMAINING.get(choices, lambda: choices.select(~gone), gone.tobytes())
        without = np.zeros(choices.size)
        without[~gone] = replace(before, choices=remaining).probability
    else:
        without = before.without(closed).probability

    # Second choices. A fall, as where crowding sends other patients away, is not the displaced patients' own move.
    lost = before.probability * gone
    gains = np.where(gone, 0.0, np.maximum(without - before.probability, 0))
    treated = choices.sum_rows(without)
    leaving = np.maximum(before._treated - treated, 0)
    total = np.maximum(choices.sum_rows(gains) + leaving, 1e-300)
    second = contrast._on_pairs_after(gains / choices.spread(total))
    if nothing_else_moves:
        return Displacement(before, lost, after, second)

    # Going untreated is one more option.
    weights = _weights_after(second, contrast._on_pairs_after(without), after.probability, 0.0)
    rest_weight = _weights_after(leaving / total, 1 - treated, np.maximum(1 - after._treated, 0), 1e-9)
    share = np.minimum(choices.sum_rows(lost), 1)
    went = np.zeros(after.choices.size)
    _transitions(after.choices.offsets, share, second, weights, leaving / total, rest_weight, went)
    return Displacement(before, lost, after, went)


def _weights_after(second: np.ndarray, without: np.ndarray, after: np.ndarray, floor: float) -> np.ndarray:
    """Each option's weight for the displaced: it grows as it does for everyone. A new option has everyone's weight."""
    new = np.where(after > floor, after, 0.0)
    return np.divide(second * after, without, out=new, where=without > floor)


@compiled
def _transitions(
    offsets: np.ndarray, share: np.ndarray, second: np.ndarray, weights: np.ndarray, rest_second: np.ndarray,
    rest_weight: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """In a logit with weights b before and a after, those whose option has gone choose j with the probability

        a_j ∫ dt / (Σ_l max(t b_l, a_l))²,  from t = 0 to a_j / b_j.

    The b add up to 1. Between two of the sorted ratios the sum is linear in t, so each piece has a closed form.
    """
    for i in range(len(share)):
        if share[i] <= 0:
            continue
        size = offsets[i + 1] - offsets[i]
        a = np.empty(size + 1)
        b = np.empty(size + 1)
        ratios = np.empty(size + 1)
        level = 0.0
        slope = 1.0
        for j in range(size + 1):
            a[j] = weights[offsets[i] + j] if j < size else rest_weight[i]
            b[j] = (1 - share[i]) * (second[offsets[i] + j] if j < size else rest_second[i])
            ratios[j] = a[j] / b[j] if b[j] > 1e-100 else np.inf
            level += a[j]
            slope -= b[j]
        if level <= 0:
            continue
        slope = max(slope, share[i])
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
            if j < size and a[j] > 0:
                out[offsets[i] + j] = a[j] * integral
            level = max(level - a[j], 0.0)
            slope += b[j]
