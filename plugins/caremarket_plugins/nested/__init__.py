"""The two-level nested logit with facility and area effects of Choné and Wilner (2019)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import caremarket as cm
from caremarket_plugins.nested.estimator import NestedOptions, potential_demand

__all__ = ["NestedAkm", "potential_demand"]


class NestedAkm(NestedOptions):
    """Two-level nested logit on area × facility flows, with facility-period and area-period effects."""

    name = "nested_akm"
    offers = ("Demand",)

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.nested.fitting import fit_nested

        return fit_nested(self, market)


def potential_demand_curve(results: Any) -> cm.Section | None:
    """The report's picture of the criterion that chose potential demand."""
    from caremarket_plugins.nested.report import potential_demand_section

    return potential_demand_section(results)


def nested_substitution(results: Any) -> cm.Section | None:
    """The report's tables of the nested logit's semi-elasticities and first stage."""
    from caremarket_plugins.nested.report import substitution_section

    return substitution_section(results)


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [NestedAkm]


@cm.hookimpl
def caremarket_report_sections() -> list[Callable[[Any], cm.Section | None]]:
    return [potential_demand_curve, nested_substitution]
