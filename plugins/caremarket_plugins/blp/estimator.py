"""The estimators `blp` and `two_sample`, and their options."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

import caremarket as cm
from caremarket_adapters.second_stage import SecondStage


def _by_period(value: Any) -> Any:
    """Totals keyed by text, since periods are text whatever their type in the study file."""
    return {str(period): total for period, total in value.items()} if isinstance(value, dict) else value


class ShareOptions(SecondStage):
    """The base of `BLP` and `TwoSample`: the options of a random-coefficients logit that matches market shares."""

    offers = ("Demand",)
    quantities = (
        cm.Quantity("effect", "Facility fixed effect", unit="utility", better="higher"),
        cm.Quantity("unobserved_quality", "Unobserved quality", unit="utility", better="higher"),
        cm.Quantity("outside_share", "People at risk who choose the outside option", unit="share"),
        cm.Quantity("objective", "GMM objective"),
        cm.Quantity("pyblp_objective", "GMM objective, on pyblp's scale"),
        cm.Quantity("iterations", "Iterations"),
        cm.Quantity("share_error", "Largest relative error in a facility's volume"),
        cm.Quantity("simulation_error", "Largest move under finer integration, in standard errors"),
        cm.Quantity("second_stage_observations", "Second-stage observations"),
        cm.Quantity("weak_iv_lower", "Anderson–Rubin interval, lower bound"),
        cm.Quantity("weak_iv_upper", "Anderson–Rubin interval, upper bound"),
        cm.Quantity("moments", "Moments"),
        cm.Quantity("moments_p", "Overidentifying moments, p"),
        cm.Quantity("subsample_rows", "Patient types in the subsample"),
    )

    utility: cm.FormulaText | None = None
    """The formula of the utility that differs between patients, such as "distance + wait:income"."""
    outside: cm.FormulaText | None = None
    """The formula of the outside option's utility, in area variables. The facility fixed effects absorb its
    constant."""
    random: cm.Names = ()
    """Terms with independent normal random coefficients: of `utility`, of facilities, or "outside" for the outside
    option."""
    totals: Annotated[dict[str, float] | float | None, BeforeValidator(_by_period)] = None
    """Potential patients in each period, such as `{ 2008 = 37739 }`, to spread by `population`; or one for all."""
    draws: int = Field(default=128, ge=8, le=100_000)
    """The maximum number of nodes at which the random coefficients are integrated."""
    nodes: tuple[tuple[float, ...], ...] = ()
    """Your own nodes in place of those: a row for each node, with a value for each random coefficient."""
    node_weights: tuple[float, ...] = ()
    """The probability of each of `nodes`. By default they are equal."""
    solver: Literal["caremarket", "pyblp"] = "caremarket"
    """The library that minimises the objective and computes the standard errors."""
    max_iterations: int = Field(default=100, ge=1, le=100_000)
    """The maximum number of Gauss-Newton steps. pyblp's search may take ten times as many of its own."""

    @model_validator(mode="after")
    def _nodes_are_a_distribution(self) -> Self:
        if self.nodes and not self.random:
            raise cm.InputError("nodes are values of the random coefficients, and there are none. Add random.")
        if len({len(node) for node in self.nodes}) > 1:
            raise cm.InputError("nodes: the rows differ in length. Give each a value for every random coefficient.")
        if self.node_weights and len(self.node_weights) != len(self.nodes):
            raise cm.InputError(
                f"There are {len(self.node_weights)} node_weights for {len(self.nodes)} nodes. Give one for each."
            )
        if self.node_weights and (min(self.node_weights) <= 0 or abs(sum(self.node_weights) - 1) > 1e-3):
            raise cm.InputError("node_weights are probabilities. Make them positive, with a sum of 1.")
        return self

    def features(self) -> frozenset[str]:
        return super().features() | {"facility_effects", "outside"}

    def variables(self) -> frozenset[str]:
        tastes = [cm.Formula.parse(term).variables() for term in self.random if term != "outside"]
        return super().variables().union(*tastes)

    def check(self, market: cm.Market) -> None:
        from caremarket_plugins.blp.market_size import check_population

        check_population(market, self.totals)
        super().check(market)


