"""The estimator `joint` and its options. Importing this loads no numerical library."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import ClassVar

from pydantic import Field

import caremarket as cm


class Joint(cm.Estimator):
    """The joint equilibrium of several supply-side models (Responses) that share one Demand.

    Nothing is estimated: each model keeps its own estimates, and takes the others' decisions as given.
    """

    name = "joint"
    offers = ("Response",)
    needs: ClassVar[Mapping[str, cm.Need]] = {"responses": cm.Need("Response")}

    responses: tuple[cm.Model, ...] = Field(min_length=2)
    """The models, which must share one demand model and determine different variables."""

    def check_upstream(self, profiles: Mapping[str, cm.Profile], market: cm.Market) -> None:
        super().check_upstream(profiles, market)
        named = []
        for number, model in enumerate(self.responses):
            name = getattr(model, "name", model)  # in a study file, a model is still only its name
            named.append((name, profiles[f"responses.{number}"]))
        for (first, one), (second, other) in itertools.combinations(named, 2):
            if one.demand and other.demand and one.demand != other.demand:
                raise cm.InputError(
                    f"'{first}' and '{second}' use different demand models, so they disagree on patients' choices. "
                    "Give both the same `demand`."
                )
            if shared := sorted(one.decides & other.decides):
                raise cm.InputError(
                    f"'{first}' and '{second}' both determine {shared[0]}, and each was estimated to explain all of "
                    "it, so together they would count it twice. Keep one."
                )
        for first, second in itertools.combinations(self.responses, 2):
            if first is second or (isinstance(first, str) and first == second):
                raise cm.InputError("responses names a model twice. Name each once.")

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.joint.fitting import fit_joint

        return fit_joint(self, market)
