"""The options of `logit`. Importing this loads no numerical library."""

from __future__ import annotations

from pydantic import Field

import caremarket as cm
from caremarket import choice
from caremarket_adapters.second_stage import SecondStage


class LogitSettings(choice.LogitOptions, SecondStage):
    """Those that every logit has, the second stage's, and those of this estimator alone."""

    facility_effects: bool = False
    """An effect for each facility and period."""
    censored_below: int | None = Field(default=None, ge=2, le=1000)
    """Counts under this were suppressed, so an absent pair had anything from 0 to one less."""
    nest: cm.ExpressionText | None = None
    """A facility variable. Facilities that share a value of it are closer substitutes: a nested logit."""

    @property
    def has_effects(self) -> bool:
        """Whether facilities have effects, which a second stage implies."""
        return self.facility_effects or self.mean_utility is not None

    def features(self) -> frozenset[str]:
        held = {"facility_effects": self.has_effects, "outside": self.outside is not None}
        return super().features() | {feature for feature, present in held.items() if present}

    def check(self, market: cm.Market) -> None:
        super().check(market)
        if self.nest is None:
            return
        if self.random or self.censored_below:
            raise cm.InputError("nest cannot go with random or censored_below. Remove one of them.")
        for name in sorted(cm.Formula.parse(f"I({self.nest})").variables()):
            if market.level(name) != "facility":
                raise cm.InputError(f"nest: '{name}' is not a variable of facilities. Use one that is.")
