"""Nested pseudo-likelihood: fit the entry probit at some beliefs, update the beliefs, and repeat until they agree.

This is the estimator of Aguirregabiria and Mira (2007). Beliefs are each candidate's entry probability and, if the
Demand has facility fixed effects, the effect that its rivals expect it to have if it enters.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

import caremarket as cm
from caremarket.numerics import Maximum, Solution, check_rank, fixed_point, progress
from caremarket_plugins.entry.fixed_effects import CandidateEffects, Curve
from caremarket_plugins.entry.game import shift_and_presence, tolerance
from caremarket_plugins.entry.game_data import GameData, Terms
from caremarket_plugins.entry.likelihood import Likelihood, ObservedEffects

MAXIMUM_TOLERANCE = 1e-8
"""The largest residual of Newton's method at which the pseudo-likelihood counts as maximised."""

_LEAST_VARIANCE = 1e-8  # of an estimated effect, since the likelihood divides by it
_SPARE_ENTRANTS = 3  # beyond the terms of the mean effect, to estimate the effects' SD
_LEAST_STARTING_SD = 0.03  # at 0 the likelihood has no slope in the SD
_CURVE_WIDTH = 1.5  # in SDs of the effects, so that the curve is fitted where most types lie
_MOST_ITERATIONS = 150


class Estimate(NamedTuple):
    """The NPL fixed point. `probability` and `effect` are the beliefs, at which `likelihood` has its maximum `best`."""

    likelihood: Likelihood
    best: Maximum
    probability: np.ndarray
    effect: np.ndarray
    solution: Solution


class Residuals(NamedTuple):
    """Each player's effect less the typical one, and its sampling variance; NaN where it was not estimated."""

    value: np.ndarray
    variance: np.ndarray


class NaiveEffects(NamedTuple):
    """The distribution of the fixed effects among entrants, ignoring selection.

    `parameters` are those of the effects' mean and, last, their SD; the search starts from them. `reference` is each
    player's shift of utility: 0 if its effect was estimated, and otherwise that mean.
    """

    residuals: Residuals
    parameters: np.ndarray
    reference: np.ndarray


def _residuals(demand: cm.Demand, data: GameData) -> np.ndarray:
    """For one period's players, the two fields of `Residuals` in rows."""
    effects = demand.effects
    assert isinstance(effects, CandidateEffects)
    index = effects.index(data.market)[data.players]
    is_player = data.widen(np.ones(len(index)), data.players, 0) > 0
    residual = effects.values[index] - effects.typical(data.market, is_player)
    variance = np.maximum(effects.variance[index], _LEAST_VARIANCE)
    return np.where(index >= 0, [residual, variance], np.nan)


