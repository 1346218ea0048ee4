"""Capacity constraints with rationing by waiting, on any Demand that has utilities."""

from __future__ import annotations

import caremarket as cm
from caremarket_plugins.capacity.estimator import Capacity

__all__ = ["Capacity"]


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [Capacity]
