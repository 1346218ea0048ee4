"""The estimator `bargaining` and its options. Importing this loads no numerical library."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import ClassVar, Self

from pydantic import Field, model_validator

import caremarket as cm

_MONEY = (0.0, math.inf)
_ANY_RISE = (-100.0, math.inf)


class Bargaining(cm.Estimator):
    """Nash-in-Nash bargaining over prices between insurers and systems (Gowrisankaran, Nevo and Town 2015).

    The Demand gives volumes, diversion and willingness to pay. Either a margin or marginal costs fix the scale of the
    markups. Every contract is renegotiated in a scenario, once over all segments.
    """

    name = "bargaining"
    offers = ("Response",)
    decides = ("prices",)
    pools_segments = True
    needs: ClassVar[Mapping[str, cm.Need]] = {"demand": cm.Need("Demand")}
    quantities = (
        cm.Quantity("parties_price_percent", "The merging parties' prices", "%", "lower", True, limits=_ANY_RISE),
        cm.Quantity(
            "spending", "Insurers' spending", "money", "lower", True, counts_patients=True, pooled="sum", limits=_MONEY
        ),
        cm.Quantity("spending_percent", "Insurers' spending", "%", "lower", headline=True, limits=_ANY_RISE),
        cm.Quantity("price", "Mean negotiated price", "money", "lower", pooled="mean", limits=_MONEY),
        cm.Quantity("price_percent", "Mean negotiated price", "%", "lower", limits=_ANY_RISE),
        cm.Quantity("implied_cost", "Implied marginal cost of an admission", "money", limits=_MONEY),
        cm.Quantity("margin", "Price–cost margin", "share", limits=(-math.inf, 1.0)),
        # The diagnostics of the regression for the bargaining weight
        cm.Quantity("weak_iv_lower", "Anderson–Rubin interval, lower bound"),
        cm.Quantity("weak_iv_upper", "Anderson–Rubin interval, upper bound"),
    )

    demand: cm.Model
    """The demand model. It must not include the price, which patients do not pay."""
    insurer: cm.ExpressionText | None = None
    """Each patient's insurer. Without it, one insurer bargains for everyone."""
    price: cm.ExpressionText | None = None
    """The price of an admission, from `[pairs]` by insurer and facility, or from `[facilities]`. Without it, all
    facilities are assumed to have the same cost, and results are in per cent only."""
    margin: float | None = Field(default=None, gt=0, lt=1)
    """The market's margin, Σ (price − cost) × volume / Σ price × volume. Give this or `cost`."""
    cost: cm.ExpressionText | None = None
    """The marginal cost of an admission, by facility or by pair. A scenario may change it, as for efficiencies."""
    bargaining_weight: float | None = Field(default=None, gt=0, lt=1)
    """The systems' share of the gains from trade. By default it is estimated if there is a `cost`, and else 0.5."""
    case_weight: cm.ExpressionText | None = None
    """Each admission's case weight, such as its DRG weight. Prices and costs are then for a weight of 1."""

    @model_validator(mode="after")
    def _require_margin_or_cost(self) -> Self:
        if (self.margin is None) == (self.cost is None):
            raise cm.InputError("give either margin, the market's (price - cost) / price such as 0.4, or a cost.")
        if self.cost is not None and self.price is None:
            raise cm.InputError("cost needs a price. Add `price`, or give `margin` instead of `cost`.")
        return self

    def check_upstream(self, profiles: Mapping[str, cm.Profile], market: cm.Market) -> None:
        super().check_upstream(profiles, market)
        if self.price is not None and self.price in profiles["demand"].variables:
            raise cm.InputError(
                f"The demand model uses '{self.price}', but in this model patients do not respond to the price that "
                "their insurer pays. Remove it from the demand model."
            )

    def check(self, market: cm.Market) -> None:
        from caremarket_plugins.bargaining.fitting import check_data

        super().check(market)
        check_data(self, market)

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.bargaining.fitting import fit_bargaining

        return fit_bargaining(self, market)
