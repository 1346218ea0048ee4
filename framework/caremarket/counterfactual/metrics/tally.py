"""Sums and means over patients, for the market and for each facility, area and group, from one description."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from caremarket.counterfactual.metrics.metric import Measure
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.groups import Grouping
from caremarket.counterfactual.states.state import State
from caremarket.market.accessors import data_of
from caremarket.market.choices import Choices
from caremarket.numerics.memo import Memo

_AREAS_LISTED: Memo[tuple[np.ndarray, np.ndarray]] = Memo()


@dataclass(frozen=True, eq=False)
class Amounts:
    """What one patient of a row counts for: at each of the row's pairs, or in the row as a whole."""

    choices: Choices
    values: np.ndarray
    by_pair: bool
    state: State | None = None
    """The state whose probabilities these are, which has their sums already."""

    @cached_property
    def of_facilities(self) -> np.ndarray:
        return self.state.volumes if self.state else self.choices.volumes(self.values)

    @cached_property
    def of_rows(self) -> np.ndarray:
        if self.state:
            return self.state._treated
        return self.choices.sum_rows(self.values) if self.by_pair else self.values

    def total(self) -> np.ndarray:
        return np.array([self.of_facilities.sum() if self.by_pair else self.choices.weight @ self.values])

    def of_areas(self) -> np.ndarray:
        return np.bincount(
            self.choices.area, self.choices.weight * self.of_rows, len(data_of(self.choices.market).areas)
        )

    def of_groups(self, grouping: Grouping) -> np.ndarray:
        if grouping.of == "facilities":
            return grouping.of_facilities(self.of_facilities)
        return grouping.of_rows(self.choices, self.of_rows)


@dataclass(frozen=True, eq=False)
class Tally:
    """A sum of amounts or, with a `base`, the ratio of two sums."""

    amounts: Amounts
    base: Amounts | None = None


def treated(state: State) -> Amounts:
    """The treated patients themselves."""
    return Amounts(state.choices, state.probability, by_pair=True, state=state)


def over_treated(state: State, by_pair: np.ndarray, mean: bool = False) -> Tally:
    """The sum or the mean of a value that a patient has when treated at a pair. It may be NaN where nobody goes."""
    amounts = state.probability * by_pair
    if np.isnan(amounts.sum()):
        amounts[state.probability == 0] = 0.0
    return Tally(Amounts(state.choices, amounts, by_pair=True), treated(state) if mean else None)


def over_rows(choices: Choices, by_row: np.ndarray, base: np.ndarray | None = None) -> Tally:
    """The sum of a value that each patient of a row has, or its ratio to the sum of another."""
    return Tally(Amounts(choices, by_row, False), None if base is None else Amounts(choices, base, False))


def nothing(choices: Choices) -> Tally:
    """The baseline of a number that only a scenario has."""
    return over_rows(choices, np.zeros(choices.n_rows))


def _measure(
    table: str, keys: Mapping[str, Any], before: Tally, after: Tally, add_up: Callable[[Amounts], np.ndarray]
) -> Measure:
    old, new = add_up(before.amounts), add_up(after.amounts)
    if before.base is None or after.base is None:
        return Measure(table, keys, new, old)
    bases = add_up(before.base), add_up(after.base)
    with np.errstate(invalid="ignore", divide="ignore"):
        return Measure(table, keys, new / bases[1], old / bases[0], bases)


def tallied(metric: str, contrast: Contrast, before: Tally, after: Tally, skip: str = "") -> Iterator[Measure]:
    """The row of the whole market, and those of the groups. `skip` is a kind of group for which it has no meaning."""
    yield _measure("scenarios", {"metric": metric, "facility": ""}, before, after, Amounts.total)
    yield from by_group(metric, contrast, before, after, skip)


def by_group(metric: str, contrast: Contrast, before: Tally, after: Tally, skip: str = "") -> Iterator[Measure]:
    for grouping in contrast._setting.groupings:
        if grouping.of != skip and (grouping.of != "facilities" or before.amounts.by_pair):
            add_up = functools.partial(Amounts.of_groups, grouping=grouping)
            yield _measure("groups", group_keys(metric, grouping), before, after, add_up)


def group_keys(metric: str, grouping: Grouping) -> dict[str, Any]:
    return {"by": grouping.by, "group": grouping.names, "metric": metric, "facility": ""}


def by_facility(
    metric: str, contrast: Contrast, before: Tally, after: Tally, peers: Callable[[Choices], np.ndarray] | None = None
) -> Measure:
    """The rows of the facilities that are open before or after.

    `peers` gives each facility a code, such as its system's. An open facility then has the number of all its peers.
    """

    def add_up(part: Amounts) -> np.ndarray:
        totals = part.of_facilities
        if peers is not None:
            codes = peers(part.choices)
            totals = np.bincount(codes, totals)[codes] * part.choices.market.is_open
        return contrast.pad(totals)[contrast.listed]

    keys = {"metric": metric, "facility": contrast.after.market.facility_ids[contrast.listed]}
    return _measure("scenarios", keys, before, after, add_up)


def by_area(metric: str, contrast: Contrast, before: Tally, after: Tally, every: bool = False) -> Iterator[Measure]:
    """The rows of the areas whose patients the scenario touches, or of `every` area. A market of one area has none."""

    def listed() -> tuple[np.ndarray, np.ndarray]:
        names = data_of(contrast.before.market).areas["area"].to_numpy(object)
        rows = np.arange(len(names)) if every else np.unique(contrast.before.choices.area[rows_touched(contrast)])
        return (rows, names[rows]) if len(names) > 1 else (rows[:0], names[:0])

    areas, names = _AREAS_LISTED.get(contrast, listed, every)
    if len(areas):
        yield _measure("areas", {"metric": metric, "area": names}, before, after, lambda part: part.of_areas()[areas])


def rows_touched(contrast: Contrast) -> np.ndarray:
    """For each row, whether its patients' choices or number change."""
    before, after = contrast.before, contrast.after
    moved = before.choices.sum_rows(np.abs(contrast._probability_after - before.probability))
    moved += np.abs(after._treated - before._treated)
    same_surplus = np.isclose(after.prediction.surplus, before.prediction.surplus, rtol=0, atol=1e-12)
    return (moved > 1e-12) | ~same_surplus | (after.choices.weight != before.choices.weight)


def pooled(metric: str, contrast: Contrast, before: np.ndarray, after: np.ndarray, how: str) -> Iterator[Measure]:
    """The rows of the groups of facilities, from a value for each facility: their "sum", or "mean" over patients."""
    for grouping in contrast._setting.groupings:
        if grouping.of == "facilities":
            old = _pool(grouping, contrast.pad(before, np.nan), contrast.pad(contrast.before.volumes), how)
            new = _pool(grouping, after, contrast.after.volumes, how)
            yield Measure("groups", group_keys(metric, grouping), new, old)


def _pool(grouping: Grouping, values: np.ndarray, volumes: np.ndarray, how: str) -> np.ndarray:
    weights = ~np.isnan(values) * (volumes if how == "mean" else 1.0)
    totals = grouping.of_facilities(np.nan_to_num(values) * weights)
    with np.errstate(invalid="ignore", divide="ignore"):
        return totals / grouping.of_facilities(weights) if how == "mean" else totals
