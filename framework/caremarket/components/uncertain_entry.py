"""Averages over who operates, for a Demand that has no formula for them.

Each facility operates independently with probability `presence`. The averages are taken over a fixed set of patterns
of entry, so two calls differ only through their arguments.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from caremarket.components.prediction import EntrySlopes, Prediction
from caremarket.errors import EstimationError
from caremarket.market.accessors import data_of
from caremarket.market.choices import Choices
from caremarket.numerics.memo import Memo

Predict = Callable[[Choices, np.ndarray], Prediction]

_STEP = 1e-4
_STRATA: Memo[np.ndarray] = Memo()


def expected(predict: Predict, choices: Choices, shift: np.ndarray, presence: np.ndarray) -> Prediction:
    """The mean prediction over the patterns. Its status is that of the first one that failed, if any did."""
    if not ((presence > 0) & (presence < 1)).any():
        return predict(choices, np.where(presence > 0, shift, -np.inf))
    probability = np.zeros(choices.size)
    surplus = np.zeros(choices.n_rows)
    status = None
    patterns = _patterns(choices, presence)
    for pattern in patterns:
        one = predict(choices, shift + pattern)
        probability += one.probability / len(patterns)
        surplus += one.surplus / len(patterns)
        if status is None or status.converged:
            status = one.solution
    return Prediction(probability, surplus, status)


def expected_jacobian(
    jacobian: Callable[[Choices, np.ndarray], np.ndarray], choices: Choices, shift: np.ndarray, presence: np.ndarray
) -> np.ndarray:
    """The mean Jacobian over the patterns."""
    patterns, counts = np.unique(_patterns(choices, presence), axis=0, return_counts=True)
    total = np.zeros((len(shift), len(shift)))
    for pattern, count in zip(patterns, counts, strict=True):
        total += count * jacobian(choices, shift + pattern)
    return total / counts.sum()


def volumes_if_present(
    predict: Predict, choices: Choices, shift: np.ndarray, presence: np.ndarray, own: float
) -> np.ndarray:
    """Each facility's mean volume over the patterns, with that facility made present in each."""
    total = np.zeros(len(shift))
    uncertain = np.flatnonzero((presence < 1) & choices.offered)
    patterns = _patterns(choices, presence)
    for pattern in patterns:
        volumes = _volumes(predict, choices, shift + pattern)
        for j in uncertain:
            if pattern[j] < 0 or own:
                volumes[j] = _volumes(predict, choices, shift + _with(pattern, j, own))[j]
        total += volumes
    return total / len(patterns)


def entry_slopes(
    predict: Predict,
    choices: Choices,
    shift: np.ndarray,
    presence: np.ndarray,
    variable: str | None,
    if_present: np.ndarray,
) -> EntrySlopes:
    """The derivatives of `if_present`, the volumes if present, by finite differences within each pattern."""
    patterns = _patterns(choices, presence)
    base = [_volumes(predict, choices, shift + pattern) for pattern in patterns]
    by_presence = np.zeros((len(shift), len(shift)))
    by_change = np.zeros_like(by_presence)

    def volumes_with(k: int, j: int, value: float) -> np.ndarray:
        if patterns[k, j] == value:
            return base[k]
        return _volumes(predict, choices, shift + _with(patterns[k], j, value))

    for j in np.flatnonzero(choices.offered & np.isfinite(shift)).tolist():
        only_j = np.arange(len(shift)) == j
        if presence[j] < 1:
            for k, pattern in enumerate(patterns):
                by_presence[:, j] += volumes_with(k, j, 0.0) - volumes_with(k, j, -np.inf)
                if pattern[j] > -np.inf:
                    by_change[:, j] += (_volumes(predict, choices, shift + pattern + _STEP * only_j) - base[k]) / _STEP
        elif variable is not None:
            up, _, width = choices.nudged(variable, False, only_j)
            higher = sum(_volumes(predict, up, shift + pattern) for pattern in patterns)
            by_change[:, j] = (higher - sum(base)) / (width / 2)
    np.fill_diagonal(by_presence, 0)
    # Rescaled to the volume if present, since a facility that is unlikely to operate is only ever partly there.
    seen = np.sum(base, axis=0)
    scale = if_present / np.where(seen > 0, seen, np.inf)
    return EntrySlopes(by_presence * scale[:, None], by_change * scale[:, None])


def _volumes(predict: Predict, choices: Choices, shift: np.ndarray) -> np.ndarray:
    probability, _, solution = predict(choices, shift)
    if solution is not None and not solution.converged:
        raise EstimationError(f"Patients' choices reached no equilibrium (residual {solution.residual:.2g}).")
    return choices.volumes(probability)


def _with(values: np.ndarray, index: int | np.integer, value: float) -> np.ndarray:
    return np.where(np.arange(len(values)) == index, value, values)


@functools.cache
def _sobol_strata(count: int, columns: int) -> np.ndarray:
    from scipy.stats import qmc

    return np.floor(count * qmc.Sobol(columns, rng=0).random(count))


def _pattern_count(facilities: int) -> int:
    """More patterns in a small market, where they are cheap and each rival matters more."""
    if facilities <= 10:
        return 128
    return 64 if facilities <= 15 else 32


def _patterns(choices: Choices, presence: np.ndarray) -> np.ndarray:
    """Who operates at each of some Sobol points, as shifts in rows: 0 for present and -inf for absent.

    In one pattern each facility is present in part, so that averages are continuous in `presence`. A facility's column
    follows from its volume and place, so neither its id nor a scenario changes it.
    """
    market = choices.market
    fitted = len(data_of(market).facilities)
    count = _pattern_count(fitted)

    def strata() -> np.ndarray:
        places = market.facilities.reindex(columns=["lat", "lon"]).fillna(0).to_numpy(float)
        added = np.maximum(np.arange(len(presence)) + 1 - fitted, 0)
        column = np.lexsort((*places.T, market.volumes, added)).argsort()
        return _sobol_strata(count, 1024 * (len(column) // 1024 + 1))[:, column]

    with np.errstate(divide="ignore"):
        return np.log(np.clip(count * presence - _STRATA.get(choices, strata), 0, 1))
