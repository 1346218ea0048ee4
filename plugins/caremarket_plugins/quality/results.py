"""From draws of quality and of the outcome's coefficients to the tables that all three estimators report.

Quality is measured from its mean over admissions. Risk under random assignment is the mean of G(x_i'γ - q_j) over all
the patients in the sample. A group's quality is its facilities' mean, weighted by admissions.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import caremarket as cm
from caremarket.numerics import DRAWS
from caremarket_plugins.quality.funnel import funnel_table, why_no_funnel
from caremarket_plugins.quality.outcome_model import OutcomeQuality
from caremarket_plugins.quality.sample import Sample

if TYPE_CHECKING:
    from caremarket_plugins.quality.estimator import OutcomeOptions

BASE_RISK = 0.10
"""The risk at one group of facilities from which the risk at another is reported, as in the paper's table 6."""

_BINS = 128  # of x'γ, which are then 1/16 of a probit wide
_INDEX_RANGE = 4  # the bins reach this far on either side of the mean of x'γ
_SAME_QUALITY = 1e-12  # groups within one pool differ only by rounding error


def assigned_risk(sample: Sample, linear: bool, coefficients: np.ndarray, quality: np.ndarray) -> np.ndarray:
    """Each unit's risk under random assignment, as draws × units.

    If there are many patient types, they are put in narrow bins of x'γ, each at its own mean.
    """
    weight = sample.count / sample.count.sum()
    if linear:
        return (coefficients @ (weight @ sample.x))[:, None] - quality
    x, kind = np.unique(sample.x, axis=0, return_inverse=True)
    weight = np.bincount(kind.ravel(), weight)
    risk = np.empty(quality.shape)
    for k, draw in enumerate(coefficients):
        index = x @ draw
        mass = weight
        if len(x) > _BINS:
            centred = np.clip(index - weight @ index, -_INDEX_RANGE, _INDEX_RANGE)
            bins = (centred * (_BINS / (2 * _INDEX_RANGE)) + _BINS / 2).astype(np.int64)
            filled = np.bincount(bins, weight) > 0
            mass = np.bincount(bins, weight)[filled]
            index = np.bincount(bins, weight * index)[filled] / mass
        risk[k] = special.ndtr(index - quality[k][:, None]) @ mass
    return risk


def by_unit(
    quantity: str,
    sample: Sample,
    estimate: np.ndarray | None = None,
    error: np.ndarray | None = None,
    draws: np.ndarray | None = None,
) -> pd.DataFrame:
    """Rows for `Fit.facilities`, from an estimate and perhaps an error for each unit, or from draws."""
    units = sample.unit_of[sample.shown]
    numbers = (None if values is None else values[..., units] for values in (estimate, error, draws))
    return cm.facility_table(quantity, sample.market, sample.shown, *numbers)


def _peers(sample: Sample) -> list[np.ndarray]:
    """The units that are ranked against each other: those of one period."""
    return [np.flatnonzero(sample.periods == period) for period in sorted(set(sample.periods))]


def _ranks(sample: Sample, quality: np.ndarray) -> Iterator[pd.DataFrame]:
    """Each unit's mean and median rank, and its probability of each quartile."""
    rank = np.empty(quality.shape)
    quartile = np.empty(quality.shape)
    for peers in _peers(sample):
        rank[:, peers] = (-quality[:, peers]).argsort(axis=1).argsort(axis=1) + 1
        quartile[:, peers] = np.floor(4 * (rank[:, peers] - 0.5) / len(peers)) + 1
    yield by_unit("mean_rank", sample, draws=rank)
    yield by_unit("median_rank", sample, np.median(rank, axis=0))
    for k in (1, 2, 3, 4):
        yield by_unit(f"quartile_{k}", sample, (quartile == k).mean(axis=0))


def _counts(sample: Sample, linear: bool, coefficients: np.ndarray) -> Iterator[pd.DataFrame]:
    """Each facility's observed events, and those expected at mean quality."""
    index = sample.x @ coefficients
    for name, values in (("observed", sample.y), ("expected", index if linear else special.ndtr(index))):
        totals = np.bincount(sample.facility, sample.count * values, len(sample.unit_of))
        yield cm.facility_table(name, sample.market, sample.shown, totals[sample.shown])


def _pairs(sample: Sample, quality: np.ndarray) -> pd.DataFrame:
    """The table `quality_comparisons`: the probability that one unit is better than another."""
    tables = []
    for peers in _peers(sample):
        draws = np.ascontiguousarray(quality[:, peers].T)
        better = np.array([(own > draws).mean(axis=1) for own in draws])
        first, second = np.nonzero(~np.eye(len(peers), dtype=bool))
        names = {"facility": sample.names[peers[first]], "other": sample.names[peers[second]]}
        tables.append(
            pd.DataFrame(names).assign(period=sample.periods[peers[0]], probability_better=better[first, second])
        )
    return pd.concat(tables, ignore_index=True)


