"""The Demand of `congestion`: choices at the equilibrium of market shares.

With N patients, the shares solve Y = offset + V(Y) / N, where the offset is what other payers add. Newton's method
finds them. With A = ∂V/∂u and B = ∂V/∂Y at fixed shares, any derivative through the equilibrium is (I - B/N)⁻¹ A.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

import caremarket as cm
from caremarket.choice import LogitDemand
from caremarket.numerics import Memo, Solution, solve_newton


def patients_in_period(choices: cm.Choices) -> np.ndarray:
    """For each facility, the number of patients in its period."""
    market = choices.market
    if len(market.periods) == 1:
        return np.full(choices.n_facilities, choices.weight.sum())
    periods = choices.by_row.labels("period")
    totals = {period: choices.weight[periods == period].sum() for period in market.periods}
    return np.array([totals[period] for period in market.facility_periods])


class ShareEquilibrium(NamedTuple):
    """The equilibrium `shares`, with each pair's `utility` there and its `slope` in the facility's share."""

    choices: cm.Choices
    utility: np.ndarray
    slope: np.ndarray
    shares: np.ndarray
    solution: Solution


class _Tangent(NamedTuple):
    """A linearisation of utility: the choices at the shares `about`, and at shares that are higher by `step`."""

    about: np.ndarray
    step: np.ndarray
    here: cm.Choices
    higher: cm.Choices


_CROWDING: Memo[np.ndarray] = Memo()
_TANGENTS: Memo[_Tangent] = Memo()
_MOST_LINEARISATIONS = 60
_SETTLED = 1e-7  # the relative change in shares at which a further linearisation gains nothing


class CongestedDemand(cm.Demand):
    """A logit or a mixed logit in which each facility's market share enters its utility.

    Parameters
    ----------
    effects
        The facility fixed effects, net of congestion.
    logit
        The first step's terms and coefficients.
    crowding, coefficients, draws
        The second step's terms in the share, their coefficients, and parameter draws of those.
    observed, offset
        For each fixed effect, the observed share, and the part of it that other payers add.
    linear
        Whether utility is linear in the share.
    reads
        The variables that the model reads, apart from the share.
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
        """Map values for each fixed effect to the market's facilities. One without a fixed effect gets `other`."""
        assert self.effects is not None
        index = self.effects.index(market)
        return np.append(values, other)[np.where(index < len(values), index, -1)]

    def utilities(self, choices: cm.Choices, shift: np.ndarray) -> np.ndarray:
        """The utility of each pair, at the shares that the choices' market holds."""
        assert self.effects is not None
        market = choices.market
        key = (self.crowding.names, *self.crowding.state.values())
        crowding = _CROWDING.get(choices, lambda: self.crowding.matrix(market.facility_scope(market.is_open)), key)
        total = shift + self.effects.of(market)
        total[market.is_open] += crowding @ self.coefficients
        return self.logit.utilities(choices, total)

    def _tangent(self, choices: cm.Choices, shares: np.ndarray) -> _Tangent:
        step = np.full(len(shares), 0.5) if self.linear else 1e-6 * shares
        here, higher = (choices.on(choices.market.with_facilities(share=y)) for y in (shares, shares + step))
        return _Tangent(shares, step, here, higher)

    def solve(self, choices: cm.Choices, shift: np.ndarray) -> ShareEquilibrium:
        """The equilibrium. Utility that is not linear in the share is linearised again about each solution."""
        observed = self._by_facility(choices.market, self.observed, self.observed.mean())
        tangent = _TANGENTS.get(choices, lambda: self._tangent(choices, observed), (observed.tobytes(), self.linear))
        live = choices.offered & np.isfinite(shift)
        steps = 0
        for _ in range(_MOST_LINEARISATIONS):
            found = self._solve_linear(tangent, shift)
            shares = tangent.about
            moved = float(np.abs(np.where(live, found.shares / shares - 1, 0)).max())
            steps += found.solution.iterations
            if self.linear or moved < _SETTLED or not found.solution.converged:
                return found._replace(solution=replace(found.solution, iterations=steps))
            # A tangent to log(share) can point below zero.
            tangent = self._tangent(choices, np.where(live, np.maximum(found.shares, shares / 5), shares))
        reason = f"the shares still moved after {_MOST_LINEARISATIONS} linear approximations"
        return found._replace(solution=Solution(tangent.about, False, moved, steps, reason=reason))

    def _solve_linear(self, tangent: _Tangent, shift: np.ndarray) -> ShareEquilibrium:
        """The equilibrium with utility linear in the share, by Newton's method."""
        about, step, here, higher = tangent
        base = self.utilities(here, shift)
        with np.errstate(invalid="ignore"):
            slope = (self.utilities(higher, shift) - base) / step[here.facility]
        slope[~np.isfinite(base)] = 0
        size = patients_in_period(here)
        offset = self._by_facility(here.market, self.offset, 0.0)
        absent = np.bincount(here.facility, np.isfinite(base), len(about)) == 0
        utility = base

        def equations(shares: np.ndarray) -> np.ndarray:
            nonlocal utility
            utility = base + slope * (shares - about)[here.facility]
            predicted = offset + here.volumes(self.logit.choose(here, utility).probability) / size
            return shares - np.where(absent, about, predicted)

        def jacobian(shares: np.ndarray) -> np.ndarray:
            return np.eye(len(shares)) - self.logit.slopes(here, utility, slope) / size[:, None]

        solution = solve_newton(equations, jacobian, about, tolerance=1e-12)
        return ShareEquilibrium(here, utility, slope, solution.x, solution)

    def predict(self, choices: cm.Choices, shift: np.ndarray) -> cm.Prediction:
        found = self.solve(choices, shift)
        return self.logit.choose(found.choices, found.utility)._replace(solution=found.solution)

    def settled(self, choices: cm.Choices, shift: np.ndarray) -> tuple[cm.Demand, cm.Choices, np.ndarray]:
        found = self.solve(choices, shift)
        if not found.solution.converged:
            return self, choices, shift
        at_shares = choices.on(choices.market.with_facilities(share=found.shares))
        return FixedShareDemand.of(self), at_shares, shift

    def through_equilibrium(self, found: ShareEquilibrium, direct: np.ndarray) -> np.ndarray:
        """The equilibrium changes in volumes, from the `direct` changes at fixed shares (in columns)."""
        if not found.solution.converged:
            raise cm.EstimationError(f"The shares reached no equilibrium, because {found.solution.reason}.")
        feedback = self.logit.slopes(found.choices, found.utility, found.slope) / patients_in_period(found.choices)
        return np.linalg.solve(np.eye(len(direct)) - feedback, direct)

    def jacobian(self, choices: cm.Choices, shift: np.ndarray) -> np.ndarray:
        found = self.solve(choices, shift)
        return self.through_equilibrium(found, self.logit.slopes(found.choices, found.utility, np.ones(choices.size)))

    def sensitivity(self, choices: cm.Choices, shift: np.ndarray, variable: str, relative: bool = False) -> np.ndarray:
        found = self.solve(choices, shift)
        here = choices.on(choices.market.with_facilities(share=found.shares))
        zero = np.zeros(len(shift))
        up, down, width = here.nudged(variable, relative)
        with np.errstate(invalid="ignore"):
            gain = np.nan_to_num((self.utilities(up, zero) - self.utilities(down, zero)) / width)
        moved = self.logit.nudge(here, variable, relative)[1]
        return self.through_equilibrium(found, self.logit.slopes(here, found.utility, gain, moved))

    def draw(self, index: int) -> Self | None:
        logit = self.logit.draw(index)
        effects = self.effects and self.effects.draw(index)
        if logit is None or effects is None:
            return None
        return self.replace(logit=logit, effects=effects, coefficients=self.draws[index])


class FixedShareDemand(LogitDemand):
    """The logit that one patient faces under congestion: the shares are those that the choices' market holds."""

    congested: CongestedDemand

    @classmethod
    def of(cls, congested: CongestedDemand) -> Self:
        logit = congested.logit
        return cls(
            congested=congested,
            outside=congested.outside,
            effects=congested.effects,
            utility=logit.utility,
            coefficients=logit.coefficients,
            draws=logit.draws,
            tastes=logit.tastes,
        )

    def variables(self) -> frozenset[str]:
        return self.congested.variables()

    def responds_to(self, market: cm.Market) -> frozenset[str]:
        return self.congested.responds_to(market)

    def utilities(self, choices: cm.Choices, shift: np.ndarray) -> np.ndarray:
        return self.congested.utilities(choices, shift)

    def draw(self, index: int) -> Self | None:
        congested = self.congested.draw(index)
        return None if congested is None else self.of(congested)
