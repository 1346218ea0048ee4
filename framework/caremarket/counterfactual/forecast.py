"""Forecast ranges: where a facility's count in the next period will really fall, 19 times in 20.

A scenario's `lower` and `upper` are the uncertainty of its effect. A real count also drifts, by far more. With n a
facility's count, the earlier periods give the errors of forecasting no change,

    ln((n' + ½) / (n + ½)) = m_t + z √(a + b / n),

where m_t is common to the period's facilities, a is a facility's own drift, and b / n is chance, at least a Poisson's.
Wards collapse more often than they double, so each end of the range takes its own quantile of z. A short history says
little about m_t, whose variance is raised by the factor 1 + 1 / (the pairs of periods).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize, special

from caremarket.counterfactual.states.contrast import Contrast
from caremarket.estimation.tables import Z95
from caremarket.market.market import Market

_POISSON = 2.0  # b, where both counts differ only by chance
_TAILS = 4  # degrees of freedom of the Student's t by which a and b are fitted, so that a few collapses do not set them
_FEWEST_ERRORS = 3
_ENOUGH_FOR_QUANTILES = 39  # the fewest errors of which the largest is a 97.5% bound for the next
_SURELY_CLOSED = 10  # a count of this many does not fall to 0 by chance


@dataclass(frozen=True)
class Drift:
    """`own` and `chance` are a and b, `falls` and `rises` the quantiles of z, and `common` the variance of m_t."""

    own: float = 0.0
    chance: float = _POISSON
    falls: float = Z95
    rises: float = Z95
    common: float = 0.0
    pairs_of_periods: int = 0

    def range(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends, about these expected counts."""

        def spread(quantile: float, counts: np.ndarray) -> np.ndarray:
            return np.sqrt(quantile**2 * (self.own + self.chance / (counts + 0.5)) + Z95**2 * self.common)

        lower = (counts + 0.5) * np.exp(-spread(self.falls, counts)) - 0.5
        # Under a few patients the logarithm would run away, so their rise is taken to be that of those few.
        few = np.maximum(counts, self.chance)
        return np.maximum(lower, 0), counts + (few + 0.5) * np.expm1(spread(self.rises, few))


@dataclass(frozen=True, eq=False)
class History:
    """`counts` has facilities × the periods up to the scenario's. `is_open` is for each facility after the scenario."""

    counts: pd.DataFrame
    is_open: pd.Series

    @cached_property
    def drift(self) -> Drift:
        return _learn_drift(self.counts.to_numpy())


def history(market: Market, contrast: Contrast) -> History:
    """`market` is the contrast's segment, with all its periods."""
    periods = market.periods[: market.periods.index(contrast.before.market.periods[0]) + 1]
    rows, ids = pd.factorize(market.facility_ids)
    columns = pd.Index(periods).get_indexer(market.facility_periods)
    counts = np.zeros((len(ids), len(periods)))
    counts[rows[columns >= 0], columns[columns >= 0]] = market.volumes[columns >= 0]
    after = contrast.after.market
    return History(pd.DataFrame(counts, ids, periods), pd.Series(after.is_open, after.facility_ids))


def summed(histories: Sequence[History]) -> History:
    """That of the segments together, in the periods that they all have; else in the last of each."""
    counts = [one.counts for one in histories]
    if len({table.columns[-1] for table in counts}) > 1:
        counts = [table.iloc[:, -1:].set_axis(["last"], axis=1) for table in counts]
    is_open = pd.concat([one.is_open for one in histories]).groupby(level=0).any()
    return History(pd.concat(counts, join="inner").groupby(level=0).sum(), is_open)


def _learn_drift(counts: np.ndarray) -> Drift:
    sizes, errors, shocks = [], [], []
    for earlier, later in zip(counts.T[:-1], counts.T[1:], strict=True):
        stayed = (earlier > 0) & ((later > 0) | (earlier < _SURELY_CLOSED))
        if stayed.any():
            error = np.log((later[stayed] + 0.5) / (earlier[stayed] + 0.5))
            shocks.append(float(np.quantile(error, 0.5, weights=np.sqrt(earlier[stayed]), method="inverted_cdf")))
            errors.append(error - shocks[-1])
            sizes.append(earlier[stayed] + 0.5)
    if sum(map(len, errors)) - len(shocks) < _FEWEST_ERRORS:
        return Drift()
    size, error = np.concatenate(sizes), np.concatenate(errors)
    own, chance = _scales(size, error)
    falls, rises = _quantiles(error / np.sqrt(own + chance / size), len(error) - len(shocks))
    common = float(np.mean(np.square(shocks))) * (1 + 1 / len(shocks))
    return Drift(own, chance, falls, rises, common, len(shocks))


def _scales(size: np.ndarray, error: np.ndarray) -> tuple[float, float]:
    def misfit(logs: np.ndarray) -> float:
        variance = np.exp(logs[0]) + np.exp(logs[1]) / size
        return float(np.sum(np.log(variance) + (_TAILS + 1) * np.log1p(error**2 / variance / _TAILS)))

    bounds = [(np.log(1e-8), np.log(10.0)), (np.log(_POISSON), np.log(1e4))]
    own, chance = np.exp(optimize.minimize(misfit, np.log([0.01, 2 * _POISSON]), bounds=bounds).x)
    return float(own), float(chance)


def _quantiles(z: np.ndarray, freedom: int) -> tuple[float, float]:
    """How far the next z may fall and rise. Neither is less than a normal's, whose scale the fit has set to 1."""
    if len(z) < _ENOUGH_FOR_QUANTILES:
        bound = max(float(special.stdtrit(freedom, 0.975) * np.sqrt(z @ z / freedom)), Z95)
        return bound, bound
    lower, upper = np.quantile(z, [0.025, 0.975], method="weibull")
    return max(-float(lower), Z95), max(float(upper), Z95)


def with_forecasts(table: pd.DataFrame, history: History) -> pd.DataFrame:
    """The table "scenarios", with a forecast range on each facility's volume."""
    rows = table[(table["metric"] == "volume") & (table["facility"] != "")]
    drift = history.drift
    observed = history.counts.iloc[:, -1].reindex(rows["facility"]).fillna(0).to_numpy()
    baseline, value, change = (rows[name].to_numpy(float) for name in ("baseline", "value", "change"))

    # A model that misses today's count will miss the next, so the range also holds that count, moved in proportion.
    from_observed = np.divide(observed * value, baseline, out=value.copy(), where=(baseline > 0) & (observed > 0))
    low, high = np.minimum(value, from_observed), np.maximum(value, from_observed)
    below = np.hypot(low - drift.range(low)[0], np.nan_to_num(change - rows["lower"].to_numpy(float)))
    above = np.hypot(drift.range(high)[1] - high, np.nan_to_num(rows["upper"].to_numpy(float) - change))
    is_open = history.is_open[rows["facility"]].to_numpy()
    ends = {"forecast_lower": np.maximum(low - below, 0) * is_open, "forecast_upper": (high + above) * is_open}
    return table.join(pd.DataFrame(ends, rows.index))


def notes(history: History) -> Iterator[str]:
    drift = history.drift
    if not drift.pairs_of_periods:
        yield (
            "Forecast ranges cover only sampling variation and parameter uncertainty. They leave out facilities' drift "
            "from one period to the next, which is usually larger. Estimating that needs earlier periods."
        )
    elif drift.pairs_of_periods == 1:
        yield "Forecast ranges learn the drift from only one pair of periods, so they may be too narrow or too wide."
