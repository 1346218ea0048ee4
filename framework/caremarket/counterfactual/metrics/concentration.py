"""Market concentration. With S a system's probability for a patient, and sums over patients:

LOCI  1 - Σ S² / Σ S
HHI   10,000 Σ (a system's share of an area's admissions)²

Where S is a share among n observed patients, S² is too large on average, and (n S² - S) / (n - 1) takes its place.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from caremarket.counterfactual.metrics import tally
from caremarket.counterfactual.metrics.sums import Sums
from caremarket.counterfactual.metrics.tally import Amounts, Tally
from caremarket.counterfactual.states.draws import Contrasts, States, stack
from caremarket.market.choices import Choices
from caremarket.numerics.kernels import compiled, over_rows
from caremarket.numerics.memo import Memo
from caremarket.numerics.stacked import sum_groups

_SYSTEMS: Memo[np.ndarray] = Memo()
_SYSTEM_OF_PAIRS: Memo[np.ndarray] = Memo()
_AREAS: Memo[_Areas] = Memo()


class _Areas(NamedTuple):
    """An area's rows are consecutive: area a owns the rows `rows[a]` to `rows[a + 1]`, and `of_row` numbers them."""

    of_row: np.ndarray
    rows: np.ndarray


def _areas(choices: Choices) -> _Areas:
    rows = np.append(np.flatnonzero(np.diff(choices.area, prepend=-1)), choices.n_rows)
    return _Areas(np.repeat(np.arange(len(rows) - 1), np.diff(rows)), rows)


def _system_codes(choices: Choices) -> np.ndarray:
    """For each facility, a number for its system."""
    return _SYSTEMS.get(choices, lambda: pd.factorize(choices.market.systems)[0])


def _system_of_pairs(choices: Choices) -> np.ndarray:
    return _SYSTEM_OF_PAIRS.get(choices, lambda: _system_codes(choices).astype(np.uint32)[choices.facility])


@compiled
def _squared_volumes(
    start: int, stop: int, area_offsets: np.ndarray, rows: np.ndarray, offsets: np.ndarray, weight: np.ndarray,
    system: np.ndarray, systems: int, probability: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """For each draw and area, the sum over systems of their squared admissions from it."""
    totals = np.zeros(systems)
    for draw in range(len(probability)):
        own = probability[draw]
        for area in range(start, stop):
            for i in range(rows[area], rows[area + 1]):
                for k in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
                    totals[system[k]] += weight[i] * own[k]
            squares = 0.0
            for k in range(np.uint64(area_offsets[area]), np.uint64(area_offsets[area + 1])):
                squares += totals[system[k]] ** 2
                totals[system[k]] = 0.0  # so that each system counts once
            out[draw, area] = squares


@compiled
def _own_system(
    start: int, stop: int, offsets: np.ndarray, system: np.ndarray, systems: int, probability: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    """For each draw and pair, the probability of its system."""
    totals = np.zeros(systems)
    for draw in range(len(probability)):
        own, found = probability[draw], out[draw]
        for i in range(start, stop):
            first, last = np.uint64(offsets[i]), np.uint64(offsets[i + 1])
            for k in range(first, last):
                totals[system[k]] += own[k]
            for k in range(first, last):
                found[k] = totals[system[k]]
            for k in range(first, last):
                totals[system[k]] = 0.0


def _unbiased(share: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """The chance that another patient chooses as one did, given the share among a sample that includes that one."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(sample > 1, np.maximum(share - (1 - share) / (sample - 1), 0), share)


def _sample_sizes(states: States) -> np.ndarray | None:
    """Draws × rows: the observed patients whose shares the probabilities are; None for a smooth model."""
    sizes = []
    for state in states.each:
        size = state.demand.observed_sample_sizes(state.choices)
        if size is None:
            return None
        sizes.append(size)
    return stack(sizes)


def _area_hhi(states: States) -> Tally:
    """The mean over the admitted of their area's HHI."""
    choices = states.choices
    areas = _AREAS.get(choices, lambda: _areas(choices))
    count = len(areas.rows) - 1
    squares = np.empty((len(states.each), count))
    patients = areas.rows, choices.offsets, np.array(choices.weight)
    systems = _system_of_pairs(choices), choices.n_facilities
    probability = np.require(states.probability, float, ["C", "W"])
    over_rows(
        _squared_volumes, choices.offsets[areas.rows], *patients, *systems, probability, squares, cost=len(squares)
    )

    admissions = tally.admitted(states).of_rows
    total = sum_groups(areas.of_row, admissions, count)
    with np.errstate(invalid="ignore", divide="ignore"):
        index = squares / total**2
        if (sample := _sample_sizes(states)) is not None:
            # Rows that were split from one row share its sample, and so its sampling error.
            unsplit = choices._unsplit
            weight = choices.weight if unsplit is None else np.bincount(unsplit, choices.weight)[unsplit]
            index = _unbiased(index, total**2 / sum_groups(areas.of_row, admissions * weight / sample, count))
    by_row = 1e4 * np.where(total > 0, index, 0.0)[:, areas.of_row]
    return Tally(Amounts(states, states.probability, by_row=by_row), tally.admitted(states))


def hhi(contrasts: Contrasts) -> Iterator[Sums]:
    """By area, averaged over each facility's patients, and averaged over all."""
    before = _area_hhi(contrasts.before)
    after = before if contrasts.after is contrasts.before else _area_hhi(contrasts.after)
    yield tally.by_facility("hhi", contrasts, before, after)
    yield from tally.tallied("hhi", contrasts, before, after)
    yield from tally.by_area("hhi", contrasts, before, after, every=True)


def _rivals_share(states: States) -> Tally:
    choices = states.choices
    probability = np.require(states.probability, float, ["C", "W"])
    own = np.empty(probability.shape)
    systems = _system_of_pairs(choices), choices.n_facilities
    over_rows(_own_system, choices.offsets, *systems, probability, own, cost=len(own))
    if (sample := _sample_sizes(states)) is not None:
        own = _unbiased(own, states.spread(sample))
    return tally.over_admitted(states, np.subtract(1, own, out=own), mean=True)


def loci(contrasts: Contrasts) -> Iterator[Sums]:
    """Each facility gets its system's. A group gets the mean over its patients."""
    before = _rivals_share(contrasts.before)
    after = before if contrasts.after is contrasts.before else _rivals_share(contrasts.after)
    yield tally.by_facility("loci", contrasts, before, after, peers=_system_codes)
    yield from tally.by_group("loci", contrasts, before, after)
