"""Ragged arrays: row i owns the pairs offsets[i] to offsets[i + 1]."""

from __future__ import annotations

import numpy as np

from caremarket.numerics.kernels import compiled, over_rows


def offsets_of(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)]).astype(np.int64)


def spans(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The indices start, start + 1, ... of each span, one span after another."""
    offsets = offsets_of(sizes)
    return np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1])


def sum_rows(offsets: np.ndarray, values: np.ndarray) -> np.ndarray:
    total = np.zeros(len(offsets) - 1)
    filled = offsets[1:] > offsets[:-1]
    if len(values):
        total[filled] = np.add.reduceat(values, offsets[:-1][filled], dtype=float)
    return total


@compiled
def _totals(
    start: int, stop: int, offsets: np.ndarray, column: np.ndarray, weight: np.ndarray, values: np.ndarray, size: int
) -> np.ndarray:
    out = np.zeros(size)
    for i in range(start, stop):
        for k in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
            out[np.uint64(column[k])] += weight[i] * values[k]
    return out


def column_totals(
    offsets: np.ndarray, column: np.ndarray, weight: np.ndarray, values: np.ndarray, size: int
) -> np.ndarray:
    """For each column, the sum over its pairs of the row's weight times the pair's value."""
    return over_rows(_totals, offsets, column, weight, np.asarray(values, float), size, cost=0.2)


@compiled
def _cross_sparse(
    start: int, stop: int, offsets: np.ndarray, column: np.ndarray, weight: np.ndarray, a: np.ndarray, b: np.ndarray,
    size: int,
) -> np.ndarray:  # fmt: skip
    out = np.zeros((size, size))
    for i in range(start, stop):
        first, last = np.uint64(offsets[i]), np.uint64(offsets[i + 1])
        for j in range(first, last):
            scale, target = weight[i] * a[j], np.uint64(column[j])
            for k in range(first, last):
                out[target, np.uint64(column[k])] += scale * b[k]
    return out


@compiled
def _cross_dense(
    start: int, stop: int, offsets: np.ndarray, column: np.ndarray, weight: np.ndarray, a: np.ndarray, b: np.ndarray,
    size: int,
) -> np.ndarray:  # fmt: skip
    out = np.zeros((size, size))
    for first in range(start, stop, 128):
        rows = min(128, stop - first)
        left, right = np.zeros((rows, size)), np.zeros((rows, size))
        for i in range(rows):
            w = weight[first + i]
            for k in range(np.uint64(offsets[first + i]), np.uint64(offsets[first + i + 1])):
                left[i, np.uint64(column[k])] = w * a[k]
                right[i, np.uint64(column[k])] = b[k]
        block = np.dot(left.T, right)
        for j in range(size):
            for m in range(size):
                out[j, m] += block[j, m]
    return out


def cross(
    offsets: np.ndarray, column: np.ndarray, weight: np.ndarray, a: np.ndarray, b: np.ndarray, size: int
) -> np.ndarray:
    """The matrix Σ_i weight_i a_ij b_ik over columns j and k. A column appears at most once in a row."""
    dense = offsets[-1] > 0.25 * size * (len(offsets) - 1) and offsets[-1] > 200_000
    kernel = _cross_dense if dense else _cross_sparse
    return over_rows(kernel, offsets, column, weight, a, b, size, most=16 if size < 400 else 2 if size < 3000 else 1)
