"""The core's own changes, metrics, readers and report sections, registered as any plugin's are.

Like a plugin, this package imports a heavy module only inside the function that needs it, so that listing is fast.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from caremarket.builtin.metrics import METRICS
from caremarket.builtin.readers import READERS
from caremarket.builtin.sections import SECTIONS
from caremarket.counterfactual.changes.assignments import Scale, Set, Shift
from caremarket.counterfactual.changes.change import Change
from caremarket.counterfactual.changes.facilities import Clone, Close, Open
from caremarket.counterfactual.changes.merge import Merge
from caremarket.counterfactual.metrics.metric import Metric
from caremarket.hooks import hookimpl
from caremarket.tables.reader import Reader


@hookimpl
def caremarket_readers() -> list[Reader]:
    return READERS


@hookimpl
def caremarket_changes() -> list[type[Change]]:
    return [Close, Open, Clone, Set, Shift, Scale, Merge]


@hookimpl
def caremarket_metrics() -> list[Metric]:
    return METRICS


@hookimpl
def caremarket_report_sections() -> list[Callable[..., Any]]:
    return SECTIONS
