"""The estimator `logit` and its options."""

from __future__ import annotations

from pydantic import Field

import caremarket as cm
from caremarket import choice
from caremarket_adapters.second_stage import SecondStage


class Logit(choice.LogitOptions, SecondStage):
    """Conditional, mixed or nested logit, by maximum likelihood.

    A patient chooses the facility in their choice set with the highest utility, which is linear in the terms of
    `utility`. `random` makes it a mixed logit, and `nest` a nested logit. `mean_utility` adds a second-stage
    regression of the facility fixed effects on facility characteristics.
    """

    name = "logit"
    offers = ("Demand",)

    facility_effects: bool = False
    """Whether to estimate a fixed effect for each facility and period."""
    censored_below: int | None = Field(default=None, ge=2, le=1000)
    """The threshold under which counts were suppressed. A missing count is then known only to be below it."""
    nest: cm.ExpressionText | None = None
    """A facility variable. Facilities that share a value of it are closer substitutes: a nested logit."""

    def check(self, market: cm.Market) -> None:
        super().check(market)
        if self.nest is None:
            return
        if self.random or self.censored_below:
            raise cm.InputError("nest cannot be combined with random or censored_below. Remove one of them.")
        for name in sorted(cm.Formula.parse(f"I({self.nest})").variables()):
            if market.level(name) != "facility":
                raise cm.InputError(f"nest: '{name}' is not a facility variable. Name one, such as ownership.")

    def fit(self, market: cm.Market) -> cm.Fit:
        options = self.with_cluster_routed(market)
        fixed_effects = "facility_effects" in self.features()

        def first_stage() -> cm.Fit:
            if self.nest is not None:
                return choice.fit_nested_logit(market, options, fixed_effects, self.nest)
            return choice.fit_logit(market, options, fixed_effects, self.censored_below)

        fit = options.first_stage(market, first_stage)
        return options.with_second_stage(fit, market)
