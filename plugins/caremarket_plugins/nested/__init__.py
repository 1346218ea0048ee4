"""The two-level nested logit with facility and area effects of Choné and Wilner (2019)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

import caremarket as cm
from caremarket_adapters.second_stage import SecondStage


class NestedAkm(SecondStage):
    """Two-level nested logit on area × facility flows, with facility-period and area-period effects."""

    name = "nested_akm"
    offers = ("Demand",)

    utility: cm.FormulaText
    """The formula of a facility's utility to an area, in terms that vary with both, such as distance."""
    nest: cm.ExpressionText | None = None
    """The facility variable that defines the nests. Without it, all facilities form one."""
    outside: cm.FormulaText | None = None
    """Area traits in the outside option's utility. It defaults to the area variables in utility; "1" means none."""
    instruments: cm.FormulaText | None = None
    """Further instruments for the share within the nest, beside the rivals' distances."""
    sigma2: float | None = Field(None, ge=0, lt=1)
    """Fixes the correlation among all facilities, in place of estimating it across areas."""
    method: Literal["regression", "likelihood"] = "regression"
    """Two-stage least squares on log shares, or the multinomial likelihood, which suits sparse flows."""

    @model_validator(mode="after")
    def _instruments_have_a_use(self) -> Self:
        if self.instruments and (self.nest is None or self.method == "likelihood"):
            raise cm.InputError('instruments need a nest and method = "regression". Remove them, or change those.')
        return self

    def features(self) -> frozenset[str]:
        return super().features() | {"facility_effects"}

    def profile(self, upstream: Mapping[str, cm.Profile], market: cm.Market) -> cm.Profile:
        profile = super().profile(upstream, market)
        return profile.replace(features=profile.features | {"outside"}) if potential_demand(market) else profile

    def check(self, market: cm.Market) -> None:
        super().check(market)
        for name in sorted(market.expand(self.variables()) - {"area", "period", "segment"}):
            if market.table_of(name) == "patients":
                raise cm.InputError(
                    f"'{name}' is a patient variable, but nested_akm works on flows from areas. Use an area's mean."
                )
        if self.nest and any(market.level(n) != "facility" for n in cm.Formula.parse(f"I({self.nest})").variables()):
            raise cm.InputError(f"nest: '{self.nest}' is not a trait of facilities. Name one, such as ownership.")
        if self.outside and not potential_demand(market):
            raise cm.InputError("outside needs potential demand. Give the areas a market_size or a population.")

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.nested.estimation import fit_nested

        return self.with_second_stage(fit_nested(self, market), market)


def potential_demand(market: cm.Market) -> str:
    """Where those who were not admitted come from: "data", "population", or "" if nowhere."""
    areas = market.areas
    if "market_size" in areas or market.patients["facility"].isna().any():
        return "data"
    return "population" if "population" in areas else ""


def potential_demand_curve(results: Any) -> cm.Section | None:
    from caremarket_plugins.nested.figure import potential_demand_section

    return potential_demand_section(results)


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [NestedAkm]


@cm.hookimpl
def caremarket_report_sections() -> list[Callable[[Any], cm.Section | None]]:
    return [potential_demand_curve]
