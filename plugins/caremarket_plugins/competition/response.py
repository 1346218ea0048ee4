"""The Response. The baseline is an equilibrium, which reveals each facility's margin m. In a scenario

    c = m + a_r (payment - baseline payment)

so a facility keeps its costs, and a copy has its original's. Utility from a changed characteristic is free of cost.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import field
from typing import Self

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.numerics import Memo, Solution
from caremarket_plugins.competition import metrics
from caremarket_plugins.competition.game import Game, Point, captive_warning, not_a_maximum

# The games of the last two markets, a baseline and a scenario. Their choices serve every draw.
_RECENT_GAMES: Memo[list[tuple[cm.Market, Game]]] = Memo()


class UtilityResponse(cm.Response):
    """Competition in utility as a Response.

    Attributes
    ----------
    slope, draws
        The coefficient of the payment, a_r, and its draws.
    saddles
        By period, the facilities whose second-order condition fails in the data.
    drawn
        Whether this is a draw, at which the costly checks and metrics are skipped.
    """

    payment: str
    slope: float
    draws: np.ndarray
    saddles: dict[str, tuple[str, ...]]
    drawn: bool = False
    _cache_owner: cm.Record = field(default_factory=cm.Record)  # `replace` passes it on, so draws share a cache

    def variables(self) -> frozenset[str]:
        return cm.Formula.parse(f"I({self.payment})").variables()

    def _game(self, market: cm.Market) -> Game:
        """A market's game. It reuses the choices of another draw's game on the same market."""
        recent = _RECENT_GAMES.get(self._cache_owner, list)
        known = next((game for seen, game in recent if seen is market), None)
        if known is None:
            game = Game(self.demand, self.demand.choices(market))
        elif known.demand is self.demand:
            return known
        else:
            game = Game(self.demand, known.choices)
        others = [entry for entry in recent if entry[0] is not market]
        _RECENT_GAMES.keep(self._cache_owner, [*others[-1:], (market, game)])
        return game

    def _payments(self, game: Game) -> np.ndarray:
        return game.market.facility_scope(game.widen(np.ones(game.size)) > 0).values(self.payment)

    def _intercepts(self, game: Game, before: Game) -> np.ndarray:
        """The intercept c of each facility in a scenario's game."""
        source = pd.Index(before.ids).get_indexer(game.market.like[game.rows])
        if (source < 0).any():
            raise cm.CannotAnswer(
                f"it has no costs for {cm.listing(game.ids[source < 0])}; open it `like` a facility that has patients"
            )
        return before.start.margins[source] + self.slope * (self._payments(game) - self._payments(before)[source])

    def solve(self, market: cm.Market, baseline: cm.Market) -> cm.Equilibrium:
        if not self.slope > 0:
            raise cm.EstimationError(wrong_sign(self.payment, self.slope))
        if failed := self.saddles.get(baseline.periods[0]):
            raise cm.EstimationError(not_a_maximum(np.array(failed)))
        before = self._game(baseline)
        game = self._game(market)
        intercept = self._intercepts(game, before)
        warnings = []
        if market is baseline:
            solution = Solution(np.zeros(game.size), converged=True, residual=0.0, iterations=0)
        else:
            solution = game.solve(intercept)
        point = Point(game, solution.x) if solution.x.any() else game.start
        # Curvature by differences is too slow to check at every draw.
        can_check = self.demand.exact_curvature or not self.drawn
        if solution.converged and solution.x.any() and can_check:
            point.require_maximum()
            if not self.drawn and not point.is_stable:
                warnings.append("The equilibrium is unstable under best-response dynamics, so there may be others.")
        if not self.drawn:
            warnings += captive_warning(game)
        values = {
            "offered_utility": game.widen(point.shift, np.nan),
            "revenue": game.widen(self._payments(game) * point.volumes),
            "objective": game.widen((intercept - point.shift) * point.volumes / self.slope),
        }
        return cm.Equilibrium(market, solution, game.widen(point.shift), values=values, warnings=tuple(warnings))

    def measure(self, contrast: cm.Contrast) -> Iterator[cm.Measure]:
        before, after = contrast.before.equilibrium, contrast.after.equilibrium
        assert before is not None and after is not None
        for name in ("revenue", "objective"):
            yield cm.Measure.total(name, before.values[name].sum(), after.values[name].sum())
        yield from metrics.stealing_and_expansion(contrast)
        yield from metrics.travel_compression(contrast, self.drawn)
        if not self.drawn:
            yield from self._metrics_without_intervals(contrast)

    def _metrics_without_intervals(self, contrast: cm.Contrast) -> Iterator[cm.Measure]:
        """The metrics that need many solutions, and so are computed only at the estimates."""
        before, after = contrast.before, contrast.after
        yield from metrics.compression_by_area(contrast)
        base = self._game(before.market)
        game = self._game(after.market)
        try:
            responses = game.best_responses(self._intercepts(game, base))
        except cm.EstimationError:
            raise cm.CannotAnswer("an owner has no best response to its rivals' baseline utilities") from None
        yield from metrics.nonstrategic_metrics(contrast, game.widen(responses), game.widen(responses, np.nan))

    def draw(self, index: int) -> Self | None:
        if index >= len(self.draws):
            return None
        demand = self.demand.draw(index)
        if demand is None:
            return None
        return self.replace(demand=demand, slope=float(self.draws[index]), drawn=True)


def wrong_sign(payment: str, slope: float) -> str:
    """The message for an estimate of a_r that is not positive."""
    return (
        f"The cost slope has the wrong sign: the coefficient of '{payment}' is {slope:.3g}, so offering utility would "
        "cost nothing and there is no equilibrium. Check the payment and its instruments."
    )
