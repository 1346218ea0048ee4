"""Sums and means over patients, for the market and for each facility, area and group, from one description."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from caremarket.counterfactual.metrics.sums import Flag, Ratio, Sums
from caremarket.counterfactual.states.draws import Contrasts, States
from caremarket.counterfactual.states.groups import Grouping
from caremarket.market.accessors import data_of
from caremarket.market.choices import Choices
from caremarket.numerics.memo import Memo
from caremarket.numerics.stacked import sum_groups

_UNMOVED = 1e-12
_AREAS_TOUCHED: Memo[np.ndarray] = Memo()
_AREA_NAMES: Memo[np.ndarray] = Memo()
_ADMITTED: Memo[Amounts] = Memo()


@dataclass(frozen=True, eq=False)
class Amounts:
    """What one patient of a row counts for, at each draw: the product of the factors that are given.

    Attributes
    ----------
    probability
        Draws × pairs. Without it, the amount belongs to the row as a whole, and to no facility.
    by_pair
        For each pair. It may be NaN where the probability is 0.
    by_row
        Draws × rows.
    """

    states: States
    probability: np.ndarray | None = None
    by_pair: np.ndarray | None = None
    by_row: np.ndarray | None = None

    def _product(self) -> np.ndarray:
        assert self.probability is not None
        if self.by_pair is None:
            return self.probability
        product = self.probability * self.by_pair
        if np.isnan(product.sum()):
            product[self.probability == 0] = 0.0
        return product

    @cached_property
    def of_rows(self) -> np.ndarray:
        """Draws × rows, over all of each row's patients."""
        states = self.states
        if self.probability is None:
            assert self.by_row is not None
            return self.by_row * states.choices.weight
        if self.probability is states.probability and self.by_pair is None:
            sums = states.admitted
        else:
            sums = states.sum_rows(self.probability, self.by_pair)
            if np.isnan(sums.sum()):
                sums = states.sum_rows(self._product())
        return sums * (states.choices.weight if self.by_row is None else self.by_row * states.choices.weight)

    @cached_property
    def of_facilities(self) -> np.ndarray:
        """Draws × facilities."""
        if self.probability is self.states.probability and self.by_pair is None and self.by_row is None:
            return self.states.volumes
        return self.states.sum_facilities(self._product(), 1.0 if self.by_row is None else self.by_row)

    def total(self) -> np.ndarray:
        return self.of_rows.sum(axis=1, keepdims=True)

    def of_areas(self) -> np.ndarray:
        choices = self.states.choices
        return sum_groups(choices.area, self.of_rows, len(data_of(choices.market).areas))

    def of_groups(self, grouping: Grouping) -> np.ndarray:
        parts = self.of_facilities if grouping.of == "facilities" else self.of_rows
        return sum_groups(grouping.codes, parts, len(grouping.names))


@dataclass(frozen=True, eq=False)
class Tally:
    """A sum of amounts or, with a `base`, the ratio of two sums. The masks of its `flags` are of rows of patients."""

    amounts: Amounts
    base: Amounts | None = None
    flags: tuple[Flag, ...] = ()

    def flagged(self, *flags: Flag) -> Tally:
        return replace(self, flags=(*self.flags, *flags))


AddUp = Callable[[Amounts], np.ndarray]


def admitted(states: States) -> Amounts:
    """The admitted patients themselves."""
    return _ADMITTED.get(states, lambda: Amounts(states, states.probability))


def over_admitted(states: States, by_pair: np.ndarray, mean: bool = False) -> Tally:
    """The sum or the mean of a value that a patient has when admitted at a pair."""
    return Tally(Amounts(states, states.probability, by_pair), admitted(states) if mean else None)


def over_rows(states: States, by_row: np.ndarray, base: np.ndarray | None = None) -> Tally:
    """The sum of a value that each patient of a row has, or its ratio to the sum of another."""
    return Tally(Amounts(states, by_row=by_row), None if base is None else Amounts(states, by_row=base))


def nothing(states: States) -> Tally:
    """The baseline of a number that only a scenario has."""
    return over_rows(states, np.zeros((len(states.each), states.choices.n_rows)))


