"""Choices at the share equilibrium.

With N patients, the shares solve Y = offset + V(Y) / N, where the offset is what other payers add. Newton's method
finds them. With A = ∂V/∂u and B = ∂V/∂Y at fixed shares, any derivative through the equilibrium is (I - B/N)⁻¹ A.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

import caremarket as cm
from caremarket.choice import LogitDemand
from caremarket.numerics import Solution, solve_newton


def patients_in_period(choices: cm.Choices) -> np.ndarray:
    """For each facility, the number of patients in its period."""
    market = choices.market
    if len(market.periods) == 1:
        return np.full(choices.n_facilities, choices.weight.sum())
    periods = choices.by_row.labels("period")
    totals = {period: choices.weight[periods == period].sum() for period in market.periods}
    return np.array([totals[period] for period in market.facility_periods])


class _Equilibrium(NamedTuple):
    choices: cm.Choices
    utility: np.ndarray
    slope: np.ndarray
    shares: np.ndarray
    solution: Solution


class CongestedDemand(cm.Demand):
    """`effects` are net of congestion, which is `crowding` times `coefficients`; `logit` has the first step's terms.

    `observed` and `offset` follow the effects. `linear` says that utility is linear in the share.
    """

    logit: LogitDemand
    crowding: cm.Design
    coefficients: np.ndarray
    draws: np.ndarray
    observed: np.ndarray
    offset: np.ndarray
    linear: bool
    reads: frozenset[str]

    def variables(self) -> frozenset[str]:
        return self.reads

    def responds_to(self, market: cm.Market) -> frozenset[str]:
        return (super().responds_to(market) | self.crowding.variables()) & (self.reads | {"distance"})

    def _by_facility(self, market: cm.Market, values: np.ndarray, other: float) -> np.ndarray:
        assert self.effects is not None
        index = self.effects.index(market)
        return np.append(values, other)[np.where(index < len(values), index, -1)]

    def _utility(self, choices: cm.Choices, shift: np.ndarray) -> np.ndarray:
        """Each pair's utility, at the shares that the choices' market holds."""
        assert self.effects is not None
        market, total = choices.market, shift + self.effects.of(choices.market)
        key = ("crowding", self.crowding.names, *self.crowding.state.values())
        if key not in choices.cache:
            choices.cache[key] = self.crowding.matrix(market.facility_scope(market.is_open))
        total[market.is_open] += choices.cache[key] @ self.coefficients
        return self.logit.utilities(choices, total)

    def _near(self, choices: cm.Choices, shares: np.ndarray, keep: bool) -> tuple[cm.Choices, cm.Choices, np.ndarray]:
        """The choices at these shares and at slightly higher ones, and the step between them."""
        key = ("shares", shares.tobytes())
        found = choices.cache.get(key)
        if found is None:
            step = np.full(len(shares), 0.5) if self.linear else 1e-6 * shares
            found = (*(choices.on(choices.market.with_facilities(share=y)) for y in (shares, shares + step)), step)
            if keep:
                choices.cache[key] = found
        return found

    def _solve(self, choices: cm.Choices, shift: np.ndarray) -> _Equilibrium:
        shares = self._by_facility(choices.market, self.observed, self.observed.mean())
        steps = 0
        for turn in range(60):  # one turn if utility is linear in the share; else again about each solution
            found = self._solve_linear(*self._near(choices, shares, keep=turn == 0), shares, shift)
            live = choices.offered & np.isfinite(shift)
            moved = float(np.abs(np.where(live, found.shares / shares - 1, 0)).max())
            steps += found.solution.iterations
            if self.linear or moved < 1e-7 or not found.solution.converged:
                return found._replace(solution=replace(found.solution, iterations=steps))
            shares = np.where(live, np.maximum(found.shares, shares / 5), shares)
        return found._replace(solution=Solution(shares, False, moved, steps))

    def _solve_linear(
        self, here: cm.Choices, higher: cm.Choices, step: np.ndarray, about: np.ndarray, shift: np.ndarray
    ) -> _Equilibrium:
        base = self._utility(here, shift)
        with np.errstate(invalid="ignore"):
            slope = (self._utility(higher, shift) - base) / step[here.facility]
        slope[~np.isfinite(base)] = 0
        size, offset = patients_in_period(here), self._by_facility(here.market, self.offset, 0.0)
        dead = np.bincount(here.facility, np.isfinite(base), len(about)) == 0
        last = [base]

        def equations(shares: np.ndarray) -> np.ndarray:
            last[0] = base + slope * (shares - about)[here.facility]
            predicted = offset + here.volumes(self.logit.choose(here, last[0]).probability) / size
            return shares - np.where(dead, about, predicted)

        def jacobian(shares: np.ndarray) -> np.ndarray:
            return np.eye(len(shares)) - self.logit.slopes(here, last[0], slope) / size[:, None]

        solution = solve_newton(equations, jacobian, about, tolerance=1e-12)
        return _Equilibrium(here, last[0], slope, solution.x, solution)

    def predict(self, choices: cm.Choices, shift: np.ndarray) -> cm.Prediction:
        found = self._solve(choices, shift)
        return self.logit.choose(found.choices, found.utility)._replace(solution=found.solution)

    def _through_equilibrium(self, found: _Equilibrium, direct: np.ndarray) -> np.ndarray:
        if not found.solution.converged:
            raise cm.EstimationError(f"The shares reached no equilibrium (residual {found.solution.residual:.2g}).")
        feedback = self.logit.slopes(found.choices, found.utility, found.slope) / patients_in_period(found.choices)
        return np.linalg.solve(np.eye(len(direct)) - feedback, direct)

    def jacobian(self, choices: cm.Choices, shift: np.ndarray) -> np.ndarray:
        found = self._solve(choices, shift)
        return self._through_equilibrium(found, self.logit.slopes(found.choices, found.utility, np.ones(choices.size)))

    def sensitivity(self, choices: cm.Choices, shift: np.ndarray, variable: str, relative: bool = False) -> np.ndarray:
        found = self._solve(choices, shift)
        here = choices.on(choices.market.with_facilities(share=found.shares))
        zero = np.zeros(len(shift))
        up, down, width = here.nudged(variable, relative)
        with np.errstate(invalid="ignore"):
            nudge = np.nan_to_num((self._utility(up, zero) - self._utility(down, zero)) / width)
        moved = self.logit.nudge(here, variable, relative)[1]
        return self._through_equilibrium(found, self.logit.slopes(here, found.utility, nudge, moved))

    def draw(self, index: int) -> Self | None:
        logit, effects = self.logit.draw(index), self.effects and self.effects.draw(index)
        if logit is None or effects is None:
            return None
        return self.replace(logit=logit, effects=effects, coefficients=self.draws[index])
