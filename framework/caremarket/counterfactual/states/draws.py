"""States and contrasts at several parameter draws at once. The draws are the first axis of every array.

The core's metrics are written on these, so their cost in Python is paid once for a block of draws. The estimates are a
block of one.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from caremarket.counterfactual.states import logit_claim
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.state import State, not_admitted
from caremarket.numerics import stacked
from caremarket.numerics.memo import BoundedMemo, Memo

_MOST_REMOVALS_KEPT = 4
_SMALL_SHARE = 0.5  # below it, ln(1 - S) is more exact from S than from what is left
_REMOVALS: Memo[States] = BoundedMemo(_MOST_REMOVALS_KEPT)
_IS_LOGIT: Memo[bool] = Memo()


def stack(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """The arrays as rows. A single one is not copied."""
    return arrays[0][None] if len(arrays) == 1 else np.stack(arrays)


class States:
    """One market's State at each of some draws. They have the same rows, pairs and weights.

    With `is_logit`, the Demand's claim to be a logit has been checked, and closed forms replace further predictions.
    """

    def __init__(self, each: Sequence[State], is_logit: bool = False) -> None:
        self.each = each
        self.is_logit = is_logit
        self.choices = each[0].choices
        self.market = each[0].market
        self.demand = each[0].demand
        self.cache: dict[Any, Any] = {}

    @cached_property
    def probability(self) -> np.ndarray:
        """Draws × pairs."""
        return stack([state.probability for state in self.each])

    @cached_property
    def surplus(self) -> np.ndarray:
        """Draws × rows."""
        return stack([state.prediction.surplus for state in self.each])

    @cached_property
    def admitted(self) -> np.ndarray:
        """Draws × rows: the share that is admitted at any facility."""
        return self.sum_rows(self.probability)

    @cached_property
    def not_admitted(self) -> np.ndarray:
        return not_admitted(self.admitted)

    @cached_property
    def volumes(self) -> np.ndarray:
        """Draws × facilities."""
        return self.sum_facilities(self.probability)

    @property
    def outside_probability(self) -> np.ndarray:
        """Of a logit, draws × rows. It is taken from the log-sum, since 1 less the admitted share would be inexact."""
        return np.exp(-self.surplus) if self.choices.has_outside else np.zeros(self.surplus.shape)

    def sum_rows(self, by_pair: np.ndarray, factor: np.ndarray | None = None) -> np.ndarray:
        """Draws × rows: each row's sum of its pairs' values, perhaps times a factor for each pair."""
        return stacked.sum_rows(self.choices.offsets, by_pair, factor)

    def sum_facilities(self, by_pair: np.ndarray, by_row: np.ndarray | float = 1.0) -> np.ndarray:
        """Draws × facilities: the sum of the pairs' values over patients, perhaps times a value for each row."""
        choices = self.choices
        weight = np.atleast_2d(choices.weight * by_row)
        return stacked.sum_columns(choices.offsets, choices.facility, weight, by_pair, choices.n_facilities)

    def spread(self, by_row: np.ndarray) -> np.ndarray:
        """Draws × pairs, from draws × rows."""
        return np.repeat(by_row, np.diff(self.choices.offsets), axis=1)

    def values(self, variable: str) -> np.ndarray:
        """A variable for each pair: one row for all the draws, unless a Response sets it at each."""
        if all(state.choices is self.choices for state in self.each):
            return self.each[0].values(variable)[None]
        return stack([state.values(variable) for state in self.each])

    @property
    def shares_facilities(self) -> bool:
        """Whether these patients feel what happens in other segments."""
        return self.demand.without_elsewhere(frozenset()) is not self.demand

    def without(self, facilities: np.ndarray) -> States:
        """Patients choosing again without the facilities in a mask."""
        removed = facilities[: self.choices.n_facilities]

        def remove() -> States:
            each = [state.without(removed) for state in self.each]
            return LogitWithout(each, self, ~removed[self.choices.facility]) if self.is_logit else States(each)

        return _REMOVALS.get(self, remove, removed.tobytes())

    def willingness_to_pay(self, ids: Collection[str]) -> np.ndarray:
        """Draws × rows: the surplus lost without some facilities; infinite where there is no other option.

        Those that the segment lacks count too, if it shares beds with segments that have them.
        """
        own = pd.Index(self.market.facility_ids, dtype=object)
        facilities, elsewhere = own.isin(ids), frozenset(ids).difference(own)
        states = self
        if elsewhere and self.shares_facilities:
            states = States([replace(one, demand=one.demand.without_elsewhere(elsewhere)) for one in self.each])
        elif not facilities.any():
            return np.zeros(self.surplus.shape)
        rest = states.without(facilities).surplus
        return np.subtract(self.surplus, rest, out=np.zeros(rest.shape), where=np.isfinite(self.surplus))


