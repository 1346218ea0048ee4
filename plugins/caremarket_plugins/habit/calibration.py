"""Calibrating the habits, so that the model reproduces each facility's volume and each area's shrunken shares."""

from __future__ import annotations

import numpy as np
from scipy import sparse

import caremarket as cm
from caremarket.choice import facility_constants
from caremarket_plugins.habit.demand import HabitDemand
from caremarket_plugins.habit.flows import Flows

_RIDGE = 1e-4  # in patients; it fixes the level, which no share depends on
_SWEEPS = 25  # the most steps of the contraction
_MISPLACED = 2e-4  # one patient in 10,000, who counts both where they are and where they should be


def matching_volumes(flows: Flows, share: np.ndarray) -> np.ndarray:
    """The shares that reproduce the observed volumes, after adding a constant for each facility and period."""
    factor = np.empty(len(share))
    for period in np.unique(flows.period):
        rows = flows.period == period
        entries = flows.spread(rows)
        own = flows.select(rows)
        shares = sparse.csr_array((share[entries], own.site, own.offsets))
        counts = sparse.csr_array((own.observed, own.site, own.offsets))
        factor[entries] = np.exp(facility_constants(shares, counts, _RIDGE))[own.site]
    return flows.normalised(share * factor)


def matching_shares(demand: HabitDemand, choices: cm.Choices, flows: Flows, target: np.ndarray) -> HabitDemand:
    """The Demand with habits under which each area's heterogeneous patients add up to the `target` shares.

    ln(target / logit's share) does that only where an area's patients are alike. Berry's contraction does the rest,
    until all but one patient in 10,000 are in place. Stopping earlier only leaves the habits a little weaker.
    """
    habits = demand.habits
    link = habits.link(choices)
    logit = demand.replace(habits=habits.replace(utility=np.zeros(len(target))))
    base = logit.utilities(choices, np.zeros(choices.n_facilities))
    weight = choices.spread(choices.weight)[link.pairs]
    utility = np.array(habits.utility)
    level = flows.sum_rows(flows.share * np.exp(utility))
    for _ in range(_SWEEPS):
        utilities = base.copy()
        utilities[link.pairs] += utility[link.entries]
        p = demand.choose(choices, utilities).probability[link.pairs]
        reached = flows.normalised(np.bincount(link.entries, weight * p, len(target)) + 1e-200)
        if flows.admitted @ flows.sum_rows(np.abs(reached - target)) < _MISPLACED * flows.admitted.sum():
            break
        utility += np.log(target / reached)
        utility -= flows.spread(np.log(flows.sum_rows(flows.share * np.exp(utility)) / level))
    return demand.replace(habits=habits.replace(utility=utility))
