"""The options of `congestion`. Importing this loads no numerical library."""

from __future__ import annotations

import caremarket as cm
from caremarket import choice
from caremarket_adapters.second_stage import SecondStage


class CongestionOptions(choice.LogitOptions, SecondStage):
    """The logit's options for the first step, and the second stage's for the second."""

    mean_utility: cm.FormulaText
    """The formula that explains the facility effects, such as "quality + share". Terms in `share` are instrumented."""
    shares: cm.ExpressionText | None = None
    """A facility variable with market shares (0 to 1) over all payers. By default, the shares in the sample."""

    def features(self) -> frozenset[str]:
        features = super().features() | {"facility_effects"}
        return features if self.outside is None else features | {"outside"}

    def check(self, market: cm.Market) -> None:
        if "share" in market.facilities and self.shares != "share":
            raise cm.InputError("the facilities have a column 'share'. Set shares = \"share\" to use it, or rename it.")
        if "share" not in market.expand(cm.Formula.parse(self.mean_utility).variables()):
            raise cm.InputError("mean_utility has no term in share. Add one, or use the logit estimator.")
        if any("share" in market.expand(cm.Formula.parse(term).variables()) for term in self.random):
            raise cm.InputError("random: a term in share cannot have a random taste. Remove it from random.")
        super().check(market if self.shares == "share" else market.with_facilities(share=0.5))
