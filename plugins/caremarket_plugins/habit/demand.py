"""The Demand of `habit`: a logit with an area–facility fixed effect, the *habit*, added to utility.

Habits are looked up by area, facility and period in what was saved, so any patients and any edit can be predicted.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse, special

import caremarket as cm
from caremarket.choice import LogitDemand
from caremarket.numerics import Memo
from caremarket_plugins.habit.flows import positions


class _Link(NamedTuple):
    """How the pairs of some Choices map to the saved habits.

    Pair `pairs[k]` has the habit `entries[k]`, of which the fraction `kept[k]` survives any move of its facility.
    """

    pairs: np.ndarray
    entries: np.ndarray
    kept: np.ndarray
    rows: np.ndarray
    """The row of the habits in which each entry lies."""


class _Applied(NamedTuple):
    """The habit in each pair's `utility`, under the parameter draw `error`."""

    error: HabitError | None
    utility: np.ndarray


class _RowShares(NamedTuple):
    """The logit's `shares`, as distinct linked rows × fixed effects, and each linked entry's `row` in them."""

    shares: sparse.csr_array
    row: np.ndarray


_LINKS: Memo[_Link] = Memo()
_APPLIED: Memo[_Applied] = Memo()
_ROW_SHARES: Memo[_RowShares] = Memo()


class Habits(cm.Record):
    """The estimated area–facility fixed effects.

    Row i is an area in a period, and owns the entries `offsets[i]` to `offsets[i + 1]`.

    Parameters
    ----------
    periods, areas, sites
        The ids behind the codes. A site is a facility, in whichever period.
    row_period, row_area, offsets
        The rows, in order of period and area.
    site
        Each entry's facility, in ascending order within a row.
    utility
        Each entry's habit. In a row, Σ share × exp(utility) is 1, apart from any habit of admission itself.
    spread
        Its posterior standard deviation.
    shared_spread
        Periods × sites: the standard deviation of an error that all areas share. Earlier patients identify an area's
        habits, but only a period's own identify how attractive the facility is then.
    pinned
        The weight of the area's own patients in each entry's posterior. An error in the logit does not move that part.
    share, terms
        The logit's share, and its terms less their mean in the row. They tell how such an error moves an entry.
    effect
        Periods × sites: the place of each facility fixed effect, or -1.
    places
        Periods × sites × 3: where each facility stood.
    trip_km
        The mean travel distance. A facility that moves so far keeps 1/e of its habits.
    """

    periods: tuple[str, ...]
    areas: np.ndarray
    sites: np.ndarray
    row_period: np.ndarray
    row_area: np.ndarray
    offsets: np.ndarray
    site: np.ndarray
    utility: np.ndarray
    spread: np.ndarray
    shared_spread: np.ndarray
    pinned: np.ndarray
    share: np.ndarray
    terms: np.ndarray
    effect: np.ndarray
    places: np.ndarray
    trip_km: float

    @cached_property
    def _latest_row(self) -> np.ndarray:
        """Periods × areas: the area's row in that period, or else its latest earlier one, or -1.

        A last column of -1 serves the areas that were not fitted.
        """
        rows = np.full((len(self.periods), len(self.areas) + 1), -1)
        rows[self.row_period, self.row_area] = np.arange(len(self.row_area))
        return np.maximum.accumulate(rows, axis=0)

    @cached_property
    def _keys(self) -> np.ndarray:
        """A code for each entry's row and site, in ascending order."""
        return np.repeat(np.arange(len(self.row_area)) * len(self.sites), np.diff(self.offsets)) + self.site

    @cached_property
    def _indexes(self) -> tuple[pd.Index, ...]:
        return tuple(pd.Index(ids, dtype=object) for ids in (self.periods, self.areas, self.sites))

    def link(self, choices: cm.Choices) -> _Link:
        """Match the pairs of some choices to the habits.

        A copy of a facility has its original's habits. A period that was not fitted has the last period's.
        """
        market = choices.market
        periods, areas, sites = self._indexes
        table = market.areas
        period = periods.get_indexer(table["period"].to_numpy(object))
        row = self._latest_row[period, areas.get_indexer(table["area"].to_numpy(object))][choices.area]
        site = sites.get_indexer(market.like)

        candidates = np.flatnonzero(choices.spread(row >= 0) & (site >= 0)[choices.facility])
        keys = (choices.spread(row) * len(sites) + site[choices.facility])[candidates]
        entries = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        found = self._keys[entries] == keys
        pairs = candidates[found]

        # One patient's long trip gives a large habit, which must not survive a move of the facility to that area.
        stood = self.places[periods.get_indexer(market.facility_periods), site]
        moved = np.nan_to_num(np.linalg.norm(positions(market.facilities) - stood, axis=1))
        kept = np.exp(-moved / self.trip_km)[choices.facility[pairs]]
        return _Link(pairs, entries[found], kept, keys[found] // len(sites))


def _normal_at(seed: np.uint64, places: np.ndarray) -> np.ndarray:
    """Some elements of an endless sequence of standard normals, from the SplitMix64 generator.

    An entry therefore gets the same draw whichever others are asked for, and a local scenario pays only for its own.
    """
    state = seed + places.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for bits, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(bits))) * np.uint64(multiplier)
    state ^= state >> np.uint64(31)
    return special.ndtri(((state >> np.uint64(12)) + 0.5) / 2.0**52)


