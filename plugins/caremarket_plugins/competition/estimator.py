"""The estimator `utility_competition` and its options. Importing this loads no numerical library."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Self

from pydantic import model_validator

import caremarket as cm
from caremarket_plugins.competition.quantities import QUANTITIES


class UtilityCompetition(cm.Estimator):
    """Quality competition at regulated prices: facilities choose the utility that they offer (Choné and Wilner 2019).

    The supply equation is estimated from the facility fixed effects of a Demand and the payment per admission. In a
    scenario, facilities keep their costs and choose their utilities again.
    """

    name = "utility_competition"
    offers = ("Response",)
    decides = ("how attractive hospitals make themselves",)
    quantities = QUANTITIES
    needs: ClassVar[Mapping[str, cm.Need]] = {"demand": cm.Need("Demand", ("facility_effects",))}

    demand: cm.Model
    """The demand model. It needs facility fixed effects."""
    payment: cm.ExpressionText
    """The facility variable that holds the payment per admission."""
    instruments: cm.FormulaText | None = None
    """Facility variables that shift the payment and not costs. Without them the payment is treated as exogenous."""
    facility_effects: bool = True
    """Facility fixed effects in the supply equation, so that only changes in payment count. It needs two periods."""
    decompose: cm.Names = ()
    """Two periods. The change between them is split into payments, demand, costs and strategic effects."""
    decompose_by: cm.ExpressionText | None = None
    """A facility variable, such as ownership, for whose groups the decomposition gives volumes and shares."""
    reactions_by: cm.ExpressionText | None = None
    """A facility variable, such as ownership, between whose groups the reaction slopes are summarised."""

    @model_validator(mode="after")
    def _two_periods(self) -> Self:
        has_two_periods = len(self.decompose) == 2 and self.decompose[0] != self.decompose[1]
        if (self.decompose or self.decompose_by) and not has_two_periods:
            raise cm.InputError("decompose takes two different periods, as in decompose = [2005, 2008].")
        return self

    def check(self, market: cm.Market) -> None:
        super().check(market)
        for name in sorted(self.variables() - {"period"}):
            if market.level(name) != "facility":
                raise cm.InputError(f"'{name}' is not a variable of facilities, which the supply equation needs.")
        if self.facility_effects and len(market.periods) < 2:
            raise cm.InputError(
                "utility_competition is identified by changes in payment, but the data have one period. Add periods, "
                "or set facility_effects = false to compare facilities with each other."
            )
        for period in self.decompose:
            if period not in market.periods:
                known = cm.listing(market.periods)
                raise cm.InputError(f"decompose: unknown period '{period}'. The data have {known}.")
        # This raises an error that names the row if a facility with patients has no payment.
        market.facility_scope(market.volumes > 0).values(self.payment)

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.competition.fitting import fit_competition

        return fit_competition(self, market)
