"""Empirical-Bayes shrinkage: the weights of an area's own flows, its neighbours' and its past.

With p the logit's shares, n and m an area's observed and expected patients, and N and M its neighbours':

    q ∝ p (N + c) / (M + c)                the logit, adjusted for the neighbours' habits
    θ = (n + k q) / (m + k p)              the area's habit, by which its odds of choosing a facility are multiplied

θ is the posterior mean under a Dirichlet prior k q on the area's shares. Each count includes those of earlier periods
at the weight w^lag. Since m does too, a facility that has grown or only just opened is not held to its old shares.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from caremarket_plugins.habit.flows import Flows, Neighbours

_ENTRIES_TO_LEARN_FROM = 300_000
_PERIODS_TO_LEARN_FROM = 4
_TYPICAL = np.log([20.0, 2.0, 15.0, 50.0])  # k, c, km and cap, where the search starts
_BOUNDS = np.log([(0.05, 1e5), (0.001, 1e5), (0.5, 300.0), (1.0, 1e5)])


class Settings(NamedTuple):
    """The hyperparameters of the shrinkage."""

    prior_weight: float
    """The weight k of the prior, in patients."""
    neighbour_prior: float
    """The weight c of the logit against the neighbours, in patients."""
    neighbour_km: float
    neighbour_cap: float
    memory: float = 0.0
    """The weight w of a patient one period earlier."""
    habit_drift: float = 0.0
    """The standard deviation of a habit's change from one period to the next, in utility."""


class Evidence(NamedTuple):
    """The counts n, m, N and M of each entry."""

    observed: np.ndarray
    expected: np.ndarray
    nearby_observed: np.ndarray
    nearby_expected: np.ndarray

    @staticmethod
    def of(neighbours: Neighbours, settings: Settings) -> Evidence:
        """The evidence from each period's own patients."""
        flows = neighbours.targets
        return Evidence(flows.observed, flows.expected, *neighbours.sums(settings.neighbour_km, settings.neighbour_cap))

    def past(self, flows: Flows, memory: float) -> Evidence:
        """The discounted evidence of the earlier periods alone."""
        return Evidence(*(flows.remembered(values, memory) for values in self))

    def with_past(self, flows: Flows, memory: float) -> Evidence:
        """The evidence of each period, plus the discounted evidence of the earlier ones."""
        return Evidence(*(values + flows.remembered(values, memory) for values in self))


class Posterior(NamedTuple):
    """The posterior mean of each entry's share, and the evidence behind it."""

    share: np.ndarray
    patients: np.ndarray
    """n + k q, the evidence behind the share."""
    prior: np.ndarray
    """k q, the part of it that is not the area's own."""


def _prior_shares(flows: Flows, nearby_observed: np.ndarray, nearby_expected: np.ndarray, c: float) -> np.ndarray:
    """The prior mean q: the logit's shares, adjusted for the neighbours' habits."""
    return flows.normalised(flows.share * (nearby_observed + c) / (nearby_expected + c))


def posterior(flows: Flows, evidence: Evidence, settings: Settings) -> Posterior:
    """The posterior shares, proportional to p θ."""
    k = settings.prior_weight
    prior = k * _prior_shares(flows, evidence.nearby_observed, evidence.nearby_expected, settings.neighbour_prior)
    patients = evidence.observed + prior
    return Posterior(flows.normalised(patients / (evidence.expected / flows.share + k)), patients, prior)


class Learnt(NamedTuple):
    """The estimated hyperparameters."""

    settings: Settings
    failure: str
    """Why the search did not converge; empty if it did."""


def learn(flows: Flows, places: np.ndarray, prior_weight: float | None, memory: float | None) -> Learnt:
    """Estimate the hyperparameters, apart from those that are given."""
    sample = _sample(flows, places)
    neighbours = Neighbours(flows, sample, places)
    settings, failure = _within_periods(neighbours, prior_weight)
    if sample.period[0] == sample.period[-1]:
        return Learnt(settings._replace(memory=memory or 0.0), failure)
    evidence = Evidence.of(neighbours, settings)

    def forecast_loss(w: float) -> float:
        return -float(sample.observed @ np.log(posterior(sample, evidence.past(sample, w), settings).share))

    if memory is None:
        memory = float(optimize.minimize_scalar(forecast_loss, bounds=(0, 1), options={"xatol": 1e-3}).x)
    drift = _drift(sample, posterior(sample, evidence.past(sample, memory), settings))
    return Learnt(settings._replace(memory=memory, habit_drift=drift), failure)


