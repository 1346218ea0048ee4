"""The options of a logit or mixed logit, for the estimators that contain one."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from caremarket.errors import InputError
from caremarket.estimation.estimator import Estimator, ExpressionText, FormulaText
from caremarket.formula.syntax import names_in
from caremarket.quantity import Quantity

NO_CLUSTERS = "none"

QUANTITIES = (
    Quantity("effect", "Facility fixed effect", unit="utility", better="higher"),
    Quantity("unobserved_quality", "Unobserved quality", unit="utility", better="higher"),
    Quantity("dispersion", "Variance of flows between areas, relative to the model's"),
    Quantity("rows", "Patient types"),
    Quantity("iterations", "Iterations"),
    Quantity("connected_sets", "Connected sets of facilities"),
    Quantity("clusters", "Clusters"),
    Quantity("second_stage_observations", "Second-stage observations"),
    Quantity("weak_iv_lower", "Anderson–Rubin interval, lower bound"),
    Quantity("weak_iv_upper", "Anderson–Rubin interval, upper bound"),
)


def _as_mapping(value: Any) -> Any:
    """A term or a list of terms, as a table that gives each a normal distribution."""
    if isinstance(value, str | list | tuple):
        terms = [value] if isinstance(value, str) else value
        return dict.fromkeys(terms, "normal")
    return value


class ErrorOptions(Estimator):
    """A base for estimators with a choice likelihood. It adds the options `robust` and `cluster`."""

    robust: bool = False
    """Whether to use robust (sandwich) standard errors, which treat patients as independent."""
    cluster: ExpressionText | None = None
    """A patient, area or (chosen) facility variable by which to cluster the standard errors, or "none". By default
    they are clustered by area if flows vary clearly more between areas than the model allows."""

    def _expressions(self) -> list[str]:
        return [text for text in super()._expressions() if not text == self.cluster == NO_CLUSTERS]

    def cluster_variables(self) -> frozenset[str]:
        """The variables that `cluster` reads. Rows must not be collapsed over them."""
        return frozenset() if self.cluster in (None, NO_CLUSTERS) else names_in(str(self.cluster))


class LogitOptions(ErrorOptions):
    """A base for estimators that contain a logit or a mixed logit. Pass the options to `fit_logit`."""

    quantities: ClassVar[tuple[Quantity, ...]] = QUANTITIES

    utility: FormulaText
    """The formula of a facility's utility to a patient."""
    outside: FormulaText | None = None
    """The formula of the outside option's utility, in patient and area variables. Giving it switches that option on."""
    random: Annotated[dict[str, Literal["normal", "lognormal"]], BeforeValidator(_as_mapping)] = Field(
        default_factory=dict
    )
    """Terms with random coefficients: a list (normal), or a table such as `{ distance = "lognormal" }`. "outside" is
    the outside option's constant."""
    correlated: bool = False
    """Whether the random coefficients may be correlated with each other."""
    draws: int = Field(default=200, ge=8, le=100_000)
    """The number of low-discrepancy draws of the random coefficients."""
    max_iterations: int = Field(default=100, ge=1, le=1_000_000)
    """The maximum number of Newton steps."""

    def features(self) -> frozenset[str]:
        if self.outside is None:
            return super().features()
        return super().features() | {"outside"}

    @model_validator(mode="after")
    def _correlation_needs_two_coefficients(self) -> Self:
        if self.correlated and len(self.random) < 2:
            raise InputError("correlated needs at least two terms in random. Add some, or remove it.")
        return self
