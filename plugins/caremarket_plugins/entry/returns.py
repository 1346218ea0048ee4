"""The marginal return on a hospital's quality to its owner, including the response of entry.

With margins m_k = markup_k - unit cost_k, and sums over the hospitals k of j's owner, j's return is

    Σ m_k ∂V_k/∂q_j   +   Σ m_k ∂V_k/∂π · dπ/dq_j   +   Σ V_k ∂markup_k/∂π · dπ/dq_j
    direct                deterrence                    markup channel

where dπ/dq = (I - ∂U/∂π)⁻¹ ∂U/∂q is the move of the whole entry equilibrium. Each part is linear in the markup's
coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

import caremarket as cm
from caremarket_plugins.entry.game import Game, Point
from caremarket_plugins.entry.game_data import GameData, Terms

CHANNELS = ("direct", "deterrence", "markup")


def investing_hospitals(data: GameData, demand: cm.Demand) -> np.ndarray:
    """The positions of the hospitals for which the Demand predicts any patients."""
    served = data.choices.offered
    if demand.effects:
        served = served & np.isfinite(demand.effects.of(data.market))
    return data.hospitals[served[data.hospitals]]


def margin_terms(data: GameData, rows: np.ndarray, markup: cm.Design, unit_cost: str) -> Terms:
    """The markup's terms and, last, minus the unit cost, whose coefficient is 1."""
    terms = data.terms(markup, rows)
    cost = data.scope(rows).values(unit_cost)
    return Terms(np.column_stack([terms.level, -cost]), np.column_stack([terms.slope, np.zeros(len(rows))]))


class VolumeSlopes(NamedTuple):
    """The derivative of hospital k's volume in j's quality, as [k, j]: at given entry, and through entry."""

    direct: np.ndarray
    deterrence: np.ndarray


@dataclass(frozen=True, eq=False)
class Returns:
    """One period's returns, at the candidates' profits `profit`.

    `rows` are the positions of the hospitals that choose `quality`, and `terms` are those of their margins.
    """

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
        """Hospitals × hospitals: whether the two have one owner."""
        systems = self.game.data.market.systems[self.rows]
        return systems[:, None] == systems

    @cached_property
    def profit_by_quality(self) -> np.ndarray:
        """dπ/dq, as players × hospitals."""
        direct = self.point.slopes.by_change[np.ix_(self.game.data.players, self.rows)]
        return np.linalg.solve(self.point.feedback, self.point.profit_per_patient[:, None] * direct)

    @cached_property
    def volume_by_quality(self) -> VolumeSlopes:
        """dV/dq among the hospitals, in its two parts."""
        return VolumeSlopes(
            direct=self.point.slopes.by_change[np.ix_(self.rows, self.rows)],
            deterrence=self.point.volume_by_profit[self.rows] @ self.profit_by_quality,
        )

    @cached_property
    def margin_terms(self) -> np.ndarray:
        """Hospitals × terms, at the expected density of entrants."""
        return self.terms.at(self.point.density[self.rows])

    @cached_property
    def channels(self) -> np.ndarray:
        """Channels × hospitals × terms. Times the margin's coefficients, they are the three parts of the return."""
        density_by_quality = self.point.density_by_profit[self.rows] @ self.profit_by_quality
        earnings_by_density = self.point.volumes[self.rows, None] * self.terms.slope
        direct = (self.owned * self.volume_by_quality.direct).T @ self.margin_terms
        deterrence = (self.owned * self.volume_by_quality.deterrence).T @ self.margin_terms
        markup = (self.owned * density_by_quality).T @ earnings_by_density
        return np.array([direct, deterrence, markup])

    @property
    def ids(self) -> np.ndarray:
        return self.game.data.market.facility_ids[self.rows]

    def moved(self, change: np.ndarray) -> Game:
        """The game with the hospitals' qualities changed."""
        return self.game.with_facilities(**{self.quality: self.values + self.game.data.widen(change, self.rows, 0.0)})

    def curvature(self, coefficients: np.ndarray, step: float) -> np.ndarray:
        """The derivative of each hospital's return in its own quality.

        That is the second difference, along the equilibrium's tangent, of the Lagrangian: the owner's operating profit
        plus λ'(U - π). So the entry game need not be solved again.
        """
        point = self.point
        rows = self.rows
        level = self.terms.level @ coefficients
        slope = self.terms.slope @ coefficients
        # λ solves (I - ∂U/∂π)' λ = the derivative in π of the owner's operating profit.
        gains = (level + slope * point.density[rows])[:, None] * point.volume_by_profit[rows]
        gains += (slope * point.volumes[rows])[:, None] * point.density_by_profit[rows]
        multipliers = np.linalg.solve(point.feedback.T, (self.owned @ gains).T)

        def lagrangian(at: Point, j: int) -> float:
            earned = (level + slope * at.density[rows]) * at.volumes[rows]
            return float(self.owned[j] @ earned + multipliers[:, j] @ (at.update - at.profit))

        result = np.empty(len(rows))
        for j, one in enumerate(np.eye(len(rows))):
            profit_change = step * self.profit_by_quality[:, j]
            above = lagrangian(Point(self.moved(step * one), self.profit + profit_change), j)
            below = lagrangian(Point(self.moved(-step * one), self.profit - profit_change), j)
            result[j] = (above + below - 2 * lagrangian(point, j)) / step**2
        return result


def not_a_maximum(ids: np.ndarray) -> str:
    """The message for hospitals whose second-order condition fails."""
    return (
        f"The second-order condition fails for {cm.listing(ids, 20)}: the return on quality rises faster than its "
        "marginal cost, so that quality is not optimal. Check marginal_cost, which must rise with quality."
    )
