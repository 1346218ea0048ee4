"""A logit with empirical-Bayes area–facility fixed effects, which capture local referral patterns."""

from __future__ import annotations

import caremarket as cm
from caremarket_plugins.habit.estimator import Habit

__all__ = ["Habit"]


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [Habit]
