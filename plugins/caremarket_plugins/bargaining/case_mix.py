"""Case mix: how much heavier a facility's admissions are than the other admissions of the same rows.

A Demand that does not read the case weight pools heavy and light patients in one row, though the heavy ones may all
choose a tertiary centre. So a patient of row i at facility j has the row's mean weight times k_j / mean_i(k), where the
mean is over the row's admissions. Whatever closes or opens, a row's admissions then keep their mean weight.
"""

from __future__ import annotations

import numpy as np

import caremarket as cm

_MOST_ROUNDS = 2000
_TOLERANCE = 1e-10
_LIGHTEST = 1e-6  # a facility whose admissions all weigh nothing must still take up weight if it is the last one left


def relative_weights(state: cm.State, case_mix: np.ndarray | None) -> np.ndarray:
    """For each pair, the case weight of those who choose it, relative to the mean of their row."""
    choices = state.choices
    if case_mix is None:
        return np.ones(choices.size)
    index = case_mix[choices.facility]
    admitted = choices.sum_rows(state.probability)
    summed = choices.sum_rows(state.probability * index)
    return index * choices.spread(np.divide(admitted, summed, out=np.zeros(len(summed)), where=summed > 0))


def fit_case_mix(demand: cm.Demand, market: cm.Market, case_weight: str) -> dict[str, float]:
    """Each facility's k, by iterative proportional fitting. It is empty if the rows' means already fit the data."""
    choices = demand.choices(market)
    row_mean = choices.row_means(case_weight)
    apart = market.choices(cm.Formula.parse(f"I({case_weight})").variables())
    observed = _weighted_admissions(apart, apart.row_means(case_weight))
    at_row_means = _weighted_admissions(choices, row_mean)
    if np.allclose(observed, at_row_means, rtol=_TOLERANCE, atol=0):
        return {}

    state = cm.State(demand, choices, np.zeros(choices.n_facilities))
    probability = choices.matrix(state.probability)
    cases = choices.weight * row_mean * choices.sum_rows(state.probability)
    heaviness = np.divide(observed, at_row_means, out=np.ones(len(observed)), where=at_row_means > 0)
    target = np.maximum(heaviness, _LIGHTEST) * ((choices.weight * row_mean) @ probability)
    target *= cases.sum() / target.sum()

    index = np.ones(choices.n_facilities)
    fitted = np.zeros(choices.n_facilities)
    for _ in range(_MOST_ROUNDS):
        previous = fitted
        summed = probability @ index
        fitted = index * (np.divide(cases, summed, out=np.zeros(len(cases)), where=summed > 0) @ probability)
        # Regions that share no patients may each miss their targets by a common factor, so the test is of the step.
        if np.allclose(fitted, previous, rtol=_TOLERANCE, atol=0):
            break
        index *= np.divide(target, fitted, out=np.ones(len(index)), where=fitted > 0)
        index = np.clip(index / np.average(index, weights=state.volumes), _LIGHTEST, None)
    treating = state.volumes > 0
    return dict(zip(market.facility_ids[treating], index[treating].tolist(), strict=True))


def _weighted_admissions(choices: cm.Choices, weight_by_row: np.ndarray) -> np.ndarray:
    return weight_by_row @ choices.matrix(choices.chosen)
