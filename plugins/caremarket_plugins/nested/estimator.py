"""The estimator `nested_akm` and its options."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, Self

from pydantic import Field, model_validator

import caremarket as cm
from caremarket_adapters.second_stage import SecondStage
from caremarket_plugins.nested.outside_option import potential_demand_source
from caremarket_plugins.nested.quantities import QUANTITIES


class NestedAkm(SecondStage):
    """Two-level nested logit on area × facility flows, with facility-period and area-period fixed effects.

    It is estimated in two steps, after Choné and Wilner (2019). The step within areas explains how each area's
    admissions divide among facilities. The step across areas explains admission rates by access.
    """

    name = "nested_akm"
    offers = ("Demand",)
    quantities = QUANTITIES

    utility: cm.FormulaText
    """The formula of a facility's utility to an area, in terms that vary with both, such as distance."""
    nest: cm.ExpressionText | None = None
    """The facility variable that defines the nests. Without it, all facilities form one."""
    outside: cm.FormulaText | None = None
    """Area characteristics in the outside option's utility. It defaults to the area variables in utility; "1" means
    none."""
    instruments: cm.FormulaText | None = None
    """Further instruments for the share within the nest, beside the rivals' distances."""
    sigma2: float | None = Field(None, ge=0, lt=1)
    """Fixes the correlation among all facilities, in place of estimating it across areas."""
    method: Literal["regression", "likelihood"] = "regression"
    """Two-stage least squares on log shares, or the multinomial likelihood, which suits sparse flows."""
    theta: float | None = Field(None, gt=0, le=1)
    """Fixes the weight of population in potential demand, in place of estimating it."""
    theta_scale: float = Field(1.0, gt=0)
    """Multiplies the estimated theta, to show how much the results depend on it."""
    cluster: Literal["area", "none"] | None = None
    """Whether the likelihood's errors within areas are clustered by "area". By default they are if flows vary clearly
    more between areas than the model allows. With "none" they always stay clustered by facility."""

    @model_validator(mode="after")
    def _options_have_a_use(self) -> Self:
        if self.instruments and (self.nest is None or self.method == "likelihood"):
            raise cm.InputError('instruments need a nest and method = "regression". Remove them, or change those.')
        if self.theta is not None and self.theta_scale != 1:
            raise cm.InputError("theta_scale multiplies an estimated theta, and this one is fixed. Remove one of them.")
        if self.cluster == "area" and self.method == "regression":
            raise cm.InputError('The regression clusters by facility. Remove cluster, or use method = "likelihood".')
        return self

    def features(self) -> frozenset[str]:
        return super().features() | {"facility_effects"}

    def profile(self, upstream: Mapping[str, cm.Profile], market: cm.Market) -> cm.Profile:
        profile = super().profile(upstream, market)
        if potential_demand_source(market):
            return profile.replace(features=profile.features | {"outside"})
        return profile

    def check(self, market: cm.Market) -> None:
        super().check(market)
        for name in sorted(market.expand(self.variables()) - {"area", "period", "segment"}):
            if market.table_of(name) == "patients":
                raise cm.InputError(
                    f"'{name}' is a patient variable, but nested_akm works on flows from areas. Use an area's mean."
                )
        if self.nest and any(market.level(n) != "facility" for n in cm.Formula.parse(f"I({self.nest})").variables()):
            raise cm.InputError(f"nest: '{self.nest}' is not a facility variable. Name one, such as ownership.")
        if self.outside and not potential_demand_source(market):
            raise cm.InputError("outside needs potential demand. Give the areas a market_size or a population.")
        if (self.theta is not None or self.theta_scale != 1) and potential_demand_source(market) != "population":
            raise cm.InputError(
                "theta and theta_scale make potential demand from population. Give the areas a population and no "
                "market_size, or remove them."
            )

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.nested.fitting import fit_nested

        return fit_nested(self, market)
