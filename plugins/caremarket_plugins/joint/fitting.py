"""Fitting `joint`, which only collects the fitted Responses."""

from __future__ import annotations

from typing import TYPE_CHECKING

import caremarket as cm
from caremarket_plugins.joint.response import JointResponse

if TYPE_CHECKING:
    from caremarket_plugins.joint.estimator import Joint


def fit_joint(options: Joint, market: cm.Market) -> cm.Fit:
    fits = [model.for_segment(market.segment) for model in options.responses]
    response = JointResponse.of([(fit.name, fit.response) for fit in fits if fit.response is not None])
    note = (
        f"{cm.listing(response.names)} keep their own estimates. Each takes the others' decisions as given, and they "
        "are solved in turn until the decisions converge."
    )
    return cm.Fit(converged=True, response=response, notes=(note,))
