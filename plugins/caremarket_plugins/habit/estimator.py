"""The options of `habit`. Importing this loads no numerical library."""

from __future__ import annotations

from typing import Self

from pydantic import Field

import caremarket as cm
from caremarket import choice
from caremarket_adapters.second_stage import SecondStage


class HabitOptions(choice.LogitOptions, SecondStage):
    """The logit's options, and the two settings that a user may want to fix."""

    quantities = (
        *choice.LogitOptions.quantities,
        cm.Quantity("prior_weight", "Patients of its own that an area needs to outweigh the logit"),
        cm.Quantity("neighbour_km", "Reach of neighbours' habits", unit="km"),
        cm.Quantity("memory", "Weight of a patient one period earlier"),
        cm.Quantity("habit_drift", "Drift of a habit in one period", unit="utility"),
    )

    facility_effects: bool = True
    """An effect for each facility and period. A term of utility in facility traits alone then joins mean_utility."""
    prior_weight: float | None = Field(default=None, gt=0, le=1e9)
    """How many of an area's own patients count as much as the logit and the neighbours. By default it is learnt."""
    memory: float | None = Field(default=None, ge=0, le=1)
    """What a patient of the period before counts for. By default it is learnt."""

    @property
    def has_effects(self) -> bool:
        """Whether facilities have effects, which a second stage implies."""
        return self.facility_effects or self.mean_utility is not None

    def features(self) -> frozenset[str]:
        held = {"facility_effects": self.has_effects, "outside": self.outside is not None}
        return super().features() | {feature for feature, present in held.items() if present}

    def check(self, market: cm.Market) -> None:
        super().check(market)
        if market.areas["area"].nunique() < 2:
            raise cm.InputError("habit learns the habits of areas, and the patients have none. Map area, or use logit.")

    def with_traits_routed(self, market: cm.Market) -> Self:
        """The options with the terms that facility effects would absorb moved from utility to the second stage."""
        if not self.has_effects:
            return self
        terms = [":".join(term) for term in cm.Formula.parse(self.utility).terms if term]
        traits = [
            term
            for term in terms
            if all(market.level(name) == "facility" for name in cm.Formula.parse(term).variables())
        ]
        if not traits:
            return self
        utility = " + ".join(term for term in terms if term not in traits) or "0"
        mean_utility = " + ".join([*traits, self.mean_utility] if self.mean_utility else traits)
        return self.model_copy(update={"utility": utility, "mean_utility": mean_utility})
