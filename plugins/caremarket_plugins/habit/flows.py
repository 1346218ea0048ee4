"""Observed and expected patients by period, area and facility, and their sums over neighbouring areas."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import caremarket as cm
from caremarket.choice import LogitDemand
from caremarket.numerics import compiled, over_rows

_NEIGHBOURS = 30  # the nearest areas that count, which bounds the work for each area
_EARTH_RADIUS_KM = 6371.0088


def positions(table: pd.DataFrame) -> np.ndarray:
    """Points in space, in km, whose straight distances are nearly those on the ground; NaN without coordinates."""
    lat, lon = np.radians(table.reindex(columns=["lat", "lon"]).to_numpy(float)).T
    return _EARTH_RADIUS_KM * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


@dataclass(frozen=True)
class Flows:
    """Observed patients and the logit's shares, by period, area and facility.

    Row i is the area `area[i]` in `period[i]`, and owns the entries `offsets[i]` to `offsets[i + 1]`.

    Rows are in order of period and area, and a row's entries in order of `site`, a facility's code in every period.
    `share` is the logit's probability given admission.
    """

    period: np.ndarray
    area: np.ndarray
    offsets: np.ndarray
    site: np.ndarray
    observed: np.ndarray
    share: np.ndarray

    def spread(self, by_row: np.ndarray) -> np.ndarray:
        """Repeat a value for each row over its entries."""
        return np.repeat(by_row, np.diff(self.offsets))

    def sum_rows(self, by_entry: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_entry, self.offsets[:-1])

    def normalised(self, by_entry: np.ndarray) -> np.ndarray:
        """The values, rescaled to add up to 1 in each row."""
        return by_entry / self.spread(self.sum_rows(by_entry))

    @cached_property
    def admitted(self) -> np.ndarray:
        """The admissions of each row."""
        return self.sum_rows(self.observed)

    @cached_property
    def expected(self) -> np.ndarray:
        """The patients that the logit expects in each entry, given the row's admissions."""
        return self.spread(self.admitted) * self.share

    def select(self, rows: np.ndarray) -> Flows:
        """The rows in a mask."""
        kept = self.spread(rows)
        offsets = np.concatenate([[0], np.cumsum(np.diff(self.offsets)[rows])])
        return Flows(
            self.period[rows], self.area[rows], offsets, self.site[kept], self.observed[kept], self.share[kept]
        )

    @cached_property
    def _histories(self) -> np.ndarray:
        """For each entry, a code for its area and site that is the same in every period."""
        return pd.factorize(self.spread(self.area).astype(np.int64) * (self.site.max() + 1) + self.site)[0]

    def remembered(self, values: np.ndarray, memory: float) -> np.ndarray:
        """The discounted history of each entry: Σ memory^lag × its area and site's value, over earlier periods."""
        past = np.zeros(len(values))
        state = np.zeros(self._histories.max() + 1)
        starts = self.offsets[np.searchsorted(self.period, np.arange(self.period[0], self.period[-1] + 2))]
        for start, stop in pairwise(starts):
            codes = self._histories[start:stop]
            state *= memory
            past[start:stop] = state[codes]
            state[codes] += values[start:stop]
        return past


class Tabulated(NamedTuple):
    """The flows, with the ids, locations and terms that go with them."""

    flows: Flows
    areas: np.ndarray
    """The ids behind `flows.area`."""
    sites: np.ndarray
    """The ids behind `flows.site`."""
    area_positions: np.ndarray
    terms: np.ndarray
    """Entries × terms: the mean of each term over the expected patients, less its mean over the row."""
    people: np.ndarray
    """For each row, its patients and those who took the outside option."""
    expected_admissions: np.ndarray


