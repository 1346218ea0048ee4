"""The hooks through which every estimator, change, metric, reader and report section arrives."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from caremarket.counterfactual.change import Change
    from caremarket.counterfactual.measure import Metric
    from caremarket.estimation.estimator import Estimator
    from caremarket.report.section import Section
    from caremarket.study.results import Results
    from caremarket.tables.reader import Reader

hookspec = pluggy.HookspecMarker("caremarket")
hookimpl = pluggy.HookimplMarker("caremarket")


@hookspec
def caremarket_estimators() -> Iterable[type[Estimator]]:
    """Estimator classes. A study picks one by its `name`."""
    return ()


@hookspec
def caremarket_changes() -> Iterable[type[Change]]:
    """Kinds of change. A scenario picks one by its `name`."""
    return ()


@hookspec
def caremarket_metrics() -> Iterable[Metric]:
    """Metrics that the engine measures on a scenario."""
    return ()


@hookspec
def caremarket_readers() -> Iterable[Reader]:
    """Readers of file formats, and of public layouts."""
    return ()


@hookspec
def caremarket_report_sections() -> Iterable[Callable[[Results], Section | None]]:
    """Functions that make a section of the report from a run's results, or return None to stay out."""
    return ()
