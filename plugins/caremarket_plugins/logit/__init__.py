"""The conditional, the mixed and the nested logit."""

from __future__ import annotations

import caremarket as cm
from caremarket_plugins.logit.estimator import Logit

__all__ = ["Logit"]


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [Logit]
