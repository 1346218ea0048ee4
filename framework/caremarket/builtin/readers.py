"""The file formats that the core reads."""

from __future__ import annotations

from typing import TYPE_CHECKING

from caremarket.tables.reader import Reader, ReadRequest

if TYPE_CHECKING:
    import pandas as pd


def _csv(request: ReadRequest) -> pd.DataFrame:
    from caremarket.tables.delimited import read_delimited

    return read_delimited(request)


def _parquet(request: ReadRequest) -> pd.DataFrame:
    from caremarket.tables.binary import read_parquet

    return read_parquet(request)


def _excel(request: ReadRequest) -> pd.DataFrame:
    from caremarket.tables.binary import read_excel

    return read_excel(request)


def _dbase(request: ReadRequest) -> pd.DataFrame:
    from caremarket.tables.binary import read_dbase

    return read_dbase(request)


def _stata(request: ReadRequest) -> pd.DataFrame:
    from caremarket.tables.statistical import read_stata

    return read_stata(request)


def _sas(request: ReadRequest) -> pd.DataFrame:
    from caremarket.tables.statistical import read_sas

    return read_sas(request)


def _spss(request: ReadRequest) -> pd.DataFrame:
    from caremarket.tables.statistical import read_spss

    return read_spss(request)


READERS = [
    Reader("csv", (".csv", ".tsv", ".tab", ".txt", ".gz"), _csv),
    Reader("parquet", (".parquet", ".pq"), _parquet),
    Reader("excel", (".xlsx", ".xlsm"), _excel),
    Reader("dbase", (".dbf",), _dbase),
    Reader("stata", (".dta",), _stata),
    Reader("sas", (".sas7bdat", ".xpt"), _sas),
    Reader("spss", (".sav", ".zsav"), _spss),
]
