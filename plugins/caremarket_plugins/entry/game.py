"""One period's entry game, in the candidates' operating profits π, from which their beliefs σ(π) follow.

    π = U(π) = markup(σ) · V(σ)

V is the volume if the candidate enters, at its reference effect: its own where that was estimated, and otherwise the
entrants' mean. Anything that moves U by dU moves the equilibrium by (I - ∂U/∂π)⁻¹ dU.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import caremarket as cm
from caremarket.numerics import Solution, fixed_point, solve_newton
from caremarket_plugins.entry.fixed_effects import Beliefs, Types
from caremarket_plugins.entry.game_data import GameData

_DISTINCT = 0.02  # in some entry probability, for two equilibria to count as two
_PROFIT_STEP = 1e-5  # for the central differences of beliefs in profit
_NEWTON_STEPS = 30

# The search for other equilibria.
_DECISIVE_PROFIT = 4.0  # in SDs of the shock, which makes entry all but certain, or all but impossible
_FIRST_STEPS = (1.0, 0.5, 0.5, 0.5)  # shares of a best response; these lead away from an unstable equilibrium
_SEARCH_TOLERANCE = 1e-3  # enough to tell equilibria apart
_SEARCH_STEPS = 60


def tolerance(demand: cm.Demand) -> float:
    """The tolerance to which the game is solved. Simulated volumes are too rough for a tight one."""
    return 1e-8 if demand.exact_entry else 1e-4


def shift_and_presence(data: GameData, probability: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The players' shifts and probabilities, as a shift and a presence for every facility."""
    return data.widen(shift, data.players, 0.0), data.widen(probability, data.players, 1.0)


@dataclass(frozen=True, eq=False)
class Game:
    """One period's game at some parameters. The arrays have a value for each player.

    Attributes
    ----------
    choices
        Those of `data`, or the same with hospitals' qualities changed.
    level, slope
        The markup is `level` + `slope` × the density of entrants.
    fixed
        The fixed cost.
    reference
        The shift of utility from which the effects of its `types` are measured.
    start
        The fitted profits, from which the search for an equilibrium starts.
    """

    demand: cm.Demand
    data: GameData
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
        """U(π)."""
        return Point(self, profit).update

    def solve(self, start: np.ndarray | None = None) -> Solution:
        """The equilibrium's profits, by iterating on U, and by Newton's method if that stalls."""
        start = self.start if start is None else start
        limit = tolerance(self.demand)
        found = fixed_point(self.update, start, limit)
        if found.converged or not np.isfinite(found.residual):
            return found
        return solve_newton(
            lambda x: x - self.update(x), lambda x: Point(self, x).feedback, found.x, limit, _NEWTON_STEPS
        )

    def require_solution(self) -> Point:
        """The equilibrium, or an EstimationError."""
        found = self.solve()
        if not found.converged:
            raise cm.EstimationError(
                f"{self.data.place}The entry game reached no equilibrium (residual {found.residual:.2g}). Check the "
                "scale of the markup's terms."
            )
        return Point(self, found.x)

    def other_equilibria(self, profit: np.ndarray) -> list[np.ndarray]:
        """The entry probabilities of any other equilibria.

        The search has four starts: the observed entrants enter, only the others do, all do, and none does.
        """
        found = [self.types.beliefs(profit, self.fixed).probability]
        entered = self.data.entered
        for pattern in (entered, ~entered, np.ones_like(entered), np.zeros_like(entered)):
            start = self.fixed + np.where(pattern, _DECISIVE_PROFIT, -_DECISIVE_PROFIT)
            for share in _FIRST_STEPS:
                start = start + share * (self.update(start) - start)
            other = fixed_point(self.update, start, _SEARCH_TOLERANCE, max_iterations=_SEARCH_STEPS)
            probability = self.types.beliefs(other.x, self.fixed).probability
            if other.converged and all(np.abs(probability - known).max(initial=0) > _DISTINCT for known in found):
                found.append(probability)
        return found[1:]


