"""Demand with congestion: a facility's own market share enters its utility."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import caremarket as cm
from caremarket_plugins.congestion.estimator import CongestionOptions


class Congestion(CongestionOptions):
    """Logit or mixed logit in which busy facilities are harder to get, in two steps."""

    name = "congestion"
    offers = ("Demand",)

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.congestion.fitting import fit_congestion

        return fit_congestion(self.with_cluster_routed(market), market)


def _equilibrium_shares(results: Any) -> cm.Section | None:
    from caremarket_plugins.congestion.report import shares_section

    return shares_section(results)


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [Congestion]


@cm.hookimpl
def caremarket_report_sections() -> list[Callable[[Any], cm.Section | None]]:
    return [_equilibrium_shares]
