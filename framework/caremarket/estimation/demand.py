"""Demand: who goes where, in any edited market.

An author writes `variables` and `predict`. Derivatives and averages over uncertain entry come from `predict` alone,
and a model may override them with exact formulas.
"""

from __future__ import annotations

import functools
from typing import NamedTuple, Self

import numpy as np

from caremarket.errors import CannotAnswer, EstimationError, listing
from caremarket.estimation.effects import FacilityEffects
from caremarket.market.choices import Choices
from caremarket.market.market import Market
from caremarket.numerics.solvers import Solution
from caremarket.records import Record

_STEP = 1e-4


class Prediction(NamedTuple):
    probability: np.ndarray
    """For each pair. What a row's pairs leave of 1 is the outside option's, or else the row is stranded."""
    surplus: np.ndarray
    """For each row, the expected utility of the best option, up to a constant; -inf for a row with no option."""
    solution: Solution | None = None
    """The status of the equilibrium, for a model that solves one."""


class EntrySlopes(NamedTuple):
    """Element [k, j] of each is a derivative of facility k's volume if it operates."""

    by_presence: np.ndarray
    """With respect to the probability that j operates. Only the columns of uncertain facilities need be right."""
    by_change: np.ndarray
    """With respect to j's utility if j is uncertain, and otherwise to its `variable`; zero if none was named."""


class Component(Record):
    """What a Demand, a Quality and a Response share."""

    def variables(self) -> frozenset[str]:
        """The market's variables that it reads."""
        return frozenset()

    def draw(self, index: int) -> Self | None:
        """The component at the `index`-th draw of its parameters, always the same one; None past the last."""
        return None


