"""The Response of the entry game. Both equilibria are reached from the fitted beliefs."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np

import caremarket as cm
from caremarket.numerics import Memo, Solution
from caremarket_plugins.entry import metrics
from caremarket_plugins.entry.candidates import Rules
from caremarket_plugins.entry.fixed_effects import Curve, Types
from caremarket_plugins.entry.game import Game, Point, several_equilibria
from caremarket_plugins.entry.game_data import GameData
from caremarket_plugins.entry.likelihood import types_of
from caremarket_plugins.entry.variables import DENSITIES

# The data of the last two markets, a baseline and a scenario. They are kept on the Rules, which all draws share.
_RECENT_DATA: Memo[list[tuple[cm.Market, GameData]]] = Memo()


class Players(cm.Record):
    """The estimates for each candidate in each period. The last four are None without facility fixed effects.

    Attributes
    ----------
    profit
        The fitted operating profit, π.
    reference
        The shift of utility from which the types' effects are measured.
    known
        Whether the candidate's fixed effect was estimated.
    terms
        The covariates of the mean effect.
    posterior
        The log-weights of the types.
    curve
        The parameters a and κ of the volume curve, in columns.
    """

    facility: np.ndarray
    period: np.ndarray
    profit: np.ndarray
    reference: np.ndarray
    known: np.ndarray | None = None
    terms: np.ndarray | None = None
    posterior: np.ndarray | None = None
    curve: np.ndarray | None = None

    @cached_property
    def _position(self) -> dict[tuple[str, str], int]:
        return {key: k for k, key in enumerate(zip(self.facility.tolist(), self.period.tolist(), strict=True))}

    def index(self, data: GameData) -> np.ndarray:
        """Where a period's players are in these arrays."""
        ids = data.market.facility_ids[data.players]
        index = np.array([self._position.get((name, data.period), -1) for name in ids], dtype=int)
        if (index < 0).any():
            raise cm.CannotAnswer(f"it was fitted without the candidates {cm.listing(ids[index < 0])}")
        return index

    def types(self, index: np.ndarray, parameters: np.ndarray) -> Types:
        """The types of the players at `index`, given the parameters of the effects' mean and, last, their SD."""
        if self.known is None or self.terms is None or self.posterior is None or self.curve is None:
            return Types.known(len(index))
        mean = self.terms[index] @ parameters[:-1] - self.reference[index]
        sd = np.full(len(index), abs(parameters[-1]))
        return types_of(self.known[index], mean, sd, self.posterior[index], Curve(*np.hsplit(self.curve[index], 2)))


class EntryResponse(cm.Response):
    """The entry game as a Response.

    `parameters` are those of the markup, the fixed cost and the candidates' effects. `draws` has a row for each.
    """

    rules: Rules
    markup: cm.Design
    fixed_cost: cm.Design
    players: Players
    parameters: np.ndarray
    draws: np.ndarray
    drawn: bool = False

    def variables(self) -> frozenset[str]:
        return (self.markup.variables() | self.fixed_cost.variables()) - set(DENSITIES)

    def prepare(self, market: cm.Market) -> cm.Market:
        return self.rules.prepare(market)

    def check(self, before: cm.Market, after: cm.Market) -> None:
        super().check(before, after)
        was_candidate = self.rules.candidate_mask(before)
        switched = was_candidate != self.rules.candidate_mask(after)[: len(was_candidate)]
        if switched.any():
            raise cm.CannotAnswer(
                f"the change decides whether {cm.listing(before.facility_ids[switched])} is a candidate"
            )

    @property
    def extends_demand(self) -> bool:
        return self.demand.effects is not None

    def unfollowed(
        self, before: cm.Market, after: cm.Market, hospitals_read: frozenset[str] = frozenset()
    ) -> dict[str, np.ndarray]:
        """The changes that were made only to facilities whose profits do not read them."""
        is_candidate = self.rules.candidate_mask(after)
        by_demand = self.demand.responds_to(before)
        by_candidates = before.expand(self.variables())
        by_hospitals = before.expand(hospitals_read)
        ignored = {}
        for name, changed in after.changed_from(before).items():
            enters_profit = np.where(is_candidate, name in by_candidates, name in by_hospitals)
            if name not in by_demand and not (changed & enters_profit).any():
                ignored[name] = changed
        return ignored

    def data(self, market: cm.Market) -> GameData:
        """The game's data for one period's market."""
        recent = _RECENT_DATA.get(self.rules, list)
        data = next((known for seen, known in recent if seen is market), None)
        if data is None:
            data = GameData.of(self.rules, self.demand, market)
        others = [entry for entry in recent if entry[0] is not market]
        _RECENT_DATA.keep(self.rules, [*others[-1:], (market, data)])
        return data

    def game(self, data: GameData) -> Game:
        """The game on those data, at this Response's parameters."""
        ends = np.cumsum([len(self.markup.names), len(self.fixed_cost.names)])
        of_markup, of_fixed_cost, of_effects = np.split(self.parameters, ends)
        markup_terms = data.terms(self.markup, data.players)
        index = self.players.index(data)
        return Game(
            demand=self.demand,
            data=data,
            choices=data.choices,
            level=markup_terms.level @ of_markup,
            slope=markup_terms.slope @ of_markup,
            fixed=data.terms(self.fixed_cost, data.players).level @ of_fixed_cost,
            reference=self.players.reference[index],
            types=self.players.types(index, of_effects),
            start=self.players.profit[index],
        )

    def outcome(self, point: Point, solution: Solution) -> cm.Equilibrium:
        """A solved game as an Equilibrium. Other equilibria are sought only at the estimates."""
        game = point.game
        data = game.data
        probability = point.beliefs.probability
        values = np.where(data.is_candidate, data.market.is_open, np.nan)
        values[data.players] = probability
        others = game.other_equilibria(point.profit) if solution.converged and not self.drawn else []
        return cm.Equilibrium(
            game.choices.market,
            solution,
            *point.state,
            values={"entry_probability": values},
            warnings=tuple(several_equilibria(data, probability, others)),
        )

    def solve(self, market: cm.Market, baseline: cm.Market) -> cm.Equilibrium:
        game = self.game(self.data(market))
        solution = game.solve()
        return self.outcome(Point(game, solution.x), solution)

    def measure(self, contrast: cm.Contrast) -> Iterator[cm.Measure]:
        return metrics.entry_metrics(contrast)

    def draw(self, index: int) -> Self | None:
        if index >= len(self.draws):
            return None
        return self.replace(demand=self.demand.draw(index) or self.demand, parameters=self.draws[index], drawn=True)
