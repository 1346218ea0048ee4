"""What a unit of quality earns a hospital's owner, once entry has answered it.

With margins m_k = markup_k - unit cost_k, and sums over the hospitals k of j's owner, j's return is

    Σ m_k ∂V_k/∂q_j   +   Σ m_k ∂V_k/∂π · dπ/dq_j   +   Σ V_k ∂markup_k/∂π · dπ/dq_j
    direct                deterrence                    markup channel

where dπ/dq = (I - ∂U/∂π)⁻¹ ∂U/∂q is the move of the whole entry equilibrium. Each part is linear in the markup's
coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

import caremarket as cm
from caremarket_plugins.entry.board import Board, Terms
from caremarket_plugins.entry.game import Game, Point

CHANNELS = ("direct", "deterrence", "markup")


def choosers(board: Board, demand: cm.Demand) -> np.ndarray:
    """The hospitals to which the Demand sends anyone."""
    served = board.choices.offered & (np.isfinite(demand.effects.of(board.market)) if demand.effects else True)
    return board.hospitals[served[board.hospitals]]


def margin_terms(board: Board, rows: np.ndarray, markup: cm.Design, unit_cost: str) -> Terms:
    """The markup's terms and, last, minus the unit cost, whose coefficient is 1."""
    terms = board.terms(markup, rows)
    cost = board.scope(rows).values(unit_cost)
    return Terms(np.column_stack([terms.level, -cost]), np.column_stack([terms.slope, np.zeros(len(rows))]))


@dataclass(frozen=True, eq=False)
class Returns:
    """`rows` are the hospitals that choose `quality`, and `terms` those of their margins."""

    game: Game
    profit: np.ndarray
    quality: str
    rows: np.ndarray
    terms: Terms

    @cached_property
    def point(self) -> Point:
        return Point(self.game, self.profit, self.quality)

    @cached_property
    def values(self) -> np.ndarray:
        """Every facility's quality."""
        return self.game.choices.market.facilities[self.quality].to_numpy(float, na_value=np.nan)

    @cached_property
    def owned(self) -> np.ndarray:
        systems = self.game.board.market.systems[self.rows]
        return systems[:, None] == systems

    @cached_property
    def profit_by_quality(self) -> np.ndarray:
        """Players × hospitals."""
        direct = self.point.slopes[1][np.ix_(self.game.board.rows, self.rows)]
        return np.linalg.solve(self.point.feedback, self.point.worth[:, None] * direct)

    @cached_property
    def channels(self) -> np.ndarray:
        """Channels × hospitals × terms."""
        point, rows = self.point, self.rows
        terms, crowding = self.terms.at(point.density[rows]), point.volumes[rows, None] * self.terms.slope
        direct, deterred = point.slopes[1][np.ix_(rows, rows)], point.volume_by_profit[rows] @ self.profit_by_quality
        thinned = point.density_by_profit[rows] @ self.profit_by_quality
        pairs = (direct, terms), (deterred, terms), (thinned, crowding)
        return np.array([(self.owned * slopes).T @ values for slopes, values in pairs])

    def moved(self, change: np.ndarray) -> Game:
        """The game with the hospitals' qualities changed."""
        return self.game.with_facilities(**{self.quality: self.values + self.game.board.widen(change, self.rows, 0.0)})

    def curvature(self, coefficients: np.ndarray, step: float) -> np.ndarray:
        """The derivative of each hospital's return in its own quality.

        That is the second difference, along the equilibrium's tangent, of the Lagrangian: the owner's operating profit
        plus λ'(U - π). So the entry game need not be solved again.
        """
        point, rows = self.point, self.rows
        level, slope = self.terms.level @ coefficients, self.terms.slope @ coefficients
        gains = (level + slope * point.density[rows])[:, None] * point.volume_by_profit[rows]
        gains += (slope * point.volumes[rows])[:, None] * point.density_by_profit[rows]
        multipliers = np.linalg.solve(point.feedback.T, (self.owned @ gains).T)

        def lagrangian(at: Point, j: int) -> float:
            earned = (level + slope * at.density[rows]) * at.volumes[rows]
            return float(self.owned[j] @ earned + multipliers[:, j] @ (at.update - at.profit))

        result = np.empty(len(rows))
        for j, one in enumerate(np.eye(len(rows))):
            sides = (Point(self.moved(h * one), self.profit + h * self.profit_by_quality[:, j]) for h in (step, -step))
            result[j] = (sum(lagrangian(side, j) for side in sides) - 2 * lagrangian(point, j)) / step**2
        return result


def not_a_maximum(ids: np.ndarray) -> str:
    return (
        f"The second-order condition fails for {cm.listing(ids, 20)}: the return on quality rises faster than its "
        "marginal cost, so that quality is not a best choice. Check marginal_cost, which must rise with quality."
    )
