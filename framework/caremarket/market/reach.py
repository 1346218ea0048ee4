"""Choice sets: the facilities in reach of each origin, as ragged arrays.

Candidates come from the narrowest source at hand (the pairs table, the observed flows, a k-d tree on the unit sphere,
or everything), and the other rules then filter them. Within an origin, facilities are in ascending order.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from caremarket.errors import InputError
from caremarket.formula.scope import FrameScope
from caremarket.formula.syntax import names_in
from caremarket.market.data import Data
from caremarket.numerics.kernels import compiled, over_rows
from caremarket.numerics.memory import require_memory
from caremarket.numerics.ragged import offsets_of, sum_rows

EARTH_RADIUS_KM = 6371.0088
_BYTES_PER_PAIR = 80  # the sets, a small design, probabilities and their temporaries


@dataclass(frozen=True, eq=False)
class Reach:
    offsets: np.ndarray
    facility: np.ndarray
    distance: np.ndarray | None
    pair_row: np.ndarray | None

    def keep(self, mask: np.ndarray) -> Reach:
        if mask.all():
            return self
        kept = [None if values is None else values[mask] for values in (self.distance, self.pair_row)]
        return Reach(offsets_of(sum_rows(self.offsets, mask).astype(np.int64)), self.facility[mask], *kept)

    @cached_property
    def rank(self) -> np.ndarray:
        """1 plus the number of facilities that are strictly nearer."""
        rank = np.empty(len(self.facility))
        over_rows(_rank, self.offsets, self.distance, rank)
        return rank


@compiled
def _rank(start: int, stop: int, offsets: np.ndarray, distance: np.ndarray, out: np.ndarray) -> None:
    for i in range(start, stop):
        for j in range(offsets[i], offsets[i + 1]):
            nearer, limit = 0, distance[j] - 1e-9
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


def _on_sphere(table: pd.DataFrame) -> np.ndarray:
    lat, lon = np.radians(table["lat"].to_numpy(float)), np.radians(table["lon"].to_numpy(float))
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def uses_coordinates(data: Data) -> bool:
    given = data.pairs is not None and "distance" in data.pairs
    return not given and "lat" in data.facilities and ("lat" in data.patients or "lat" in data.areas)


def build_reach(data: Data, facilities: pd.DataFrame) -> Reach:
    rules, origins = data.rules, data.origins
    is_open = (facilities["active"] & ~facilities["_excluded"]).to_numpy()
    sites = (
        facilities[["_like", "period"]].assign(_column=np.arange(len(facilities))).rename(columns={"_like": "facility"})
    )
    listed = _joined(origins, data.pairs, data.pair_keys, sites[is_open]) if data.pairs is not None else None
    observed = None
    if data.observed is not None:
        free = is_open & facilities["_unobserved"].to_numpy()
        seen = _joined(origins, data.observed, ("area",), sites[is_open & ~free])
        observed = _union(seen, _everything(origins, facilities, free)) if free.any() else seen

    if rules.listed and listed is not None:
        reach = listed
    elif observed is not None:
        reach = observed
    elif uses_coordinates(data) and (rules.radius_km or (rules.nearest and not rules.available)):
        reach = _nearby(data, facilities, is_open)
    else:
        reach = _everything(origins, facilities, is_open)
    if observed is not None and reach is not observed:
        reach = reach.keep(_positions(reach, observed) >= 0)

    pair_row = distance = None
    if listed is not None and listed.pair_row is not None and data.pairs is not None:
        pair_row = np.append(listed.pair_row, -1)[_positions(reach, listed)]
        if "distance" in data.pairs:
            distance = np.append(data.pairs["distance"].to_numpy(float), np.nan)[pair_row]
    if uses_coordinates(data):
        distance = np.empty(len(reach.facility))
        over_rows(_arcs, reach.offsets, reach.facility, _on_sphere(origins), _on_sphere(facilities), distance)
    reach = Reach(reach.offsets, reach.facility, distance, pair_row)

    if rules.available:
        reach = reach.keep(_available(data, facilities, reach))
    if rules.radius_km or rules.nearest:
        _require_distances(data, facilities, reach)
    if rules.radius_km and reach.distance is not None:
        reach = reach.keep(reach.distance <= rules.radius_km)
    return reach.keep(reach.rank <= rules.nearest) if rules.nearest else reach


def ranks(data: Data, facilities: pd.DataFrame, reach: Reach) -> np.ndarray:
    """Each pair's rank, counting also the closed facilities that are marked `_ranked`."""
    closed = facilities["_ranked"].to_numpy(bool)
    if not closed.any():
        return reach.rank
    reopened = {"active": facilities["active"] | closed, "_excluded": facilities["_excluded"] & ~closed}
    before = build_reach(data, facilities.assign(**reopened))
    position = _positions(reach, before)
    # A facility that the rule `nearest` admits only now lies beyond all the closed ones.
    beyond = reach.rank + sum_rows(before.offsets, closed[before.facility])[_rows(reach)]
    return np.where(position >= 0, np.append(before.rank, np.nan)[position], beyond)


def _rows(reach: Reach) -> np.ndarray:
    return np.repeat(np.arange(len(reach.offsets) - 1), np.diff(reach.offsets))


def _positions(reach: Reach, within: Reach) -> np.ndarray:
    return find_pairs(within.offsets, within.facility, _rows(reach), reach.facility.astype(np.int64))