@dataclass(frozen=True)
class Sample:
    """The players of all periods and segments, one period after another.

    `demands` has the Demand of each of the `periods`. `effect` is None if that has no facility fixed effects.
    """

    demands: Sequence[cm.Demand]
    periods: Sequence[GameData]
    markup: cm.Design
    fixed_cost: cm.Design
    effect: cm.Design | None

    @cached_property
    def spans(self) -> list[slice]:
        """Where each period's players are."""
        ends = np.cumsum([0, *(len(data.players) for data in self.periods)])
        return [slice(*ends[k : k + 2]) for k in range(len(self.periods))]

    @cached_property
    def entered(self) -> np.ndarray:
        return np.concatenate([data.entered for data in self.periods])

    def terms(self, design: cm.Design) -> Terms:
        parts = [data.terms(design, data.players) for data in self.periods]
        return Terms(np.vstack([part.level for part in parts]), np.vstack([part.slope for part in parts]))

    def residuals(self, demands: Sequence[cm.Demand]) -> Residuals:
        parts = [_residuals(demand, data) for demand, data in zip(demands, self.periods, strict=True)]
        return Residuals(*np.hstack(parts))

    @cached_property
    def naive(self) -> NaiveEffects:
        if self.effect is None:
            return NaiveEffects(Residuals(np.empty(0), np.empty(0)), np.empty(0), np.zeros(len(self.entered)))
        residuals = self.residuals(self.demands)
        terms = self.terms(self.effect).level
        known = ~np.isnan(residuals.value)
        if known.sum() < terms.shape[1] + _SPARE_ENTRANTS:
            raise cm.EstimationError(
                f"Only {known.sum()} entrants have a facility fixed effect, too few to infer those of the other "
                "candidates. Use a demand model without facility fixed effects."
            )
        check_rank(terms[known].T @ terms[known], [f"{name} (candidate_effect)" for name in self.effect.names])
        coefficients = np.linalg.lstsq(terms[known], residuals.value[known])[0]
        mean = terms @ coefficients
        sd = max(float(np.std((residuals.value - mean)[known])), _LEAST_STARTING_SD)
        return NaiveEffects(residuals, np.append(coefficients, sd), np.where(known, 0.0, mean))

    def volumes(
        self, demands: Sequence[cm.Demand], probability: np.ndarray, effect: np.ndarray, own_shift: float = 0.0
    ) -> np.ndarray:
        """Each player's volume if it enters, at these beliefs and with `own_shift` added to its own utility alone."""
        shift = self.naive.reference + effect
        parts = []
        for demand, data, span in zip(demands, self.periods, self.spans, strict=True):
            state = shift_and_presence(data, probability[span], shift[span])
            parts.append(demand.volumes_if_present(data.choices, *state, own_shift)[data.players])
        return np.concatenate(parts)

    def likelihood(self, probability: np.ndarray, effect: np.ndarray) -> Likelihood:
        """The pseudo-likelihood, which holds these beliefs fixed."""
        parts = zip(self.periods, self.spans, strict=True)
        density = np.concatenate([data.density(probability[span])[data.players] for data, span in parts])
        designs = self.terms(self.markup).at(density), self.terms(self.fixed_cost).level
        volumes = self.volumes(self.demands, probability, effect)
        if self.effect is None:
            return Likelihood(self.entered, designs, volumes, None)

        # Volumes on either side give the curve of volume against a player's own effect.
        width = _CURVE_WIDTH * self.naive.parameters[-1]
        low = self.volumes(self.demands, probability, effect, -width)
        high = self.volumes(self.demands, probability, effect, width)
        curve = Curve.through(low, volumes, high, effect, width)
        at_reference = volumes * np.exp(-curve.gain(effect[:, None])[:, 0])

        residuals = self.naive.residuals
        known = ~np.isnan(residuals.value)
        observed = ObservedEffects(
            known=known,
            residual=np.where(known, residuals.value, self.naive.reference),
            variance=np.where(known, residuals.variance, 1.0),
            curve=curve,
        )
        of_effects = self.terms(self.effect).level, np.ones((len(known), 1))
        return Likelihood(self.entered, designs + of_effects, at_reference, observed)

    def _first_beliefs(self) -> np.ndarray:
        """The starting beliefs. They follow volumes alone, since the observed decisions would predict themselves."""
        size = len(self.entered)
        entry_rate = self.entered.mean()
        volumes = self.volumes(self.demands, np.full(size, entry_rate), np.zeros(size))
        lead = 0.5 * (volumes - volumes.mean()) / (volumes.std() or 1.0)
        probability = special.ndtr(special.ndtri(entry_rate) + lead.clip(-1, 1))
        return np.append(probability, np.zeros(size))

    def estimate(self) -> Estimate:
        """Iterate on the beliefs, which are stacked as the entry probabilities and then the effects."""
        size = len(self.entered)
        names = [f"{name} (markup)" for name in self.markup.names]
        names += [f"{name} (fixed_cost)" for name in self.fixed_cost.names]
        start = np.append(np.zeros(len(names)), self.naive.parameters)
        latest: tuple[Likelihood, Maximum] | None = None

        def split(beliefs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return np.clip(beliefs[:size], 1e-12, 1 - 1e-12), beliefs[size:]

        def update(beliefs: np.ndarray) -> np.ndarray:
            nonlocal latest, start
            likelihood = self.likelihood(*split(beliefs))
            if latest is None:
                likelihood.require_identified(names)
            best = likelihood.maximise(start)
            if not best.residual < MAXIMUM_TOLERANCE:
                likelihood.require_identified(names)
            latest = likelihood, best
            start = best.x
            indices = likelihood.indices(best.x)
            implied = likelihood.beliefs(indices, likelihood.parts(indices).posterior)
            advance(1)
            return np.append(implied.probability, implied.effect)

        with progress("Nested pseudo-likelihood") as advance:
            limit = max(tolerance(self.demands[0]) * 3, 1e-7)
            solution = fixed_point(update, self._first_beliefs(), limit, max_iterations=_MOST_ITERATIONS)
        assert latest is not None
        likelihood, best = latest
        likelihood.require_identified(names)
        if self.effect and best.x[-1] < 0:  # the likelihood is even in the effects' SD, so take the positive root
            best = likelihood.maximise(np.append(best.x[:-1], -best.x[-1]))
        return Estimate(likelihood, best, *split(solution.x), solution)