def _sums(
    contrasts: Contrasts, table: str, keys: Mapping[str, Any], before: Tally, after: Tally, add_up: AddUp
) -> Sums:
    def ratio(side: Tally) -> Ratio:
        return Ratio(add_up(side.amounts), None if side.base is None else add_up(side.base))

    # A caveat on some patients is one on every number that they were part of.
    flags = []
    earlier = contrasts.before
    for caveat, rows in after.flags:
        concerned = Amounts(earlier, earlier.probability, by_row=rows[None].astype(float))
        flags.append(Flag(caveat, add_up(concerned)[0] > 0))
    return Sums(table, keys, ratio(after), ratio(before), flags=tuple(flags))


def tallied(metric: str, contrasts: Contrasts, before: Tally, after: Tally, skip: str = "") -> Iterator[Sums]:
    """The row of the whole market, and those of the groups. `skip` is a kind of group for which it has no meaning."""
    yield _sums(contrasts, "scenarios", {"metric": metric, "facility": ""}, before, after, Amounts.total)
    yield from by_group(metric, contrasts, before, after, skip)


def by_group(metric: str, contrasts: Contrasts, before: Tally, after: Tally, skip: str = "") -> Iterator[Sums]:
    has_facilities = before.amounts.probability is not None
    for grouping in contrasts.setting.groupings:
        if grouping.of == skip or (grouping.of == "facilities" and not has_facilities):
            continue

        def add_up(amounts: Amounts, grouping: Grouping = grouping) -> np.ndarray:
            return amounts.of_groups(grouping)

        yield _sums(contrasts, "groups", group_keys(metric, grouping), before, after, add_up)


def group_keys(metric: str, grouping: Grouping) -> dict[str, Any]:
    return {"by": grouping.by, "group": grouping.names, "metric": metric, "facility": ""}


def by_facility(
    metric: str, contrasts: Contrasts, before: Tally, after: Tally, peers: Callable[[Choices], np.ndarray] | None = None
) -> Sums:
    """The rows of the facilities that are open before or after.

    `peers` gives each facility a code, such as its system's. An open facility then has the number of all its peers.
    """
    listed = contrasts.first.listed

    def add_up(amounts: Amounts) -> np.ndarray:
        totals, choices = amounts.of_facilities, amounts.states.choices
        if peers is not None:
            codes = peers(choices)
            totals = sum_groups(codes, totals, codes.max() + 1)[:, codes] * choices.market.is_open
        padded = np.zeros((len(totals), contrasts.after.choices.n_facilities))
        padded[:, : choices.n_facilities] = totals
        return padded[:, listed]

    keys = {"metric": metric, "facility": contrasts.after.market.facility_ids[listed]}
    return replace(_sums(contrasts, "scenarios", keys, before, after, add_up), repeats_peers=peers is not None)


def by_area(metric: str, contrasts: Contrasts, before: Tally, after: Tally, every: bool = False) -> Iterator[Sums]:
    """The rows of the areas whose patients the scenario touches, or of `every` area. A market of one area has none."""
    names = _AREA_NAMES.get(contrasts, lambda: data_of(contrasts.before.market).areas["area"].to_numpy(object))
    if len(names) < 2:
        return

    def rows(areas: np.ndarray) -> Sums:
        keys = {"metric": metric, "area": names[areas]}
        return _sums(contrasts, "areas", keys, before, after, lambda amounts: amounts.of_areas()[:, areas])

    def touched() -> np.ndarray:
        return np.unique(contrasts.before.choices.area[rows_touched(contrasts)])

    listed = np.arange(len(names)) if every else _AREAS_TOUCHED.get(contrasts, touched)
    if len(listed):
        yield replace(rows(listed), adds=False)
    # An area's total needs all its segments, and not only those in which the scenario touches it.
    if contrasts.setting.has_totals and not contrasts.setting.is_draw:
        yield replace(rows(np.arange(len(names))), only_for_totals=True)


def rows_touched(contrasts: Contrasts) -> np.ndarray:
    """For each row, whether its patients' choices or number change at the first draw."""
    before, after = contrasts.before, contrasts.after
    moved = before.sum_rows(np.abs(contrasts.on_pairs_before(after.probability) - before.probability))
    moved += np.abs(after.admitted - before.admitted)
    same_surplus = np.isclose(after.surplus[0], before.surplus[0], rtol=0, atol=_UNMOVED)
    return (moved[0] > _UNMOVED) | ~same_surplus | (after.choices.weight != before.choices.weight)
