"""The equilibrium under rationing, and the conversion of its waits from utility to days or distance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

import caremarket as cm

FULL = 0.99
"""The occupancy from which a facility counts as full."""

_UTILITY_STEP = 1e-4  # for the central difference of consumer surplus in utility


@dataclass(frozen=True, kw_only=True)
class Rationing(cm.Equilibrium):
    """The equilibrium waits. Each array has an element for each facility.

    Attributes
    ----------
    waits
        The wait beyond the baseline's, in utility.
    needed
        The volume if no wait changed.
    room
        The largest volume that the facility can admit.
    """

    waits: np.ndarray
    needed: np.ndarray
    room: np.ndarray


def marginal_disutility(demand: cm.Demand, choices: cm.Choices, variable: str) -> float:
    """The utility that patients lose from one more unit of a variable at every facility; NaN if they lose none.

    It is a ratio of two derivatives of consumer surplus, so it needs no coefficient and works for any Demand.
    """
    if variable not in demand.responds_to(choices.market):
        return np.nan
    no_shift = np.zeros(choices.n_facilities)

    def gain(better: cm.Prediction, worse: cm.Prediction) -> float:
        served = np.isfinite(better.surplus)
        return choices.weight[served] @ (better.surplus[served] - worse.surplus[served])

    more, less, width = choices.nudged(variable, relative=False)
    by_variable = gain(demand.predict(less, no_shift), demand.predict(more, no_shift)) / width
    higher = demand.predict(choices, no_shift + _UTILITY_STEP)
    lower = demand.predict(choices, no_shift - _UTILITY_STEP)
    by_utility = gain(higher, lower) / (2 * _UTILITY_STEP)
    return by_variable / by_utility if by_variable > 0 else np.nan
