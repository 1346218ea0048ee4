"""The estimator `congestion` and its options."""

from __future__ import annotations

import caremarket as cm
from caremarket import choice
from caremarket_adapters.second_stage import SecondStage


class Congestion(choice.LogitOptions, SecondStage):
    """Logit or mixed logit in which a facility's market share enters its utility, estimated in two steps.

    The first step is a logit with facility fixed effects. The second regresses those on facility characteristics and
    the variable `share`, by two-stage least squares. Scenarios solve for the equilibrium shares.
    """

    name = "congestion"
    offers = ("Demand",)

    mean_utility: cm.FormulaText
    """The formula that explains the facility fixed effects, such as "quality + share". Terms in `share` are
    instrumented."""
    shares: cm.ExpressionText | None = None
    """A facility variable with market shares (0 to 1) over all payers. By default, the shares in the sample."""

    def features(self) -> frozenset[str]:
        return super().features() | {"facility_effects"}

    def check(self, market: cm.Market) -> None:
        if "share" in market.facilities and self.shares != "share":
            raise cm.InputError("the facilities have a column 'share'. Set shares = \"share\" to use it, or rename it.")
        if "share" not in market.expand(cm.Formula.parse(self.mean_utility).variables()):
            raise cm.InputError("mean_utility has no term in share. Add one, or use the logit estimator.")
        if any("share" in market.expand(cm.Formula.parse(term).variables()) for term in self.random):
            raise cm.InputError("random: a term in share cannot have a random coefficient. Remove it from random.")
        if self.shares != "share":
            market = market.with_facilities(share=0.5)  # a placeholder, so that the formulas can be checked
        super().check(market)

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.congestion.fitting import fit_congestion

        return fit_congestion(self.with_cluster_routed(market), market)
