"""The estimator `capacity` and its options. Importing this loads no numerical library."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import caremarket as cm
from caremarket_plugins.capacity.quantities import QUANTITIES


class Capacity(cm.Estimator):
    """Capacity constraints: full facilities ration by waiting, and patients divert to those with spare capacity.

    Nothing is estimated. In a scenario, the wait at each full facility rises until its demand equals its capacity.
    """

    name = "capacity"
    offers = ("Response",)
    decides = ("waits",)
    needs: ClassVar[Mapping[str, cm.Need]] = {"demand": cm.Need("Demand", ("utility",))}
    quantities = QUANTITIES
    pools_segments = True

    demand: cm.Model
    """The demand model. With facility fixed effects it matches the baseline's volumes."""
    capacity: cm.ExpressionText
    """The most admissions that a facility can take in a period, such as "beds * 365 * 0.85 / mean_stay", of the kind
    that the data hold. A facility with no value has no limit."""
    wait: str | None = None
    """The demand model's variable for the waiting time, in days. Extra waits are then reported in days too, and a
    facility that is full at baseline may shorten its wait, down to 0."""
    shared: bool = False
    """Whether `capacity` is one limit over all segments, as when service lines share beds. A facility then has one
    wait. Otherwise each segment has the capacity to itself."""

    def variables(self) -> frozenset[str]:
        if self.wait:
            return super().variables() | {self.wait}
        return super().variables()

    def check(self, market: cm.Market) -> None:
        super().check(market)
        for name in sorted(self.variables()):
            if market.level(name) != "facility":
                raise cm.InputError(f"'{name}' must have one value for each facility. Put it in [facilities].")

    def check_upstream(self, profiles: Mapping[str, cm.Profile], market: cm.Market) -> None:
        super().check_upstream(profiles, market)
        if self.wait is not None and self.wait not in profiles["demand"].variables:
            raise cm.InputError(f"wait: the demand model does not use '{self.wait}'. Add it there, or omit `wait`.")

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.capacity.fitting import fit_capacity

        return fit_capacity(self, market)
