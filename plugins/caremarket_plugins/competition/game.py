"""One period's game. Facility j adds the utility s_j to what the Demand gives it, and keeps the margin c_j - s_j on
each patient, in units of utility. An owner maximises Σ_k (c_k - s_k) q_k over its facilities, so that

    B m = q,  where B[j, k] = ∂q_k / ∂u_j for facilities of one owner,

defines the margins m(s) that satisfy its first-order conditions. For an independent facility, m is the inverse of its
semi-elasticity. An equilibrium solves m(s) + s = c, whose Jacobian is I + B⁻¹ (∂q/∂u - the Demand's curvature). The
code calls c, the margin at the Demand's own utilities, the `intercept`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.numerics import Solution, solve_newton

_LEAST_SEMI_ELASTICITY = 1e-7  # below this, demand is perfectly inelastic but for rounding error
_FIRST_ORDER_TOLERANCE = 1e-10  # an owner this close to its first-order condition need not be solved
_CAPTIVE_SHARE = 1 - 1e-12  # an owner with this share of a row is its only option
# The tolerance and the most steps of Broyden's method, and then of Newton's with its costly, rougher differences.
_BROYDEN_LIMITS = (1e-8, 40)
_NEWTON_LIMITS = (1e-7, 20)


class Game:
    """One period's game. Its vectors have an element for each of `rows`, the market's facilities that have patients.

    Attributes
    ----------
    codes, owner
        The owner of each of the market's facilities, and of each in the game.
    systems
        The positions of the facilities of each owner that has several.
    """

    def __init__(self, demand: cm.Demand, choices: cm.Choices) -> None:
        self.demand = demand
        self.choices = choices
        self.market = choices.market
        self.rows = np.flatnonzero(demand.volumes(choices, np.zeros(choices.n_facilities)) > 0)
        self.ids = self.market.facility_ids[self.rows]
        self.size = len(self.rows)
        self.codes = pd.factorize(self.market.systems)[0]
        self.owner = self.codes[self.rows]
        owners_of_several = np.flatnonzero(np.bincount(self.owner) > 1)
        self.systems = [np.flatnonzero(self.owner == code) for code in owners_of_several]

    def widen(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """A vector over the game's facilities, extended to all of the market's."""
        wide = np.full(self.choices.n_facilities, fill)
        wide[self.rows] = values
        return wide

    def narrow(self, matrix: np.ndarray) -> np.ndarray:
        """The part of a matrix over all facilities that concerns those in the game."""
        return matrix if len(matrix) == self.size else matrix[np.ix_(self.rows, self.rows)]

    def within_owners(self, matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Solve with the part of `matrix` that links facilities of one owner; NaN where that is singular."""
        with np.errstate(all="ignore"):
            solved = (target.T / np.diag(matrix)).T
        for chain in self.systems:
            try:
                solved[chain] = np.linalg.solve(matrix[np.ix_(chain, chain)], target[chain])
            except np.linalg.LinAlgError:
                solved[chain] = np.nan
        return solved

    def least_eigenvalue(self, matrix: np.ndarray, volumes: np.ndarray) -> np.ndarray:
        """For each facility, the least eigenvalue of its owner's block of a matrix, per patient."""
        least = np.diag(matrix) / volumes
        for chain in self.systems:
            block = matrix[np.ix_(chain, chain)] / np.sqrt(np.outer(volumes[chain], volumes[chain]))
            least[chain] = np.linalg.eigvalsh((block + block.T) / 2)[0]
        return least

    @cached_property
    def start(self) -> Point:
        """The game with no shifts. An owner with perfectly inelastic demand has no optimum, which is an error."""
        point = Point(self, np.zeros(self.size))
        inelastic = ~(self.least_eigenvalue(point.slopes, point.volumes) > _LEAST_SEMI_ELASTICITY)
        if inelastic.any():
            raise cm.EstimationError(
                f"There is no equilibrium: {cm.listing(self.ids[inelastic])} would lose no patients by offering less, "
                "since there is no rival owner. Give the demand model an outside option, or widen the choice sets."
            )
        return point

    def solve(self, intercept: np.ndarray, shift: np.ndarray | None = None, free: np.ndarray | None = None) -> Solution:
        """The equilibrium shifts of the facilities in the mask `free`, while the others keep `shift`.

        If the Demand has no formula for its curvature, Broyden's method is tried before Newton's.
        """
        given = np.zeros(self.size) if shift is None else shift
        moving = np.arange(self.size) if free is None else np.flatnonzero(free)
        latest = self.start  # Newton's method asks for the Jacobian where it last asked for the equations

        def whole(x: np.ndarray) -> np.ndarray:
            shifts = given.copy()
            shifts[moving] = x
            return shifts

        def equations(x: np.ndarray) -> np.ndarray:
            nonlocal latest
            if not np.array_equal(whole(x), latest.shift):
                latest = Point(self, whole(x))
            return (latest.margins + latest.shift - intercept)[moving]

        def jacobian(x: np.ndarray) -> np.ndarray:
            return latest.jacobian[np.ix_(moving, moving)]

        if self.demand.exact_curvature:
            found = solve_newton(equations, jacobian, given[moving])
        else:
            approximate_jacobian = _broyden(equations, self._logit_slope[moving])
            found = solve_newton(equations, approximate_jacobian, given[moving], *_BROYDEN_LIMITS)
            if not found.converged:
                again = solve_newton(equations, jacobian, found.x, *_NEWTON_LIMITS)
                found = replace(again, iterations=found.iterations + again.iterations)
        return replace(found, x=whole(found.x))

    @cached_property
    def _logit_slope(self) -> np.ndarray:
        """Broyden's starting diagonal: 2 - q q'' / q'² in a logit with the same probabilities, within safe bounds."""
        p = self.demand.predict(self.choices, self.widen(self.start.shift)).probability
        q = self.choices.volumes(p)[self.rows]
        first = self.choices.volumes(p * (1 - p))[self.rows]
        second = self.choices.volumes(p * ((1 - p) * (1 - 2 * p)))[self.rows]
        return np.clip(2 - q * second / np.maximum(first, 1e-12) ** 2, 1, 100)

    def best_responses(self, intercept: np.ndarray, shift: np.ndarray | None = None) -> np.ndarray:
        """Each owner's best response to its rivals' `shift`. Owners that share no patients are solved together."""
        point = self.start if shift is None else Point(self, shift)
        competes = (point.slopes != 0) | (point.slopes.T != 0)
        is_optimal = np.abs(point.margins + point.shift - intercept) < _FIRST_ORDER_TOLERANCE
        batch = np.full(self.size, -1)
        # Greedy colouring: each owner joins the first batch that holds none of its rivals.
        for code in np.unique(self.owner[~is_optimal]):
            members = self.owner == code
            taken = set(batch[competes[members].any(axis=0)])
            batch[members] = next(number for number in range(self.size + 1) if number not in taken)
        responses = point.shift.copy()
        for number in range(batch.max() + 1):
            found = self.solve(intercept, point.shift, batch == number)
            responses[batch == number] = solved(found)[batch == number]
        return responses


