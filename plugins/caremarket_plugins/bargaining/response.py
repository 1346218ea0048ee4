"""The Response: marginal costs are inferred from the baseline's prices, and every contract is then renegotiated."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

import caremarket as cm
from caremarket.numerics import Memo, Solution
from caremarket_plugins.bargaining import metrics
from caremarket_plugins.bargaining.contracts import Terms
from caremarket_plugins.bargaining.disagreement import Stakes, stakes_of
from caremarket_plugins.bargaining.equilibrium import (
    Negotiation,
    Negotiations,
    PriceEquilibrium,
    Settlement,
    mean_by_facility,
)

# Each draw's latest baseline, on which every scenario is calibrated.
_BASELINE: Memo[Negotiations] = Memo()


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
    linked
        The segments over which each system bargains at once, if there are several.
    """

    terms: Terms
    weight: float
    margin: float | None
    weight_draws: np.ndarray
    read: frozenset[str]
    price_column: str | None = None
    linked: tuple[str, ...] = ()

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

    @property
    def links_segments(self) -> bool:
        return bool(self.linked)

    def negotiation(self, market: cm.Market, earlier: Stakes | None = None) -> Negotiation:
        """The inputs to a segment's negotiations. `earlier` is the baseline's, which bounds captive patients' WTP."""
        contracts = self.terms.contracts(self.demand, market)
        state = cm.State(self.demand, contracts.choices, np.zeros(contracts.choices.n_facilities))
        case_mix = self.terms.case_mix_in(market)
        stakes = stakes_of(state, contracts.cases, market.systems, case_mix, earlier)
        return Negotiation(market, state, self.terms.insurers, contracts, case_mix, stakes)

    def settle(self, baseline: Negotiations, scenario: Negotiations) -> Settlement:
        """The outcome of a scenario's negotiations, with the parameters calibrated on the baseline."""
        margin = baseline.observed_margin() if self.margin is None else self.margin
        calibration = baseline.carried_over(baseline.calibration(self.weight, margin), scenario)
        present = {one.market.segment for one in scenario.segments}
        absent = tuple(name for name in self.linked if name not in present)
        return Settlement(scenario, calibration, margin, scenario.prices(calibration), absent)

    def solve(self, market: cm.Market, baseline: cm.Market) -> PriceEquilibrium:
        return self.solve_segments([(self, market, baseline)])[0]

    def solve_segments(self, segments: Sequence[tuple[cm.Response, cm.Market, cm.Market]]) -> list[PriceEquilibrium]:
        models = [response for response, _, _ in segments if isinstance(response, BargainedPrices)]
        markets = [market for _, market, _ in segments]
        before = self._baseline(models, [baseline for _, _, baseline in segments])
        after = before
        if any(market is not baseline for _, market, baseline in segments):
            renewed = []
            for model, market, old in zip(models, markets, before.segments, strict=True):
                renewed.append(old if market is old.market else model.negotiation(market, old.stakes))
            after = Negotiations(renewed)

        settlement = self.settle(before, after)
        equilibria = []
        for position, (model, market) in enumerate(zip(models, markets, strict=True)):
            price = settlement.price[position]
            if after is not before:
                market = model.at_prices(market, mean_by_facility(price, after.volume[position]))
            solution = Solution(price, bool(np.isfinite(price).all()), 0.0, 1)
            equilibria.append(PriceEquilibrium(market, solution, settlement=settlement, position=position))
        return equilibria

    def _baseline(self, models: Sequence[BargainedPrices], markets: Sequence[cm.Market]) -> Negotiations:
        known = _BASELINE.peek(self)
        if known is None or [id(one.market) for one in known.segments] != [id(market) for market in markets]:
            known = Negotiations([model.negotiation(market) for model, market in zip(models, markets, strict=True)])
            _BASELINE.keep(self, known)
        return known

    def at_prices(self, market: cm.Market, price: np.ndarray) -> cm.Market:
        """The market with each facility's negotiated price in its price column, if it has one."""
        if self.price_column is None:
            return market
        given = market.facilities[self.price_column].to_numpy(float)
        return market.with_facilities(**{self.price_column: np.where(np.isnan(price), given, price)})

    def measure(self, contrast: cm.Contrast) -> Iterator[cm.Measure]:
        return metrics.price_metrics(self, contrast)
