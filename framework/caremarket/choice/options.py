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
    Quantity("effect", "Facility effect", unit="utility", better="higher"),
    Quantity("unobserved_quality", "Appeal that traits do not explain", unit="utility", better="higher"),
    Quantity("patients", "Patients", unit="patients", counts_patients=True),
    Quantity("dispersion", "Variance of flows between areas, relative to the model's"),
)


def _as_mapping(value: Any) -> Any:
    if isinstance(value, str | list | tuple):
        return dict.fromkeys([value] if isinstance(value, str) else value, "normal")
    return value


class ErrorOptions(Estimator):
    """How a choice likelihood gets its standard errors. Inherit from this to offer `robust` and `cluster`."""

    robust: bool = False
    """Sandwich standard errors that take patients as independent."""
    cluster: ExpressionText | None = None
    """A patient, area or (chosen) facility variable by which to cluster the standard errors, or "none". By default
    they are clustered by area if flows vary clearly more between areas than the model allows."""

    def _expressions(self) -> list[str]:
        return [text for text in super()._expressions() if not text == self.cluster == NO_CLUSTERS]

    def cluster_variables(self) -> frozenset[str]:
        """The variables that `cluster` reads. Rows must not be collapsed over them."""
        return frozenset() if self.cluster in (None, NO_CLUSTERS) else names_in(str(self.cluster))


class LogitOptions(ErrorOptions):
    """Inherit from this, and pass the options to `fit_logit`."""

    quantities: ClassVar[tuple[Quantity, ...]] = QUANTITIES

    utility: FormulaText
    """The formula of a facility's utility to a patient."""
    outside: FormulaText | None = None
    """The formula of the outside option's utility, in patient and area variables. Giving it switches that option on."""
    random: Annotated[dict[str, Literal["normal", "lognormal"]], BeforeValidator(_as_mapping)] = Field(
        default_factory=dict
    )
    """Terms with random tastes: a list (normal), or a table such as `{ distance = "lognormal" }`. "outside" is the
    outside option's constant."""
    correlated: bool = False
    """Let the random tastes be correlated with each other."""
    draws: int = Field(default=200, ge=8, le=100_000)
    """Low-discrepancy draws of the random tastes."""
    max_iterations: int = Field(default=100, ge=1, le=1_000_000)
    """The most Newton steps."""

    def features(self) -> frozenset[str]:
        if self.outside is None:
            return super().features()
        return super().features() | {"outside"}

    @model_validator(mode="after")
    def _correlation_needs_two_tastes(self) -> Self:
        if self.correlated and len(self.random) < 2:
            raise InputError("correlated needs at least two terms in random. Add some, or remove it.")
        return self
