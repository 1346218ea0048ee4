"""The files that a run writes for sharing."""

from __future__ import annotations

import pandas as pd

from caremarket.report.export import csv, latex
from caremarket.report.workbook import workbook
from caremarket.study.results import CORE_TABLES, Results

FIXED_FILES = (
    "report.html",
    "tables.xlsx",
    *(f"tables/{name}.csv" for name in CORE_TABLES),
    *(f"latex/{name}.tex" for name in CORE_TABLES),
)


def _with_names(table: pd.DataFrame, names: dict[str, str]) -> pd.DataFrame:
    if "facility" not in table or "name" in table or not names:
        return table
    table = table.copy()
    table.insert(list(table).index("facility") + 1, "name", table["facility"].map(names))
    return table


def table_files(results: Results) -> dict[str, bytes]:
    """All but the report."""
    facilities = results.market.facilities
    names = {
        facility: name
        for facility, name in zip(facilities["facility"], facilities["name"], strict=True)
        if name != facility
    }
    named = {name: _with_names(table, names) for name, table in results.tables.items()}
    return {
        **{f"tables/{name}.csv": csv(table) for name, table in results.tables.items()},
        **{f"latex/{name}.tex": latex(name, table).encode() for name, table in named.items()},
        "tables.xlsx": workbook(named),
    }
