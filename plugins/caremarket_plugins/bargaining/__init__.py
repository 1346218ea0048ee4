"""Nash-in-Nash bargaining over prices between insurers and hospital systems, on any Demand."""

from __future__ import annotations

import math
from collections.abc import Iterator

import caremarket as cm
from caremarket_plugins.bargaining.estimator import Bargaining

__all__ = ["Bargaining"]


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [Bargaining]


@cm.hookimpl
def caremarket_metrics() -> list[cm.Metric]:
    label = "Hypothetical monopolist's price increase where {} (5% defines a market)"
    increase = cm.Quantity("monopolist_test", label, "%", headline=True, limits=(-100.0, math.inf))
    return [cm.Metric("monopolist_test", _monopolist_test, argument=True, quantities=(increase,), takes="expressions")]


def _monopolist_test(contrast: cm.Contrast, *arguments: str) -> Iterator[cm.Measure]:
    from caremarket_plugins.bargaining.monopolist import monopolist_test

    return monopolist_test(contrast, *arguments)
