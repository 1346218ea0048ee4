"""The core's own changes, metrics, readers and report sections, registered as any plugin's are."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any

from caremarket.counterfactual.changes import CHANGES
from caremarket.counterfactual.measure import Metric
from caremarket.hooks import hookimpl
from caremarket.tables.reader import Reader


def _lazy(module: str, name: str) -> Callable[..., Any]:
    """A function whose module is imported when it is first called, so that listing it costs nothing."""

    def call(*arguments: Any) -> Any:
        return getattr(importlib.import_module(f"caremarket.{module}"), name)(*arguments)

    call.__name__ = name
    return call


@hookimpl
def caremarket_readers() -> list[Reader]:
    return [
        Reader("csv", (".csv", ".tsv", ".tab", ".txt", ".gz"), _lazy("tables.delimited", "read_delimited")),
        Reader("parquet", (".parquet", ".pq"), _lazy("tables.binary", "read_parquet")),
        Reader("excel", (".xlsx", ".xlsm"), _lazy("tables.binary", "read_excel")),
        Reader("stata", (".dta",), _lazy("tables.binary", "read_stata")),
        Reader("sas", (".sas7bdat", ".xpt"), _lazy("tables.binary", "read_sas")),
    ]


@hookimpl
def caremarket_changes() -> list[Any]:
    return list(CHANGES)


@hookimpl
def caremarket_metrics() -> list[Metric]:
    modules = {
        "metrics": ["volume", "mean_distance", "surplus", "adverse_outcomes", "mean", "elasticity"],
        "competition": ["hhi", "loci", "wtp", "diversion"],
    }
    return [
        Metric(name, _lazy(f"counterfactual.{module}", name), argument=name in ("mean", "elasticity"))
        for module, names in modules.items()
        for name in names
    ]


@hookimpl
def caremarket_report_sections() -> list[Callable[..., Any]]:
    modules = {
        "study_sections": ["summary", "sample", "models", "details", "record"],
        "scenario_section": ["scenarios"],
        "method_sections": ["quality", "common_units", "prediction", "estimates"],
    }
    return [_lazy(f"report.{module}", name) for module, names in modules.items() for name in names]
