"""The two-level nested logit with facility and area fixed effects of Choné and Wilner (2019)."""

from __future__ import annotations

from collections.abc import Callable

import caremarket as cm
from caremarket_plugins.nested.estimator import NestedAkm
from caremarket_plugins.nested.report import potential_demand_section, substitution_section

__all__ = ["NestedAkm"]


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [NestedAkm]


@cm.hookimpl
def caremarket_report_sections() -> list[Callable[[cm.Results], cm.Section | None]]:
    return [potential_demand_section, substitution_section]
