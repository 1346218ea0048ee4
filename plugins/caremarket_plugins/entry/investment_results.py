"""The benefit and the cost to each hospital of one more unit, or one more standard deviation, of quality."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket_plugins.entry.investment_response import InvestmentResponse
from caremarket_plugins.entry.returns import CHANNELS, Returns


class QualitySlopes(NamedTuple):
    """The derivatives in quality that the Demand and the entry game imply, for the hospitals of all periods.

    Attributes
    ----------
    channels
        As `Returns.channels`.
    direct, deterrence
        The two parts of the derivative of a hospital's volume in its own quality.
    """

    channels: np.ndarray
    direct: np.ndarray
    deterrence: np.ndarray

    @staticmethod
    def of(returns: Returns) -> QualitySlopes:
        volumes = returns.volume_by_quality
        return QualitySlopes(returns.channels, volumes.direct.diagonal().copy(), volumes.deterrence.diagonal().copy())

    @staticmethod
    def stacked(periods: Sequence[QualitySlopes]) -> QualitySlopes:
        return QualitySlopes(
            channels=np.concatenate([period.channels for period in periods], axis=1),
            direct=np.concatenate([period.direct for period in periods]),
            deterrence=np.concatenate([period.deterrence for period in periods]),
        )


class Hospitals:
    """The hospitals of all periods, one period after another."""

    def __init__(self, response: InvestmentResponse, returns: Sequence[Returns]) -> None:
        self.returns = returns
        self.quality_sd = response.spread
        self.margin_terms = np.vstack([period.margin_terms for period in returns])

        def cost_terms(added: float) -> np.ndarray:
            return np.vstack([response.cost_terms(period, added) for period in returns])

        # By Simpson's rule, how far the marginal cost's terms over the next SD lie above the observed, on average.
        observed = cost_terms(0.0)
        self.cost_rise = (observed + 4 * cost_terms(self.quality_sd / 2) + cost_terms(self.quality_sd)) / 6 - observed

    def quantities(self, slopes: QualitySlopes, parameters: np.ndarray) -> pd.DataFrame:
        """A row for each hospital and period, at the estimates or at one draw."""
        of_markup, of_cost = np.split(parameters, [self.margin_terms.shape[1] - 1])
        of_margin = np.append(of_markup, 1.0)
        parts = slopes.channels @ of_margin
        quality_return = parts.sum(axis=0)
        columns = {
            "margin": self.margin_terms @ of_margin,
            "quality_return": quality_return,
            **{f"return_{name}": part for name, part in zip(CHANNELS, parts, strict=True)},
            # By the first-order condition, the observed marginal cost with its shock is the return.
            "cost_of_one_sd": self.quality_sd * (quality_return + self.cost_rise @ of_cost),
            "patients_per_sd": self.quality_sd * (slopes.direct + slopes.deterrence),
            "patients_direct": self.quality_sd * slopes.direct,
            "patients_deterrence": self.quality_sd * slopes.deterrence,
        }
        return pd.DataFrame(columns)

    def facility_tables(self, point: pd.DataFrame, drawn: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
        """Each period's rows of `Fit.facilities`, from the `quantities` at the estimates and at each draw."""
        errors = pd.concat(drawn).groupby(level=0).std()
        tables = []
        first = 0
        for period in self.returns:
            own = slice(first, first + len(period.rows))
            market = period.game.data.market
            rows = [cm.facility_table(name, market, period.rows, point[name][own], errors[name][own]) for name in point]
            tables.append(pd.concat(rows))
            first = own.stop
        return tables


def means(quantities: pd.DataFrame) -> pd.Series:
    """The means over hospitals and periods, and the share of the patients that deterrence brings."""
    result = quantities.mean()
    # A ratio of means, since a hospital that gains almost nobody has a ratio that says little.
    result["deterrence_share"] = result["patients_deterrence"] / result["patients_per_sd"]
    return result


def summary_table(point: pd.DataFrame, drawn: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The table `investment`."""
    estimate = means(point)
    error = pd.DataFrame([means(one) for one in drawn]).std()
    table = cm.estimate_table("", list(estimate.index), estimate, error)
    return table.drop(columns="block").rename(columns={"term": "quantity"})
