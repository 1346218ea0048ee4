"""Several Responses on one Demand, solved to one equilibrium."""

from __future__ import annotations

import caremarket as cm
from caremarket_plugins.joint.estimator import Joint

__all__ = ["Joint"]


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [Joint]
