"""The core's sections of the report. Each is registered under its function's name."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from caremarket.report.section import Section
    from caremarket.study.results import Results


def summary(results: Results) -> Section | None:
    from caremarket.report import brief_section

    return brief_section.summary(results)


def sample(results: Results) -> Section | None:
    from caremarket.report import study_sections

    return study_sections.sample(results)


def models(results: Results) -> Section | None:
    from caremarket.report import study_sections

    return study_sections.models(results)


def details(results: Results) -> Section | None:
    from caremarket.report import study_sections

    return study_sections.details(results)


def record(results: Results) -> Section | None:
    from caremarket.report import study_sections

    return study_sections.record(results)


def scenarios(results: Results) -> Section | None:
    from caremarket.report import scenario_section

    return scenario_section.scenarios(results)


def quality(results: Results) -> Section | None:
    from caremarket.report import method_sections

    return method_sections.quality(results)


def common_units(results: Results) -> Section | None:
    from caremarket.report import method_sections

    return method_sections.common_units(results)


def prediction(results: Results) -> Section | None:
    from caremarket.report import method_sections

    return method_sections.prediction(results)


def estimates(results: Results) -> Section | None:
    from caremarket.report import method_sections

    return method_sections.estimates(results)


SECTIONS: list[Callable[..., Any]] = [
    summary,
    sample,
    models,
    details,
    record,
    scenarios,
    quality,
    common_units,
    prediction,
    estimates,
]
