"""Demand with congestion: a facility's own market share enters its utility."""

from __future__ import annotations

import caremarket as cm
from caremarket import choice
from caremarket_adapters.second_stage import SecondStage


class Congestion(choice.LogitOptions, SecondStage):
    """Logit or mixed logit in which busy facilities are harder to get, in two steps."""

    name = "congestion"
    offers = ("Demand",)

    mean_utility: cm.FormulaText
    """The formula that explains the facility effects, such as "quality + share". Terms in `share` are instrumented."""
    shares: cm.ExpressionText | None = None
    """A facility variable with market shares (0 to 1) over all payers. By default, the shares in the sample."""

    def features(self) -> frozenset[str]:
        return super().features() | {"facility_effects", *["outside"] * (self.outside is not None)}

    def check(self, market: cm.Market) -> None:
        if "share" in market.facilities and self.shares != "share":
            raise cm.InputError("the facilities have a column 'share'. Set shares = \"share\" to use it, or rename it.")
        if "share" not in market.expand(cm.Formula.parse(self.mean_utility).variables()):
            raise cm.InputError("mean_utility has no term in share. Add one, or use the logit estimator.")
        if any("share" in market.expand(cm.Formula.parse(term).variables()) for term in self.random):
            raise cm.InputError("random: a term in share cannot have a random taste. Remove it from random.")
        super().check(market if self.shares == "share" else market.with_facilities(share=0.5))

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.congestion.estimation import fit_congestion

        return fit_congestion(self.with_cluster_routed(market), market)


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [Congestion]