class MicroMoment(cm.Options):
    """A micro moment: a mean from a survey, taken among admitted patients unless `sample` says otherwise."""

    mean: cm.ExpressionText
    """What was averaged, such as "age"."""
    value: float
    """The survey's mean."""
    observations: int = Field(ge=2)
    """The number of people behind that mean."""
    among: cm.ExpressionText | None = None
    """Which admissions were surveyed, such as "teaching == 1". By default, all."""
    periods: cm.Names = ()
    """The periods that were surveyed. By default, all."""
    sample: Literal["admitted", "everyone", "outside"] = "admitted"
    """Who was surveyed. Among "everyone" at risk, those who chose the outside option count as 0, so that a mean of "1"
    is an admission rate. "outside" is those people alone."""


class BLP(ShareOptions):
    """Random-coefficients (nested) logit from facility shares, with instruments and survey micro moments.

    It is estimated by GMM, after Berry, Levinsohn and Pakes (1995, 2004). Only each facility's total admissions are
    used. Where the admissions also record the patients' areas, `TwoSample` is far more precise.
    """

    name = "blp"

    mean_utility: cm.FormulaText
    """The formula of a facility's mean utility, such as "mrsa + [wait ~ beds + sites]"."""
    instruments: cm.FormulaText | None = None
    """The formula of further facility instruments, for the random coefficients and the nesting parameter."""
    nests: cm.ExpressionText | None = None
    """A facility variable whose values are the nests."""
    micro_moments: tuple[MicroMoment, ...] = ()
    """Survey means to match: tables of `mean`, `value`, `observations`, and perhaps `among`, `periods`, `sample`."""
    weights: str = "equal"
    """The facilities' weights in the instruments' moments: "equal", or an expression."""
    gmm_steps: Literal[1, 2] = 1
    """1 weights the instruments as 2SLS does; 2 estimates again, with the efficient weights that the first gives."""

    @model_validator(mode="after")
    def _shares_are_exact(self) -> Self:
        if self.weights in ("efficient", "precision"):
            raise cm.InputError(
                'weights: the moments of blp take shares to have no sampling error. Use "equal", or an expression.'
            )
        return self

    def variables(self) -> frozenset[str]:
        read = [moment.mean for moment in self.micro_moments if moment.mean]
        read += [moment.among for moment in self.micro_moments if moment.among]
        if self.weights != "equal":
            read.append(self.weights)
        return super().variables().union(*(cm.Formula.parse(f"I({text})").variables() for text in read))

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.blp.fitting import fit_blp

        return fit_blp(self, market)


class TwoSample(ShareOptions):
    """Mixed logit for admission records that omit the outside option, matched to the population at risk.

    The mean utilities make the population at risk reproduce each facility's volume, and the other parameters match
    micro moments of the admissions (Dardanoni, Laudicella and Li Donni 2019).
    """

    name = "two_sample"

    utility: cm.FormulaText
    """The formula of the utility that differs between patients, such as "distance + wait:income"."""
    bootstrap: int = Field(default=0, ge=0, le=100_000)
    """Bootstrap replications for the first stage's standard errors; 0 uses the GMM formula."""

    @model_validator(mode="after")
    def _enough_replications(self) -> Self:
        if 0 < self.bootstrap < 20:
            raise cm.InputError("bootstrap: under 20 replications give no usable standard error. Use more, or 0.")
        if self.bootstrap and self.solver == "pyblp":
            raise cm.InputError('bootstrap and solver = "pyblp" each give the standard errors. Remove one of them.')
        return self

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.blp.two_sample_fitting import fit_two_sample

        return fit_two_sample(self, market)
