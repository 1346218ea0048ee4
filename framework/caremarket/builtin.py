"""The core's own changes, metrics, readers and report sections, registered as any plugin's are."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any

from caremarket.hooks import hookimpl
from caremarket.tables.reader import Reader, ReadRequest


def _lazy(module: str, function: str) -> Callable[[ReadRequest], Any]:
    return lambda request: getattr(importlib.import_module(f"caremarket.tables.{module}"), function)(request)


@hookimpl
def caremarket_readers() -> list[Reader]:
    return [
        Reader("csv", (".csv", ".tsv", ".tab", ".txt", ".gz"), _lazy("delimited", "read_delimited")),
        Reader("parquet", (".parquet", ".pq"), _lazy("binary", "read_parquet")),
        Reader("excel", (".xlsx", ".xlsm"), _lazy("binary", "read_excel")),
        Reader("stata", (".dta",), _lazy("binary", "read_stata")),
        Reader("sas", (".sas7bdat", ".xpt"), _lazy("binary", "read_sas")),
    ]


@hookimpl
def caremarket_changes() -> list[Any]:
    from caremarket.counterfactual.changes import CHANGES

    return list(CHANGES)


@hookimpl
def caremarket_metrics() -> list[Any]:
    from caremarket.counterfactual import competition, metrics

    return [*metrics.METRICS, *competition.METRICS]


@hookimpl
def caremarket_report_sections() -> list[Any]:
    from caremarket.report.sections import SECTIONS

    return list(SECTIONS)