def _groups(sample: Sample, variables: Sequence[str], linear: bool, quality: np.ndarray) -> dict[str, pd.DataFrame]:
    """The tables `group_quality` and `group_comparisons`, if any variable groups the facilities."""
    levels = []
    moves = []
    for variable in variables:
        names, admissions = sample.admissions(variable)
        draws = quality @ (admissions / admissions.sum(axis=0))
        table = cm.estimate_table(variable, names.tolist(), draws=draws)
        levels.append(table.rename(columns={"block": "variable", "term": "group"}))
        first, second = np.nonzero(~np.eye(len(names), dtype=bool))
        gap = draws[:, first] - draws[:, second]
        gap[np.abs(gap) < _SAME_QUALITY] = 0
        risk = BASE_RISK + gap if linear else special.ndtr(special.ndtri(BASE_RISK) + gap)
        move = {"variable": variable, "group": names[first], "other": names[second]}
        move["probability_better"] = (gap > 0).mean(axis=0) + (gap == 0).mean(axis=0) / 2
        if sample.is_binary:
            lower, upper = np.quantile(risk, [0.025, 0.975], axis=0)
            move |= {"risk_at_other": risk.mean(axis=0), "std_error": risk.std(axis=0), "lower": lower, "upper": upper}
        moves.append(pd.DataFrame(move))
    tables = {"group_quality": levels, "group_comparisons": moves}
    return {name: pd.concat(parts, ignore_index=True) for name, parts in tables.items() if parts}


def kept_draws(count: int, seed: int) -> np.ndarray:
    """The positions, among `count` draws, of those that the Quality keeps for scenarios."""
    return np.random.default_rng([seed, 3]).permutation(count)[:DRAWS]


class Reported(NamedTuple):
    """The parts of a Fit that all three estimators of quality report."""

    quality: OutcomeQuality
    facilities: list[pd.DataFrame]
    tables: dict[str, pd.DataFrame]


def common_results(options: OutcomeOptions, sample: Sample, coefficients: np.ndarray, quality: np.ndarray) -> Reported:
    """The Quality, the facilities' ranks and counts, and the comparisons. The draws' means are the estimates."""
    kept = kept_draws(len(quality), options.seed)
    known = sample.unit_of >= 0
    component = OutcomeQuality(
        design=sample.design,
        linear=options.is_linear,
        facility=sample.market.facility_ids[known],
        period=sample.market.facility_periods[known],
        unit=sample.unit_of[known],
        coefficients=coefficients.mean(axis=0),
        values=quality.mean(axis=0),
        coefficient_draws=coefficients[kept],
        value_draws=quality[kept],
    )
    observed, expected = _counts(sample, options.is_linear, component.coefficients)
    tables = {"quality_comparisons": _pairs(sample, quality)}
    tables |= _groups(sample, options.compared, options.is_linear, quality)
    events = observed[["facility", "period"]].assign(observed=observed["estimate"], expected=expected["estimate"])
    if sample.is_binary and not why_no_funnel(events):
        tables["funnel"] = funnel_table(events)
    return Reported(component, [*_ranks(sample, quality), observed, expected], tables)


def quality_range(sample: Sample, draws: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The posterior of the best and the worst quality and risk, whichever facilities have them, and of their range."""
    tables = []
    for peers in _peers(sample):
        for quantity, sign in (("quality", 1), ("risk", -1)):
            goodness = sign * draws[quantity][:, peers]
            best, worst = sign * goodness.max(axis=1), sign * goodness.min(axis=1)
            columns = np.column_stack([best, worst, np.abs(best - worst)])
            table = cm.estimate_table(quantity, ["best", "worst", "range"], draws=columns)
            tables.append(table.assign(period=sample.periods[peers[0]]))
    return pd.concat(tables, ignore_index=True).rename(columns={"block": "quantity", "term": "statistic"})


def quality_and_severity(quality: np.ndarray, severity: np.ndarray) -> pd.DataFrame:
    """The posterior of the correlation across units of quality with severity correlation, and of its slope on that."""
    quality = quality - quality.mean(axis=1, keepdims=True)
    severity = severity - severity.mean(axis=1, keepdims=True)
    covariance = (quality * severity).mean(axis=1)
    correlation = covariance / (quality.std(axis=1) * severity.std(axis=1))
    columns = np.column_stack([correlation, covariance / severity.var(axis=1)])
    table = cm.estimate_table("", ["correlation", "slope"], draws=columns).drop(columns="block")
    return table.rename(columns={"term": "statistic"}).assign(probability_positive=(covariance > 0).mean())
