"""The segments that share facilities' capacity. Without sharing, a pool has one segment.

A facility has one wait w, and a segment's patients lose `rate` × w of utility from it.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.numerics import Solution
from caremarket_plugins.capacity.queues import Queues
from caremarket_plugins.capacity.solver import solve_waits


class Sites(NamedTuple):
    """The facilities of some segments, matched by id. `positions` has, for each segment, where its own are in `ids`."""

    ids: np.ndarray
    positions: list[np.ndarray]

    @staticmethod
    def of(markets: Sequence[cm.Market]) -> Sites:
        codes, ids = pd.factorize(np.concatenate([market.facility_ids for market in markets]))
        ends = np.cumsum([len(market.facility_ids) for market in markets])
        return Sites(ids, np.split(codes, ends[:-1]))

    def total(self, by_segment: Sequence[np.ndarray]) -> np.ndarray:
        """For each facility, the sum over the segments."""
        return np.bincount(np.concatenate(self.positions), np.concatenate(by_segment), len(self.ids))

    def common(self, markets: Sequence[cm.Market], by_segment: Sequence[np.ndarray], name: str) -> np.ndarray:
        """For each facility, the one value that it has in the segments where it is open; NaN if it has none."""
        common = np.full(len(self.ids), np.nan)
        for market, position, values in zip(markets, self.positions, by_segment, strict=True):
            given = market.is_open & ~np.isnan(values)
            earlier = common[position]
            differs = given & ~np.isnan(earlier) & ~np.isclose(values, earlier)
            if differs.any():
                raise cm.InputError(
                    f"'{name}' differs between segments at {cm.listing(market.facility_ids[differs])}, but a shared "
                    "capacity needs one value for each facility. Give it one, or set shared = false."
                )
            common[position[given]] = values[given]
        return common


class Segment(NamedTuple):
    """One segment's choices, the `position` of its facilities in the pool, and the disutility of a unit of wait."""

    queues: Queues
    position: np.ndarray
    rate: float

    def own_waits(self, waits: np.ndarray) -> np.ndarray:
        """The pool's waits at its own facilities, in its utility."""
        return self.rate * waits[self.position]

    def without(self, removed: np.ndarray) -> Segment:
        """The segment without the pool's facilities in a mask."""
        shift = np.where(removed[self.position], -np.inf, self.queues.shift)
        return self._replace(queues=replace(self.queues, shift=shift))


@dataclass(eq=False)
class _Removal:
    """The segments without some facilities, and the latest waits that were found for them."""

    segments: list[Segment]
    waits: np.ndarray


@dataclass(frozen=True, eq=False)
class Pool:
    """Segments whose volumes must together fit in `room`, with the `waits` that they have reached."""

    segments: Sequence[Segment]
    room: np.ndarray
    waits: np.ndarray
    _removals: dict[bytes, _Removal] = field(default_factory=dict, init=False)

    def volumes(self, waits: np.ndarray) -> np.ndarray:
        total = np.zeros(len(waits))
        for segment in self.segments:
            total[segment.position] += segment.queues.volumes(segment.own_waits(waits))
        return total

    def jacobian(self, waits: np.ndarray) -> np.ndarray:
        """The derivatives of the volumes in shorter waits."""
        total = np.zeros((len(waits), len(waits)))
        for segment in self.segments:
            slopes = segment.queues.jacobian(segment.own_waits(waits))
            total[np.ix_(segment.position, segment.position)] += segment.rate * slopes
        return total

    def solve(self, floor: np.ndarray) -> Solution:
        """The equilibrium waits, searched for from the present ones."""
        return solve_waits(self.volumes, self.jacobian, self.room, floor, self.waits)

    def solve_with(self, number: int, queues: Queues, elsewhere: Collection[str] = ()) -> Solution:
        """The waits, none shorter than now, when one segment has other choices. What it loses, every segment loses.

        `elsewhere` has further facilities that the other segments lose.
        """
        own = self.segments[number]._replace(queues=queues)
        if len(self.segments) == 1:
            return Pool([own], self.room, self.waits).solve(floor=self.waits)

        # Each segment in turn asks about the same removal, and after the first the answer is at hand.
        removed = self._removed(number, queues)
        for segment in self.segments:
            removed[segment.position] |= np.isin(segment.queues.choices.market.facility_ids, list(elsewhere))
        key = removed.tobytes()
        if key not in self._removals:
            self._removals[key] = _Removal([segment.without(removed) for segment in self.segments], self.waits)
        removal = self._removals[key]
        segments = list(removal.segments)
        segments[number] = own
        solution = Pool(segments, self.room, removal.waits).solve(floor=self.waits)
        if removed.any() and solution.converged:
            removal.waits = solution.x
        return solution

    def _removed(self, number: int, queues: Queues) -> np.ndarray:
        """The facilities that a segment has lost. A whole system takes along those that only other segments list."""
        own = self.segments[number]
        gone = np.isneginf(queues.shift)
        removed = np.zeros(len(self.room), dtype=bool)
        removed[own.position] = gone
        systems = queues.choices.market.systems
        whole_systems = set(systems[gone & np.isfinite(own.queues.shift)]) - set(systems[~gone])
        for other in self.segments:
            for position, system in zip(other.position, other.queues.choices.market.systems, strict=True):
                if system in whole_systems and position not in own.position:
                    removed[position] = True
        return removed
