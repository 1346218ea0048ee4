"""The estimator `habit` and its options."""

from __future__ import annotations

from pydantic import Field

import caremarket as cm
from caremarket import choice
from caremarket_adapters.second_stage import SecondStage


class Habit(choice.LogitOptions, SecondStage):
    """Logit with local referral patterns: each area's shares are shrunk toward its own observed flows.

    A logit is fitted first. Each area then gets an empirical-Bayes effect for each facility, its *habit*, from its own
    flows, its neighbours' and those of earlier periods. The degree of shrinkage is estimated from the data.
    """

    name = "habit"
    offers = ("Demand",)
    quantities = (
        *choice.LogitOptions.quantities,
        cm.Quantity("prior_weight", "Prior weight of the logit, in patients"),
        cm.Quantity("neighbour_km", "Range of neighbouring areas' influence", unit="km"),
        cm.Quantity("neighbour_prior", "Weight of the logit against neighbouring areas, in patients"),
        cm.Quantity("neighbour_cap", "Most patients that one neighbouring area counts for"),
        cm.Quantity("own_weight", "Mean weight of an area's own flows", unit="share"),
        cm.Quantity("memory", "Weight of a patient one period earlier"),
        cm.Quantity("habit_drift", "Standard deviation of a habit's change in one period", unit="utility"),
    )

    facility_effects: bool = True
    """Whether to estimate a fixed effect for each facility and period. Terms of `utility` in facility characteristics
    alone then move to `mean_utility`."""
    prior_weight: float | None = Field(default=None, gt=0, le=1e9)
    """How many of an area's own patients count as much as the logit and the neighbours. By default it is estimated."""
    memory: float | None = Field(default=None, ge=0, le=1)
    """The weight of a patient one period earlier. By default it is estimated."""

    def check(self, market: cm.Market) -> None:
        super().check(market)
        if market.areas["area"].nunique() < 2:
            raise cm.InputError(
                "habit estimates the habits of areas, but the data have fewer than two areas. Map area, or use logit."
            )

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.habit.fitting import fit_habit

        return fit_habit(self, market)
