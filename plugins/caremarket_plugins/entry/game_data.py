"""The data of one period's entry game: the players, their districts, and the terms of their profits.

A district's densities are per 100,000 residents. With entry probabilities σ, the density of entrants that a facility
expects is n = n₀ + D σ, where a candidate counts itself as one. A markup's terms are X₀ + n X₁.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import caremarket as cm
from caremarket.numerics import Memo
from caremarket_plugins.entry.candidates import Rules
from caremarket_plugins.entry.variables import ENTRANTS, HOSPITALS


class Terms(NamedTuple):
    """A design for some facilities, as X₀ and X₁."""

    level: np.ndarray
    slope: np.ndarray

    def at(self, density: np.ndarray) -> np.ndarray:
        return self.level + density[:, None] * self.slope


_TERMS: Memo[Terms] = Memo()


@dataclass(frozen=True, eq=False)
class GameData:
    """One period of one segment, as the entry game sees it.

    Attributes
    ----------
    choices
        Patients' choice sets with every player active, so that each has a volume if it enters.
    players
        The positions, among the facilities, of the candidates that decide.
    entered
        For each player, whether it operated.
    hospitals
        The positions of the open facilities that are not candidates.
    is_candidate
        A mask of the facilities. It includes candidates that do not decide.
    base_density
        n₀, for each facility.
    density_by_entry
        D, as facilities × players.
    """

    choices: cm.Choices
    players: np.ndarray
    entered: np.ndarray
    hospitals: np.ndarray
    is_candidate: np.ndarray
    base_density: np.ndarray
    density_by_entry: np.ndarray

    @staticmethod
    def of(rules: Rules, demand: cm.Demand, market: cm.Market) -> GameData:
        """The data of one period's market. A candidate that a scenario opened is certain, and one closed is banned."""
        is_candidate = rules.candidate_mask(market)
        is_player = is_candidate & ~market.is_barred & ~market.is_new
        is_hospital = market.is_open & ~is_candidate
        players = np.flatnonzero(is_player)
        entered = market.is_open[players]
        district, density_of_one = rules.districts(market)

        # A player weighs its profit if it enters, so it counts itself in n₀ for certain, and not in D.
        density_by_entry = density_of_one[:, None] * (district[:, None] == district[players])
        density_by_entry[players, np.arange(len(players))] = 0
        certain_entrants = np.bincount(district, is_candidate & market.is_new)[district] + is_player
        base_density = density_of_one * certain_entrants

        columns = {"active": market.facilities["active"].to_numpy() | is_player}
        if rules.district:
            columns[HOSPITALS] = density_of_one * np.bincount(district, is_hospital)[district]
            columns[ENTRANTS] = base_density + density_by_entry @ entered
        return GameData(
            choices=demand.choices(market.with_facilities(**columns)),
            players=players,
            entered=entered,
            hospitals=np.flatnonzero(is_hospital),
            is_candidate=is_candidate,
            base_density=base_density,
            density_by_entry=density_by_entry,
        )

    @property
    def market(self) -> cm.Market:
        return self.choices.market

    @property
    def period(self) -> str:
        return self.market.periods[0]

    @property
    def place(self) -> str:
        """The period and segment, to open a sentence."""
        named = ", ".join(filter(None, [self.market.segment, self.period]))
        return f"In {named}: " if named else ""

    def scope(self, rows: np.ndarray, market: cm.Market | None = None) -> cm.Scope:
        """The variables of the facilities at `rows`, in this market or in an edit of it."""
        return (market or self.market).facility_scope(np.isin(np.arange(len(self.is_candidate)), rows))

    def widen(self, values: np.ndarray, rows: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """A value for every facility, from those at `rows`."""
        wide = np.full(len(self.is_candidate), fill, dtype=float)
        wide[rows] = values
        return wide

    def density(self, probability: np.ndarray) -> np.ndarray:
        """n, for every facility, given the players' entry probabilities."""
        return self.base_density + self.density_by_entry @ probability

    def terms(self, design: cm.Design, rows: np.ndarray) -> Terms:
        """A design's terms for the facilities at `rows`."""
        key = (design.recipes, *design.state.items(), rows.tobytes())
        return _TERMS.get(self.choices, lambda: self._terms(design, rows), key)

    def _terms(self, design: cm.Design, rows: np.ndarray) -> Terms:
        if ENTRANTS not in design.variables():
            level = design.matrix(self.scope(rows))
            return Terms(level, np.zeros(level.shape))

        def at_density(density: float) -> np.ndarray:
            return design.matrix(self.scope(rows, self.market.with_facilities(**{ENTRANTS: density})))

        # Two densities give the line, and two far from them test that it is one.
        at_one = at_density(1.0)
        at_two = at_density(2.0)
        terms = Terms(level=2 * at_one - at_two, slope=at_two - at_one)
        for density in (1e-3, 1e4):
            on_the_line = terms.level + density * terms.slope
            is_linear = np.isclose(at_density(density), on_the_line, rtol=1e-6, atol=1e-6).all(axis=0)
            if not is_linear.all():
                raise cm.InputError(
                    f"The term '{design.names[int(is_linear.argmin())]}' is not linear in {ENTRANTS}, so its "
                    "expectation does not follow from the expected number of entrants. Make it linear."
                )
        return terms


def periods_of(market: cm.Market) -> list[cm.Market]:
    """The market of each period that has patients."""
    return [
        market.period(period) for period in market.periods if market.volumes[market.facility_periods == period].any()
    ]