class LogitWithout(States):
    """A logit's states once only the pairs in a mask are left. The others' patients move in proportion.

    The choices of `each` have either all the pairs of `whole`, or only those that are left.
    """

    def __init__(self, each: Sequence[State], whole: States, kept: np.ndarray) -> None:
        super().__init__(each, is_logit=True)
        self._whole = whole
        self._kept = kept

    @cached_property
    def _left(self) -> np.ndarray:
        """For each row, 1 - S, where S is the probability of the options that are taken away."""
        whole = self._whole
        return whole.sum_rows(whole.probability, self._kept[None]) + whole.outside_probability

    @cached_property
    def _lost(self) -> np.ndarray:
        """For each row, S."""
        return self._whole.sum_rows(self._whole.probability, ~self._kept[None])

    @cached_property
    def probability(self) -> np.ndarray:
        if self.choices.size == len(self._kept):
            remaining = self._whole.probability * self._kept
        else:
            remaining = self._whole.probability.compress(self._kept, axis=1)
        # A row that loses nothing keeps its probabilities to the last bit, so that its change is exactly zero.
        divisor = np.where((self._lost > 0) & (self._left > 0), self._left, 1.0)
        remaining /= self.spread(divisor)
        return remaining

    @cached_property
    def surplus(self) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            change = np.where(self._lost < _SMALL_SHARE, np.log1p(-self._lost), np.log(self._left))
        return self._whole.surplus + change


class Contrasts:
    """One scenario's Contrast at each of some draws. `first` has all that is the same at every draw."""

    def __init__(self, each: Sequence[Contrast]) -> None:
        self.each = each
        self.first = each[0]
        self.setting = each[0]._setting
        self.notes = each[0].notes
        self.cache = each[0].cache
        """Shared by all the draws."""

    @cached_property
    def is_logit(self) -> bool:
        """Whether the Demand claims to be a logit, and the claim held at the estimates."""
        return _IS_LOGIT.get(self, lambda: self._holds(self.first.before, self.first.after), "as it is")

    @cached_property
    def settles_to_logit(self) -> bool:
        """Whether each patient chooses as in a logit, given the waits and the crowding."""
        if self.is_logit:
            return True
        first = self.first
        return _IS_LOGIT.get(self, lambda: self._holds(first.before._settled, first.after._settled), "settled")

    @staticmethod
    def _holds(before: State, after: State) -> bool:
        return logit_claim.holds(before) and logit_claim.is_made(after)

    @cached_property
    def before(self) -> States:
        return States([contrast.before for contrast in self.each], self.is_logit)

    @cached_property
    def after(self) -> States:
        if self.first.after is self.first.before:
            return self.before
        each = [contrast.after for contrast in self.each]
        if self.is_logit and self.only_closes:
            kept = self.first.pair_after >= 0
            if kept.sum() == each[0].choices.size:
                return LogitWithout(each, self.before, kept)
        return States(each, self.is_logit)

    @cached_property
    def unmerged(self) -> States:
        if self.first.unmerged is self.first.before:
            return self.before
        if self.first.unmerged is self.first.after:
            return self.after
        return States([contrast.unmerged for contrast in self.each], self.is_logit)

    @property
    def only_closes(self) -> bool:
        """Whether the scenario takes facilities away, and neither it nor any Response does anything else."""
        edit = self.setting.edit
        return edit is not None and edit.only_closes and self.first.after.equilibrium is None

    def release(self) -> None:
        """Empty the states' caches. They refer back to their states, which would keep a block's arrays for long."""
        for name in ("before", "after", "unmerged"):
            if name in vars(self):
                vars(self)[name].cache.clear()

    def on_pairs_after(self, by_pair_before: np.ndarray) -> np.ndarray:
        """Draws × the pairs after the scenario, with 0 for a pair that is new."""
        return move_pairs(by_pair_before, self.first.pair_after, self.after.choices.size)

    def on_pairs_before(self, by_pair_after: np.ndarray) -> np.ndarray:
        """Draws × the pairs before the scenario, with 0 for a pair that is gone."""
        return np.pad(by_pair_after, ((0, 0), (0, 1)))[:, self.first.pair_after]


def move_pairs(values: np.ndarray, positions: np.ndarray, size: int) -> np.ndarray:
    """Each column of `values` at its position among `size` columns. One whose position is -1 is dropped."""
    moved = np.zeros((len(values), size + 1))
    moved[:, positions] = values
    return moved[:, :-1]


def have_one_shape(one: Contrast, other: Contrast) -> bool:
    """Whether two draws have the same rows, pairs and weights, so that they can be stacked."""
    for first, second in ((one.before.choices, other.before.choices), (one.after.choices, other.after.choices)):
        if first is second:
            continue
        arrays = (first.offsets, second.offsets), (first.facility, second.facility), (first.weight, second.weight)
        if not all(a is b or np.array_equal(a, b) for a, b in arrays):
            return False
        if not np.array_equal(first.market.systems, second.market.systems):
            return False
    return (one.after is one.before) == (other.after is other.before)
