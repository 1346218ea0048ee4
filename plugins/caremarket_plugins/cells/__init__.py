"""The semiparametric demand estimator of Raval, Rosenbaum and Tenn (2017)."""

from __future__ import annotations

import caremarket as cm
from caremarket_plugins.cells.estimator import Cells

__all__ = ["Cells"]


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [Cells]
