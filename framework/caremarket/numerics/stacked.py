"""Sums over a ragged array at several parameter draws, which are the first axis of every array.

An array with one row serves all the draws.
"""

from __future__ import annotations

import numpy as np

from caremarket.numerics.kernels import compiled, over_rows


def _floats(values: np.ndarray) -> np.ndarray:
    """Contiguous and read-only, so that each kernel is compiled for one type of array."""
    values = np.ascontiguousarray(values, dtype=float).view()
    values.setflags(write=False)
    return values


@compiled
def _row_sums(start: int, stop: int, offsets: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for draw in range(len(values)):
        own = values[draw]
        for i in range(start, stop):
            total = 0.0
            for k in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
                total += own[k]
            out[draw, i] = total


@compiled
def _row_products(
    start: int, stop: int, offsets: np.ndarray, values: np.ndarray, factor: np.ndarray, out: np.ndarray
) -> None:
    for draw in range(len(values)):
        own, by = values[draw], factor[draw % len(factor)]
        for i in range(start, stop):
            total = 0.0
            for k in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
                total += own[k] * by[k]
            out[draw, i] = total


def sum_rows(offsets: np.ndarray, values: np.ndarray, factor: np.ndarray | None = None) -> np.ndarray:
    """Draws × rows: the sum of each row's values, each perhaps times its factor."""
    if values.shape[1] != offsets[-1] or (factor is not None and factor.shape[1] != offsets[-1]):
        raise ValueError(f"There are {offsets[-1]} pairs to add up, and the values have another number.")
    out = np.empty((len(values), len(offsets) - 1))
    if factor is None:
        over_rows(_row_sums, offsets, _floats(values), out, cost=0.05 * len(values))
    else:
        over_rows(_row_products, offsets, _floats(values), _floats(factor), out, cost=0.05 * len(values))
    return out


@compiled
def _column_sums(
    start: int, stop: int, offsets: np.ndarray, column: np.ndarray, weight: np.ndarray, values: np.ndarray, size: int
) -> np.ndarray:
    out = np.zeros((len(values), size))
    for draw in range(len(values)):
        own, totals = values[draw], out[draw]
        for i in range(start, stop):
            patients = weight[draw % len(weight), i]
            for k in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
                totals[np.uint64(column[k])] += patients * own[k]
    return out


def sum_columns(
    offsets: np.ndarray, column: np.ndarray, weight: np.ndarray, values: np.ndarray, size: int
) -> np.ndarray:
    """Draws × columns: the sum of each column's values, each times its row's weight."""
    if values.shape[1] != offsets[-1]:
        raise ValueError(f"There are {offsets[-1]} pairs to add up, and the values have another number.")
    # The work is divided by the pairs alone, so that a draw's sums do not depend on how many draws are beside it.
    return over_rows(_column_sums, offsets, column, _floats(weight), _floats(values), size, cost=0.2)


@compiled
def _group_sums(codes: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for draw in range(len(values)):
        for k in range(len(codes)):
            out[draw, codes[k]] += values[draw, k]


def sum_groups(codes: np.ndarray, values: np.ndarray, groups: int) -> np.ndarray:
    """Draws × groups: the sum of the columns that have each code. A code from `groups` upward is in no group."""
    out = np.zeros((len(values), groups + 1))
    _group_sums(np.minimum(codes[: values.shape[1]], groups).astype(np.int64), _floats(values), out)
    return out[:, :-1]
