"""The inputs to the negotiations, their calibration, and the prices that result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket_plugins.bargaining.contracts import Contracts
from caremarket_plugins.bargaining.disagreement import Stakes, stakes_of
from caremarket_plugins.bargaining.nash import Bargain, BySegment, Calibration, total


def fill_missing(values: np.ndarray, volume: np.ndarray) -> np.ndarray:
    """Insurers × facilities, with missing values set to the facility's mean, else the insurer's, else the market's."""
    if not np.isnan(values).any():
        return values
    weights = np.where(np.isnan(values), 0, volume)
    sums = np.nan_to_num(values) * weights
    with np.errstate(invalid="ignore", divide="ignore"):
        means = [sums.sum(axis, keepdims=True) / weights.sum(axis, keepdims=True) for axis in (0, 1, None)]
    for mean in means:
        values = np.where(np.isnan(values), mean, values)
    return values


def mean_by_facility(values: np.ndarray, volume: np.ndarray) -> np.ndarray:
    """The volume-weighted mean over insurers; NaN for a facility with no patients."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return (values * volume).sum(axis=0) / volume.sum(axis=0)


class Negotiation(NamedTuple):
    """One segment's observed contracts, and what each side would lose if a negotiation failed."""

    market: cm.Market
    state: cm.State
    insurers: tuple[str, ...]
    contracts: Contracts
    case_mix: np.ndarray | None
    stakes: Stakes

    def with_owners(self, owners: np.ndarray) -> Negotiation:
        """The same patients and choices, with the facilities in other systems."""
        return self._replace(stakes=stakes_of(self.state, self.contracts.cases, owners, self.case_mix, self.stakes))

    def carried_over(self, values: np.ndarray, after: cm.Market) -> np.ndarray:
        """This market's values extended to a scenario's facilities. A copy takes its original's, any other a mean."""
        volume = self.stakes.volume
        n_existing = volume.shape[1]
        known = np.where(volume > 0, values, np.nan)
        originals = after.like[n_existing:]
        if not len(originals):
            return fill_missing(known, volume)

        # A facility with no original gets the index -1, which selects an extra last column that is filled with means.
        source_of_new = pd.Index(self.market.facility_ids).get_indexer(originals)
        source = np.append(np.arange(n_existing), source_of_new)
        extra_column = (0, 0), (0, 1)
        known = np.pad(known, extra_column, constant_values=np.nan)
        return fill_missing(known, np.pad(volume, extra_column))[:, source]


class Negotiations(Bargain):
    """The bargain over some segments, with the data behind each."""

    def __init__(self, segments: Sequence[Negotiation]) -> None:
        super().__init__([one.stakes for one in segments], [one.insurers for one in segments])
        self.segments = tuple(segments)

    @property
    def has_prices(self) -> bool:
        return self.segments[0].contracts.price is not None

    def observed(self, name: str) -> BySegment:
        """The "price" or the "cost" in the data."""
        return [fill_missing(getattr(one.contracts, name), one.stakes.volume) for one in self.segments]

    def observed_margin(self) -> float:
        """The price-cost margin in the data."""
        return 1 - total(self.billed(self.observed("cost"))) / total(self.billed(self.observed("price")))

    def calibration(self, weight: float, margin: float) -> Calibration:
        """The parameters that give this margin, and the observed prices if there are any."""
        if self.has_prices:
            return self.calibrate(self.observed("price"), weight, margin)
        return self.at_equal_costs(weight, margin)

    def carried_over(self, calibration: Calibration, scenario: Negotiations) -> Calibration:
        """A calibration on these negotiations, with costs for the facilities of a scenario."""
        costs = []
        for before, after, implied in zip(self.segments, scenario.segments, calibration.cost, strict=True):
            cost = before.carried_over(implied, after.market)
            if before.contracts.cost is not None and after.contracts.cost is not None:
                # The implied costs move by as much as the scenario changes the cost variable.
                recorded = before.carried_over(before.contracts.cost, after.market)
                cost = cost + np.nan_to_num(after.contracts.cost - recorded)
            costs.append(cost)
        return calibration._replace(cost=costs)


@dataclass(frozen=True, eq=False)
class Settlement:
    """The outcome of the negotiations, which all their segments share.

    `absent` names the segments of the fit that took no part, and `cache` serves a `Memo`.
    """

    negotiations: Negotiations
    calibration: Calibration
    margin: float
    price: BySegment
    absent: tuple[str, ...] = ()
    cache: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class PriceEquilibrium(cm.Equilibrium):
    """The Nash-in-Nash equilibrium in the segment at this `position` of a settlement."""

    settlement: Settlement
    position: int

    @property
    def negotiation(self) -> Negotiation:
        return self.settlement.negotiations.segments[self.position]

    @property
    def price(self) -> np.ndarray:
        """Insurers × facilities."""
        return self.settlement.price[self.position]

    @property
    def volume(self) -> np.ndarray:
        """Insurers × facilities, in case-weighted patients."""
        return self.negotiation.stakes.volume
