"""The conditional, the mixed and the nested logit."""

from __future__ import annotations

import caremarket as cm
from caremarket import choice
from caremarket_plugins.logit.estimator import LogitSettings


class Logit(LogitSettings):
    """Conditional, mixed or nested logit, by maximum likelihood."""

    name = "logit"
    offers = ("Demand",)

    def fit(self, market: cm.Market) -> cm.Fit:
        options = self.with_cluster_routed(market)

        def first_stage() -> cm.Fit:
            if self.nest is not None:
                return choice.fit_nested_logit(market, options, self.has_effects, self.nest)
            return choice.fit_logit(market, options, self.has_effects, self.censored_below)

        return options.with_second_stage(options.first_stage(market, first_stage), market)


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [Logit]
