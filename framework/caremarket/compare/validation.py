"""Fit and out-of-sample prediction: its fit to patients that it has not seen.

Every model is scored on the same admissions, given that they were admitted, so models with and without an outside
option are comparable.

    log_score      the mean log probability of the facility that was chosen; nearer 0 is better
    share_error    the share of each area's patients who would have to move for predicted and observed shares to agree
    unpredicted    the share of patients at a facility that the model gave zero probability; the log score gives each
    the
                   probability 0.0001
    gap_to_best    the best model's log score less this one's
    gap_std_error  of that gap, from the differences on the same patients, clustered by area where there are enough
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from caremarket.counterfactual.solver import demand_of
from caremarket.counterfactual.states.state import State
from caremarket.errors import EstimationError
from caremarket.estimation.fit import Fit
from caremarket.estimation.refitting import recipe, refit
from caremarket.market.accessors import data_of, with_data
from caremarket.market.market import Market
from caremarket.numerics.clustered_covariance import Clusters
from caremarket.numerics.parallel import parallel_map

_FLOOR = 1e-4
_FEWEST_CLUSTERS = 20


@dataclass(frozen=True)
class Scores:
    """For each group of unseen patients who are alike: their number, their log probability and their area."""

    count: np.ndarray
    log: np.ndarray
    area: np.ndarray
    misplaced: float
    unpredicted: float

    @staticmethod
    def pooled(parts: list[Scores]) -> Scores:
        arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in ("count", "log", "area"))
        count, log, area = arrays
        return Scores(count, log, area, sum(one.misplaced for one in parts), sum(one.unpredicted for one in parts))

    @property
    def mean(self) -> float:
        return float(np.average(self.log, weights=self.count))

    def row(self, best: Scores) -> dict[str, float]:
        patients = self.count.sum()
        return {
            "patients": patients,
            "log_score": self.mean,
            "log_score_se": float(np.sqrt(self.count @ (self.log - self.mean) ** 2) / patients),
            "share_error": self.misplaced / patients,
            "unpredicted": self.unpredicted / patients,
            "gap_to_best": best.mean - self.mean,
            "gap_std_error": self._gap_error(best),
        }

    def _gap_error(self, best: Scores) -> float:
        gaps = best.log - self.log - (best.mean - self.mean)
        if len(np.unique(self.area)) < _FEWEST_CLUSTERS:
            variance = self.count @ gaps**2
        else:
            variance = Clusters(self.area).covariance((self.count * gaps)[:, None]).item()
        return float(np.sqrt(variance) / self.count.sum())

    def is_of_the_same_patients(self, other: Scores) -> bool:
        return np.array_equal(self.count, other.count) and np.array_equal(self.area, other.area)


def side_by_side(scores: Mapping[str, Scores]) -> dict[str, dict[str, float]]:
    """Each model's row of the table "validation". Its best is among the models that have the same sample."""
    rows = {}
    for name, own in scores.items():
        peers = [other for other in scores.values() if own.is_of_the_same_patients(other)]
        rows[name] = own.row(max(peers, key=lambda other: other.mean))
    return rows


def split(market: Market, folds: int, seed: int) -> np.ndarray:
    """Each patient row's count in each fold. People are dealt out one by one; a fraction of a person goes whole."""
    patients = market.patients
    order = np.argsort(pd.util.hash_pandas_object(patients[sorted(patients)], index=False).to_numpy(), kind="stable")
    counts = patients["count"].to_numpy()[order]
    random = np.random.default_rng([seed, folds])
    dealt = random.multinomial(counts.astype(np.int64), np.full(folds, 1 / folds)).astype(float)
    dealt[np.arange(len(counts)), random.integers(folds, size=len(counts))] += counts % 1
    return dealt[np.argsort(order)]


def converged_refit(fit: Fit, market: Market, done: dict[int, Fit] | None = None) -> Fit:
    again = refit(fit, market, done)
    if not again.converged:
        raise EstimationError("it did not converge on part of the data")
    return again


def score(fit: Fit, market: Market, counts: np.ndarray) -> tuple[Scores, np.ndarray]:
    """The scores of the admissions among `counts`, and the volumes predicted for as many admissions."""
    demand = demand_of(fit)
    choices = demand.choices(fit.prepare(market))
    probability = State(demand, choices, np.zeros(choices.n_facilities)).probability
    inside = choices.spread(choices.sum_rows(probability))
    if_admitted = np.divide(probability, inside, out=np.zeros(choices.size), where=inside > 0)

    admitted = np.flatnonzero((data_of(market).chosen >= 0) & (counts > 0))  # a Demand's own market size adds rows
    count = counts[admitted]
    pair = choices.member_pairs[admitted]
    chance = np.append(if_admitted, 0.0)[pair]
    expected = if_admitted * choices.spread(np.bincount(choices.members[admitted], count, choices.n_rows))

    flow, flows = pd.factorize(choices.spread(choices.area) * choices.n_facilities + choices.facility)
    seen = np.bincount(flow[pair[pair >= 0]], count[pair >= 0], len(flows))
    misplaced = count.sum() - np.minimum(seen, np.bincount(flow, expected)).sum()
    area = pd.factorize(data_of(market).patients["area"], sort=True)[0][admitted]
    scores = Scores(count, np.log(np.where(chance > 0, chance, _FLOOR)), area, misplaced, count[chance == 0].sum())
    return scores, np.bincount(choices.facility, expected, choices.n_facilities)


def _seen_in(market: Market, counts: np.ndarray) -> Market:
    """The market whose `observed` choice sets come from these counts alone."""
    data = data_of(market)
    if data.observed is None:
        return market
    observed = data.patients.loc[(counts > 0) & (data.chosen >= 0), list(data.observed)].drop_duplicates()
    return with_data(market, replace(data, observed=observed))


def _fold(fit: Fit, market: Market, dealt: np.ndarray, number: int) -> Scores:
    training = np.delete(dealt, number, axis=1).sum(axis=1)
    known = _seen_in(market, training)
    return score(converged_refit(fit, known.with_counts(training)), known, dealt[:, number])[0]


def held_out(fit: Fit, market: Market, dealt: np.ndarray) -> Scores:
    folds = range(dealt.shape[1])
    fit = recipe(fit, market.segment)
    return Scores.pooled(
        parallel_map(functools.partial(_fold, fit, market, dealt), folds, f"Held-out fit of {fit.name}")
    )
