"""The equilibrium under rationing, and the conversion of its waits from utility to days or distance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import caremarket as cm

FULL = 0.99
"""The occupancy from which a facility counts as full."""

_UTILITY_STEP = 1e-4  # for the central difference of consumer surplus in utility


class Load(NamedTuple):
    """Each facility's capacity and its use, over all the segments that share it.

    Attributes
    ----------
    capacity, room
        The stated capacity, and the largest volume that the facility can admit.
    volumes, needed
        The volume at the equilibrium, and if no wait changed.
    segments
        The number of segments in which it is open.
    """

    capacity: np.ndarray
    room: np.ndarray
    volumes: np.ndarray
    needed: np.ndarray
    segments: np.ndarray

    @property
    def is_limited(self) -> np.ndarray:
        """Whether the facility is open and has a positive capacity."""
        return np.isfinite(self.capacity) & (self.capacity > 0)


@dataclass(frozen=True, kw_only=True)
class Rationing(cm.Equilibrium):
    """One segment's equilibrium. Each array has an element for each of its facilities.

    Attributes
    ----------
    waits
        The wait beyond the baseline's, in utility.
    is_unbounded
        Whether that wait has no finite size.
    needed
        The segment's volume if no wait changed.
    position
        Where the facility is in the `load`.
    """

    waits: np.ndarray
    is_unbounded: np.ndarray
    needed: np.ndarray
    position: np.ndarray
    load: Load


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