class HabitError(cm.Record):
    """One parameter draw: the errors of the logit's coefficients and effects, and the seed of the habits' own."""

    coefficients: np.ndarray
    effects: np.ndarray
    seed: tuple[int, ...]

    def of(self, habits: Habits, link: _Link, choices: cm.Choices) -> np.ndarray:
        """The error of each linked habit.

        Its own part is lognormal in odds, with the posterior's mean and variance. The rest undoes the logit's error,
        to the extent that the area's own patients determine the share.
        """
        entries = link.entries
        own_seed, shared_seed = np.random.SeedSequence(self.seed).generate_state(2, np.uint64)
        spread = habits.spread[entries]
        error = spread * (_normal_at(own_seed, entries) - spread / 2)
        of_logit = habits.terms[entries] @ self.coefficients
        if len(self.effects):
            facility = habits.row_period[link.rows], habits.site[entries]
            effect = habits.effect[facility]
            error += habits.shared_spread[facility] * _normal_at(shared_seed, effect)
            shares, row = _ROW_SHARES.get(choices, lambda: _row_shares(habits, link, len(self.effects)), habits)
            of_logit += self.effects[effect] - (shares @ self.effects)[row]
        return error - habits.pinned[entries] * of_logit


def _row_shares(habits: Habits, link: _Link, effects: int) -> _RowShares:
    """The logit's shares in the linked rows, with a column for each fixed effect."""
    rows, row = np.unique(link.rows, return_inverse=True)
    by_site = sparse.csr_array((habits.share, habits.site, habits.offsets))[rows]
    effect = habits.effect[np.repeat(habits.row_period[rows], np.diff(by_site.indptr)), by_site.indices]
    return _RowShares(sparse.csr_array((by_site.data, effect, by_site.indptr), shape=(len(rows), effects)), row)


def _mean_coefficients(logit: LogitDemand) -> np.ndarray:
    """The coefficients, with each random one at its mean."""
    if logit.tastes is None:
        return logit.coefficients
    means, values = logit.tastes.split(logit.coefficients)
    means[logit.tastes.columns] = values @ logit.tastes.mass
    return means


class HabitDemand(LogitDemand):
    """A logit or a mixed logit with `habits`. `error` is set only in a parameter draw."""

    habits: Habits
    seed: int
    error: HabitError | None = None

    @property
    def has_latent_draws(self) -> bool:
        return True

    def _habit_utility(self, choices: cm.Choices) -> np.ndarray:
        """The habit of each pair. Only the latest draw's is cached, so that draws do not accumulate."""
        kept = _APPLIED.peek(choices, self.habits)
        if kept is None or kept.error is not self.error:
            link = _LINKS.get(choices, lambda: self.habits.link(choices), self.habits)
            habit = self.habits.utility[link.entries]
            if self.error is not None and len(habit):
                habit += self.error.of(self.habits, link, choices)
            kept = _Applied(self.error, np.zeros(choices.size))
            kept.utility[link.pairs] = link.kept * habit
            _APPLIED.keep(choices, kept, self.habits)
        return kept.utility

    def utilities(self, choices: cm.Choices, shift: np.ndarray) -> np.ndarray:
        return super().utilities(choices, shift) + self._habit_utility(choices)

    def draw(self, index: int) -> Self | None:
        drawn = super().draw(index)
        if drawn is None:
            return None
        effects = np.empty(0)
        if drawn.effects and self.effects:
            effects = drawn.effects.values - self.effects.values
        coefficients = _mean_coefficients(drawn) - _mean_coefficients(self)
        return drawn.replace(error=HabitError(coefficients=coefficients, effects=effects, seed=(self.seed, 5, index)))
