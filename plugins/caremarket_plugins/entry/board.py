"""Who plays, where, and the terms of their profits: all of a period's game that no parameter moves.

A district's densities are per 100,000 residents. With entry probabilities σ, the density of entrants that a facility
expects is n = n₀ + D σ, where a candidate counts itself as one. A markup's terms are X₀ + n X₁.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket_plugins.entry import ENTRANTS, HOSPITALS, EntryGame, reads
from caremarket_plugins.entry.districts import districts_of, with_new_entrants


class Rules(cm.Record):
    """`filled` has, for each estimated input, the values of the (facility, period)s that its model left without one."""

    candidates: str
    district: str | None = None
    new_entrants: tuple[dict[str, float | str], ...] = ()
    filled: dict[str, dict[tuple[str, str], float]] = field(default_factory=dict)

    @staticmethod
    def of(options: EntryGame) -> Rules:
        return Rules(candidates=options.candidates, district=options.district, new_entrants=options.new_entrants)

    def variables(self) -> frozenset[str]:
        return reads(f"I({self.candidates})")

    def picks(self, market: cm.Market) -> np.ndarray:
        return market.facility_scope().values(self.candidates) != 0

    def districts(self, market: cm.Market) -> tuple[np.ndarray, np.ndarray]:
        """Each facility's district, as a code, and what one facility adds to that district's density."""
        if self.district is None:
            return np.zeros(len(market.is_open), dtype=int), np.zeros(len(market.is_open))
        labels, population = districts_of(market, self.district)
        return pd.factorize(labels)[0], 1e5 / population

    def prepare(self, market: cm.Market) -> cm.Market:
        """The market with its potential new entrants, and with every candidate's inputs."""
        if self.new_entrants and self.district:
            market = with_new_entrants(market, self.candidates, self.district, self.new_entrants)
        for name, values in self.filled.items():
            keys = zip(market.facility_ids, market.facility_periods, market.facilities[name], strict=True)
            market = market.with_facilities(**{name: [values.get((who, when), old) for who, when, old in keys]})
        return market


class Terms(NamedTuple):
    """A design for some facilities, as X₀ and X₁."""

    level: np.ndarray
    slope: np.ndarray

    def at(self, density: np.ndarray) -> np.ndarray:
        return self.level + density[:, None] * self.slope


@dataclass(frozen=True, eq=False)
class Board:
    """One period, with every player active. `rows` are the players, and `entered` says which of them operated.

    `hospitals` are the open facilities that are not candidates. `floor` is n₀ and `crowd` is D, for every facility.
    """

    choices: cm.Choices
    rows: np.ndarray
    entered: np.ndarray
    hospitals: np.ndarray
    is_candidate: np.ndarray
    floor: np.ndarray
    crowd: np.ndarray
    _known: dict[Any, Any] = field(default_factory=dict)

    @staticmethod
    def of(rules: Rules, demand: cm.Demand, market: cm.Market) -> Board:
        """A candidate that a scenario opened operates for certain, and one that it closed is banned."""
        picked = rules.picks(market)
        playing, hospital = picked & ~market.is_barred & ~market.is_new, market.is_open & ~picked
        rows, (codes, each) = np.flatnonzero(playing), rules.districts(market)
        crowd = each[:, None] * (codes[:, None] == codes[rows])
        crowd[rows, np.arange(len(rows))] = 0
        floor = each * (np.bincount(codes, picked & market.is_new)[codes] + playing)
        columns = {"active": market.facilities["active"].to_numpy() | playing}
        if rules.district:
            columns[HOSPITALS] = each * np.bincount(codes, hospital)[codes]
            columns[ENTRANTS] = floor + crowd @ market.is_open[rows]
        choices = demand.choices(market.with_facilities(**columns))
        return Board(choices, rows, market.is_open[rows], np.flatnonzero(hospital), picked, floor, crowd)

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
        return (market or self.market).facility_scope(np.isin(np.arange(len(self.floor)), rows))

    def widen(self, values: np.ndarray, rows: np.ndarray, fill: Any = np.nan) -> np.ndarray:
        wide = np.full(len(self.floor), fill, dtype=float)
        wide[rows] = values
        return wide

    def density(self, chance: np.ndarray) -> np.ndarray:
        return self.floor + self.crowd @ chance

    def terms(self, design: cm.Design, rows: np.ndarray) -> Terms:
        key = (design.recipes, *design.state.items(), rows.tobytes())
        if key not in self._known:
            self._known[key] = self._terms(design, rows)
        return self._known[key]

    def _terms(self, design: cm.Design, rows: np.ndarray) -> Terms:
        if ENTRANTS not in design.variables():
            level = design.matrix(self.scope(rows))
            return Terms(level, np.zeros(level.shape))
        points = 1.0, 2.0, 1e-3, 1e4
        one, two, *ends = (
            design.matrix(self.scope(rows, self.market.with_facilities(**{ENTRANTS: n}))) for n in points
        )
        terms = Terms(2 * one - two, two - one)
        for n, found in zip(points[2:], ends, strict=True):
            if (bent := ~np.isclose(found, terms.level + n * terms.slope, 1e-6, 1e-6).all(axis=0)).any():
                raise cm.InputError(
                    f"The term '{design.names[int(bent.argmax())]}' is not linear in {ENTRANTS}, so its expectation "
                    "does not follow from the expected number of entrants. Make it linear."
                )
        return terms


class Pooled(cm.Scope):
    """Facilities of several markets as one scope, so that a design has the same columns in all of them."""

    def __init__(self, scopes: Sequence[cm.Scope]) -> None:
        self.scopes, self.ends = scopes, np.cumsum([scope.size for scope in scopes])
        self.level, self.size, self.definitions = scopes[0].level, int(self.ends[-1]), scopes[0].definitions

    def column(self, name: str) -> Any:
        columns = [scope.column(name) for scope in self.scopes]
        return columns[0]._replace(values=np.concatenate([column.values for column in columns]))

    def origin(self, name: str, index: int) -> str:
        part = int(np.searchsorted(self.ends, index, side="right"))
        return self.scopes[part].origin(name, index - int(self.ends[part]) + self.scopes[part].size)


class Recent(list[tuple[cm.Market, Board]]):
    """The last few boards, which serve every draw. They do not travel to other processes."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, ()

    def board(self, rules: Rules, demand: cm.Demand, market: cm.Market) -> Board:
        board = next((board for seen, board in self if seen is market), None) or Board.of(rules, demand, market)
        self[:] = [*[entry for entry in self if entry[0] is not market][-1:], (market, board)]
        return board