class Demand(Component):
    """`shift` is, everywhere, a utility to add for each facility. A shift of -inf takes the facility away."""

    outside: bool = False
    """Whether patients may choose no facility."""
    effects: FacilityEffects | None = None

    def predict(self, choices: Choices, shift: np.ndarray) -> Prediction:
        """Choice probabilities and surplus. `choices` may come from any edit of the fitted market."""
        raise CannotAnswer(f"{type(self).__name__} has no predict method")

    def choices(self, market: Market) -> Choices:
        """The rows on which the model predicts."""
        return market.choices(self.variables(), outside=self.outside)

    def responds_to(self, market: Market) -> frozenset[str]:
        """The variables whose change the model can follow."""
        used = market.expand(self.variables())
        if used & {"rank", "closest"}:
            used |= {"distance"}
        if self.effects is None:
            return used
        explained = market.expand(self.effects.variables())
        return explained | {name for name in used if market.level(name) != "facility"}

    def check(self, before: Market, after: Market) -> None:
        """Raise CannotAnswer if the step from one market to the other is beyond the model for another reason."""
        if self.effects is not None:
            self.effects.check(before, self.choices(after))

    def volumes(self, choices: Choices, shift: np.ndarray) -> np.ndarray:
        """Each facility's expected patients."""
        return choices.volumes(self.predict(choices, shift).probability)

    def jacobian(self, choices: Choices, shift: np.ndarray) -> np.ndarray:
        """Element [k, j] is the derivative of facility k's volume with respect to facility j's utility."""
        matrix = np.zeros((choices.n_facilities,) * 2)
        for j in np.flatnonzero(choices.offered & np.isfinite(shift)):
            step = _STEP * (np.arange(len(shift)) == j)
            matrix[:, j] = (self.volumes(choices, shift + step) - self.volumes(choices, shift - step)) / (2 * _STEP)
        return matrix

    @property
    def exact_curvature(self) -> bool:
        """Whether `curvature` is a formula. If not, a Response calls it as seldom as it can."""
        return False

    def curvature(self, choices: Choices, shift: np.ndarray, margin: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """Element [j, l] is Σ_k margin_k ∂²V_k / ∂u_j ∂u_l, over the facilities k that have j's `owner` (a code).

        By default this takes two Jacobians for each facility.
        """
        matrix = np.zeros((choices.n_facilities,) * 2)
        weights = margin[:, None] * (owner[:, None] == owner)
        for j in np.flatnonzero(choices.offered & np.isfinite(shift)):
            step = _STEP * (np.arange(len(shift)) == j)
            change = self.jacobian(choices, shift + step) - self.jacobian(choices, shift - step)
            matrix[:, j] = (weights * change).sum(axis=0) / (2 * _STEP)
        return matrix

    def sensitivity(self, choices: Choices, shift: np.ndarray, variable: str, relative: bool = False) -> np.ndarray:
        """Element [k, j] is the derivative of k's volume with respect to j's `variable`, or its log if `relative`."""
        matrix = np.zeros((choices.n_facilities,) * 2)
        for j in np.flatnonzero(choices.offered & np.isfinite(shift)):
            up, down, width = choices.nudged(variable, relative, np.arange(len(shift)) == j)
            matrix[:, j] = (self.volumes(up, shift) - self.volumes(down, shift)) / width
        return matrix

    def expected(self, choices: Choices, shift: np.ndarray, presence: np.ndarray) -> Prediction:
        """The prediction averaged over who operates, each facility independently with probability `presence`.

        By default this simulates patterns of entry, and two calls differ only through their arguments.
        """
        if not ((presence > 0) & (presence < 1)).any():
            return self.predict(choices, np.where(presence > 0, shift, -np.inf))
        probability, surplus, status = np.zeros(choices.size), np.zeros(choices.n_rows), None
        patterns = _patterns(choices, presence)
        for pattern in patterns:
            one = self.predict(choices, shift + pattern)
            probability += one.probability / len(patterns)
            surplus += one.surplus / len(patterns)
            status = one.solution if status is None or status.converged else status
        return Prediction(probability, surplus, status)

    @property
    def exact_entry(self) -> bool:
        """Whether the averages over entry are formulas. If not, a Response asks less precision of them."""
        return False

    def volumes_if_present(
        self, choices: Choices, shift: np.ndarray, presence: np.ndarray, own: float = 0.0
    ) -> np.ndarray:
        """Each facility's expected patients given that it operates, while the others do with probability `presence`.

        For an uncertain facility, `own` is added to its utility where its own volume is worked out, and nowhere else.
        """
        total, uncertain = np.zeros(len(shift)), np.flatnonzero((presence < 1) & choices.offered)
        patterns = _patterns(choices, presence)
        for pattern in patterns:
            volumes = self._settled(choices, shift + pattern)
            for j in uncertain[(pattern[uncertain] < 0) | bool(own)]:
                volumes[j] = self._settled(choices, shift + _with(pattern, j, own))[j]
            total += volumes
        return total / len(patterns)

    def entry_slopes(
        self, choices: Choices, shift: np.ndarray, presence: np.ndarray, variable: str | None = None
    ) -> EntrySlopes:
        """The derivatives of `volumes_if_present`. By default, a row comes from the patterns with its facility."""
        patterns = _patterns(choices, presence)
        base = [self._settled(choices, shift + pattern) for pattern in patterns]
        by_presence, by_change = np.zeros((2, len(shift), len(shift)))
        for j in np.flatnonzero(choices.offered & np.isfinite(shift)):
            one = np.arange(len(shift)) == j
            if presence[j] < 1:
                for pattern, volumes in zip(patterns, base, strict=True):
                    for value, sign in ((0.0, 1), (-np.inf, -1)):
                        moved = shift + _with(pattern, j, value)
                        by_presence[:, j] += sign * (volumes if pattern[j] == value else self._settled(choices, moved))
                    if pattern[j] > -np.inf:
                        by_change[:, j] += (self._settled(choices, shift + pattern + _STEP * one) - volumes) / _STEP
            elif variable is not None:
                up, _, width = choices.nudged(variable, False, one)
                higher = sum(self._settled(up, shift + pattern) for pattern in patterns)
                by_change[:, j] = (higher - sum(base)) / (width / 2)
        np.fill_diagonal(by_presence, 0)
        # Rescaled to the volume if present, since a facility that is unlikely to operate is only ever partly there.
        seen = np.sum(base, axis=0)
        scale = self.volumes_if_present(choices, shift, presence) / np.where(seen > 0, seen, np.inf)
        return EntrySlopes(by_presence * scale[:, None], by_change * scale[:, None])

    def _settled(self, choices: Choices, shift: np.ndarray) -> np.ndarray:
        probability, _, solution = self.predict(choices, shift)
        if solution is not None and not solution.converged:
            raise EstimationError(f"Patients' choices reached no equilibrium (residual {solution.residual:.2g}).")
        return choices.volumes(probability)


def _with(values: np.ndarray, index: int | np.integer, value: float) -> np.ndarray:
    return np.where(np.arange(len(values)) == index, value, values)


@functools.cache
def _strata(count: int, columns: int) -> np.ndarray:
    from scipy.stats import qmc

    return np.floor(count * qmc.Sobol(columns, rng=0).random(count))


def _patterns(choices: Choices, presence: np.ndarray) -> np.ndarray:
    """Who operates at each of some Sobol points, as shifts in rows: 0 for present and -inf for absent.

    There are more points in a small market, where they are cheap and each rival matters more.
    In one pattern each facility is present in part, so that averages are continuous in `presence`. A facility's column
    follows from its volume and place, so neither its id nor a scenario changes it.
    """
    market = choices.market
    fitted = len(market._data.facilities)
    count = 128 if fitted <= 10 else 64 if fitted <= 15 else 32
    if "entry patterns" not in choices.cache:
        places = market.facilities.reindex(columns=["lat", "lon"]).fillna(0).to_numpy(float)
        added = np.maximum(np.arange(len(presence)) + 1 - fitted, 0)
        column = np.lexsort((*places.T, market.volumes, added)).argsort()
        choices.cache["entry patterns"] = _strata(count, 1024 * (len(column) // 1024 + 1))[:, column]
    with np.errstate(divide="ignore"):
        return np.log(np.clip(count * presence - choices.cache["entry patterns"], 0, 1))


def refuse_unused(changed: set[str], usable: frozenset[str], used: frozenset[str]) -> None:
    """Raise CannotAnswer for a changed variable that a model cannot follow."""
    if hidden := sorted((changed - usable) & used):
        raise CannotAnswer(
            f"its facility effects absorb the main effect of {listing(map(repr, hidden))}; put that in mean_utility"
        )
    if unused := sorted(changed - usable):
        raise CannotAnswer(f"it never used {listing(map(repr, unused))}")
