"""The unobserved facility fixed effects of candidates that did not enter, and what entry reveals about them.

Candidates know their own effects. An unobserved one is a mixture of *types*, with weights w_g, whose effects are t_g
above a reference. Its volume is exp(c(t)) times that at the reference, where c(t) = a (1 - exp(-κ t)) / κ goes through
three volumes that the Demand gives. With operating profit π at the reference and fixed cost F,

    σ = Σ w_g σ_g,        σ_g = Φ(π exp(c(t_g)) - F)

and its rivals face one facility, whose effect gives it the mean volume of the types that enter.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy import special

import caremarket as cm
from caremarket.numerics import Memo

# A grid over the standard normal, and the log of each node's mass. The nodes are the types.
NODES = np.linspace(-4.8, 4.8, 33)
LOG_MASS = special.log_softmax(-(NODES**2) / 2)
_NEVER_CERTAIN = 1e-12  # a Demand takes a probability of exactly 1 to mean a facility that does not decide
TINY = 1e-200  # added to a volume that may be zero, before a division or a logarithm
_LEAST_RISE = 1e-6  # in log volume, so that c(t) is strictly increasing and has an inverse
_BEND_BOUNDS = (1e-3, 1.5)  # κ is a divisor, and a large one would flatten c(t) at once
_EXPONENT_BOUNDS = (-200, 50)  # they keep exponentials, and products of them, positive and finite
_LAST: Memo[tuple[CandidateEffects, np.ndarray]] = Memo()


class CandidateEffects(cm.FacilityEffects):
    """Facility fixed effects extended to candidates. A new or idle facility with no estimate gets the `typical` effect.

    Attributes
    ----------
    anchors
        A mask of the effects of facilities that are not candidates, and so are not selected by entry.
    idle
        The (facility, period)s of candidates that were open but have no estimate.
    """

    anchors: np.ndarray
    idle: frozenset[tuple[str, str]]

    @staticmethod
    def around(effects: cm.FacilityEffects, market: cm.Market, is_candidate: np.ndarray) -> CandidateEffects:
        """A Demand's effects, extended to the candidates in the mask `is_candidate`."""
        index = effects.index(market)
        if not effects.anchored and len(set(effects.group)) > len(set(effects.period)):
            raise cm.EstimationError(
                "The demand model's facilities form separate connected sets, so candidates' fixed effects have no "
                "common level. Give it an outside option, or widen the choice sets."
            )
        idle = is_candidate & market.is_open & (index < 0)
        return CandidateEffects(
            **{field.name: getattr(effects, field.name) for field in fields(cm.FacilityEffects)},
            anchors=np.isin(np.arange(len(effects.values)), index[~is_candidate]),
            idle=frozenset(zip(market.facility_ids[idle], market.facility_periods[idle], strict=True)),
        )

    def typical(self, market: cm.Market, rows: np.ndarray) -> np.ndarray:
        """For a mask of facilities, the second stage's prediction plus the mean residual of the period's anchors."""
        stage = self.mean_utility
        if stage:
            residuals = self.values - stage.fitted @ stage.coefficients
            typical = stage.design.matrix(market.facility_scope(rows)) @ stage.coefficients
        else:
            residuals = self.values
            typical = np.zeros(rows.sum())
        periods = market.facility_periods[rows]
        for period in set(periods):
            peers = self.period == period
            if self.anchors[peers].any():
                peers = peers & self.anchors
            typical[periods == period] += residuals[peers].mean()
        return typical

    def of(self, market: cm.Market) -> np.ndarray:
        # Every step towards an equilibrium asks again, so the market keeps the latest draw's answer.
        last = _LAST.peek(market)
        if last is not None and last[0] is self:
            return last[1].copy()
        keys = zip(market.facility_ids, market.facility_periods, strict=True)
        is_idle = market.is_open & [key in self.idle for key in keys]
        lacking = (self.index(market) < 0) & (market.is_new | is_idle)
        effects = super().of(market)
        effects[lacking] = self.typical(market, lacking)
        _LAST.keep(market, (self, effects))
        return effects.copy()


class Curve(NamedTuple):
    """Log volume as a function c(t) of the fixed effect. `slope` is a and `bend` is κ, each a column."""

    slope: np.ndarray
    bend: np.ndarray

    @staticmethod
    def through(low: np.ndarray, middle: np.ndarray, high: np.ndarray, at: np.ndarray, width: float) -> Curve:
        """The curve through the volumes at the effects `at` - `width`, `at` and `at` + `width`."""
        # The rises in log volume over the two steps stand in the ratio exp(κ width), and their sum gives a.
        down = np.maximum(np.log((middle + TINY) / (low + TINY)), _LEAST_RISE)
        up = np.maximum(np.log((high + TINY) / (middle + TINY)), _LEAST_RISE)
        bend = np.clip(np.log(down / up) / width, *_BEND_BOUNDS)
        slope = (up + down) * bend / (2 * np.sinh(bend * width)) * np.exp(bend * at)
        return Curve(slope[:, None], bend[:, None])

    def gain(self, t: np.ndarray) -> np.ndarray:
        """c(t), bounded so that its exponential is finite."""
        return np.clip(-self.slope * np.expm1(self._exponent(t)) / self.bend, *_EXPONENT_BOUNDS)

    def _exponent(self, t: np.ndarray) -> np.ndarray:
        return np.minimum(-self.bend * t, _EXPONENT_BOUNDS[1])

    def rate(self, t: np.ndarray) -> np.ndarray:
        """The derivative of c(t)."""
        return self.slope * np.exp(self._exponent(t))

    def inverse(self, gain: np.ndarray) -> np.ndarray:
        """The t at which c(t) is `gain`."""
        return -np.log1p(np.maximum(-self.bend * gain / self.slope, 1e-15 - 1)) / self.bend


class Beliefs(NamedTuple):
    """For each candidate: σ, the effect above its reference that rivals face, and c of that effect."""

    probability: np.ndarray
    effect: np.ndarray
    gain: np.ndarray


@dataclass(frozen=True)
class Types:
    """The candidates' types, t_g and ln w_g, as candidates × types. A known effect has every t_g at 0."""

    effects: np.ndarray
    log_weights: np.ndarray
    curve: Curve

    @staticmethod
    def known(count: int) -> Types:
        return Types(np.zeros((count, 1)), np.zeros((count, 1)), Curve(np.ones((count, 1)), np.ones((count, 1))))

    def beliefs(self, profit: np.ndarray, fixed: np.ndarray) -> Beliefs:
        """What rivals expect of each candidate, given π and F."""
        ratio = np.exp(self.curve.gain(self.effects))
        # ln(w_g σ_g), summed over types in logs because σ_g can underflow.
        entering = self.log_weights + special.log_ndtr(profit[:, None] * ratio - fixed[:, None])
        top = entering.max(axis=1, keepdims=True, initial=-np.inf)
        shares = np.exp(entering - top)
        total = shares.sum(axis=1, keepdims=True)
        gain = np.log((shares * ratio).sum(axis=1, keepdims=True) / total)
        probability = np.clip(total * np.exp(top), _NEVER_CERTAIN, 1 - _NEVER_CERTAIN)
        return Beliefs(probability[:, 0], self.curve.inverse(gain)[:, 0], gain[:, 0])
