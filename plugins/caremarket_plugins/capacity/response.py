"""The Response: waits rise until no facility is over its capacity."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

import caremarket as cm
from caremarket_plugins.capacity import metrics
from caremarket_plugins.capacity.equilibrium import FULL, Load, Rationing, marginal_disutility
from caremarket_plugins.capacity.limits import Limits, days_of_waiting, limits_in
from caremarket_plugins.capacity.pool import Pool, Segment, Sites
from caremarket_plugins.capacity.queues import UNBOUNDED_WAIT, Queues
from caremarket_plugins.capacity.rationing import Rationed

_CLEARLY_NOT_FULL = 0.98 * FULL  # a margin below FULL, so that a trivial fall in volume draws no warning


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
    shared_by
        The segments that share the capacity, if several do.
    is_repeated
        Whether other segments are given the same capacity, without sharing it.
    """

    capacity: str
    wait: str | None
    read: frozenset[str]
    shared_by: tuple[str, ...] = ()
    is_repeated: bool = False

    def variables(self) -> frozenset[str]:
        return self.read

    def draw(self, index: int) -> Self | None:
        demand = self.demand.draw(index)
        return None if demand is None else self.replace(demand=demand)

    @property
    def links_segments(self) -> bool:
        return bool(self.shared_by)

    def solve(self, market: cm.Market, baseline: cm.Market) -> Rationing:
        return self.solve_segments([(self, market, baseline)])[0]

    def solve_segments(self, segments: Sequence[tuple[cm.Response, cm.Market, cm.Market]]) -> list[Rationing]:
        if len(segments) > 1 and not self.links_segments:
            return [self.solve_segments([segment])[0] for segment in segments]
        responses, markets, baselines = zip(*segments, strict=True)
        self._require_all_segments(markets)
        return self._solve_together([response.demand for response in responses], markets, baselines)

    def _require_all_segments(self, markets: Sequence[cm.Market]) -> None:
        if missing := sorted(set(self.shared_by) - {market.segment for market in markets}):
            raise cm.CannotAnswer(
                f"its capacity is shared with {cm.listing(missing)}, whose patients are not in this market or period"
            )
        if len({market.periods for market in markets}) > 1:
            raise cm.CannotAnswer("the segments that share its capacity end in different periods; name one period")

    def _solve_together(
        self, demands: Sequence[cm.Demand], markets: Sequence[cm.Market], baselines: Sequence[cm.Market]
    ) -> list[Rationing]:
        """The equilibrium of each of the segments, whose volumes must together fit in the capacity."""
        choices = [demand.choices(market) for demand, market in zip(demands, markets, strict=True)]
        needed = list(map(_volumes_if_open, demands, choices))
        before, predicted = choices, needed
        if any(market is not baseline for market, baseline in zip(markets, baselines, strict=True)):
            before = [demand.choices(baseline) for demand, baseline in zip(demands, baselines, strict=True)]
            predicted = list(map(_volumes_if_open, demands, before))
        sites = Sites.of(markets)
        limits = limits_in(markets, baselines, predicted, self.capacity, knows_waits=self.wait is not None)

        rates, floor = np.ones(len(markets)), np.zeros(len(sites.ids))
        if self.wait is not None and (len(markets) > 1 or limits.is_full_at_baseline.any()):
            rates, cost_of_a_day = _costs_of_waiting(self.wait, demands, before)
            floor = -cost_of_a_day * days_of_waiting(self.wait, markets, sites, limits.is_full_at_baseline)

        # A facility with no capacity is removed from the choice sets, since no finite wait would empty it.
        is_shut = limits.room == 0
        segments = []
        for demand, own, position, rate in zip(demands, choices, sites.positions, rates, strict=True):
            queues = Queues(demand.predict, demand.jacobian, own, np.where(is_shut[position], -np.inf, 0.0))
            segments.append(Segment(queues, position, rate))

        # Under uncertain entry, an expected volume is limited by capacity times the probability of operating.
        total_needed = sites.total(needed)
        expected = sites.total(list(map(_expected_volumes, demands, choices)))
        presence = np.divide(expected, total_needed, out=np.ones(len(expected)), where=expected > 0)
        room = np.where(is_shut, np.inf, limits.room * presence)

        floor[is_shut] = 0
        pool = Pool(segments, room, waits=np.where(np.isinf(room), floor, 0.0))
        solution = pool.solve(floor)
        pool = replace(pool, waits=solution.x)
        served = sites.total([market.is_open for market in markets])
        load = Load(limits.capacity, limits.room, pool.volumes(pool.waits), total_needed, served)

        equilibria = []
        for number, (market, segment) in enumerate(zip(markets, segments, strict=True)):
            position = segment.position
            waits = segment.own_waits(pool.waits)
            is_unbounded = (pool.waits[position] > UNBOUNDED_WAIT) & market.is_open
            own_limits = Limits(*(values[position] for values in limits))
            occupancy = (load.volumes / room)[position]
            rationing = Rationing(
                market,
                solution,
                segment.queues.shift - waits,
                demand=Rationed.around(demands[number], pool=pool, number=number),
                warnings=tuple(self._warnings(market, own_limits, is_unbounded, occupancy)),
                waits=waits,
                is_unbounded=is_unbounded,
                needed=needed[number],
                load=load,
                position=position,
            )
            equilibria.append(rationing)
        return equilibria

    def _warnings(
        self, market: cm.Market, limits: Limits, is_unbounded: np.ndarray, occupancy: np.ndarray
    ) -> Iterator[str]:
        ids = market.facility_ids
        if is_unbounded.any():
            yield (
                f"There is too little capacity for the patients in reach of {cm.listing(ids[is_unbounded])}. Waiting "
                "times there are unbounded and are not reported, and the excess patients are counted as unserved."
            )
        unlimited = market.is_new & np.isinf(limits.room)
        if unlimited.any():
            yield f"No capacity is given for {cm.listing(ids[unlimited])}, so there is no limit there. Give it one."
        relieved = limits.is_full_at_baseline & market.is_open & (limits.room > 0) & (occupancy < _CLEARLY_NOT_FULL)
        if self.wait is None and relieved.any():
            yield (
                f"{cm.listing(ids[relieved])}, full at baseline, would have spare capacity. A shorter wait would then "
                "attract more patients, but only data on waiting times can say how many. Set `wait` to count them."
            )

    def measure(self, contrast: cm.Contrast) -> Iterator[cm.Measure]:
        return metrics.capacity_metrics(self, contrast)


def _volumes_if_open(demand: cm.Demand, choices: cm.Choices) -> np.ndarray:
    """Each facility's volume if it operates. Under uncertain entry this exceeds its expected volume."""
    count = choices.n_facilities
    return demand.volumes_if_present(choices, np.zeros(count), np.ones(count))


def _expected_volumes(demand: cm.Demand, choices: cm.Choices) -> np.ndarray:
    return demand.volumes(choices, np.zeros(choices.n_facilities))


def _costs_of_waiting(
    wait: str, demands: Sequence[cm.Demand], baselines: Sequence[cm.Choices]
) -> tuple[np.ndarray, float]:
    """Each segment's disutility of a day's wait relative to the largest, and that largest."""
    pairs = zip(demands, baselines, strict=True)
    costs = np.array([marginal_disutility(demand, choices, wait) for demand, choices in pairs])
    if len(costs) == 1:
        return np.ones(1), np.nan_to_num(costs[0])
    if np.isnan(costs).any():
        raise cm.EstimationError(
            f"A longer '{wait}' does not lower utility in every segment, so it cannot ration them."
        )
    return costs / costs.max(), costs.max()
