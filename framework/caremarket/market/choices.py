"""Choice sets as estimators see them: weighted rows of patients, each with a ragged list of facilities."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from caremarket.errors import InputError
from caremarket.formula.scope import CONSTANT, FACILITY, PAIR, ROW, Column, Scope, column_values, numeric
from caremarket.market.keys import group
from caremarket.market.reach import NO_DISTANCES, find_pairs
from caremarket.numerics import ragged
from caremarket.numerics.memory import require_memory

if TYPE_CHECKING:
    from caremarket.market.market import Market

_PAIRS_PER_BLOCK = 100_000


class _MarketScope(Scope):
    market: Market

    @property
    def definitions(self) -> dict[str, str]:  # type: ignore[override]
        return dict(self.market._data.definitions)

    def _facility_column(self, name: str) -> Column:
        return Column(column_values(self.market._facilities[name]), FACILITY)

    def adjusted(self, name: str, column: Column, smooth: bool) -> Column:
        if name in self.market._row_edits:
            scale, add = self.market._row_edits[name]
            column = Column(numeric(column, name).values * scale + add, column.level)
        for step in ("", "step_") if smooth else ("",):
            if f"_{step}times {name}" in self.market._facilities:
                level = FACILITY if column.level == FACILITY else self.level
                edits = [self._facility_column(f"_{step}{key} {name}") for key in ("times", "plus")]
                edits = [
                    Column(np.nan_to_num(c.values, nan=fill), FACILITY) for c, fill in zip(edits, (1, 0), strict=True)
                ]
                old, times, plus = (
                    c.values if c.level == level else self.lift(c, level) for c in [numeric(column, name), *edits]
                )
                column = Column(old * times + plus, level)
        return column

    def _facility_origin(self, row: int) -> str:
        source = self.market._data.sources.get("facilities", "facilities")
        return f"{source}, row {self.market._facilities.index[row]} (facility '{self.market.facility_ids[row]}')"


class FacilityScope(_MarketScope):
    level = FACILITY

    def __init__(self, market: Market, rows: np.ndarray) -> None:
        self.market, self.rows, self.size = market, rows, len(rows)

    def _facility_column(self, name: str) -> Column:
        return Column(super()._facility_column(name).values[self.rows], FACILITY)

    def column(self, name: str) -> Column:
        if name not in self.market._facilities or name[0] == "_":
            self.market.table_of(name)
            raise InputError(f"'{name}' is not a variable of facilities, and only those can be used here.")
        return self._facility_column(name)

    def origin(self, name: str, index: int) -> str:
        return self._facility_origin(self.rows[index])


@dataclass(frozen=True, eq=False, repr=False)
class Choices(_MarketScope):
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

    level = PAIR

    def __repr__(self) -> str:
        return f"<Choices: {self.n_rows:,} rows, {self.size:,} pairs>"

    @property
    def size(self) -> int:  # type: ignore[override]
        """The number of pairs."""
        return len(self.facility)

    @property
    def n_rows(self) -> int:
        return len(self.weight)

    @property
    def n_facilities(self) -> int:
        return len(self.market.facility_ids)

    @cached_property
    def row(self) -> np.ndarray:
        """Each pair's row."""
        return self.spread(np.arange(self.n_rows, dtype=np.int32))

    @cached_property
    def area(self) -> np.ndarray:
        """Each row's row in `market.areas`, which stands for an area in a period."""
        data = self.market._data
        return data.origins["_area_row"].to_numpy()[data.origin[self._first]]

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
        return self.market._data.patients["count"].to_numpy()

    @cached_property
    def offered(self) -> np.ndarray:
        """For each facility, whether any row can choose it."""
        offered = np.zeros(self.n_facilities, dtype=bool)
        offered[self.facility] = True
        return offered

    @cached_property
    def by_row(self) -> Scope:
        """The rows as a scope, for patient and area variables."""
        return _RowScope(self)

    def spread(self, by_row: np.ndarray) -> np.ndarray:
        """Repeat each row's value for its pairs."""
        return np.repeat(by_row, np.diff(self.offsets), axis=0)

    def sum_rows(self, by_pair: np.ndarray) -> np.ndarray:
        """Add up each row's pairs."""
        return ragged.sum_rows(self.offsets, by_pair)

    def volumes(self, probability: np.ndarray) -> np.ndarray:
        """For each facility j, Σ_i weight_i probability_ij."""
        return ragged.column_totals(self.offsets, self.facility, self.weight, probability, self.n_facilities)

    def cross(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The facilities × facilities matrix Σ_i weight_i a_ij b_ik."""
        return ragged.cross(self.offsets, self.facility, self.weight, a, b, self.n_facilities)

    def select(self, pairs: np.ndarray) -> Choices:
        """The same rows with only the pairs in a mask."""
        if pairs.all():
            return self
        kept = np.flatnonzero(pairs)
        in_reach = kept if self._in_reach is None else self._in_reach[kept]
        return replace(
            self, offsets=np.searchsorted(kept, self.offsets), facility=self.facility[kept], _in_reach=in_reach
        )

    def on(self, market: Market) -> Choices:
        """The same rows in an edited market. They keep their pairs, unless a facility opened, closed or moved."""
        if market._data is not self.market._data:
            raise InputError("These choices belong to other patients. Use market.choices(...).")
        if market._reach is self.market._reach:
            return replace(self, market=market)
        return _with_pairs(market, self.has_outside, self.weight, self.members, self._first)

    def nudged(self, variable: str, relative: bool, where: np.ndarray | float = 1.0) -> tuple[Choices, Choices, float]:
        """The choices with a variable moved a little up and a little down, and the width of that step.

        The step is in the variable's log if `relative`. `where` is a mask of the facilities at which it moves. Only
        expressions and designs see the step, and their comparisons do not.
        """
        key, everywhere = ("nudged", variable, relative), np.ndim(where) == 0
        if everywhere and key in self.cache:
            return self.cache[key]
        step = 1e-4
        if not relative:
            step *= float(np.nanstd(numeric(self.evaluate(f"`{variable}`"), variable).values)) or 1.0
        times, plus = (where, 0.0) if relative else (0.0, where)
        edits = [{f"_step_times {variable}": 1 + s * times, f"_step_plus {variable}": s * plus} for s in (step, -step)]
        up, down = (self.on(self.market.with_facilities(**edit)) for edit in edits)
        if (
            everywhere
            and self.size * (1 + sum(kept[0] == "nudged" for kept in self.cache if isinstance(kept, tuple))) < 2e7
        ):
            self.cache[key] = up, down, 2 * step
        return up, down, 2 * step

    # As a scope

    def column(self, name: str) -> Column:
        data, reach, home = self.market._data, self.market._reach, self.market.table_of(name)
        if home == "facilities":
            return self._facility_column(name)
        if home == "patients":
            return Column(column_values(data.patients[name].iloc[self._first]), ROW)
        if home == "areas":
            return Column(column_values(data.areas[name])[self.area], ROW)
        if home == "pairs" and data.pairs is not None:
            values = column_values(data.pairs[name])
            missing = np.array([None], dtype=values.dtype)
            return Column(np.append(values, missing)[self._own(reach.pair_row)], PAIR)
        if reach.distance is None:
            raise InputError(f"'{name}' is not known. {NO_DISTANCES}")
        values = self._own(reach.distance if name == "distance" else self.market._rank)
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
        if self.size < 4 * _PAIRS_PER_BLOCK:
            return super()._blocks()
        starts = np.searchsorted(self.offsets, np.arange(0, self.size, _PAIRS_PER_BLOCK))
        raw, cuts = cache(self.column), np.unique([*starts, self.n_rows])
        return [(block.pairs, block) for block in (_Block(self, raw, *span) for span in pairwise(cuts))]

    def weights(self, level: str) -> np.ndarray:
        return (
            self.offered.astype(float)
            if level == FACILITY
            else self.weight
            if level == ROW
            else self.spread(self.weight)
        )

    def origin(self, name: str, index: int) -> str:
        home, row, data = self.market.table_of(name), int(self.row[index]), self.market._data
        if home == "facilities":
            return self._facility_origin(self.facility[index])
        if home in ("patients", "areas"):
            return self.by_row.origin(name, row)
        pair = f"facility '{self.market.facility_ids[self.facility[index]]}' and {self.by_row.origin('area', row)}"
        if data.pairs is not None and (home == "pairs" or "distance" in data.pairs):
            found = self._own(self.market._reach.pair_row)[index]
            if found >= 0:
                return f"{data.sources['pairs']}, row {data.pairs.index[found]}"
            return f"{data.sources['pairs']} lacks the pair of {pair} (listed = true would leave such pairs out)"
        return f"the pair of {pair}"


class _Block(_MarketScope):
    """Some consecutive rows of a Choices. `raw` gives the whole's columns."""

    level = PAIR

    def __init__(self, whole: Choices, raw: Callable[[str], Column], start: int, stop: int) -> None:
        self.whole, self.raw, self.market = whole, raw, whole.market
        self.rows, self.pairs = slice(start, stop), slice(whole.offsets[start], whole.offsets[stop])
        self.size, self.options = self.pairs.stop - self.pairs.start, np.diff(whole.offsets[start : stop + 1])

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


class _RowScope(_MarketScope):
    level = ROW

    def __init__(self, choices: Choices) -> None:
        self.choices = replace(choices)  # a copy without the cache, so that no cycle keeps large designs alive
        self.market, self.size = choices.market, choices.n_rows

    def column(self, name: str) -> Column:
        if self.market.table_of(name) not in ("patients", "areas"):
            raise InputError(
                f"'{name}' differs between facilities, but only patient and area variables can be used here."
            )
        return self.choices.column(name)

    def weights(self, level: str) -> np.ndarray:
        return self.choices.weight

    def origin(self, name: str, index: int) -> str:
        data, first = self.market._data, self.choices._first[index]
        if self.market.table_of(name) == "areas" or data.patients["_implied"].iloc[first]:
            return f"{data.sources.get('areas', 'areas')}, row {data.areas.index[self.choices.area[index]]}"
        return f"{data.sources['patients']}, row {data.patients.index[first]}"


def collapse(market: Market, traits: frozenset[str], outside: bool) -> Choices:
    data = market._data
    if (traits, outside) not in data.groups:
        patients = data.patients
        count = patients["count"].to_numpy()
        rows = np.flatnonzero((count > 0) & (outside | (data.chosen >= 0)))
        if outside:
            _require_outside(market, traits)
        columns = [data.origin[rows], *(patients[name].iloc[rows] for name in sorted(traits))]
        codes, first = group(columns, len(rows))
        members = np.full(len(patients), -1)
        members[rows] = codes
        data.groups[traits, outside] = (np.bincount(codes, count[rows]), members, rows[first])
        for array in data.groups[traits, outside]:
            array.setflags(write=False)
    return _with_pairs(market, outside, *data.groups[traits, outside])


def _require_outside(market: Market, traits: frozenset[str]) -> None:
    data = market._data
    if not (data.chosen < 0).any():
        raise InputError(
            "The model has an outside option, but nobody in the data chose it. Give the areas a market_size, give "
            '[patients] an outside_label, or set out_of_reach = "outside".'
        )
    unplaced = {"lat", "lon"} if "lat" in data.areas else set()
    lacking = sorted((traits | set(data.origin_keys)) - {"period", "area", "segment"} - unplaced)
    if lacking and data.patients["_implied"].any():
        raise InputError(
            f"'{lacking[0]}' is a patient variable, but those who chose the outside option are known only from "
            "market_size, and have none. Use area variables, or give them rows of their own with outside_label."
        )


def _with_pairs(market: Market, outside: bool, weight: np.ndarray, members: np.ndarray, first: np.ndarray) -> Choices:
    reach, origin = market._reach, market._data.origin[first]
    if np.array_equal(origin, np.arange(len(reach.offsets) - 1)):
        return Choices(market, outside, weight, reach.offsets, reach.facility, members, first, None)
    sizes = np.diff(reach.offsets)[origin]
    remedy = "Use fewer or coarser patient variables, or narrow [choice_set] with radius_km or nearest."
    require_memory(80.0 * sizes.sum(), f"{len(origin):,} kinds of patient, with {sizes.sum():,} pairs,", remedy)
    in_reach = ragged.spans(reach.offsets[origin], sizes)
    return Choices(
        market, outside, weight, ragged.offsets_of(sizes), reach.facility[in_reach], members, first, in_reach
    )