@dataclass(frozen=True, eq=False)
class Point:
    """The game at some profits.

    `variable` is what `slopes.by_change` differentiates in for hospitals. For players it is always their utility.
    """

    game: Game
    profit: np.ndarray
    variable: str | None = None

    @cached_property
    def beliefs(self) -> Beliefs:
        return self.game.types.beliefs(self.profit, self.game.fixed)

    @cached_property
    def state(self) -> tuple[np.ndarray, np.ndarray]:
        """The shift and the presence of every facility."""
        return shift_and_presence(self.game.data, self.beliefs.probability, self.game.reference + self.beliefs.effect)

    @cached_property
    def volumes(self) -> np.ndarray:
        """Each facility's volume if it operates, averaged over the others' entry."""
        return self.game.demand.volumes_if_present(self.game.choices, *self.state)

    @cached_property
    def density(self) -> np.ndarray:
        return self.game.data.density(self.beliefs.probability)

    @cached_property
    def markup(self) -> np.ndarray:
        return self.game.level + self.game.slope * self.density[self.game.data.players]

    @cached_property
    def profit_per_patient(self) -> np.ndarray:
        """What one more patient adds to U. `volumes` are at the effect that rivals face, and U at the reference."""
        return self.markup * np.exp(-self.beliefs.gain)

    @cached_property
    def update(self) -> np.ndarray:
        """U(π)."""
        return self.profit_per_patient * self.volumes[self.game.data.players]

    @cached_property
    def slopes(self) -> cm.EntrySlopes:
        """The derivatives of each facility's volume if it operates, in entry probabilities and in `variable`."""
        return cm.EntrySlopes(*self.game.demand.entry_slopes(self.game.choices, *self.state, self.variable))

    @cached_property
    def rates(self) -> Beliefs:
        """The derivatives of each player's beliefs in its own profit."""
        up = self.game.types.beliefs(self.profit + _PROFIT_STEP, self.game.fixed)
        down = self.game.types.beliefs(self.profit - _PROFIT_STEP, self.game.fixed)
        return Beliefs(*(np.array(up) - np.array(down)) / (2 * _PROFIT_STEP))

    @cached_property
    def volume_by_profit(self) -> np.ndarray:
        """∂V/∂π, as facilities × players: a profit moves both the entry probability and which types enter."""
        by_presence, by_change = (slopes[:, self.game.data.players] for slopes in self.slopes)
        return by_presence * self.rates.probability + by_change * self.rates.effect

    @cached_property
    def density_by_profit(self) -> np.ndarray:
        """∂n/∂π, as facilities × players."""
        return self.game.data.density_by_entry * self.rates.probability

    @cached_property
    def feedback(self) -> np.ndarray:
        """I - ∂U/∂π."""
        rows = self.game.data.players
        profit_by_density = self.game.slope * self.volumes[rows] * np.exp(-self.beliefs.gain)
        through_volume = self.profit_per_patient[:, None] * self.volume_by_profit[rows]
        through_markup = profit_by_density[:, None] * self.density_by_profit[rows]
        # The diagonal takes out the move of a player's own effect, since U is at its reference.
        return np.diag(1 + self.update * self.rates.gain) - (through_volume + through_markup)


def several_equilibria(data: GameData, probability: np.ndarray, others: list[np.ndarray]) -> list[str]:
    """A warning that describes the other equilibria, if any were found."""
    if not others:
        return []
    apart = np.abs(np.array(others) - probability).max(axis=0) > _DISTINCT
    return [
        f"{data.place}Different starting values find {len(others) + 1} equilibria of the entry game. The reported one, "
        f"reached from the fitted beliefs, has {probability.sum():.2f} expected entrants, and the others have "
        f"{cm.listing(f'{other.sum():.2f}' for other in others)}. They differ at "
        f"{cm.listing(data.market.facility_ids[data.players[apart]])}."
    ]
