"""The options that the quality estimators share. Importing this loads no numerical library."""

from __future__ import annotations

from typing import Self

from pydantic import Field, field_validator, model_validator

import caremarket as cm
from caremarket_adapters.second_stage import SecondStage


class OutcomeOptions(cm.Estimator):
    outcome: cm.FormulaText
    """The adverse outcome and the patient and area variables that adjust it, such as "died ~ age + stage"."""
    pool: cm.ExpressionText | None = None
    """A facility variable. Facilities with the same value share one quality; a blank, 0 or false keeps its own."""
    by_period: bool = False
    """A quality for each period, in place of one for all periods."""
    groups: cm.Names = ()
    """Facility variables whose groups are compared, weighted by admissions."""

    @field_validator("outcome")
    @classmethod
    def _has_a_response(cls, text: str) -> str:
        formula = cm.Formula.parse(text)
        if formula.response is None or formula.endogenous:
            raise cm.InputError(f"write '{text}' as \"died ~ age + stage\": one outcome, a ~, and no instruments.")
        return text

    @property
    def compared(self) -> tuple[str, ...]:
        return self.groups

    @property
    def is_linear(self) -> bool:
        return False

    def variables(self) -> frozenset[str]:
        return super().variables() | set(self.compared)

    def check(self, market: cm.Market) -> None:
        """As for any estimator, but `pool` may be blank and the outcome must suit the model."""
        from caremarket_plugins.quality.sample import check_outcome

        cm.Estimator.check(self.model_copy(update={"pool": None}), market)
        check_outcome(self, market)


class BayesianOptions(OutcomeOptions):
    classes: cm.Names = ()
    """Facility categories, such as size and ownership, with effects above the facilities' own."""
    quality_scale: float = Field(0.15, gt=0)
    """The prior median of the standard deviation of facilities' own effects, in probits."""
    class_scale: float = Field(0.25, gt=0)
    """The prior standard deviation of a class's effect."""
    coefficient_scale: float = Field(2.0, gt=0)
    """The prior standard deviation of the effect of a 0/1 term, or of two standard deviations of any other."""
    chains: int = Field(4, ge=2)
    """The number of chains."""
    warmup: int = Field(100, ge=10)
    """The draws that each chain discards first."""
    draws: int = Field(250, ge=10)
    """The fewest draws that each chain keeps."""
    max_draws: int = Field(4000, ge=10)
    """Sampling goes on until it converges, or each chain has this many draws."""

    @model_validator(mode="after")
    def _limit_allows_the_draws(self) -> Self:
        if self.max_draws < self.draws:
            raise cm.InputError(f"max_draws is {self.max_draws}, which is under draws ({self.draws}). Raise it.")
        return self

    @property
    def compared(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.classes + self.groups))


class ChoiceOptions(SecondStage):
    utility: cm.FormulaText
    """The formula of a facility's utility to a patient."""
    outside: cm.FormulaText | None = None
    """The formula of the outside option's utility, in patient and area variables. Giving it switches that option on."""
    facility_effects: bool = False
    """An effect on utility for each facility and period."""

    @property
    def has_effects(self) -> bool:
        return self.facility_effects or self.mean_utility is not None

    def features(self) -> frozenset[str]:
        extra = ["facility_effects"] * self.has_effects + ["outside"] * (self.outside is not None)
        return super().features().union(extra)
