"""The Response of both stages: hospitals choose quality, and then candidates decide on entry.

The observed qualities are an equilibrium, which reveals each hospital's cost shock: its return less its fitted marginal
cost. It keeps that shock in a scenario, and a copy has its original's. The qualities and the candidates' profits are
solved together, each hospital stepping towards the quality at which its return equals its marginal cost.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.numerics import Solution, fixed_point
from caremarket_plugins.entry import metrics
from caremarket_plugins.entry.game import tolerance
from caremarket_plugins.entry.game_data import GameData
from caremarket_plugins.entry.response import EntryResponse
from caremarket_plugins.entry.returns import Returns, investing_hospitals, margin_terms, not_a_maximum
from caremarket_plugins.entry.variables import DENSITIES, reads

_DISTINCT = 0.05  # SDs of some hospital's quality, for two equilibria to count as two
# The next four are in SDs of quality.
_COST_STEP = 1e-4  # for the slope of the marginal cost
_CURVATURE_STEP = 0.05  # for the second difference of profit
_CURVATURE_STEP_IF_SIMULATED = 0.5  # a wide step averages out simulation noise
_LONGEST_STEP = 2  # of Newton's method
_TOLERANCE_MULTIPLE = 30  # of the entry game's tolerance, since the returns inherit that game's error
_MOST_ITERATIONS = 80


class _Problem(NamedTuple):
    """A scenario's returns at the observed qualities, with each hospital's cost shock and baseline concavity."""

    returns: Returns
    shocks: np.ndarray
    concavity: np.ndarray


class InvestmentResponse(cm.Response):
    """Investment in quality, followed by entry, as a Response.

    Attributes
    ----------
    spread
        The standard deviation of hospitals' quality.
    parameters
        Those of the markup, and then those of the marginal cost.
    concavity
        By period and hospital, minus the second derivative of profit in quality, in the data.
    """

    entry: EntryResponse
    quality: str
    markup: cm.Design
    unit_cost: str
    marginal_cost: cm.Design
    spread: float
    parameters: np.ndarray
    draws: np.ndarray
    concavity: dict[str, dict[str, float]]

    def _own_variables(self) -> frozenset[str]:
        """The variables in hospitals' profits."""
        named = self.markup.variables() | self.marginal_cost.variables() | reads(f"I({self.unit_cost})")
        return named - set(DENSITIES)

    def variables(self) -> frozenset[str]:
        return self._own_variables() | self.entry.variables()

    def prepare(self, market: cm.Market) -> cm.Market:
        return self.entry.prepare(market)

    def check(self, before: cm.Market, after: cm.Market) -> None:
        self.entry.check(before, after)
        changed = (
            after.changed_from(before).get(self.quality, False)
            & ~self.entry.rules.candidate_mask(after)
            & after.is_open
        )
        if changed.any():
            raise cm.CannotAnswer(
                f"hospitals choose their '{self.quality}' in this model; use the entry model, which takes it as given"
            )

    def unfollowed(self, before: cm.Market, after: cm.Market) -> dict[str, np.ndarray]:
        return self.entry.unfollowed(before, after, self._own_variables())

    @property
    def extends_demand(self) -> bool:
        return self.entry.extends_demand

    @property
    def coefficients(self) -> np.ndarray:
        """The coefficients of the margin's terms. The last, of minus the unit cost, is 1."""
        return np.append(self.parameters[: len(self.markup.names)], 1.0)

    @property
    def cost_coefficients(self) -> np.ndarray:
        """The coefficients of the marginal cost's terms."""
        return self.parameters[len(self.markup.names) :]

    def returns(self, data: GameData) -> Returns:
        """The marginal returns at the market's qualities, and at the entry equilibrium that follows from them."""
        point = self.entry.game(data).require_solution()
        rows = investing_hospitals(data, self.demand)
        return Returns(
            point.game, point.profit, self.quality, rows, margin_terms(data, rows, self.markup, self.unit_cost)
        )

    def cost_terms(self, returns: Returns, added: float = 0.0) -> np.ndarray:
        """The marginal cost's terms, with `added` more quality."""
        market = returns.game.choices.market
        if added:
            market = market.with_facilities(**{self.quality: returns.values + added})
        return self.marginal_cost.matrix(returns.game.data.scope(returns.rows, market))

    def gap(self, returns: Returns) -> np.ndarray:
        """Each hospital's return less its marginal cost before the shock."""
        costs = self.cost_terms(returns) @ self.cost_coefficients
        return returns.channels.sum(axis=0) @ self.coefficients - costs

    def concavities(self, returns: Returns) -> np.ndarray:
        """Minus the second derivative of profit in each hospital's own quality. It is positive at a maximum."""
        small = _COST_STEP * self.spread
        rise = (self.cost_terms(returns, small) - self.cost_terms(returns)) @ self.cost_coefficients
        step = self.spread * (_CURVATURE_STEP if self.demand.exact_entry else _CURVATURE_STEP_IF_SIMULATED)
        return rise / small - returns.curvature(self.coefficients, step)

    def _equilibrium(self, problem: _Problem, start: float = 0.0) -> tuple[Returns, Solution]:
        """Solve from `start` SDs above the observed qualities.

        The unknowns are the changes in quality, in SDs, and then the candidates' profits.
        """
        first = latest = problem.returns
        size = len(first.rows)

        def update(x: np.ndarray) -> np.ndarray:
            nonlocal latest
            latest = replace(first, game=first.moved(self.spread * x[:size]), profit=x[size:])
            # A Newton step for each hospital alone.
            excess_return = self.gap(latest) - problem.shocks
            quality_step = np.clip(excess_return / problem.concavity / self.spread, -_LONGEST_STEP, _LONGEST_STEP)
            # A Newton step for the entry game, plus its response to the step in quality.
            profit_step = np.linalg.solve(latest.point.feedback, latest.point.update - latest.profit)
            profit_step += latest.profit_by_quality @ quality_step * self.spread
            return x + np.append(quality_step, profit_step)

        changes = np.full(size, start)
        profit = first.moved(self.spread * changes).solve(first.profit).x if start else first.profit
        limit = _TOLERANCE_MULTIPLE * tolerance(self.demand)
        solution = fixed_point(update, np.append(changes, profit), limit, damping=1.0, max_iterations=_MOST_ITERATIONS)
        return latest, solution

    def _problem(self, market: cm.Market, baseline: cm.Market, before: Returns, concavity: pd.Series) -> _Problem:
        """Give each of a scenario's hospitals the cost shock that it, or its original, has in the baseline."""
        returns = self.returns(self.entry.data(market))
        like = market.like[returns.rows]
        source = pd.Index(baseline.facility_ids[before.rows]).get_indexer(like)
        lacking = (source < 0) | ~np.isin(like, concavity.index)
        if lacking.any():
            raise cm.CannotAnswer(
                f"it has no cost of quality for {cm.listing(returns.ids[lacking])}; open it `like` a hospital with "
                "patients"
            )
        return _Problem(returns, shocks=self.gap(before)[source], concavity=concavity[like].to_numpy())

    def _other_equilibria(self, problem: _Problem, solution: Solution) -> list[str]:
        """A warning for each of two further starts that ends elsewhere."""
        ids = problem.returns.ids
        warnings = []
        for side, start in (("lower", -1.0), ("higher", 1.0)):
            _, other = self._equilibrium(problem, start)
            apart = np.abs(other.x - solution.x)[: len(ids)] > _DISTINCT
            if other.converged and apart.any():
                warnings.append(
                    f"Starting from {side} qualities leads to another equilibrium, which differs at "
                    f"{cm.listing(ids[apart])}. The reported one starts from the observed qualities."
                )
        return warnings

    def solve(self, market: cm.Market, baseline: cm.Market) -> cm.Equilibrium:
        concavity = pd.Series(self.concavity.get(baseline.periods[0], {}), dtype=float)
        if (concavity <= 0).any():
            raise cm.EstimationError(not_a_maximum(concavity.index[concavity <= 0].to_numpy()))
        before = self.returns(self.entry.data(baseline))
        warnings = []
        if market is baseline:
            found = before
            solution = Solution(before.profit, True, 0.0, 0)
        else:
            problem = self._problem(market, baseline, before, concavity)
            found, solution = self._equilibrium(problem)
            if solution.converged and not self.entry.drawn:
                not_concave = self.concavities(found) <= 0
                if not_concave.any():
                    raise cm.EstimationError(not_a_maximum(found.ids[not_concave]))
                warnings = self._other_equilibria(problem, solution)
        result = self.entry.outcome(found.point, solution)
        values = {**result.values, "quality": found.game.data.widen(found.values[found.rows], found.rows)}
        return replace(result, values=values, warnings=(*result.warnings, *warnings))

    def measure(self, contrast: cm.Contrast) -> Iterator[cm.Measure]:
        return metrics.investment_metrics(contrast)

    def draw(self, index: int) -> Self | None:
        if index >= len(self.draws):
            return None
        entry = self.entry.draw(index)
        if entry is None:
            return None
        return self.replace(entry=entry, demand=entry.demand, parameters=self.draws[index])
