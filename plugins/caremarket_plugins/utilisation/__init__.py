"""The extensive margin: admissions that rise and fall with access, on top of any Demand."""

from __future__ import annotations

import caremarket as cm
from caremarket_plugins.utilisation.estimator import Utilisation

__all__ = ["Utilisation"]


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [Utilisation]
