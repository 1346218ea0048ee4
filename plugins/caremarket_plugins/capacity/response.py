"""The Response: waits rise until no facility is over its capacity."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

import caremarket as cm
from caremarket_plugins.capacity import metrics
from caremarket_plugins.capacity.equilibrium import FULL, Rationing, marginal_disutility
from caremarket_plugins.capacity.rationing import UNBOUNDED_WAIT, Queues, Rationed

_CLEARLY_NOT_FULL = 0.98 * FULL  # a margin below FULL, so that a trivial fall in volume draws no warning


class _Limits(NamedTuple):
    """For each facility: its largest volume, its shortest wait in utility, and whether it is full at baseline."""

    room: np.ndarray
    floor: np.ndarray
    is_full_at_baseline: np.ndarray


class Waiting(cm.Response):
    """Rationing by waiting as a Response.

    Attributes
    ----------
    capacity
        The expression for each facility's capacity.
    wait
        The Demand's variable for the waiting time, if it has one.
    read
        The variables that the options name.
    """

    capacity: str
    wait: str | None
    read: frozenset[str]

    def variables(self) -> frozenset[str]:
        return self.read

    def draw(self, index: int) -> Self | None:
        demand = self.demand.draw(index)
        return None if demand is None else self.replace(demand=demand)

    def declared(self, market: cm.Market) -> np.ndarray:
        """Each facility's capacity; infinite where it has none."""
        capacity = market.facility_scope().values_or_missing(self.capacity)
        if (negative := capacity < 0).any():
            raise cm.InputError(f"capacity is negative at {cm.listing(market.facility_ids[negative])}. Correct it.")
        return np.where(np.isnan(capacity), np.inf, capacity)

    def _volumes_if_open(self, choices: cm.Choices) -> np.ndarray:
        """Each facility's volume if it operates. Under uncertain entry this exceeds its expected volume."""
        count = choices.n_facilities
        return self.demand.volumes_if_present(choices, np.zeros(count), np.ones(count))

    def _limits(self, market: cm.Market, baseline: cm.Choices) -> _Limits:
        """The constraints on volumes and waits in a market.

        The facility fixed effects already include the baseline's waits. The limits are therefore scaled so that the
        baseline's predicted volumes are an equilibrium with no extra wait.
        """
        before = baseline.market
        added = 0, len(market.is_open) - len(before.is_open)
        declared_before = self.declared(before)
        with np.errstate(invalid="ignore", divide="ignore"):
            occupancy = np.nan_to_num(self._volumes_if_open(baseline) / declared_before, nan=0, posinf=0)
            is_full = before.volumes >= FULL * declared_before
        is_full &= occupancy > 0
        may_shorten = is_full & (self.wait is not None)
        scale = np.where(may_shorten | (occupancy > 1), occupancy, 1)
        floor = np.zeros(len(scale))
        if self.wait is not None and may_shorten.any():
            days = before.facility_scope(may_shorten).values(f"`{self.wait}`")
            utility_per_day = np.nan_to_num(marginal_disutility(self.demand, baseline, self.wait))
            floor[may_shorten] = -utility_per_day * days.clip(0)
        room = self.declared(market) * np.pad(scale, added, constant_values=1)
        return _Limits(room, np.pad(floor, added), np.pad(is_full, added))

    def solve(self, market: cm.Market, baseline: cm.Market) -> Rationing:
        choices = self.demand.choices(market)
        limits = self._limits(market, choices if market is baseline else self.demand.choices(baseline))
        # A facility with no capacity is removed from the choice sets, since no finite wait would empty it.
        shut = np.where(limits.room == 0, -np.inf, 0.0)
        queues = Queues(self.demand.predict, self.demand.jacobian, choices, shut)
        needed = self._volumes_if_open(choices)
        expected = self.demand.volumes(choices, np.zeros(len(shut)))
        # Under uncertain entry, an expected volume is limited by capacity times the probability of operating.
        presence = np.divide(expected, needed, out=np.ones(len(shut)), where=expected > 0)
        room = np.where(limits.room == 0, np.inf, limits.room * presence)

        solution = queues.solve(room, limits.floor)
        waits = solution.x
        warnings = tuple(self._warnings(market, limits, waits, queues.volumes(waits) / room))
        demand = Rationed.around(self.demand, room=room, waits=waits)
        return Rationing(
            market,
            solution,
            shut - waits,
            demand=demand,
            warnings=warnings,
            waits=waits,
            needed=needed,
            room=limits.room,
        )

    def _warnings(self, market: cm.Market, limits: _Limits, waits: np.ndarray, occupancy: np.ndarray) -> Iterator[str]:
        ids = market.facility_ids
        unbounded = waits > UNBOUNDED_WAIT
        if unbounded.any():
            yield (
                f"There is too little capacity for the patients in reach of {cm.listing(ids[unbounded])}. Waiting "
                "times there are unbounded and are not reported, and the excess patients are counted as unserved."
            )
        unlimited = market.is_new & np.isinf(limits.room)
        if unlimited.any():
            yield f"No capacity is given for {cm.listing(ids[unlimited])}, so there is no limit there. Give it one."
        relieved = (
            limits.is_full_at_baseline & market.is_open & np.isfinite(limits.room) & (occupancy < _CLEARLY_NOT_FULL)
        )
        if self.wait is None and relieved.any():
            yield (
                f"{cm.listing(ids[relieved])}, full at baseline, would have spare capacity. A shorter wait would then "
                "attract more patients, but only data on waiting times can say how many. Set `wait` to count them."
            )

    def measure(self, contrast: cm.Contrast) -> Iterator[cm.Measure]:
        return metrics.capacity_metrics(self, contrast)
