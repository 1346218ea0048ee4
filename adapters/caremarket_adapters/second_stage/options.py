"""The options of the second stage, as a base class for estimators."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Self

from pydantic import model_validator

import caremarket as cm

if TYPE_CHECKING:
    import numpy as np


_OWN_OPTIONS = ("mean_utility", "absorb", "weights", "mean_utility_cluster")


class SecondStage(cm.Estimator):
    """A base for estimators that regress their facility fixed effects on facility characteristics.

    It adds the options `mean_utility`, `absorb`, `weights` and `mean_utility_cluster`. In `fit`, estimate the first
    stage through `first_stage`, and pass the result to `with_second_stage`. A subclass may declare the option
    `facility_effects`; `features` then holds "facility_effects" if that option is set or there is a second stage.
    """

    mean_utility: cm.FormulaText | None = None
    """The formula that explains the facility fixed effects, such as "mrsa + [wait ~ beds]". It implies facility fixed
    effects."""
    absorb: cm.Names = ()
    """Facility variables whose fixed effects the second stage absorbs, such as "facility" and "period"."""
    weights: str = "efficient"
    """The second stage's weights: "efficient" is 1 / (residual variance + sampling variance), "precision" is 1 /
    sampling variance, "equal", or else an expression."""
    mean_utility_cluster: cm.ExpressionText | None = None
    """A facility variable by which to cluster the second stage. With several periods it defaults to the facility."""

    @model_validator(mode="after")
    def _needs_a_formula(self) -> Self:
        if self.mean_utility is None and (self.absorb or self.mean_utility_cluster or self.weights != "efficient"):
            raise cm.InputError(
                "absorb, weights and mean_utility_cluster apply only to a second stage. Add mean_utility."
            )
        return self

    def variables(self) -> frozenset[str]:
        return super().variables() | set(self.absorb)

    def features(self) -> frozenset[str]:
        if self._has_fixed_effects():
            return super().features() | {"facility_effects"}
        return super().features()

    def _has_fixed_effects(self) -> bool:
        return self.mean_utility is not None or getattr(self, "facility_effects", False)

    def with_cluster_routed(self, market: cm.Market) -> Self:
        """Move a `cluster` that names a facility variable from the first stage to the second.

        Facility fixed effects leave no variation between facilities for the first stage to cluster by.

        Parameters
        ----------
        market
            The market to be fitted, which tells the level of each variable.

        Returns
        -------
        SecondStage
            A copy with `mean_utility_cluster` in place of `cluster`, or the same options if nothing moves.
        """
        cluster = getattr(self, "cluster", None)
        if cluster in (None, "none") or not self.mean_utility:
            return self
        if any(market.level(name) != "facility" for name in cm.Formula.parse(f"I({cluster})").variables()):
            return self
        return self.model_copy(update={"cluster": None, "mean_utility_cluster": self.mean_utility_cluster or cluster})

    def first_stage(self, market: cm.Market, make: Callable[[], cm.Fit]) -> cm.Fit:
        """Fit the first stage, or reuse that of an earlier model that differs only in its second stage.

        The last few first stages are kept for as long as the same Market object lives.

        Parameters
        ----------
        market
            The market that `make` fits.
        make
            Fits the first stage. Of the second stage's options it may read only whether there is one.

        Returns
        -------
        Fit
            What `make` returned, now or earlier.
        """
        from caremarket_adapters.second_stage.first_stages import shared_first_stage

        if any(getattr(self, option) for option in self.needs):  # the key below cannot tell upstream fits apart
            return make()
        settings = self.model_dump(mode="json", exclude={*self.needs, "inputs", *_OWN_OPTIONS})
        settings["facility_effects"] = self._has_fixed_effects()
        return shared_first_stage(market, (type(self), json.dumps(settings)), make)

    def with_second_stage(
        self, fit: cm.Fit, market: cm.Market, instrumented: Mapping[str, np.ndarray] | None = None
    ) -> cm.Fit:
        """Regress a fit's facility fixed effects on `mean_utility`, by OLS or two-stage least squares.

        Parameters
        ----------
        fit
            The first stage. Its Demand must have facility fixed effects.
        market
            The market that it was fitted on.
        instrumented
            Instruments for variables that are endogenous although the formula does not mark them so, as a value for
            each facility. Each term that reads such a variable is instrumented by the same term at those values.

        Returns
        -------
        Fit
            The fit with the block `mean_utility`, each facility's `unobserved_quality`, and fixed effects that respond
            to the characteristics in scenarios. Without `mean_utility`, it is `fit` itself.

        Raises
        ------
        InputError
            If the Demand has no fixed effects, or the regression is not identified.
        """
        from caremarket_adapters.second_stage.regression import second_stage

        if self.mean_utility is None:
            return fit
        return second_stage(self, fit, market, instrumented or {})
