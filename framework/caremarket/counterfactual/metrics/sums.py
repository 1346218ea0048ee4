"""Sums: every number that the engine reports is a sum over patients, or the ratio of two.

Kept in that form, a number for an area, a group, a segment or all the segments comes from one operation: add up the
sums, and then divide.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from caremarket.counterfactual.caveat import Caveat
from caremarket.numerics.stacked import sum_groups

_NO_WEIGHT = 2.0**-200


class Ratio(NamedTuple):
    """Draws × rows of sums and, for a mean or a share, of the sums that they are divided by."""

    top: np.ndarray
    base: np.ndarray | None = None

    @staticmethod
    def of_means(means: np.ndarray, weights: np.ndarray) -> Ratio:
        """One draw's means, with their weights. A mean that is NaN is left out of any sum, with its weight."""
        # A mean over nobody, such as the wait at a facility that has no patients, must survive the division.
        base = np.where(np.isnan(means), np.nan, np.where(weights == 0, _NO_WEIGHT, weights))
        return Ratio((means * base)[None], base[None])

    def divided(self) -> np.ndarray:
        if self.base is None:
            return self.top
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.top / self.base


class Flag(NamedTuple):
    """A caveat, and a mask of the rows that it applies to."""

    caveat: Caveat
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class Sums:
    """Rows of a result table, at one or more parameter draws.

    Attributes
    ----------
    table, keys
        As in a Measure. A key has one value for all the rows, or one for each.
    after, before
        Without `before`, the number is an estimate and not a change.
    adds
        Whether the sums of separate patients may be added. If not, the rows have no groups and no total.
    in_percent
        Whether the number is the rise from `before` to `after` in per cent. Its baseline is then 0.
    counts_facilities
        Whether it adds over facilities only. Segments have the same facilities, so it has no total.
    has_common_base
        Whether all rows are shares of one whole, which is then a single column. A row that a segment lacks has none of
        that segment's part of the whole.
    repeats_peers
        Whether a facility's row is of its whole system, so that a group would count that system several times.
    only_for_totals
        Whether the rows are left out of their own segment's tables.
    """

    table: str
    keys: Mapping[str, Any]
    after: Ratio
    before: Ratio | None = None
    adds: bool = True
    in_percent: bool = False
    counts_facilities: bool = False
    has_common_base: bool = False
    repeats_peers: bool = False
    only_for_totals: bool = False
    flags: tuple[Flag, ...] = ()

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.after.top.shape[1]

    @property
    def name(self) -> tuple[Any, ...]:
        """What all its rows share, by which it is matched between draws and between segments."""
        shared = [(key, value if np.ndim(value) == 0 else None) for key, value in self.keys.items()]
        return self.table, self.only_for_totals, *shared

    @property
    def metric(self) -> str | None:
        """The name of its metric, if all its rows have one."""
        metric = self.keys.get("metric")
        return metric if isinstance(metric, str) else None

    def numbers(self) -> tuple[np.ndarray | None, np.ndarray]:
        """The baseline, if it has one, and the value."""
        value = self.after.divided()
        if self.before is None:
            return None, value
        baseline = self.before.divided()
        if not self.in_percent:
            return baseline, value
        rise = 100 * (np.divide(value, baseline, out=np.full(value.shape, np.nan), where=baseline > 0) - 1)
        return np.where(np.isnan(rise), np.nan, 0.0), rise

    def change(self) -> np.ndarray:
        """The number that has an interval: the change, or else the estimate."""
        baseline, value = self.numbers()
        return value if baseline is None else value - baseline

    def flagged(self, *caveats: Caveat) -> Sums:
        """With these caveats on every row."""
        every = np.ones(self.size, dtype=bool)
        return replace(self, flags=(*self.flags, *(Flag(caveat, every) for caveat in caveats)))

    def grouped(self, table: str, keys: Mapping[str, Any], codes: np.ndarray, groups: int) -> Sums:
        """The rows added up by a code for each."""
        flags = [Flag(caveat, sum_groups(codes, rows[None], groups)[0] > 0) for caveat, rows in self.flags]
        summed = combine(lambda array: _sum_known(codes, array, groups), self)
        return replace(summed, table=table, keys=keys, flags=tuple(flags))

    def picked(self, rows: np.ndarray) -> Sums:
        """Only the rows at these positions."""
        keys = {key: value if np.ndim(value) == 0 else np.asarray(value)[rows] for key, value in self.keys.items()}
        flags = tuple(Flag(caveat, mask[rows]) for caveat, mask in self.flags)
        picked = combine(lambda array: np.broadcast_to(array, (len(array), self.size))[:, rows], self)
        return replace(picked, keys=keys, flags=flags, has_common_base=self.has_common_base and len(rows) == 1)


def combine(function: Callable[..., np.ndarray], *several: Sums) -> Sums:
    """The first, with each of its arrays replaced by a function of that array of them all."""

    def side(ratios: Sequence[Any]) -> Ratio:
        top = function(*(ratio.top for ratio in ratios))
        if ratios[0].base is None:
            return Ratio(top)
        return Ratio(top, function(*(ratio.base for ratio in ratios)))

    first = several[0]
    before = None if first.before is None else side([one.before for one in several])
    return replace(first, after=side([one.after for one in several]), before=before)


def _sum_known(codes: np.ndarray, values: np.ndarray, groups: int) -> np.ndarray:
    """NaN marks a row that is left out. A group with only such rows is left out too."""
    known = ~np.isnan(values)
    totals = sum_groups(codes, np.where(known, values, 0.0), groups)
    return np.where(sum_groups(codes, known, groups) > 0, totals, np.nan)


def added(one: Sums, other: Sums) -> Sums:
    """Two segments' rows, added where their keys agree. Both have the same name and the same draws."""
    varying = [key for key, value in one.keys.items() if np.ndim(value)]
    columns = {
        key: np.concatenate([np.asarray(side.keys[key], dtype=object) for side in (one, other)]) for key in varying
    }
    if varying:
        codes, _ = pd.MultiIndex.from_arrays(list(columns.values())).factorize()
    else:
        codes = np.concatenate([np.arange(one.size), np.arange(other.size)])
    _, first = np.unique(codes, return_index=True)

    def add(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return _sum_known(codes, np.hstack([a, b]), len(first))

    def side(a: Ratio, b: Ratio) -> Ratio:
        if a.base is None or b.base is None:
            return Ratio(add(a.top, b.top))
        return Ratio(add(a.top, b.top), a.base + b.base if one.has_common_base else add(a.base, b.base))

    flags = []
    for part, positions in ((one, codes[: one.size]), (other, codes[one.size :])):
        flags += [Flag(caveat, np.isin(np.arange(len(first)), positions[rows])) for caveat, rows in part.flags]
    before = None if one.before is None or other.before is None else side(one.before, other.before)
    keys = {**one.keys, **{key: column[first] for key, column in columns.items()}}
    return replace(one, keys=keys, after=side(one.after, other.after), before=before, flags=tuple(flags))
