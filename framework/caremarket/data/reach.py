"""Pairs of an origin and a facility, as ragged arrays, and the searches that find candidates for a choice set.

Within an origin, facilities are in ascending order.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from caremarket.data.data import Data
from caremarket.numerics.kernels import compiled, over_rows
from caremarket.numerics.memory import require_memory
from caremarket.numerics.ragged import offsets_of, sum_rows

EARTH_RADIUS_KM = 6371.0088
_BYTES_PER_PAIR = 80  # the sets, a small design, probabilities and their temporaries


@dataclass(frozen=True, eq=False)
class Reach:
    """`distance` is as the data have it, and `edited_distance` as a scenario left it, if that differs."""

    offsets: np.ndarray
    facility: np.ndarray
    distance: np.ndarray | None = None
    pair_row: np.ndarray | None = None
    edited_distance: np.ndarray | None = None
    ranked_among: tuple[Reach, np.ndarray] | None = None
    """Wider sets, and a mask of these pairs in them, if the pairs that were left out still count in `rank`."""

    def keep(self, mask: np.ndarray, same_ranks: bool = False) -> Reach:
        if mask.all():
            return self
        offsets = offsets_of(sum_rows(self.offsets, mask).astype(np.int64))
        by_pair = (self.distance, self.pair_row, self.edited_distance)
        distance, pair_row, edited = (None if values is None else values[mask] for values in by_pair)
        return Reach(offsets, self.facility[mask], distance, pair_row, edited, (self, mask) if same_ranks else None)

    @property
    def travelled(self) -> np.ndarray | None:
        return self.distance if self.edited_distance is None else self.edited_distance

    @property
    def origin(self) -> np.ndarray:
        """Each pair's origin."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    @cached_property
    def rank(self) -> np.ndarray:
        """1 plus the number of facilities that are strictly nearer."""
        if self.ranked_among is not None:
            wider, mask = self.ranked_among
            return wider.rank[mask]
        rank = np.empty(len(self.facility))
        over_rows(_rank, self.offsets, self.travelled, rank)
        return rank

    def positions_in(self, other: Reach) -> np.ndarray:
        """Each pair's position among the other's pairs, or -1."""
        return find_pairs(other.offsets, other.facility, self.origin, self.facility.astype(np.int64))


@compiled
def _rank(start: int, stop: int, offsets: np.ndarray, distance: np.ndarray, out: np.ndarray) -> None:
    for i in range(start, stop):
        for j in range(offsets[i], offsets[i + 1]):
            nearer = 0
            limit = distance[j] - 1e-9
            for k in range(offsets[i], offsets[i + 1]):
                nearer += distance[k] < limit
            out[j] = nearer + 1 + 0.0 * limit  # missing where the distance is


