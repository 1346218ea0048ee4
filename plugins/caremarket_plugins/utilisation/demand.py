"""The Demand of `utilisation`: admissions in proportion to exp(γ × consumer surplus).

With S a row's surplus under the inner Demand, S₀ that of the same patients in the market on which the model was fitted,
and p the inner probabilities,

    m = exp(γ (S - S₀)),        probability = m p,        surplus = (m - 1) / γ

so that the derivative of surplus in a facility's utility is still its probability. Since ∂S/∂u_j = p_j,

    ∂V_k/∂u_j = Σ_i w_i m_i (∂p_ik/∂u_j + γ p_ik p_ij)
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.choice import Baseline, LogitDemand, logit
from caremarket.numerics import Memo


class _AtBaseline(NamedTuple):
    """The inner `prediction` in the baseline market, and the `demand` (an estimate or a draw) that made it."""

    demand: cm.Demand
    prediction: cm.Prediction


_BASELINE_ROWS: Memo[cm.Choices] = Memo()
_BASELINE: Memo[_AtBaseline] = Memo()


def _gain(now: cm.Prediction, baseline: cm.Prediction) -> np.ndarray:
    """The change in consumer surplus, S - S₀. A row with an empty baseline choice set keeps its admissions."""
    known = np.isfinite(baseline.surplus)
    return np.where(known | np.isneginf(now.surplus), now.surplus - np.where(known, baseline.surplus, 0.0), 0.0)


class UtilisationDemand(cm.Demand):
    """Another Demand's choices, with admissions that respond to consumer surplus.

    `effects` are the inner Demand's fixed effects, or those that a Response put in their place.

    Parameters
    ----------
    inner
        The model of where admitted patients go.
    elasticity, draws
        γ, and its parameter draws.
    baseline
        The market on which it was fitted, with any estimated inputs.
    fitted
        In a saved fit that has no `baseline`, each facility and period with the facility variables that `inner` read.
    """

    inner: cm.Demand
    elasticity: float
    draws: np.ndarray
    baseline: Baseline | None = None
    fitted: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.baseline is None:
            has_variables = self.fitted is not None and len(self.fitted.columns) > 2  # beyond facility and period
            object.__setattr__(self, "baseline", Baseline(facilities=self.fitted if has_variables else None))

    @property
    def _fitted_market(self) -> Baseline:
        assert self.baseline is not None
        return self.baseline

    @cached_property
    def _choice(self) -> cm.Demand:
        """The inner Demand, with this one's fixed effects."""
        return self.inner if self.effects is self.inner.effects else self.inner.replace(effects=self.effects)

    @property
    def admissions_vary(self) -> bool:
        return True

    @property
    def rows_are_independent(self) -> bool:
        return self.inner.rows_are_independent

    @property
    def has_latent_draws(self) -> bool:
        return self.inner.has_latent_draws

    def variables(self) -> frozenset[str]:
        return self.inner.variables()

    def choices(self, market: cm.Market) -> cm.Choices:
        return self._choice.choices(market)

    def responds_to(self, market: cm.Market) -> frozenset[str]:
        return self._choice.responds_to(market)

    def check(self, before: cm.Market, after: cm.Market) -> None:
        self._choice.check(before, after)

    def scenario_warnings(self, before: cm.Choices, after: cm.Choices) -> Iterable[str]:
        yield from self._choice.scenario_warnings(before, after)
        changed = set(self._fitted_market.changed_covariates(after.market)) & after.market.expand(self.variables())
        if changed and self.elasticity:
            yield (
                f"The change in {cm.listing(sorted(changed))} moves where patients go, but not how many are admitted: "
                "choices do not identify how need varies with patients' own covariates. Scale count for that."
            )

    def observed_sample_sizes(self, choices: cm.Choices) -> np.ndarray | None:
        return self._choice.observed_sample_sizes(choices)

    def _baseline(self, choices: cm.Choices) -> cm.Prediction:
        """The inner prediction for these patients in the fitted market. Only the latest draw's is cached."""
        kept = _BASELINE.peek(choices)
        if kept is None or kept.demand is not self:
            before = _BASELINE_ROWS.get(choices, lambda: self._fitted_market.choices(choices), self.baseline)
            kept = _AtBaseline(self, self._choice.predict(before, np.zeros(before.n_facilities)))
            _BASELINE.keep(choices, kept)
        return kept.prediction

    def _admissions(self, gain: np.ndarray) -> np.ndarray:
        """Each row's admissions relative to the baseline, m."""
        return np.exp(self.elasticity * gain) if self.elasticity else np.ones(len(gain))

    def predict(self, choices: cm.Choices, shift: np.ndarray) -> cm.Prediction:
        return self._scaled(choices, self._choice.predict(choices, shift), self._baseline(choices))

    def _scaled(self, choices: cm.Choices, now: cm.Prediction, baseline: cm.Prediction) -> cm.Prediction:
        """An inner prediction, with admissions that follow its surplus over the baseline's."""
        gain = _gain(now, baseline)
        surplus = np.expm1(self.elasticity * gain) / self.elasticity if self.elasticity else gain
        status = now.solution
        if baseline.solution is not None and not baseline.solution.converged:
            status = baseline.solution
        return cm.Prediction(now.probability * choices.spread(self._admissions(gain)), surplus, status)

    def random_utilities(self, choices: cm.Choices, shift: np.ndarray) -> Iterable[cm.RandomUtility] | None:
        """The limit of a model that nests all facilities against an outside option, as the population at risk grows.

        That needs γ ≤ 1, and a single class of patients: m follows the mean surplus, and not each class's own.
        """
        classes = self._choice.random_utilities(choices, shift)
        if classes is None or self.elasticity == 0:
            return classes
        only, *others = islice(classes, 2)
        if others or not 0 < self.elasticity <= 1:
            return None
        inner_choose = only.choose or logit
        # The inner surplus may differ from that of its utilities by a constant, as under a correction for bias.
        own = inner_choose(choices, only.utility).surplus
        surplus = self._choice.predict(choices, shift).surplus
        constant = np.subtract(surplus, own, out=np.zeros(len(own)), where=np.isfinite(surplus))
        baseline = self._baseline(choices)
        baseline = baseline._replace(surplus=baseline.surplus - constant)

        def choose(other: cm.Choices, utility: np.ndarray) -> cm.Prediction:
            return self._scaled(other, inner_choose(other, utility), baseline)

        return [cm.RandomUtility(only.utility, choose=choose)]

    def settled(self, choices: cm.Choices, shift: np.ndarray) -> tuple[cm.Demand, cm.Choices, np.ndarray]:
        inner, inner_choices, inner_shift = self._choice.settled(choices, shift)
        if inner is self._choice:
            return self, choices, shift
        demand = SettledUtilisation(
            inner=inner,
            outside=self.outside,
            effects=inner.effects,
            elasticity=self.elasticity,
            draws=np.empty(0),
            baseline=self.baseline,
            baseline_surplus=self._baseline(choices).surplus,
        )
        return demand, inner_choices, inner_shift

    def _admitted(self, choices: cm.Choices, now: cm.Prediction) -> cm.Choices:
        """The rows, weighted by their admissions now."""
        return replace(choices, weight=choices.weight * self._admissions(_gain(now, self._baseline(choices))))

    def jacobian(self, choices: cm.Choices, shift: np.ndarray) -> np.ndarray:
        now = self._choice.predict(choices, shift)
        if now.solution is not None:  # in an equilibrium, surplus also moves through everyone else's choices
            return super().jacobian(choices, shift)
        admitted = self._admitted(choices, now)
        if isinstance(self._choice, LogitDemand):  # avoids recomputing the utilities for the new rows
            moves = self._choice.slopes(admitted, self._choice.utilities(choices, shift), np.ones(choices.size))
        else:
            moves = self._choice.jacobian(admitted, shift)
        return moves + self.elasticity * admitted.cross(now.probability, now.probability)

    def sensitivity(self, choices: cm.Choices, shift: np.ndarray, variable: str, relative: bool = False) -> np.ndarray:
        inner = self._choice
        if not isinstance(inner, LogitDemand) or inner.tastes is not None:
            return super().sensitivity(choices, shift, variable, relative)
        utilities = inner.utilities(choices, shift)
        now = inner.choose(choices, utilities)
        admitted = self._admitted(choices, now)
        gain = inner.nudge(choices, variable, relative)[0]
        new_admissions = self.elasticity * admitted.cross(now.probability, now.probability * gain)
        return inner.slopes(admitted, utilities, gain) + new_admissions

    def draw(self, index: int) -> Self | None:
        inner = self._choice.draw(index)
        if inner is None or index >= len(self.draws):
            return None
        return self.replace(inner=inner, effects=inner.effects, elasticity=float(self.draws[index]))


class SettledUtilisation(UtilisationDemand):
    """The model on one set of rows, with the inner Demand's equilibrium held fixed.

    `baseline_surplus` is each row's S₀, which stays that of the baseline's own equilibrium.
    """

    baseline_surplus: np.ndarray

    @property
    def rows_are_independent(self) -> bool:
        return False

    def _baseline(self, choices: cm.Choices) -> cm.Prediction:
        return cm.Prediction(np.empty(0), self.baseline_surplus)
