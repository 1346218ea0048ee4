"""The second stage's options. Importing this loads no numerical library."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

from pydantic import model_validator

import caremarket as cm

if TYPE_CHECKING:
    import numpy as np


class SecondStage(cm.Estimator):
    """Inherit from this, and pass a Fit whose Demand has effects through `with_second_stage`."""

    mean_utility: cm.FormulaText | None = None
    """The formula that explains the facility effects, such as "mrsa + [wait ~ beds]". It implies facility effects."""
    absorb: cm.Names = ()
    """Facility variables whose effects the second stage absorbs, such as "facility" and "period"."""
    weights: str = "efficient"
    """The second stage's weights: "efficient" is 1 / (residual variance + sampling variance), "precision" is 1 /
    sampling variance, "equal", or else an expression."""
    mean_utility_cluster: cm.ExpressionText | None = None
    """A facility variable by which to cluster the second stage. With several periods it defaults to the facility."""

    @model_validator(mode="after")
    def _needs_a_formula(self) -> Self:
        if self.mean_utility is None and (self.absorb or self.mean_utility_cluster or self.weights != "efficient"):
            raise cm.InputError("absorb, weights and mean_utility_cluster belong to a second stage. Add mean_utility.")
        return self

    def variables(self) -> frozenset[str]:
        return super().variables() | set(self.absorb)

    def with_cluster_routed(self, market: cm.Market) -> Self:
        """The options with a `cluster` that is a facility variable handed to the second stage, where it belongs."""
        cluster = getattr(self, "cluster", None)
        if (
            cluster
            and self.mean_utility
            and all(market.level(name) == "facility" for name in cm.Formula.parse(f"I({cluster})").variables())
        ):
            return self.model_copy(
                update={"cluster": None, "mean_utility_cluster": self.mean_utility_cluster or cluster}
            )
        return self

    def with_second_stage(
        self, fit: cm.Fit, market: cm.Market, instrumented: Mapping[str, np.ndarray] | None = None
    ) -> cm.Fit:
        """The fit with block `mean_utility`, each facility's `unobserved_quality`, and effects that follow scenarios.

        `instrumented` maps variables that are endogenous without the formula saying so to a value for each facility.
        Each term that reads one is instrumented by the same term at those values.
        """
        from caremarket_adapters.second_stage.regression import second_stage

        return fit if self.mean_utility is None else second_stage(self, fit, market, instrumented or {})