def tabulate(logit: LogitDemand, market: cm.Market) -> Tabulated:
    """Add up the observed and expected patients of each area, over all patient types."""
    choices = logit.choices(market)
    zero = np.zeros(choices.n_facilities)
    table = market.areas
    area, areas = pd.factorize(table["area"].to_numpy(object), sort=True)
    site, sites = pd.factorize(market.facility_ids, sort=True)
    period = pd.Index(market.periods, dtype=object).get_indexer(table["period"].to_numpy(object))
    cell = (period.astype(np.int64) * len(areas) + area)[choices.area]

    utilities = logit.utilities(choices, zero)
    live = np.isfinite(utilities)  # a facility without patients has no effect, and so no habits
    by_pair = np.maximum(choices.spread(choices.weight) * logit.choose(choices, utilities).probability, 1e-200)[live]
    keys, entry = np.unique((choices.spread(cell) * len(sites) + site[choices.facility])[live], return_inverse=True)
    cells, starts = np.unique(keys // len(sites), return_index=True)
    expected = np.bincount(entry, by_pair)
    admissions = np.add.reduceat(expected, starts)
    offsets = np.append(starts, len(keys))
    flows = Flows(
        period=cells // len(areas),
        area=cells % len(areas),
        offsets=offsets,
        site=(keys % len(sites)).astype(np.int32),
        observed=np.bincount(entry, choices.chosen[live]),
        share=expected / np.repeat(admissions, np.diff(offsets)),
    )
    terms = np.empty((len(keys), len(logit.coefficients)), dtype=np.float32)
    for k, column in enumerate(logit.utility.matrix(choices).T):
        mean = np.bincount(entry, by_pair * column[live]) / expected
        terms[:, k] = mean - flows.spread(flows.sum_rows(flows.share * mean))
    places = np.empty((len(areas), 3))
    places[area] = positions(table)
    people = np.bincount(cell, choices.weight)[cells]
    return Tabulated(
        flows, np.asarray(areas, dtype=object), np.asarray(sites, dtype=object), places, terms, people, admissions
    )


class _Source(NamedTuple):
    """The flows of all areas, as the kernel takes them."""

    offsets: np.ndarray
    site: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    sites: int


@compiled
def _add_neighbours(
    start: int, stop: int, offsets: np.ndarray, site: np.ndarray, source: _Source, rows: np.ndarray,
    weights: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Write the weighted sums of the neighbours' observed and expected patients to `out`.

    Row i has the neighbours `rows[i]` in `source`, with the weights `weights[i]`.
    """
    sums = np.zeros((source.sites, 2))
    for i in range(start, stop):
        for k in range(offsets[i], offsets[i + 1]):  # what is left at other sites is never read
            sums[site[k], 0] = sums[site[k], 1] = 0.0
        for b, weight in zip(rows[i], weights[i]):  # noqa: B905  (numba has no strict)
            if weight > 1e-9:
                for k in range(np.uint64(source.offsets[b]), np.uint64(source.offsets[b + 1])):
                    j = np.uint64(source.site[k])
                    sums[j, 0] += weight * source.observed[k]
                    sums[j, 1] += weight * source.expected[k]
        for k in range(offsets[i], offsets[i + 1]):
            out[0, k] = sums[site[k], 0]
            out[1, k] = sums[site[k], 1]


class Neighbours:
    """The neighbours of each row of `targets`: the nearest other areas in `flows` with patients in that period."""

    def __init__(self, flows: Flows, targets: Flows, places: np.ndarray) -> None:
        self.targets = targets
        self.source = _Source(flows.offsets, flows.site, flows.observed, flows.expected, int(flows.site.max()) + 1)
        self.rows = np.zeros((len(targets.area), _NEIGHBOURS + 1), dtype=np.int32)
        self.km = np.full(self.rows.shape, np.inf)
        placed = np.isfinite(places).all(axis=1)
        for period in np.unique(targets.period):
            known = np.flatnonzero((flows.period == period) & placed[flows.area] & (flows.admitted > 0))
            asking = np.flatnonzero((targets.period == period) & placed[targets.area])
            if len(known) and len(asking):
                km, nearest = KDTree(places[flows.area[known]]).query(places[targets.area[asking]], _NEIGHBOURS + 1)
                self.rows[asking] = known[np.minimum(nearest, len(known) - 1)]
                self.km[asking] = np.where(flows.area[self.rows[asking]] == targets.area[asking, None], np.inf, km)
        self.sizes = flows.admitted[self.rows]

    def sums(self, reach_km: float, cap: float) -> np.ndarray:
        """The neighbours' observed and expected patients, as two rows with a column for each entry.

        A neighbour's weight is exp(-km / reach_km) / (1 + its patients / cap), so a city counts for at most `cap`.
        """
        targets = self.targets
        weights = np.exp(-self.km / reach_km) / (1 + self.sizes / cap)
        out = np.empty((2, len(targets.site)))
        over_rows(_add_neighbours, targets.offsets, targets.site, self.source, self.rows, weights, out, cost=4)
        return out
