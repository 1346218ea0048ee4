"""Gathering a file's batches into one frame, merging identical rows on the way so that memory follows the groups."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa

_MERGE_AT = 2_000_000


def gather(batches: Iterable[tuple[pa.Table, np.ndarray]], tally: bool) -> pd.DataFrame:
    """Each batch comes with its row numbers, which become the index. A merged row keeps its first."""
    parts: list[pa.Table] = []
    merged = 0
    for table, rows in batches:
        table = table.append_column("_row", pa.array(rows, pa.int64()))
        parts.append(table.append_column("_tally", pa.array(np.ones(len(rows)))) if tally else table)
        if tally and sum(map(len, parts)) > merged + max(_MERGE_AT, merged):
            parts = [_merge(parts)]
            merged = len(parts[0])
    if not parts:
        return pd.DataFrame()
    table = _merge(parts) if tally else pa.concat_tables(parts)
    return table.to_pandas(strings_to_categorical=True, ignore_metadata=True).set_index("_row").rename_axis(None)


def _merge(parts: list[pa.Table]) -> pa.Table:
    table = pa.concat_tables(parts)
    keys = table.column_names[:-2]
    merged = table.group_by(keys, use_threads=False).aggregate([("_row", "min"), ("_tally", "sum")])
    return merged.select([*keys, "_row_min", "_tally_sum"]).rename_columns(table.column_names)
