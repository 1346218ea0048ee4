"""The Response: marginal costs are inferred from the baseline's prices, and every contract is then renegotiated."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Self

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.numerics import Memo, Solution
from caremarket_plugins.bargaining import metrics, nash
from caremarket_plugins.bargaining.contracts import Terms
from caremarket_plugins.bargaining.disagreement import CAPTIVE_SHARE, Stakes, can_exclude_by_insurer, stakes_of
from caremarket_plugins.bargaining.equilibrium import Negotiation, PriceEquilibrium

# Each draw's latest baseline, on which every scenario is calibrated.
_BASELINE: Memo[Negotiation] = Memo()


def fill_missing(values: np.ndarray, volume: np.ndarray) -> np.ndarray:
    """Insurers × facilities, with missing values set to the facility's mean, else the insurer's, else the market's."""
    if not np.isnan(values).any():
        return values
    weights = np.where(np.isnan(values), 0, volume)
    sums = np.nan_to_num(values) * weights
    with np.errstate(invalid="ignore", divide="ignore"):
        means = [sums.sum(axis, keepdims=True) / weights.sum(axis, keepdims=True) for axis in (0, 1, None)]
    for mean in means:
        values = np.where(np.isnan(values), mean, values)
    return values


def mean_by_facility(values: np.ndarray, volume: np.ndarray) -> np.ndarray:
    """The volume-weighted mean over insurers; NaN for a facility with no patients."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return (values * volume).sum(axis=0) / volume.sum(axis=0)


def _carried_over(values: np.ndarray, before: Negotiation, after: cm.Market) -> np.ndarray:
    """Baseline values extended to a scenario's facilities. A copy takes its original's, and any other a mean."""
    volume = before.stakes.volume
    n_existing = volume.shape[1]
    known = np.where(volume > 0, values, np.nan)
    originals = after.like[n_existing:]
    if not len(originals):
        return fill_missing(known, volume)

    # A facility with no original gets the index -1, which selects an extra last column that is filled with means.
    source_of_new = pd.Index(before.market.facility_ids).get_indexer(originals)
    source = np.append(np.arange(n_existing), source_of_new)
    extra_column = (0, 0), (0, 1)
    known = np.pad(known, extra_column, constant_values=np.nan)
    return fill_missing(known, np.pad(volume, extra_column))[:, source]


class BargainedPrices(cm.Response):
    """Negotiated prices as a Response.

    Attributes
    ----------
    weight
        The systems' bargaining weight.
    margin
        The market's price-cost margin, or None if it is computed from costs in the data.
    weight_draws
        Draws of an estimated weight; empty if the weight is assumed.
    read
        The variables that the options name, other than in the price.
    price_column
        The facility variable that holds the price, which other Responses may read.
    """

    terms: Terms
    weight: float
    margin: float | None
    weight_draws: np.ndarray
    read: frozenset[str]
    price_column: str | None = None

    def variables(self) -> frozenset[str]:
        return self.read

    def check(self, before: cm.Market, after: cm.Market) -> None:
        super().check(before, after)
        if self.terms.price in after.changed_from(before):
            raise cm.CannotAnswer(f"'{self.terms.price}' is negotiated in this model and cannot be set; change a cost")

    def draw(self, index: int) -> Self | None:
        demand = self.demand.draw(index)
        if demand is None:
            return None
        if not len(self.weight_draws):
            return self.replace(demand=demand)
        if index >= len(self.weight_draws):
            return None
        return self.replace(demand=demand, weight=self.weight_draws[index])

    def negotiation(self, market: cm.Market, earlier: Stakes | None = None) -> Negotiation:
        """The inputs to a market's negotiations. `earlier` is the baseline's, which bounds captive patients' WTP."""
        contracts = self.terms.contracts(self.demand, market)
        state = cm.State(self.demand, contracts.choices, np.zeros(contracts.choices.n_facilities))
        return Negotiation(market, contracts, stakes_of(state, contracts.cases, market.systems, earlier))

    def margin_in(self, baseline: Negotiation) -> float:
        """The market's price-cost margin: the given one, or else that in the baseline's data."""
        if self.margin is not None:
            return self.margin
        price, cost, volume = baseline.contracts.price, baseline.contracts.cost, baseline.stakes.volume
        assert price is not None and cost is not None
        total_cost = (fill_missing(cost, volume) * volume).sum()
        revenue = (fill_missing(price, volume) * volume).sum()
        return float(1 - total_cost / revenue)

    def calibration(
        self, baseline: Negotiation, negotiation: Negotiation, weight: float, margin: float
    ) -> nash.Calibration:
        """The parameters calibrated on the baseline, with costs for the facilities of `negotiation`."""
        stakes, contracts = baseline.stakes, baseline.contracts
        if contracts.price is None:
            found = nash.at_equal_costs(stakes, weight, margin)
        else:
            found = nash.calibrate(stakes, fill_missing(contracts.price, stakes.volume), weight, margin)
        cost = _carried_over(found.cost, baseline, negotiation.market)
        if contracts.cost is not None and negotiation.contracts.cost is not None:
            # The implied costs move by as much as the scenario changes the cost variable.
            cost_before = _carried_over(contracts.cost, baseline, negotiation.market)
            cost = cost + np.nan_to_num(negotiation.contracts.cost - cost_before)
        return found._replace(cost=cost)

    def solve(self, market: cm.Market, baseline: cm.Market) -> PriceEquilibrium:
        before = _BASELINE.peek(self)
        if before is None or before.market is not baseline:
            before = self.negotiation(baseline)
            _BASELINE.keep(self, before)
        negotiation = before if market is baseline else self.negotiation(market, before.stakes)
        calibration = self.calibration(before, negotiation, self.weight, self.margin_in(before))
        price = nash.agreed_prices(negotiation.stakes, calibration)
        if self.price_column is not None and market is not baseline:
            mean = mean_by_facility(price, negotiation.stakes.volume)
            given = market.facilities[self.price_column].to_numpy(float)
            market = market.with_facilities(**{self.price_column: np.where(np.isnan(mean), given, mean)})
        warnings = tuple(self._warnings(negotiation, calibration.cost, price))
        solution = Solution(price, bool(np.isfinite(price).all()), 0.0, 1)
        return PriceEquilibrium(
            market, solution, warnings=warnings, negotiation=negotiation, calibration=calibration, price=price
        )

    def _contract_names(self, negotiation: Negotiation, selected: np.ndarray) -> str:
        """The selected contracts that have patients, listed for a message. `selected` is insurers × facilities."""
        names = []
        for insurer_index, facility_index in np.argwhere(selected & (negotiation.stakes.volume > 0)):
            insurer = self.terms.insurers[insurer_index]
            facility = negotiation.market.facility_ids[facility_index]
            names.append(f"{facility} with {insurer}" if insurer else facility)
        return cm.listing(names)

    def _warnings(self, negotiation: Negotiation, cost: np.ndarray, price: np.ndarray) -> Iterator[str]:
        if names := self._contract_names(negotiation, cost < 0):
            yield (
                f"The model implies a negative cost for {names}: the observed price is below the markup that its "
                "bargaining position implies. Check those prices, or lower `margin`."
            )
        if names := self._contract_names(negotiation, price < cost):
            yield (
                f"The gains from trade are negative for {names}, so no contract would be signed. The model keeps it in "
                "the network nonetheless."
            )
        if negotiation.stakes.captives:
            yield (
                f"{cm.patient_count(negotiation.stakes.captives)} patients have no option beyond one system. Their "
                f"willingness to pay is capped as if its share were {CAPTIVE_SHARE}, and without a contract they are "
                "assumed to be treated elsewhere at the same price. Prices depend on these assumptions. Widen the "
                "choice sets."
            )
        if self.demand.outside or self.demand.admissions_vary:
            yield (
                "Patients who choose the outside option are assumed to cost the insurer nothing, so less choice can "
                "even lower prices. If they are treated elsewhere, use a demand model in which all patients are "
                "admitted."
            )
        if not can_exclude_by_insurer(self.demand, negotiation.contracts.cases):
            yield (
                "The demand model pools the insurers' patients, so a failed negotiation congests the other facilities "
                "as if all insurers had dropped the system. This overstates the system's bargaining leverage. List "
                "[pairs] by insurer."
            )

    def measure(self, contrast: cm.Contrast) -> Iterator[cm.Measure]:
        return metrics.price_metrics(self, contrast)