def solved(solution: Solution) -> np.ndarray:
    """The solution's point, or an EstimationError."""
    if not solution.converged:
        raise cm.EstimationError(
            f"No equilibrium was found: the residual is {solution.residual:.2g} after {solution.iterations} steps."
        )
    return solution.x


def _broyden(equations: Callable[[np.ndarray], np.ndarray], diagonal: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Broyden's approximation to the Jacobian, which starts diagonal and is updated at each step."""
    matrix = np.diag(diagonal)
    seen: list[tuple[np.ndarray, np.ndarray]] = []

    def jacobian(x: np.ndarray) -> np.ndarray:
        value = equations(x)
        seen.append((x, value))
        if len(seen) > 1:
            previous_x, previous_value = seen[-2]
            step = x - previous_x
            change = value - previous_value
            matrix[:] += np.outer(change - matrix @ step, step) / (step @ step)
        return matrix

    return jacobian


@dataclass(frozen=True, eq=False)
class Point:
    """The game at some shifts. All but `volumes`, `slopes` and `margins` need the Demand's curvature."""

    game: Game
    shift: np.ndarray

    @cached_property
    def volumes(self) -> np.ndarray:
        game = self.game
        return game.demand.volumes(game.choices, game.widen(self.shift))[game.rows]

    @cached_property
    def slopes(self) -> np.ndarray:
        """Element [k, j] is ∂q_k / ∂u_j."""
        game = self.game
        return game.narrow(game.demand.jacobian(game.choices, game.widen(self.shift)))

    @cached_property
    def margins(self) -> np.ndarray:
        """m, which solves B m = q."""
        return self.game.within_owners(self.slopes.T, self.volumes)

    @cached_property
    def _margin_slopes(self) -> np.ndarray:
        """B times the derivative of m in the shifts."""
        game = self.game
        curvature = game.demand.curvature(game.choices, game.widen(self.shift), game.widen(self.margins), game.codes)
        return self.slopes - game.narrow(curvature)

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The Jacobian of m(s) + s."""
        return np.eye(self.game.size) + self.game.within_owners(self.slopes.T, self._margin_slopes)

    @cached_property
    def incentives(self) -> np.ndarray:
        """Minus the derivatives of the first-order conditions; an owner's block is minus its objective's Hessian."""
        return self.slopes.T * (self.game.owner[:, None] == self.game.owner) + self._margin_slopes

    @cached_property
    def is_maximum(self) -> np.ndarray:
        """For each facility, whether its owner's second-order condition holds."""
        return self.game.least_eigenvalue(self.incentives, self.volumes) > 0

    @cached_property
    def transmission(self) -> np.ndarray:
        """The pass-through of each facility's own c to its utility, holding rival owners' utilities fixed."""
        return np.diag(self.game.within_owners(self.jacobian, np.eye(self.game.size)))

    @cached_property
    def reactions(self) -> np.ndarray:
        """Element [j, k] is the slope of j's best response to a rival k."""
        rivals = self.game.owner[:, None] != self.game.owner
        return -self.game.within_owners(self.jacobian, self.jacobian * rivals)

    @cached_property
    def spectral_radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.reactions)).max())

    @property
    def is_stable(self) -> bool:
        """Whether best-response dynamics are stable here. Row sums bound the spectral radius, and are far cheaper."""
        return bool(np.abs(self.reactions).sum(axis=1).max() < 1 or self.spectral_radius < 1)

    def require_maximum(self) -> None:
        if not self.is_maximum.all():
            raise cm.EstimationError(not_a_maximum(self.game.ids[~self.is_maximum]))


def captive_warning(game: Game) -> list[str]:
    """A warning if some patients have only one owner and no outside option, which makes its gains unbounded."""
    if game.demand.outside:
        return []
    choices = game.choices
    probability = game.demand.predict(choices, np.zeros(choices.n_facilities)).probability
    row_and_owner = choices.row.astype(np.int64) * choices.n_facilities + game.codes[choices.facility]
    cell = pd.factorize(row_and_owner)[0]
    is_captive = np.bincount(cell, probability)[cell] > _CAPTIVE_SHARE
    has_captives = choices.volumes(probability * is_captive) > 0
    if not has_captives.any():
        return []
    return [
        f"Some patients of {cm.listing(game.market.facility_ids[has_captives])} have no other owner in reach and no "
        "outside option, so those utilities are only a local optimum."
    ]


def not_a_maximum(facilities: np.ndarray) -> str:
    """The message for facilities whose second-order condition fails."""
    return (
        f"The second-order condition fails for {cm.listing(facilities)}, so these utilities are not an equilibrium. "
        "Check the demand model."
    )
