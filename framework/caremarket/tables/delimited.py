"""CSV and TSV files as people save them."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from caremarket.errors import InputError
from caremarket.tables.batches import gather
from caremarket.tables.header import column_names, find_header, known_names
from caremarket.tables.reader import ReadRequest, plain

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _open(request: ReadRequest) -> Any:
    with request.path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(request.path) if zipped else request.path.open("rb")


def _encoding(request: ReadRequest) -> tuple[str, list[str]]:
    name = request.path.name
    with _open(request) as file:
        head = file.read(4096)
        if head[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"):
            raise InputError(f"{name} is not a text file. Give it the suffix of its real format, such as .xlsx.")
        if marked := next((encoding for mark, encoding in _MARKS.items() if head.startswith(mark)), None):
            return marked, []
        if request.options.encoding:
            return request.options.encoding, []
        if head.count(0) > len(head) / 5:
            return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be", []
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            for block in itertools.chain([head], iter(lambda: file.read(2**22), b"")):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return "cp1252", [
                f'{name} is not UTF-8, and was read as Windows-1252. If names look wrong, set encoding = "...".'
            ]
    return "utf-8", []


class _Recoded(io.RawIOBase):
    """The rest of a text stream, as UTF-8."""

    def __init__(self, text: io.TextIOWrapper) -> None:
        self.text, self.pending = text, b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if len(self.pending) < len(buffer):
            self.pending += self.text.read(len(buffer)).replace("\x1a", "").encode()  # DOS ends a file with 0x1A
        size = min(len(buffer), len(self.pending))
        buffer[:size], self.pending = self.pending[:size], self.pending[size:]
        return size


def _delimiter(lines: list[str], request: ReadRequest) -> str:
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    if request.options.delimiter or declared:
        return request.options.delimiter or (declared[1] if declared else "")

    def score(delimiter: str) -> tuple[int, bool, float]:
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        header = find_header(rows, request)
        width, body = len(rows[header]), [row for row in rows[header:] if row]
        return known_names(rows[header], request), width > 1, sum(len(row) == width for row in body) / len(body)

    return max(",;\t|", key=score)


def read_delimited(request: ReadRequest) -> pd.DataFrame:
    encoding, notes = _encoding(request)
    try:
        with io.TextIOWrapper(_open(request), encoding) as text:
            lines = list(itertools.islice(text, 200 + (request.options.header_row or 0)))
        delimiter = _delimiter(lines, request)
        parser = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows, ends = zip(*[(row, parser.line_num) for row in parser], strict=True) if lines else ((), ())
        header = find_header(rows, request)
        names = column_names(rows[header], request)
        widths = {len(row) for row in rows[header + 1 :] if any(cell.strip() for cell in row)}
        if widths == {len(names) + 1} and not any(row[-1].strip() for row in rows[header + 1 :] if row):
            names.append("_unnamed0")  # every data row ends in a delimiter
        with io.TextIOWrapper(_open(request), encoding) as text:
            for _ in range(ends[header]):
                text.readline()
            batches = _batches(request, text, delimiter, names, header + 2) if widths else iter(())
            frame = gather(batches, tally=request.only is not None)
    except (UnicodeError, LookupError) as error:
        raise InputError(f'{request.path.name} cannot be read as {encoding} ({error}). Set encoding = "...".') from None
    frame = frame.reindex(columns=names) if frame.columns.empty else frame
    frame = frame.drop(columns=[name for name in frame if name.startswith("_unnamed")])
    blank = np.ones(len(frame), dtype=bool)
    for name in frame.columns.drop("_tally", errors="ignore") if len(frame) else ():
        blank &= np.asarray(frame[name].cat.categories.str.strip() == "")[frame[name].cat.codes]
    frame = frame[~blank]
    frame.attrs = {"notes": notes, "delimiter": delimiter}
    return frame


def _batches(
    request: ReadRequest, text: io.TextIOWrapper, delimiter: str, names: list[str], first_row: int
) -> Iterator[tuple[pa.Table, np.ndarray]]:
    skipped: list[int] = []
    faults: list[Any] = []

    def on_invalid(row: Any) -> str:
        if row.text.replace(delimiter, "").strip():
            faults.append(row)
            return "error"
        skipped.append(row.number - 1 - len(skipped))
        return "skip"

    kept = [name for name in names if request.only is None or plain(name) in request.only] or names
    try:
        done = 0
        for batch in pyarrow.csv.open_csv(
            io.BufferedReader(_Recoded(text)),
            pyarrow.csv.ReadOptions(column_names=names, block_size=2**22, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=on_invalid
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), include_columns=kept),
        ):
            position = np.arange(done, done := done + len(batch))
            yield (
                pa.Table.from_batches([batch]),
                first_row + position + np.searchsorted(skipped, position, side="right"),
            )
    except pa.ArrowInvalid:
        if not faults:
            raise
        raise InputError(
            f"{request.path.name}, row {first_row + faults[0].number - 1}: {faults[0].actual_columns} field(s) where "
            f"the header has {faults[0].expected_columns}. Put a value that holds {delimiter!r} in quotes, and remove "
            "any notes below the table."
        ) from None
