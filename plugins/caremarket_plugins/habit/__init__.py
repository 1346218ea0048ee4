"""A logit that is bent toward each area's own referral habits, its neighbours' and its past."""

from __future__ import annotations

import caremarket as cm
from caremarket_plugins.habit.estimator import HabitOptions


class Habit(HabitOptions):
    """Logit whose shares are shrunk toward each area's own flows, with weights learnt from the data."""

    name = "habit"
    offers = ("Demand",)

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.habit.fitting import fit_habit

        return fit_habit(self, market)


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [Habit]
