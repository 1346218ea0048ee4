"""The options of a logit or mixed logit, for the estimators that contain one."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from caremarket.estimation.estimator import Estimator, ExpressionText, FormulaText


def _as_mapping(value: Any) -> Any:
    if isinstance(value, str | list | tuple):
        return dict.fromkeys([value] if isinstance(value, str) else value, "normal")
    return value


class LogitOptions(Estimator):
    utility: FormulaText
    """The formula of a facility's utility to a patient."""
    outside: FormulaText | None = None
    """The formula of the outside option's utility, in patient and area variables. Giving it switches that option on."""
    random: Annotated[dict[str, Literal["normal", "lognormal"]], BeforeValidator(_as_mapping)] = Field(
        default_factory=dict
    )
    """Terms with random tastes: a list (normal), or a table such as `{ distance = "lognormal" }`. "outside" is the
    outside option's constant."""
    draws: int = Field(default=200, ge=8)
    """Low-discrepancy draws of the random tastes."""
    robust: bool = False
    """Sandwich standard errors."""
    cluster: ExpressionText | None = None
    """A patient, area or (chosen) facility variable by which to cluster the standard errors."""
    max_iterations: int = Field(default=100, ge=1)
    """The most Newton steps."""
