"""Ids as text, and fast grouping and joining on them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from caremarket.options import as_id


def _trimmed(label: str) -> str:
    """Labels that look the same are the same: non-breaking spaces, composed accents and padding make no difference."""
    return (
        (label if label.isascii() else unicodedata.normalize("NFC", label).replace("\u00a0", " ")).strip("\x00").strip()
    )


def as_ids(values: pd.Series) -> pd.Categorical:
    """Trimmed text in sorted categories; a blank is missing."""
    codes, found = pd.factorize(values)
    if pd.api.types.is_integer_dtype(found):
        categories, merged = np.unique(np.asarray(found).astype(str), return_inverse=True)
    else:
        texts = (label if isinstance(label, str) else str(as_id(label)) for label in found.tolist())
        labels = np.array([_trimmed(text) or None for text in texts], dtype=object)
        merged, categories = pd.factorize(labels, sort=True)
    return pd.Categorical.from_codes(np.append(merged, -1)[codes], pd.Index(categories, dtype=object))


def in_order(periods: Iterable[str]) -> tuple[str, ...]:
    """Periods from first to last: as numbers if all are, and else as text with its digits read as numbers."""
    found = set(periods)
    try:
        return tuple(sorted(found, key=float))
    except ValueError:
        return tuple(sorted(found, key=lambda text: re.sub(r"\d+", lambda digits: digits[0].zfill(20), text)))


def group(columns: Sequence[pd.Series | np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group, and each group's first row. Groups are in sorted order, whatever the order of the rows."""
    key, count = np.zeros(size, dtype=np.int64), 1
    for column in columns:
        codes, found = pd.factorize(column, sort=True)
        if count * (len(found) + 1) > 2**62:
            key, distinct = pd.factorize(key, sort=True)
            count = len(distinct)
        key, count = key * (len(found) + 1) + codes + 1, count * (len(found) + 1)
    key, distinct = pd.factorize(key, sort=True)
    first = np.empty(len(distinct), dtype=np.int64)
    first[key[::-1]] = np.arange(size - 1, -1, -1)
    return key, first


def locate(rows: pd.DataFrame, table: pd.DataFrame, keys: Sequence[str]) -> np.ndarray:
    """For each of `rows`, the position of the row of `table` with the same keys, or -1. Keys are unique in `table`."""
    left, right = np.zeros(len(rows), dtype=np.int64), np.zeros(len(table), dtype=np.int64)
    missing = np.zeros(len(rows), dtype=bool)
    for key in keys:
        known, labels = pd.factorize(table[key])
        codes, found = pd.factorize(rows[key])
        index = pd.Index(np.asarray(labels, dtype=object), dtype=object)
        codes = np.append(index.get_indexer(pd.Index(np.asarray(found, dtype=object), dtype=object)), -1)[codes]
        missing |= codes < 0
        right, combined = pd.factorize(right * (len(labels) + 1) + known + 1)
        left = pd.Index(combined).get_indexer(left * (len(labels) + 1) + codes + 1)
        missing |= left < 0
    return np.where(missing, -1, left)
