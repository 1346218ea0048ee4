"""Random-coefficients demand from market shares and micro moments: BLP, and the two-sample model."""

from __future__ import annotations

import caremarket as cm
from caremarket_plugins.blp.estimator import BLP, MicroMoment, TwoSample
from caremarket_plugins.blp.estimator import ShareOptions as ShareOptions

__all__ = ["BLP", "MicroMoment", "TwoSample"]


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [BLP, TwoSample]
