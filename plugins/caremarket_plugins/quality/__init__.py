"""Facility quality: risk adjustment, instruments, and the selection model of Geweke, Gowrisankaran and Town (2000)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

import caremarket as cm
from caremarket_plugins.quality.options import BayesianOptions, ChoiceOptions, OutcomeOptions


class Probit(BayesianOptions):
    """Risk adjustment by a probit with hierarchical facility effects, which takes admission to be random."""

    name = "probit"
    offers = ("Quality",)

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.quality.estimation import fit_probit

        return fit_probit(self, market)


class LinearIV(OutcomeOptions):
    """A linear outcome model, with a Demand's probabilities as instruments for the facility."""

    name = "linear_iv"
    offers = ("Quality",)
    needs: ClassVar[Mapping[str, cm.Need]] = {"demand": cm.Need("Demand")}

    demand: cm.Model
    """The model whose choice probabilities are the instruments."""

    @property
    def is_linear(self) -> bool:
        return True

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.quality.instrumented import fit_linear_iv

        return fit_linear_iv(self, market)


class ProbitChoice(ChoiceOptions):
    """Multinomial probit choice with independent shocks, by maximum likelihood."""

    name = "probit_choice"
    offers = ("Demand",)

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket.choice import ChoiceProblem, ProbitLikelihood

        likelihood = ProbitLikelihood(ChoiceProblem.build(market, self.utility, self.outside, self.has_effects))
        return self.with_second_stage(likelihood.result(likelihood.maximise(), self.seed), market)


class Selection(BayesianOptions, ChoiceOptions):
    """Quality corrected for selection: probit choice, and an outcome whose shock is correlated with the choice's."""

    name = "selection"
    offers = ("Demand", "Quality")

    link: Literal["probit", "linear"] = "probit"
    """The outcome equation: a probit of a 0/1 outcome, or linear in any outcome."""
    sampler: Literal["nuts", "gibbs"] = "nuts"
    """NUTS on the likelihood without latent variables, or the paper's exact and much slower Gibbs sampler."""
    prior: Literal["hierarchical", "paper"] = "hierarchical"
    """Scales that are learnt from the data, or the paper's fixed variances."""
    severity_scale: float = Field(0.7, gt=0)
    """The prior median of the standard deviation of the severity that moves choice, relative to the rest."""

    @model_validator(mode="after")
    def _options_agree(self) -> Self:
        if self.is_linear and (self.sampler == "gibbs" or self.prior == "paper"):
            raise cm.InputError('The paper\'s sampler and prior are for link = "probit". Remove them, or the link.')
        scales = [name for name in type(self).model_fields if name.endswith("_scale")]
        changed = [name for name in scales if getattr(self, name) != type(self).model_fields[name].default]
        if self.prior == "paper" and changed:
            raise cm.InputError(f'prior = "paper" fixes every scale. Remove {cm.listing(changed)}, or the prior.')
        return self

    @property
    def is_linear(self) -> bool:
        return self.link == "linear"

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.quality.estimation import fit_selection

        return self.with_second_stage(fit_selection(self, market), market)


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [Probit, LinearIV, ProbitChoice, Selection]
