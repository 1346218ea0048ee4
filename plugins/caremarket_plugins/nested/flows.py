"""The flows that the Demand keeps, and their sampling error."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm


def area_keys(choices: cm.Choices) -> np.ndarray:
    """The period and area of each row, as one label."""
    areas = choices.market.areas
    return (areas["period"].astype(str) + "|" + areas["area"].astype(str)).to_numpy(object)[choices.area]


class LogShares(NamedTuple):
    """The log shares ln s_j|n and ln s_n|H of each flow, and the log odds ln(s_H / s_0) of each area."""

    in_nest: np.ndarray
    of_nest: np.ndarray
    odds: np.ndarray


class ObservedCounts(cm.Record):
    """The counts from which the regression's flows are resampled.

    Attributes
    ----------
    admitted
        Each area's admissions.
    cell
        Each flow's nest within its area.
    """

    admitted: np.ndarray
    cell: np.ndarray
    seed: int


class NestedFlows(cm.Record):
    """The fitted flows. A pair's key is its area's position times the number of effects, plus its effect's.

    Attributes
    ----------
    areas, log_odds
        Each area's label, and its ln(s_H / s_0).
    potential
        Each area's potential demand over its admissions, where that came from its population.
    keys
        The keys of the flows, in ascending order. `log_in_nest`, `log_of_nest` and the rows of `terms` follow them.
    unused
        The keys of pairs in the choice sets that the model holds at zero.
    cell
        Each flow's nest within its area, if the shares are the model's.
    observed
        The counts behind the shares, if they are the observed ones.
    """

    areas: np.ndarray
    log_odds: np.ndarray
    potential: np.ndarray | None
    keys: np.ndarray
    unused: np.ndarray
    log_in_nest: np.ndarray
    log_of_nest: np.ndarray
    terms: np.ndarray
    cell: np.ndarray | None = None
    observed: ObservedCounts | None = None

    @cached_property
    def _areas(self) -> pd.Index:
        return pd.Index(self.areas.astype(object))

    def area_of(self, choices: cm.Choices) -> np.ndarray:
        """The position of each row's area in `areas`, or -1."""
        return self._areas.get_indexer(area_keys(choices))

    def resampled(self, area: np.ndarray, outside: bool, draw: int) -> LogShares:
        """The shares at one draw of the counts. `area` is the area of each flow."""
        assert self.observed is not None
        admitted, cell = self.observed.admitted, self.observed.cell
        random = np.random.default_rng([self.observed.seed, 6, draw])
        flows = _with_sampling_error(admitted[area] * np.exp(self.log_in_nest + self.log_of_nest), random)
        of_cell = np.bincount(cell, flows)[cell]
        of_area = np.bincount(area, flows, len(admitted))
        odds = np.array(self.log_odds)
        if outside:
            used = admitted > 0
            odds[used] = np.log(of_area[used] / _with_sampling_error(admitted[used] * np.exp(-odds[used]), random))
        return LogShares(np.log(flows / of_cell), np.log(of_cell / of_area[area]), odds)


def _with_sampling_error(counts: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Lognormal draws with a Poisson count's mean and variance. They are never zero, so their logs are finite."""
    log_variance = np.log1p(1 / counts)
    return counts * np.exp(np.sqrt(log_variance) * random.standard_normal(len(counts)) - log_variance / 2)
