"""Stata, SAS and SPSS files, through pyreadstat."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from caremarket.errors import InputError
from caremarket.options import as_id
from caremarket.tables.reader import Findings, ReadRequest, plain

_MONTHS_IN = {"m": 1, "q": 3, "h": 6}  # Stata counts these units from January 1960


def read_stata(request: ReadRequest) -> pd.DataFrame:
    return _read(pyreadstat.read_dta, request)


def read_sas(request: ReadRequest) -> pd.DataFrame:
    return _read(pyreadstat.read_xport if request.path.suffix.lower() == ".xpt" else pyreadstat.read_sas7bdat, request)


def read_spss(request: ReadRequest) -> pd.DataFrame:
    """The values that the file declares missing are so."""
    return _read(pyreadstat.read_sav, request)


def _read(read: Callable[..., Any], request: ReadRequest) -> pd.DataFrame:
    findings = Findings()

    def attempt(encoding: str | None) -> tuple[pd.DataFrame, Any]:
        columns = None
        if request.only is not None:
            names = read(str(request.path), metadataonly=True, encoding=encoding)[1].column_names
            columns = [name for name in names if plain(name) in request.only] or None
        return read(str(request.path), encoding=encoding, usecols=columns, dates_as_pandas_datetime=True)

    try:
        frame, meta = attempt(request.options.encoding)
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if not isinstance(error, UnicodeDecodeError) and "encoding" not in str(error):
            raise
        if request.options.encoding:
            raise InputError(
                f"{request.path.name} cannot be read as {request.options.encoding}. Correct `encoding`."
            ) from None
        frame, meta = attempt("WINDOWS-1252")
        findings.notes.append(
            f"{request.path.name} is not UTF-8, and was read as Windows-1252. If names look wrong, set encoding."
        )
    for name in frame:
        values = frame[name].infer_objects()
        if unit := re.match(r"%-?t([mqhy])", str(meta.original_variable_types.get(name))):
            frame[name] = _stata_dates(values, unit[1])
        elif labels := meta.variable_value_labels.get(name):
            frame[name] = _labelled(values, labels, plain(name) in request.ids, findings)
    frame = frame.set_axis(np.arange(1, len(frame) + 1))
    frame.attrs = {"findings": findings}
    return frame


def _stata_dates(values: pd.Series, unit: str) -> pd.Series:
    """The first day of each month, quarter, half or year."""
    months = 12 * (values.astype(float) - 1960) if unit == "y" else _MONTHS_IN[unit] * values.astype(float)
    return pd.to_datetime(pd.DataFrame({"year": 1960 + months // 12, "month": months % 12 + 1, "day": 1}))


def _labelled(values: pd.Series, labels: dict[Any, str], is_id: bool, findings: Findings) -> pd.Series:
    """Labelled numbers keep their codes. Either the codes or the labels are the column, and the others stay usable.

    The labels are, for an id, since codes that a program made differ between files; and for a variable whose values all
    have one and are numbered from 0 or 1, which is a category. A variable of 0 and 1 alone stays a number.
    """
    if values.dtype.kind not in "iuf":
        return values
    present = sorted(values.dropna().unique())
    names = [str(labels.get(code, as_id(code))) for code in present]
    if len(set(names)) < len(names):  # a label for several codes names none of them
        return values
    findings.codes[str(values.name)] = {name: float(code) for name, code in zip(names, present, strict=True)}
    is_category = set(present) <= set(labels) and bool(present) and present[0] <= 1 and not set(present) <= {0, 1}
    if not (is_id or is_category):
        return values
    findings.orders[str(values.name)] = tuple(names)
    return values.map(dict(zip(present, names, strict=True))).astype(object)
