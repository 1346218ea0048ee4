"""The built-in sections, in the order in which the report has them."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any


def _lazy(module: str, name: str) -> Callable[[Any], Any]:
    """Listing the plugins must not import matplotlib."""

    def section(results: Any) -> Any:
        return getattr(importlib.import_module(f"caremarket.report.{module}"), name)(results)

    section.__name__ = name
    return section


SECTIONS = (
    _lazy("study_sections", "summary"),
    _lazy("study_sections", "sample"),
    _lazy("study_sections", "models"),
    _lazy("scenario_section", "scenarios"),
    _lazy("method_sections", "quality"),
    _lazy("method_sections", "common_units"),
    _lazy("method_sections", "prediction"),
    _lazy("method_sections", "estimates"),
    _lazy("study_sections", "details"),
    _lazy("study_sections", "record"),
)
