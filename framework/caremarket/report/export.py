"""Tables for LaTeX and for Excel. In both, text from the data stays text."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from caremarket.report.words import number

_MOST_LATEX_ROWS = 2_000
_MOST_SHEET_ROWS = 20_000
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f]")
_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
        **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", "\n": " "},
        **{"−": "$-$", "∞": r"$\infty$", "×": r"$\times$"},
    }
)


def latex(name: str, table: pd.DataFrame) -> str:
    """A longtable with booktabs rules. Columns that are blank throughout are left out."""
    if len(table):
        table = table.loc[:, (table.notna() & (table != "")).any()]

    def line(values: Any) -> str:
        texts = (
            "" if pd.isna(v) else number(v, digits=4) if isinstance(v, float) else _CONTROL.sub("", str(v))
            for v in values
        )
        return " & ".join(text.translate(_LATEX) for text in texts) + r" \\"

    align = "".join("r" if pd.api.types.is_numeric_dtype(values) else "l" for _, values in table.items())
    rows = [line(row) for row in table.head(_MOST_LATEX_ROWS).itertuples(index=False, name=None)]
    if len(table) > len(rows):
        rest = f"{len(table) - len(rows):,} more rows are in {name}.csv".translate(_LATEX)
        rows.append(rf"\multicolumn{{{len(align)}}}{{l}}{{{rest}}} \\")
    head = [
        r"% Needs \usepackage{booktabs,longtable}",
        rf"\begin{{longtable}}{{{align}}}",
        r"\toprule",
        line(table.columns),
    ]
    return "\n".join([*head, r"\midrule", r"\endhead", *rows, r"\bottomrule", r"\end{longtable}", ""])


def workbook(tables: Mapping[str, pd.DataFrame]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    for name, table in tables.items():
        sheet = book.create_sheet(name[:31])
        sheet.freeze_panes = "A2"

        def cell(value: Any, sheet: Any = sheet) -> Any:
            if isinstance(value, float):
                return value if math.isfinite(value) else None if math.isnan(value) else str(value)
            if not isinstance(value, str):
                return None if pd.isna(value) else value
            value = _CONTROL.sub("", value)
            if value[:1] not in ("=", "+", "-", "@", "#"):
                return value or None
            text = WriteOnlyCell(sheet, value)
            text.data_type, text.quotePrefix = "s", True
            return text

        for row in [table.columns, *table.head(_MOST_SHEET_ROWS).itertuples(index=False, name=None)]:
            sheet.append([cell(value) for value in row])
        if len(table) > _MOST_SHEET_ROWS:
            sheet.append([f"{len(table) - _MOST_SHEET_ROWS:,} more rows are in {name}.csv"])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()