def _sample(flows: Flows, places: np.ndarray) -> Flows:
    """The estimation sample: the latest periods and, in a large market, a systematic sample of areas by size."""
    recent = flows.period > flows.period[-1] - _PERIODS_TO_LEARN_FROM
    entries = int(np.diff(flows.offsets)[recent].sum())
    stride = math.ceil(entries / _ENTRIES_TO_LEARN_FROM)
    sizes = np.bincount(flows.area, flows.admitted, len(places))
    rank = np.lexsort((*np.nan_to_num(places).T, sizes)).argsort()  # location breaks ties, so that ids play no part
    chosen = (rank[flows.area].max() - rank[flows.area]) % stride == 0
    return flows.select(recent & chosen)


def _within_periods(neighbours: Neighbours, prior_weight: float | None) -> Learnt:
    """Estimate k, c and the neighbours' weights, by the Dirichlet-multinomial likelihood of each period's flows."""
    flows = neighbours.targets
    seen = np.flatnonzero(flows.observed)
    sums = lru_cache(maxsize=3)(neighbours.sums)  # a step in k or c leaves them as they are

    def loss(logs: np.ndarray) -> float:
        k, c, km, cap = np.exp(logs)
        observed, expected = sums(km, cap)
        prior = k * _prior_shares(flows, observed, expected, c)[seen]
        by_entry = special.gammaln(flows.observed[seen] + prior) - special.gammaln(prior)
        by_row = special.gammaln(k) - special.gammaln(flows.admitted + k)
        # A weak prior, a factor of 20 either way, settles what the data leave open, such as km where c is huge.
        return float(np.sum((logs - _TYPICAL) ** 2) / 18 - by_entry.sum() - by_row.sum()) / len(seen) ** 0.5

    bounds = _BOUNDS.copy()
    if prior_weight is not None:
        bounds[0] = np.log(prior_weight)
    start = np.clip(_TYPICAL, *bounds.T)
    level = loss(start)
    settings = {"eps": 1e-5, "ftol": 1e-7, "gtol": 1e-3, "maxiter": 200}
    found = optimize.minimize(
        lambda logs: loss(logs) - level, start, method="L-BFGS-B", bounds=bounds, options=settings
    )
    # A line search that fails on a flat top has met the rounding error of the differences, and not a fault.
    free = (found.x > bounds[:, 0] + 1e-9) & (found.x < bounds[:, 1] - 1e-9)
    settled = found.success or np.abs(found.jac[free]).max(initial=0) < 0.1
    return Learnt(Settings(*np.exp(found.x).tolist()), "" if settled else str(found.message))


def _drift(flows: Flows, forecast: Posterior) -> float:
    """The drift of habits: the error of one-period forecasts, beyond chance and the posterior's own uncertainty.

    The counts are taken as negative binomial. That suits shares under a half, and only those with a few patients
    behind them can show any drift.
    """
    later = flows.spread(flows.period > flows.period[0])
    used = later & (forecast.share < 0.5) & (forecast.patients >= 2) & (flows.spread(flows.admitted) > 0)
    if not used.any():
        return 0.0
    count = flows.observed[used]
    share = forecast.share[used]
    mean = flows.spread(flows.admitted)[used] * share

    def loss(drift: float) -> float:
        shape = 1 / ((1 / forecast.patients[used] + np.expm1(drift**2)) * (1 - share) ** 2)
        choose = special.gammaln(count + shape) - special.gammaln(shape)
        return -float(np.sum(choose - shape * np.log1p(mean / shape) - count * np.log1p(shape / mean)))

    return float(optimize.minimize_scalar(loss, bounds=(0, 1.5), options={"xatol": 1e-3}).x)
