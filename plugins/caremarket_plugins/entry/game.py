"""One period's entry game, in the candidates' operating profits π, from which their beliefs σ(π) follow.

    π = U(π) = markup(σ) · V(σ)

V is the volume if the candidate enters, at its reference effect. Anything that moves U by dU moves the equilibrium by
(I - ∂U/∂π)⁻¹ dU.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import caremarket as cm
from caremarket.numerics import Solution, solve_newton
from caremarket_plugins.entry.board import Board
from caremarket_plugins.entry.effects import Beliefs, Types
from caremarket_plugins.entry.iteration import fixed_point

_DISTINCT = 0.02  # in some entry probability, for two equilibria to count as two


def tolerance(demand: cm.Demand) -> float:
    return 1e-8 if demand.exact_entry else 1e-4


def spread_out(board: Board, chance: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The players' shifts and probabilities, as a shift and a presence for every facility."""
    return board.widen(shift, board.rows, 0.0), board.widen(chance, board.rows, 1.0)


@dataclass(frozen=True, eq=False)
class Game:
    """A player's markup is `level` + `slope` × the density of entrants. `reference` is a shift of its utility."""

    demand: cm.Demand
    board: Board
    choices: cm.Choices
    level: np.ndarray
    slope: np.ndarray
    fixed: np.ndarray
    reference: np.ndarray
    types: Types
    start: np.ndarray

    def with_facilities(self, **columns: np.ndarray) -> Game:
        """The game after a change that reaches candidates only through the Demand."""
        return replace(self, choices=self.choices.on(self.choices.market.with_facilities(**columns)))

    def update(self, profit: np.ndarray) -> np.ndarray:
        return Point(self, profit).update

    def solve(self, start: np.ndarray | None = None) -> Solution:
        start, limit = self.start if start is None else start, tolerance(self.demand)
        found = fixed_point(self.update, start, limit)
        if found.converged or not np.isfinite(found.residual):
            return found
        return solve_newton(lambda x: x - self.update(x), lambda x: Point(self, x).feedback, found.x, limit, 30)

    def require_solution(self) -> Point:
        found = self.solve()
        if not found.converged:
            raise cm.EstimationError(
                f"{self.board.place}The entry game reached no equilibrium (residual {found.residual:.2g}). Check the "
                "scale of the markup's terms."
            )
        return Point(self, found.x)

    def others(self, profit: np.ndarray) -> list[np.ndarray]:
        """The entry probabilities of other equilibria, from four starts: those who entered, those who did not, all and
        none."""
        found, entered = [self.types.beliefs(profit, self.fixed).chance], self.board.entered
        for pattern in (entered, ~entered, entered | True, entered & False):
            start = self.fixed + np.where(pattern, 4.0, -4.0)
            for share in (1.0, 0.5, 0.5, 0.5):  # best replies first, which lead away from an unstable equilibrium
                start = start + share * (self.update(start) - start)
            other = fixed_point(self.update, start, 1e-3, most=60)
            chance = self.types.beliefs(other.x, self.fixed).chance
            if other.converged and all(np.abs(chance - known).max(initial=0) > _DISTINCT for known in found):
                found.append(chance)
        return found[1:]


@dataclass(frozen=True, eq=False)
class Point:
    """The game at some profits. `variable` is the hospitals' trait for `slopes.by_change`."""

    game: Game
    profit: np.ndarray
    variable: str | None = None

    @cached_property
    def beliefs(self) -> Beliefs:
        return self.game.types.beliefs(self.profit, self.game.fixed)

    @cached_property
    def state(self) -> tuple[np.ndarray, np.ndarray]:
        """The shift and the presence of every facility."""
        return spread_out(self.game.board, self.beliefs.chance, self.game.reference + self.beliefs.effect)

    @cached_property
    def volumes(self) -> np.ndarray:
        return self.game.demand.volumes_if_present(self.game.choices, *self.state)

    @cached_property
    def density(self) -> np.ndarray:
        return self.game.board.density(self.beliefs.chance)

    @cached_property
    def markup(self) -> np.ndarray:
        return self.game.level + self.game.slope * self.density[self.game.board.rows]

    @cached_property
    def worth(self) -> np.ndarray:
        """What one more patient adds to U."""
        return self.markup * np.exp(-self.beliefs.gain)

    @cached_property
    def update(self) -> np.ndarray:
        return self.worth * self.volumes[self.game.board.rows]

    @cached_property
    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.game.demand.entry_slopes(self.game.choices, *self.state, self.variable)

    @cached_property
    def rates(self) -> Beliefs:
        """The derivatives of each player's beliefs in its own profit."""
        up, down = (self.game.types.beliefs(self.profit + step, self.game.fixed) for step in (1e-5, -1e-5))
        return Beliefs(*(np.array(up) - np.array(down)) / 2e-5)

    @cached_property
    def volume_by_profit(self) -> np.ndarray:
        """Facilities × players."""
        by_presence, by_change = (slopes[:, self.game.board.rows] for slopes in self.slopes)
        return by_presence * self.rates.chance + by_change * self.rates.effect

    @cached_property
    def density_by_profit(self) -> np.ndarray:
        return self.game.board.crowd * self.rates.chance

    @cached_property
    def feedback(self) -> np.ndarray:
        """I - ∂U/∂π."""
        rows = self.game.board.rows
        crowding = self.game.slope * self.volumes[rows] * np.exp(-self.beliefs.gain)
        slopes = self.worth[:, None] * self.volume_by_profit[rows] + crowding[:, None] * self.density_by_profit[rows]
        return np.diag(1 + self.update * self.rates.gain) - slopes


def several_equilibria(board: Board, chance: np.ndarray, others: list[np.ndarray]) -> list[str]:
    """A warning, if there are others."""
    if not others:
        return []
    apart = np.abs(np.array(others) - chance).max(axis=0) > _DISTINCT
    return [
        f"{board.place}Different starts find {len(others) + 1} equilibria of the entry game. The reported one, reached "
        f"from the fitted beliefs, has {chance.sum():.2f} expected entrants, and the others have "
        f"{cm.listing(f'{other.sum():.2f}' for other in others)}. They differ at "
        f"{cm.listing(board.market.facility_ids[board.rows[apart]])}."
    ]