def _ragged(origin: np.ndarray, facility: np.ndarray, origins: int, pair_row: np.ndarray | None = None) -> Reach:
    order = np.argsort(origin.astype(np.int64) << 32 | facility)
    offsets = offsets_of(np.bincount(origin, minlength=origins))
    return Reach(offsets, facility[order].astype(np.int32), None, None if pair_row is None else pair_row[order])


def _union(a: Reach, b: Reach) -> Reach:
    return _ragged(np.concatenate([_rows(a), _rows(b)]), np.concatenate([a.facility, b.facility]), len(a.offsets) - 1)


def _joined(origins: pd.DataFrame, table: pd.DataFrame, keys: tuple[str, ...], sites: pd.DataFrame) -> Reach:
    on = list(dict.fromkeys([*keys, "period"]))
    rows = (
        table[[name for name in ["facility", *on] if name in table]].astype(object).assign(_row=np.arange(len(table)))
    )
    rows = rows.merge(sites.astype({"facility": object, "period": object}))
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


def _everything(origins: pd.DataFrame, facilities: pd.DataFrame, mask: np.ndarray) -> Reach:
    pieces = _by_period(origins, facilities, mask)
    _require_room(sum(len(rows) * len(columns) for rows, columns in pieces))
    sizes = np.concatenate([np.full(len(rows), len(columns)) for rows, columns in pieces])
    tiles = [np.tile(columns, len(rows)) for rows, columns in pieces]
    return Reach(offsets_of(sizes), tiles[0] if len(tiles) == 1 else np.concatenate(tiles), None, None)


def _nearby(data: Data, facilities: pd.DataFrame, mask: np.ndarray) -> Reach:
    from scipy.spatial import cKDTree

    homes, sites, rules = _on_sphere(data.origins), _on_sphere(facilities), data.rules
    radius = 2 * np.sin(min((rules.radius_km or np.inf) / EARTH_RADIUS_KM, np.pi) / 2)
    searches, sizes = [], np.zeros(len(homes), dtype=np.int64)
    for rows, columns in _by_period(data.origins, facilities, mask & np.isfinite(sites[:, 0])):
        rows = rows[np.isfinite(homes[rows, 0])]
        if len(rows) and len(columns):
            tree, radii = cKDTree(sites[columns]), np.full(len(rows), radius)
            if rules.nearest and not rules.available:
                radii = np.minimum(radii, tree.query(homes[rows], k=[rules.nearest])[0][:, 0])
            sizes[rows] = tree.query_ball_point(homes[rows], radii + 1e-9, return_length=True)
            searches.append((tree, rows, columns, radii + 1e-9))
    _require_room(sizes.sum())
    found = [np.empty(0, dtype=np.int32)]
    for tree, rows, columns, radii in searches:
        for part in np.array_split(np.arange(len(rows)), sizes[rows].sum() // 1_000_000 + 1):
            lists = tree.query_ball_point(homes[rows[part]], radii[part], return_sorted=True)
            found.append(columns[np.concatenate([[], *lists]).astype(np.int64)])
    return Reach(offsets_of(sizes), np.concatenate(found), None, None)


def _available(data: Data, facilities: pd.DataFrame, reach: Reach) -> np.ndarray:
    expression, rows = data.rules.available or "1", _rows(reach)
    columns = {}
    for name in names_in(expression, data.definitions) - set(data.definitions):
        home = data.home(name, facilities)
        if home == "facilities":
            columns[name] = facilities[name].array.take(reach.facility)
        elif home == "patients":
            columns[name] = data.origins[name].array.take(rows)
        elif home == "areas":
            columns[name] = data.areas[name].array.take(data.origins["_area_row"].to_numpy()[rows])
        elif home == "pairs" and data.pairs is not None:
            columns[name] = data.pairs[name].array.take(reach.pair_row, allow_fill=True)
        elif name == "distance" and reach.distance is not None:
            columns[name] = reach.distance
        else:
            raise InputError(
                f"[choice_set] available cannot use '{name}', which is not known before the choice set is."
            )
    scope = FrameScope(pd.DataFrame(columns, index=range(len(rows))), data.definitions)
    values = scope.lift(scope.evaluate(expression), scope.level)
    if pd.isna(values).any():
        where = facilities["facility"].iloc[reach.facility[np.argmax(pd.isna(values))]]
        raise InputError(f"[choice_set] available meets a missing value for facility '{where}'. Fill it in.")
    return values != 0


def _require_distances(data: Data, facilities: pd.DataFrame, reach: Reach) -> None:
    if reach.distance is None:
        raise InputError(f"[choice_set] radius_km and nearest need distances. {NO_DISTANCES}")
    unknown = np.isnan(reach.distance)
    if unknown.any() and reach.pair_row is not None and not uses_coordinates(data):
        real = np.bincount(data.origin, ~data.patients["_implied"].to_numpy(), len(data.origins)) > 0
        unknown &= real[_rows(reach)]
        if unknown.any():
            facility = facilities["facility"].iloc[reach.facility[np.argmax(unknown)]]
            raise InputError(
                f"{data.sources['pairs']} has no distance for {unknown.sum():,} pairs, such as some of facility "
                f"'{facility}'. Add them, or set listed = true under [choice_set]."
            )


NO_DISTANCES = "Give lat and lon for the facilities and for the patients or their areas, or a distance in [pairs]."
