"""Random-coefficient demand from shares and micro moments: BLP, and the two-sample model."""

from __future__ import annotations

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

import caremarket as cm
from caremarket_adapters.second_stage import SecondStage


def _by_period(value: Any) -> Any:
    return {str(period): total for period, total in value.items()} if isinstance(value, dict) else value


class ShareOptions(SecondStage):
    """What the two estimators share."""

    offers = ("Demand",)

    utility: cm.FormulaText | None = None
    """The formula of the utility that differs between patients, such as "distance + wait:income"."""
    outside: cm.FormulaText | None = None
    """The formula of the outside option's utility, in area variables. The facility effects absorb its constant."""
    random: cm.Names = ()
    """Terms with independent normal tastes: of `utility`, of facilities, or "outside" for the outside option."""
    totals: Annotated[dict[str, float] | float | None, BeforeValidator(_by_period)] = None
    """Potential patients in each period, such as `{ 2008 = 37739 }`, to spread by `population`; or one for all."""
    draws: int = Field(default=128, ge=8)
    """The most nodes at which the random tastes are integrated."""
    max_iterations: int = Field(default=100, ge=1)
    """The most Gauss-Newton steps."""

    def features(self) -> frozenset[str]:
        return super().features() | {"facility_effects", "outside"}

    def variables(self) -> frozenset[str]:
        tastes = [cm.Formula.parse(term).variables() for term in self.random if term != "outside"]
        return super().variables().union(*tastes)

    def check(self, market: cm.Market) -> None:
        from caremarket_plugins.blp.population import check_population

        check_population(market, self.totals)
        super().check(market)


class MicroMoment(cm.Options):
    """A survey's mean among admitted patients."""

    mean: cm.ExpressionText
    """What was averaged, such as "age"."""
    value: float
    """The survey's mean."""
    observations: int = Field(ge=2)
    """The number of patients behind that mean."""
    among: cm.ExpressionText | None = None
    """Which admissions were surveyed, such as "teaching == 1". By default, all."""
    periods: cm.Names = ()
    """The periods that were surveyed. By default, all."""


class BLP(ShareOptions):
    """Random-coefficient (nested) logit from facility shares, with instruments and stated micro moments."""

    name = "blp"

    mean_utility: cm.FormulaText
    """The formula of a facility's mean utility, such as "mrsa + [wait ~ beds + sites]"."""
    instruments: cm.FormulaText | None = None
    """The formula of further facility instruments, for the tastes and the nesting parameter."""
    nests: cm.ExpressionText | None = None
    """A facility variable whose values are the nests."""
    micro_moments: tuple[MicroMoment, ...] = ()
    """Survey means to match: tables of `mean`, `value`, `observations`, and perhaps `among` and `periods`."""
    weights: str = "equal"
    """The facilities' weights in the instruments' moments: "equal", or an expression."""

    @model_validator(mode="after")
    def _shares_are_exact(self) -> Self:
        if self.weights in ("efficient", "precision"):
            raise cm.InputError('weights: blp takes shares to have no sampling error. Use "equal", or an expression.')
        return self

    def variables(self) -> frozenset[str]:
        read = [text for moment in self.micro_moments for text in (moment.mean, moment.among) if text]
        read += [self.weights] * (self.weights != "equal")
        return super().variables().union(*(cm.Formula.parse(f"I({text})").variables() for text in read))

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.blp.aggregate import fit_blp

        return fit_blp(self, market)


class TwoSample(ShareOptions):
    """Mixed logit for admissions that miss the outside option, matched to the population at risk."""

    name = "two_sample"

    utility: cm.FormulaText
    """The formula of the utility that differs between patients, such as "distance + wait:income"."""
    bootstrap: int = Field(default=0, ge=0)
    """Bootstrap replications for the first stage's standard errors; 0 uses the GMM formula."""

    @model_validator(mode="after")
    def _enough_replications(self) -> Self:
        if 0 < self.bootstrap < 20:
            raise cm.InputError("bootstrap: under 20 replications give no usable standard error. Use more, or 0.")
        return self

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.blp.two_sample import fit_two_sample

        return self.with_second_stage(fit_two_sample(self, market), market)


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [BLP, TwoSample]
