"""Parquet, Excel, Stata and SAS files."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from caremarket.errors import InputError, listing, suggest
from caremarket.options import as_id
from caremarket.tables.batches import gather
from caremarket.tables.header import column_names, find_header, known_names
from caremarket.tables.reader import ReadRequest, plain


def read_parquet(request: ReadRequest) -> pd.DataFrame:
    with pyarrow.parquet.ParquetFile(request.path) as file:
        names = [name for name in file.schema_arrow.names if not name.startswith("__index_level")]
        kept = [name for name in names if request.only is None or plain(name) in request.only] or names

        def batches() -> Iterator[tuple[pa.Table, np.ndarray]]:
            done = 0
            for batch in file.iter_batches(2**19, columns=kept):
                columns = [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in batch.columns]
                yield pa.table(columns, names=batch.schema.names), 1 + np.arange(done, done := done + len(batch))

        frame = gather(batches(), tally=request.only is not None)
    return frame.reindex(columns=kept) if frame.columns.empty else frame


def _cell(value: object) -> str:
    return "" if pd.isna(value) else str(as_id(value)).removesuffix(" 00:00:00")


def read_excel(request: ReadRequest) -> pd.DataFrame:
    book = pd.read_excel(
        request.path, sheet_name=None, header=None, dtype=object, keep_default_na=False, engine="openpyxl"
    )
    sheets = {name: sheet for name, sheet in book.items() if not sheet.empty}
    if not sheets:
        raise InputError(f"{request.path.name} is empty. Check the file.")
    heads = {name: sheet.head(200).map(_cell).to_numpy().tolist() for name, sheet in sheets.items()}
    name = request.options.sheet
    if name is None:
        fitting = [
            name for name, rows in heads.items() if len(heads) == 1 or any(known_names(r, request) for r in rows)
        ]
        if len(fitting) != 1:
            raise InputError(f'{request.path.name} has the sheets {listing(sheets)}. Pick one, with sheet = "...".')
        name = fitting[0]
    elif name not in sheets:
        raise InputError(f"{request.path.name} has no sheet '{name}'. {suggest(name, sheets)}")
    header = find_header(heads[name], request)
    frame = sheets[name].iloc[header + 1 :].set_axis(column_names(heads[name][header], request), axis=1)
    frame = frame.loc[(frame.map(_cell).map(str.strip) != "").any(axis=1), ~frame.columns.str.startswith("_unnamed")]
    for column, values in frame.items():
        filled = values[values != ""]
        if not any(isinstance(value, str) for value in filled) and pd.api.types.is_numeric_dtype(
            filled.infer_objects()
        ):
            frame[column] = values.where(values != "").astype(float)
        else:
            frame[column] = values.map(_cell)
    return frame.set_axis(frame.index + 1)


def read_stata(request: ReadRequest) -> pd.DataFrame:
    """A labelled column is read as its labels, since codes differ between files; a 0/1 variable stays a number."""
    frame = pd.read_stata(request.path, convert_categoricals=False)
    coded = [name for name in frame if plain(name) in request.ids or not frame[name].dropna().isin([0, 1]).all()]
    if coded:
        labelled = pd.read_stata(request.path, columns=coded)
        for name in labelled.select_dtypes("category"):
            frame[name] = labelled[name].astype(object).map(_cell)
    return frame.set_axis(frame.index + 1)


def read_sas(request: ReadRequest) -> pd.DataFrame:
    transport = request.path.suffix.lower() == ".xpt"
    encoding = request.options.encoding or ("cp1252" if transport else "infer")
    frame = pd.read_sas(request.path, format="xport" if transport else "sas7bdat", encoding=encoding)
    for name in frame.select_dtypes("float") if transport else ():
        frame[name] = frame[name].mask(frame[name].abs() < 1e-70, 0.0)  # pandas reads a transport file's 0 as 5.4e-79
    return frame.set_axis(np.arange(1, len(frame) + 1))
