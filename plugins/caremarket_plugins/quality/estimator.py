"""The estimators `probit`, `linear_iv`, `probit_choice` and `selection`. Importing this loads no numerical library."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

import caremarket as cm
from caremarket.choice import ErrorOptions
from caremarket_adapters.second_stage import SecondStage
from caremarket_plugins.quality.quantities import (
    OF_CHOICE,
    OF_OUTCOMES,
    OF_POSTERIOR,
    OF_SELECTION,
)

_MOST_DRAWS = 200_000  # for each chain; a larger number is surely a mistake


class OutcomeOptions(cm.Estimator):
    """The outcome equation's options, which `probit`, `linear_iv` and `selection` share."""

    outcome: cm.FormulaText
    """The adverse outcome and the patient and area covariates that adjust it, such as "died ~ age + stage"."""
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
        """The facility variables whose groups are compared."""
        return self.groups

    @property
    def is_linear(self) -> bool:
        """Whether the outcome equation is linear, and not a probit."""
        return False

    def variables(self) -> frozenset[str]:
        return super().variables() | set(self.compared)

    def check(self, market: cm.Market) -> None:
        """As for any estimator, but `pool` may be blank and the outcome must suit the model."""
        from caremarket_plugins.quality.sample import check_outcome

        cm.Estimator.check(self.model_copy(update={"pool": None}), market)
        check_outcome(self, market)


class BayesianOptions(OutcomeOptions):
    """The prior and the sampler's settings, which `probit` and `selection` share."""

    classes: cm.Names = ()
    """Facility categories, such as size and ownership, whose effects add to the facilities' own."""
    quality_scale: float = Field(0.15, gt=0)
    """The prior median of the standard deviation of facilities' own effects, in probits."""
    class_scale: float = Field(0.25, gt=0)
    """The prior standard deviation of a class's effect."""
    coefficient_scale: float = Field(2.0, gt=0)
    """The prior standard deviation of the effect of a 0/1 term, or of two standard deviations of any other."""
    chains: int = Field(4, ge=2, le=64)
    """The number of chains."""
    warmup: int = Field(100, ge=10, le=_MOST_DRAWS)
    """The draws that each chain discards first."""
    draws: int = Field(250, ge=10, le=_MOST_DRAWS)
    """The fewest draws that each chain keeps."""
    max_draws: int = Field(4000, ge=10, le=_MOST_DRAWS)
    """Sampling goes on until it converges, or each chain has this many draws."""

    @model_validator(mode="after")
    def _limit_allows_the_draws(self) -> Self:
        if self.max_draws < self.draws:
            raise cm.InputError(f"max_draws is {self.max_draws}, which is under draws ({self.draws}). Raise it.")
        return self

    @property
    def compared(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.classes + self.groups))


class ChoiceOptions(ErrorOptions, SecondStage):
    """The probit choice equation's options, which `probit_choice` and `selection` share."""

    utility: cm.FormulaText
    """The formula of a facility's utility to a patient."""
    outside: cm.FormulaText | None = None
    """The formula of the outside option's utility, in patient and area variables. Giving it switches that option on."""
    facility_effects: bool = False
    """Facility fixed effects in utility, one for each facility and period."""

    @property
    def has_effects(self) -> bool:
        """Whether the utilities have facility fixed effects, which a second stage implies."""
        return self.facility_effects or self.mean_utility is not None

    def features(self) -> frozenset[str]:
        optional = {"facility_effects": self.has_effects, "outside": self.outside is not None}
        return super().features().union(name for name, present in optional.items() if present)


class Probit(BayesianOptions):
    """Risk adjustment by a hierarchical probit, which assumes no selection on unobserved severity.

    Quality is a facility's effect on the probability of an adverse outcome, given the patients' covariates. The
    posterior is sampled by NUTS.
    """

    name = "probit"
    offers = ("Quality",)
    quantities = (*OF_OUTCOMES, *OF_POSTERIOR)

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.quality.fitting import fit_probit

        return fit_probit(self, market)


class LinearIV(OutcomeOptions):
    """Quality from a linear outcome model, by instrumental variables (Gowrisankaran and Town 1999).

    A Demand's probability of choosing each facility is the instrument for being admitted there.
    """

    name = "linear_iv"
    offers = ("Quality",)
    needs: ClassVar[Mapping[str, cm.Need]] = {"demand": cm.Need("Demand")}
    quantities = OF_OUTCOMES

    demand: cm.Model
    """The model whose choice probabilities are the instruments."""

    @property
    def is_linear(self) -> bool:
        return True

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.quality.linear_iv import fit_linear_iv

        return fit_linear_iv(self, market)


class ProbitChoice(ChoiceOptions):
    """Multinomial probit choice with independent shocks, by maximum likelihood.

    It is the choice equation of `selection`, without the outcome.
    """

    name = "probit_choice"
    offers = ("Demand",)
    quantities = OF_CHOICE

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.quality.fitting import fit_probit_choice

        return fit_probit_choice(self, market)


class Selection(BayesianOptions, ChoiceOptions):
    """Quality corrected for selection on unobserved severity (Geweke, Gowrisankaran and Town 2000).

    Patients choose by a multinomial probit, whose shocks are correlated with the outcome's. A variable that shifts
    choice and not severity, such as travel distance, identifies the correlations.
    """

    name = "selection"
    offers = ("Demand", "Quality")
    quantities = (*OF_OUTCOMES, *OF_POSTERIOR, *OF_CHOICE, *OF_SELECTION)

    link: Literal["probit", "linear"] = "probit"
    """The outcome equation: a probit of a 0/1 outcome, or linear in any outcome."""
    sampler: Literal["nuts", "gibbs"] = "nuts"
    """NUTS on the likelihood without latent variables, or the paper's exact and much slower Gibbs sampler."""
    prior: Literal["hierarchical", "paper"] = "hierarchical"
    """Scales that are estimated from the data, or the paper's fixed variances."""
    severity_scale: float = Field(0.7, gt=0)
    """The prior median of the standard deviation of the severity that affects choice, relative to the rest."""

    @model_validator(mode="after")
    def _options_agree(self) -> Self:
        if self.is_linear and (self.sampler == "gibbs" or self.prior == "paper"):
            raise cm.InputError('The paper\'s sampler and prior are for link = "probit". Remove them, or the link.')
        if self.sampler == "gibbs" and (self.robust or self.cluster not in (None, "none")):
            raise cm.InputError('The Gibbs sampler treats patients as independent. Use sampler = "nuts" to cluster.')
        changed = []
        for name, field in type(self).model_fields.items():
            if name.endswith("_scale") and getattr(self, name) != field.default:
                changed.append(name)
        if self.prior == "paper" and changed:
            raise cm.InputError(f'prior = "paper" fixes every scale. Remove {cm.listing(changed)}, or the prior.')
        return self

    @property
    def is_linear(self) -> bool:
        return self.link == "linear"

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.quality.fitting import fit_selection

        return fit_selection(self, market)
