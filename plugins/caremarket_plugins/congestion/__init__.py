"""Demand with congestion: a facility's own market share enters its utility."""

from __future__ import annotations

from collections.abc import Callable

import caremarket as cm
from caremarket_plugins.congestion.estimator import Congestion
from caremarket_plugins.congestion.report import equilibrium_shares_section

__all__ = ["Congestion"]


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [Congestion]


@cm.hookimpl
def caremarket_report_sections() -> list[Callable[[cm.Results], cm.Section | None]]:
    return [equilibrium_shares_section]
