"""The estimator `utilisation` and its options."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Self

from pydantic import Field, model_validator

import caremarket as cm


class Utilisation(cm.Estimator):
    """Another Demand's choices, with admissions that respond to access. It needs no market size.

    Admissions are proportional to exp(elasticity × consumer surplus). The elasticity is either given, or estimated
    from how areas' admissions change with their access between periods.
    """

    name = "utilisation"
    offers = ("Demand",)
    needs: ClassVar[Mapping[str, cm.Need]] = {"demand": cm.Need("Demand")}

    demand: cm.Model
    """The model of where patients go. It must have no outside option, which this model replaces."""
    elasticity: float | None = Field(default=None, ge=0, le=2)
    """The rise in an area's log admissions for a unit of consumer surplus: 0 keeps them fixed, and at 1 a closed
    facility's patients are all lost. By default it is estimated, which takes two periods or more."""
    elasticity_error: float = Field(default=0.0, ge=0, le=2)
    """The standard error of a given `elasticity`, which intervals then include."""

    @model_validator(mode="after")
    def _error_needs_a_value(self) -> Self:
        if self.elasticity_error and self.elasticity is None:
            raise cm.InputError("elasticity_error applies only to a given elasticity. Give one, or remove the option.")
        return self

    def features(self) -> frozenset[str]:
        """The features that it can pass on. `profile` keeps only those that the underlying Demand has."""
        return super().features() | {"facility_effects"}

    def profile(self, upstream: Mapping[str, cm.Profile], market: cm.Market) -> cm.Profile:
        features = self.features() & upstream["demand"].features
        return super().profile(upstream, market).replace(features=features)

    def check(self, market: cm.Market) -> None:
        super().check(market)
        if self.elasticity is None and len(market.periods) < 2:
            raise cm.InputError(
                "The elasticity is estimated from changes between periods, and the data have only one. Add periods, "
                "or give elasticity, a number from 0 (admissions are fixed) to 1 (displaced patients are all lost)."
            )

    def check_upstream(self, profiles: Mapping[str, cm.Profile], market: cm.Market) -> None:
        super().check_upstream(profiles, market)
        demand = profiles["demand"]
        if "outside" in demand.features or demand.estimator == self.name:
            raise cm.InputError(
                f"demand: admissions already follow access in this {demand.estimator} model, so {self.name} would "
                "count that twice. Name a Demand without an outside option."
            )

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.utilisation.fitting import fit_utilisation

        return fit_utilisation(self, market)