@compiled
def _arcs(
    start: int,
    stop: int,
    offsets: np.ndarray,
    facility: np.ndarray,
    homes: np.ndarray,
    sites: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(start, stop):
        for k in range(offsets[i], offsets[i + 1]):
            j = facility[k]
            chord = (
                (homes[i, 0] - sites[j, 0]) ** 2 + (homes[i, 1] - sites[j, 1]) ** 2 + (homes[i, 2] - sites[j, 2]) ** 2
            )
            half = math.sqrt(chord) / 2
            out[k] = 2 * EARTH_RADIUS_KM * math.asin(1.0 if half > 1 else half)


@compiled
def find_pairs(offsets: np.ndarray, facility: np.ndarray, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The pair of each row and wanted facility, or -1."""
    out = np.full(len(rows), -1, dtype=np.int64)
    for n in range(len(rows)):
        if rows[n] >= 0:
            low, high = offsets[rows[n]], offsets[rows[n] + 1]
            end = high
            while low < high:
                middle = (low + high) // 2
                if facility[middle] < wanted[n]:
                    low = middle + 1
                else:
                    high = middle
            if low < end and facility[low] == wanted[n]:
                out[n] = low
    return out


def on_sphere(table: pd.DataFrame) -> np.ndarray:
    """Each row's place as a point on the unit sphere."""
    lat, lon = np.radians(table["lat"].to_numpy(float)), np.radians(table["lon"].to_numpy(float))
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def chord(km: float) -> float:
    """The straight line through the unit sphere between two places that are so far apart."""
    return 2 * math.sin(min(km / EARTH_RADIUS_KM, math.pi) / 2)


def uses_coordinates(data: Data) -> bool:
    given = data.pairs is not None and "distance" in data.pairs
    return not given and "lat" in data.facilities and ("lat" in data.patients or "lat" in data.areas)


def great_circles(reach: Reach, origins: pd.DataFrame, facilities: pd.DataFrame) -> np.ndarray:
    """Each pair's distance in km."""
    distance = np.empty(len(reach.facility))
    over_rows(_arcs, reach.offsets, reach.facility, on_sphere(origins), on_sphere(facilities), distance)
    return distance


def _ragged(origin: np.ndarray, facility: np.ndarray, origins: int, pair_row: np.ndarray | None = None) -> Reach:
    order = np.argsort(origin.astype(np.int64) << 32 | facility)
    offsets = offsets_of(np.bincount(origin, minlength=origins))
    return Reach(offsets, facility[order].astype(np.int32), None, None if pair_row is None else pair_row[order])


def union(a: Reach, b: Reach) -> Reach:
    """The pairs of both, which have none in common."""
    return _ragged(np.concatenate([a.origin, b.origin]), np.concatenate([a.facility, b.facility]), len(a.offsets) - 1)


def joined(
    origins: pd.DataFrame, table: pd.DataFrame, keys: tuple[str, ...], facilities: pd.DataFrame, mask: np.ndarray
) -> Reach:
    """The pairs that a table lists for the facilities in a mask. A copy of a facility has its original's."""
    sites = pd.DataFrame(
        {"facility": facilities["_like"], "period": facilities["period"], "_column": np.arange(len(facilities))}
    )[mask]
    on = list(dict.fromkeys([*keys, "period"]))
    rows = table[[name for name in ["facility", *on] if name in table]].astype(object)
    rows = rows.assign(_row=np.arange(len(table))).merge(sites.astype({"facility": object, "period": object}))
    found = origins[on].astype(object).assign(_origin=np.arange(len(origins))).merge(rows, on=on)
    return _ragged(found["_origin"].to_numpy(), found["_column"].to_numpy(), len(origins), found["_row"].to_numpy())


def _require_room(pairs: float) -> None:
    remedy = (
        "Narrow [choice_set] with radius_km, nearest or observed, or place patients by area instead of by lat and lon."
    )
    require_memory(pairs * _BYTES_PER_PAIR, f"Choice sets of {pairs:,.0f} patient-facility pairs", remedy)


def _by_period(
    origins: pd.DataFrame, facilities: pd.DataFrame, mask: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Origins and facilities of each period. Origins are sorted by period, so the pieces join up in order."""
    periods = facilities["period"].to_numpy()
    return [
        (np.flatnonzero(origins["period"] == period), np.flatnonzero(mask & (periods == period)).astype(np.int32))
        for period in origins["period"].unique()
    ]


def everything(origins: pd.DataFrame, facilities: pd.DataFrame, mask: np.ndarray) -> Reach:
    """Every origin with every facility of its period that is in a mask."""
    pieces = _by_period(origins, facilities, mask)
    _require_room(sum(len(rows) * len(columns) for rows, columns in pieces))
    sizes = np.concatenate([np.full(len(rows), len(columns)) for rows, columns in pieces])
    tiles = [np.tile(columns, len(rows)) for rows, columns in pieces]
    return Reach(offsets_of(sizes), tiles[0] if len(tiles) == 1 else np.concatenate(tiles))


@compiled
def _within(
    start: int, stop: int, offsets: np.ndarray, homes: np.ndarray, radii: np.ndarray, sites: np.ndarray,
    columns: np.ndarray, axis: int, out: np.ndarray, sizes: np.ndarray,
) -> None:  # fmt: skip
    """Count the sites within each home's radius, or list them in `out` if that is not empty.

    `sites` has a row for each coordinate, and is sorted along `axis`, so only a band of them need be tried.
    """
    for i in range(start, stop):
        first = np.searchsorted(sites[axis], homes[i, axis] - radii[i])
        last = np.searchsorted(sites[axis], homes[i, axis] + radii[i], side="right")
        found = 0
        for k in range(first, last):
            square = (homes[i, 0] - sites[0, k]) ** 2 + (homes[i, 1] - sites[1, k]) ** 2
            if square + (homes[i, 2] - sites[2, k]) ** 2 <= radii[i] ** 2:
                if len(out):
                    out[offsets[i] + found] = columns[k]
                found += 1
        sizes[i] = found
        if len(out):
            out[offsets[i] : offsets[i + 1]].sort()


def nearby(
    origins: pd.DataFrame, facilities: pd.DataFrame, mask: np.ndarray, radius_km: float, nearest: int | None
) -> Reach:
    """The facilities in a mask that are within a radius of each origin, and no further than its `nearest`-th."""
    homes = on_sphere(origins)
    sites = on_sphere(facilities)
    sizes = np.zeros(len(homes), dtype=np.int64)
    found = [np.empty(0, dtype=np.int32)]
    for rows, columns in _by_period(origins, facilities, mask & np.isfinite(sites[:, 0])):
        rows = rows[np.isfinite(homes[rows, 0])]
        if not len(rows) or not len(columns):
            continue
        radii = np.full(len(rows), chord(radius_km))
        if nearest:
            from scipy.spatial import cKDTree

            radii = np.minimum(radii, cKDTree(sites[columns]).query(homes[rows], k=[nearest])[0][:, 0])
        axis = int(np.argmax(sites[columns].std(axis=0)))
        columns = columns[np.argsort(sites[columns, axis])]
        search = homes[rows], radii + 1e-9, np.ascontiguousarray(sites[columns].T), columns, axis
        counted = np.zeros(len(rows), dtype=np.int64)
        over_rows(_within, np.arange(len(rows) + 1), *search, found[0], counted, cost=len(columns) / 20)
        sizes[rows] = counted
        _require_room(sizes.sum())
        found.append(np.empty(counted.sum(), dtype=np.int32))
        over_rows(_within, offsets_of(counted), *search, found[-1], counted, cost=4)
    return Reach(offsets_of(sizes), np.concatenate(found))


NO_DISTANCES = "Give lat and lon for the facilities and for the patients or their areas, or a distance in [pairs]."
