"""Choice sets as estimators see them: weighted rows of patients, each with a ragged list of facilities."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from caremarket.data.edits import OFFERED
from caremarket.data.reach import NO_DISTANCES, Reach, find_pairs
from caremarket.errors import InputError
from caremarket.formula.scope import CONSTANT, FACILITY, PAIR, ROW, Column, Scope, column_values, numeric
from caremarket.market.patient_types import PatientTypes, growth, patient_types
from caremarket.market.scopes import MarketScope, PatientScope
from caremarket.numerics import ragged
from caremarket.numerics.memo import Memo
from caremarket.numerics.memory import require_memory

if TYPE_CHECKING:
    from caremarket.market.market import Market

_PAIRS_PER_BLOCK = 100_000
_MOST_NUDGED_PAIRS = 5_000_000  # beyond this, the designs at a derivative's steps are not kept
_NUDGED: Memo[tuple[Choices, Choices, float]] = Memo()


@dataclass(frozen=True, eq=False, repr=False)
class Choices(MarketScope):
    """Row i stands for `weight[i]` patients, and owns the pairs `offsets[i]` to `offsets[i + 1]`.

    `facility` gives each pair's row in `market.facilities`. As a scope, its items are the pairs:
    `choices.values("log(1 + distance)")` has a value for each. `by_row` is the scope of the rows.
    """

    market: Market
    has_outside: bool
    weight: np.ndarray
    offsets: np.ndarray
    facility: np.ndarray
    members: np.ndarray
    """For each row of `market.patients`, its row here; -1 if it has none."""
    _first: np.ndarray
    _in_reach: np.ndarray | None
    _candidates: Reach | None = None
    """Pairs in place of the market's own, while its choice sets are being worked out."""
    _unsplit: np.ndarray | None = None
    """If rows were split for a scenario's groups or metrics: for each, a code of the row that it was part of."""

    level = PAIR

    def __repr__(self) -> str:
        return f"<Choices: {self.n_rows:,} rows, {self.size:,} pairs>"

    @property
    def size(self) -> int:  # type: ignore[override]
        """The number of pairs."""
        return len(self.facility)

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.weight)

    @property
    def n_facilities(self) -> int:
        """The length of an array for each facility, closed ones included."""
        return len(self.market.facility_ids)

    @cached_property
    def row(self) -> np.ndarray:
        """Each pair's row."""
        return self.spread(np.arange(self.n_rows, dtype=np.int32))

    @cached_property
    def area(self) -> np.ndarray:
        """Each row's row in `market.areas`, which stands for an area in a period."""
        return self.market._data.area_row[self._first]

    @cached_property
    def member_pairs(self) -> np.ndarray:
        """For each row of `market.patients`, the pair that it chose; -1 if that is not among the pairs."""
        return find_pairs(self.offsets, self.facility, self.members, self.market._data.chosen)

    @cached_property
    def chosen(self) -> np.ndarray:
        """For each pair, the patients of its row who chose its facility."""
        found = self.member_pairs >= 0
        return np.bincount(self.member_pairs[found], self._counts[found], self.size)

    @cached_property
    def outside(self) -> np.ndarray:
        """For each row, the patients who chose the outside option."""
        found = (self.members >= 0) & (self.market._data.chosen < 0)
        return np.bincount(self.members[found], self._counts[found], self.n_rows).astype(float)

    @property
    def _counts(self) -> np.ndarray:
        return self.market._data.counts

    @property
    def _reach(self) -> Reach:
        return self._candidates or self.market._reach

    @cached_property
    def offered(self) -> np.ndarray:
        """For each facility, whether any row can choose it."""
        offered = np.zeros(self.n_facilities, dtype=bool)
        offered[self.facility] = True
        return offered

    @cached_property
    def by_row(self) -> Scope:
        """The rows as a scope, for patient and area variables."""
        return _RowScope(self.market, self._first, self.weight)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.diff(self.offsets)

    def spread(self, by_row: np.ndarray) -> np.ndarray:
        """Repeat each row's value for its pairs."""
        return np.repeat(by_row, self._sizes, axis=0)

    def sum_rows(self, by_pair: np.ndarray) -> np.ndarray:
        """Add up each row's pairs."""
        return ragged.sum_rows(self.offsets, by_pair)

    def volumes(self, probability: np.ndarray) -> np.ndarray:
        """For each facility j, Σ_i weight_i probability_ij."""
        return ragged.column_totals(self.offsets, self.facility, self.weight, probability, self.n_facilities)

    def cross(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The facilities × facilities matrix Σ_i weight_i a_ij b_ik."""
        return ragged.cross(self.offsets, self.facility, self.weight, a, b, self.n_facilities)

    def matrix(self, by_pair: np.ndarray) -> sparse.csr_array:
        """A value for each pair, as a sparse matrix of rows × facilities."""
        return sparse.csr_array((by_pair, self.facility, self.offsets), shape=(self.n_rows, self.n_facilities))

    def row_means(self, expression: str) -> np.ndarray:
        """For each row, the mean of a patient or area expression over its admissions, such as their case weight.

        The rows need not tell its variables apart. A row with no admissions gets the mean over all of them.
        """
        return self.row_shares(None, [""], expression)[:, 0]

    def row_shares(self, by: str | None, groups: Sequence[str], weight: str = "1") -> np.ndarray:
        """Rows × groups: `row_means` of the `weight`, counting only the admissions for which `by` is that group."""
        admitted = np.flatnonzero((self.members >= 0) & (self.market._data.chosen >= 0))
        rows, counts = self.members[admitted], self.market._counts[admitted]
        scope = PatientScope(self.market, admitted)
        column = np.zeros_like(rows) if by is None else pd.Index(groups, dtype=object).get_indexer(scope.labels(by))
        listed = column >= 0
        amounts = (counts * scope.values(weight))[listed], (rows[listed], column[listed])
        sums = sparse.coo_array(amounts, shape=(self.n_rows, len(groups))).toarray()
        patients = np.bincount(rows, counts, self.n_rows)[:, None]
        overall = np.tile(sums.sum(axis=0) / patients.sum(), (self.n_rows, 1))
        return np.divide(sums, patients, out=overall, where=patients > 0)

    def select(self, pairs: np.ndarray) -> Choices:
        """The same rows with only the pairs in a mask."""
        if pairs.all():
            return self
        kept = np.flatnonzero(pairs)
        in_reach = kept if self._in_reach is None else self._in_reach[kept]
        return replace(
            self, offsets=np.searchsorted(kept, self.offsets), facility=self.facility[kept], _in_reach=in_reach
        )

    def _of_rows(self, rows: np.ndarray) -> Choices:
        """Only the rows in a mask, with all their pairs."""
        sizes = self._sizes[rows]
        kept = ragged.spans(self.offsets[:-1][rows], sizes)
        renumbered = np.append(np.where(rows, np.cumsum(rows) - 1, -1), -1)
        return replace(
            self,
            weight=self.weight[rows],
            offsets=ragged.offsets_of(sizes),
            facility=self.facility[kept],
            members=renumbered[self.members],
            _first=self._first[rows],
            _unsplit=None if self._unsplit is None else self._unsplit[rows],
            _in_reach=kept if self._in_reach is None else self._in_reach[kept],
        )

    def on(self, market: Market) -> Choices:
        """The same rows in an edited market. They keep their pairs, unless the edit reaches the choice sets."""
        if market._data is not self.market._data:
            raise InputError("These choices belong to other patients. Use market.choices(...).")
        weight = self.weight
        if market._counts is not self.market._counts:
            weight = weight * growth(self.members, self.market, market, self.n_rows)
        if market._reach is self.market._reach:
            return replace(self, market=market, weight=weight)
        return _with_pairs(market, self.has_outside, PatientTypes(weight, self.members, self._first, self._unsplit))

    def nudged(self, variable: str, relative: bool, where: np.ndarray | float = 1.0) -> tuple[Choices, Choices, float]:
        """The choices with a variable moved a little up and a little down, and the width of that step.

        The step is in the variable's log if `relative`. `where` is a mask of the facilities at which it moves. Only
        expressions and designs see the step, and their comparisons do not.
        """
        if np.ndim(where) == 0 and self.size < _MOST_NUDGED_PAIRS:
            return _NUDGED.get(self, lambda: self._nudged(variable, relative, where), (variable, relative))
        return self._nudged(variable, relative, where)

    def _nudged(self, variable: str, relative: bool, where: np.ndarray | float) -> tuple[Choices, Choices, float]:
        step = 1e-4
        if not relative:
            step *= float(np.nanstd(numeric(self.evaluate(f"`{variable}`"), variable).values)) or 1.0

        def moved(by: float) -> Choices:
            columns = {
                f"_step_times {variable}": 1 + by * where if relative else 1.0,
                f"_step_plus {variable}": 0.0 if relative else by * where,
            }
            return self.on(self.market.with_facilities(**columns))

        return moved(step), moved(-step), 2 * step

    # As a scope

    def column(self, name: str) -> Column:
        if name == OFFERED:
            return Column(np.array(1.0), CONSTANT)
        home = self.market.table_of(name)
        if home == "facilities":
            return self._facility_column(name)
        if home in ("patients", "areas"):
            return self.by_row.column(name)
        if home == "pairs" and self.market._pairs is not None:
            values = column_values(self.market._pairs[name])
            missing = np.array([None], dtype=values.dtype)
            return Column(np.append(values, missing)[self._own(self._reach.pair_row)], PAIR)
        if self._reach.distance is None:
            raise InputError(f"'{name}' is not known. {NO_DISTANCES}")
        values = self._own(self._reach.distance if name == "distance" else self._reach.rank)
        return Column(np.where(np.isnan(values), np.nan, values == 1) if name == "closest" else values, PAIR)

    def _own(self, by_reach: np.ndarray | None) -> np.ndarray:
        assert by_reach is not None
        return by_reach if self._in_reach is None else by_reach[self._in_reach]

    def lift(self, column: Column, level: str) -> np.ndarray:
        if column.level == level:
            return column.values
        if column.level == CONSTANT:
            return np.broadcast_to(
                column.values, {PAIR: self.size, ROW: self.n_rows, FACILITY: self.n_facilities}[level]
            )
        return self.spread(column.values) if column.level == ROW else column.values[self.facility]

    def _blocks(self) -> list[tuple[slice, Scope]]:
        if self.size < 4 * _PAIRS_PER_BLOCK or self.market._edits.adjustments:
            return super()._blocks()
        starts = np.searchsorted(self.offsets, np.arange(0, self.size, _PAIRS_PER_BLOCK))
        raw = cache(self.column)
        cuts = np.unique([*starts, self.n_rows])
        return [(block.pairs, block) for block in (_Block(self, raw, *span) for span in pairwise(cuts))]

    def weights(self, level: str) -> np.ndarray:
        if level == FACILITY:
            return self.offered.astype(float)
        return self.weight if level == ROW else self.spread(self.weight)

    def origin(self, name: str, index: int) -> str:
        home = self.market.table_of(name)
        row = int(self.row[index])
        data = self.market._data
        pairs = self.market._pairs
        if home == "facilities":
            return self._facility_origin(self.facility[index])
        if home in ("patients", "areas"):
            return self.by_row.origin(name, row)
        pair = f"facility '{self.market.facility_ids[self.facility[index]]}' and {self.by_row.origin('area', row)}"
        if pairs is not None and (home == "pairs" or "distance" in pairs):
            found = self._own(self._reach.pair_row)[index]
            if found >= 0:
                return f"{data.sources['pairs']}, row {pairs.index[found]}"
            return f"{data.sources['pairs']} lacks the pair of {pair} (listed = true would leave such pairs out)"
        return f"the pair of {pair}"


class _Block(MarketScope):
    """Some consecutive rows of a Choices. `raw` gives the whole's columns."""

    level = PAIR

    def __init__(self, whole: Choices, raw: Callable[[str], Column], start: int, stop: int) -> None:
        self.whole = whole
        self.raw = raw
        self.market = whole.market
        self.rows = slice(start, stop)
        self.pairs = slice(whole.offsets[start], whole.offsets[stop])
        self.size = self.pairs.stop - self.pairs.start
        self.options = np.diff(whole.offsets[start : stop + 1])

    def column(self, name: str) -> Column:
        values, level = self.raw(name)
        return Column(values if level == FACILITY else values[self.rows if level == ROW else self.pairs], level)

    def lift(self, column: Column, level: str) -> np.ndarray:
        if column.level == level:
            return column.values
        if column.level == CONSTANT:
            sizes = {PAIR: self.size, ROW: len(self.options), FACILITY: self.whole.n_facilities}
            return np.broadcast_to(column.values, sizes[level])
        if column.level == ROW:
            return np.repeat(column.values, self.options)
        return column.values.take(self.whole.facility[self.pairs])

    def origin(self, name: str, index: int) -> str:
        return self.whole.origin(name, self.pairs.start + index)


class _RowScope(PatientScope):
    """The rows of a Choices, each known by its first member."""

    def __init__(self, market: Market, first: np.ndarray, weight: np.ndarray) -> None:
        super().__init__(market, first)
        self.weight = weight

    def weights(self, level: str) -> np.ndarray:
        return self.weight


def of_origins(market: Market, reach: Reach) -> Choices:
    """A row for each origin, with these pairs: the scope in which the rules of the choice sets are evaluated."""
    data = market._data
    weight = np.bincount(data.origin, data.counts, len(data.origins))
    return Choices(market, False, weight, reach.offsets, reach.facility, data.origin, data.origin_first, None, reach)


def collapse(market: Market, traits: frozenset[str], outside: bool) -> Choices:
    """The market's choices, with one row for the patients of an origin who have the same `traits`."""
    return _with_pairs(market, outside, patient_types(market, traits, outside))


def _with_pairs(market: Market, outside: bool, types: PatientTypes) -> Choices:
    weight, members, first, unsplit = types
    reach = market._reach
    origin = market._data.origin[first]
    if np.array_equal(origin, np.arange(len(reach.offsets) - 1)):
        return Choices(market, outside, weight, reach.offsets, reach.facility, members, first, None, _unsplit=unsplit)
    sizes = np.diff(reach.offsets)[origin]
    remedy = "Use fewer or coarser patient variables, or narrow [choice_set] with radius_km or nearest."
    require_memory(80.0 * sizes.sum(), f"{len(origin):,} patient types, with {sizes.sum():,} pairs,", remedy)
    in_reach = ragged.spans(reach.offsets[origin], sizes)
    return Choices(
        market,
        outside,
        weight,
        ragged.offsets_of(sizes),
        reach.facility[in_reach],
        members,
        first,
        in_reach,
        _unsplit=unsplit,
    )
