"""Coordinates: taking a facility's from its area, and naming those that cannot be right."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from caremarket.data.keys import as_ids
from caremarket.data.reach import EARTH_RADIUS_KM, on_sphere
from caremarket.errors import InputError, listing
from caremarket.ingest.ids import matches
from caremarket.ingest.table import Loaded
from caremarket.tables.numbers import Typing

_FAR_KM = 150
_TIMES_THE_REST = 10
_MOST_TRIPS = 300_000
_SOUTHMOST_TOWN = -56
_MISTAKES = {
    "lat and lon are swapped": lambda lat, lon: (lon, lat),
    "lon has the wrong sign": lambda lat, lon: (lat, -lon),
    "lat has the wrong sign": lambda lat, lon: (-lat, lon),
    "both signs are wrong": lambda lat, lon: (-lat, -lon),
}


def place_facilities(tables: dict[str, Loaded]) -> None:
    """Give facilities without coordinates those of their `facility_area`. Without a table of them, this makes one."""
    areas, facilities = tables.get("areas"), tables.get("facilities")
    sources = [
        table for table in (facilities, tables["patients"]) if table and table.settings.facility_area in table.frame
    ]
    if not sources or areas is None or "lat" not in areas.frame:
        return
    if facilities and "lat" in facilities.frame and facilities.frame[["lat", "lon"]].notna().all(axis=None):
        return
    source = sources[0]
    stands = pd.DataFrame(
        {"facility": source.frame["facility"], "area": as_ids(source.frame[source.settings.facility_area])}
    )
    stands = stands.value_counts().loc[lambda rows: rows > 0].reset_index().drop_duplicates("facility").astype(object)
    centres = areas.frame.drop_duplicates("area").astype({"area": object}).set_index("area")[["lat", "lon"]]
    alike = matches(stands["area"], set(centres.index), "area")
    stands["area"] = [alike[area][1][0] if area in alike else area for area in stands["area"]]
    places = stands.join(centres, on="area").set_index("facility")[["lat", "lon"]].dropna()
    if places.empty:
        raise InputError(
            f"{source.source}: '{source.settings.facility_area}' has areas such as {listing(stands['area'], 3)}, but "
            f"{areas.source} has {listing(centres.index, 3)}. Check facility_area."
        )
    if facilities is None:
        frame = places.sort_index().reset_index().assign(facility=lambda table: as_ids(table["facility"]))
        facilities = tables["facilities"] = Loaded(frame, source.source, Typing(source.source))
    else:
        found = places.reindex(facilities.frame["facility"].astype(object)).set_axis(facilities.frame.index)
        facilities.frame[["lat", "lon"]] = facilities.frame.reindex(columns=["lat", "lon"]).fillna(found)
    facilities.findings.notes.append(
        f"Facilities without coordinates are placed at the centre of their '{source.settings.facility_area}', so those "
        "of "
        "one area are equally far from everyone."
    )


def _km(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(np.linalg.norm(one - other, axis=-1) / 2, 1))


def _centre(points: np.ndarray) -> np.ndarray:
    middle = np.nanmedian(points, axis=0)
    return middle / np.linalg.norm(middle)


def _points(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    return on_sphere(pd.DataFrame({"lat": lat, "lon": lon}))


def check_places(tables: Mapping[str, Loaded]) -> list[str]:
    """Raise an InputError for coordinates that are surely wrong, and return warnings about those that may be."""
    placed = {
        kind: table for kind, table in tables.items() if "lat" in table.frame and table.frame["lat"].notna().any()
    }
    homes = placed.get("areas") or placed.get("patients")
    sites = placed.get("facilities")
    if homes is None or sites is None:
        return []
    points = on_sphere(homes.frame)
    centre = _centre(points)
    usual = max(float(np.nanquantile(_km(points, centre), 0.75)), _FAR_KM / _TIMES_THE_REST)
    for table in placed.values():
        _settle_far_rows(table, centre, usual, is_sites=table is sites, homes=homes)
    warnings = []
    if homes.frame["lat"].median() < _SOUTHMOST_TOWN:
        warnings.append(
            f"{homes.source}: the latitudes are those of Antarctica. Check that lat and lon are not swapped."
        )
    return warnings + _far_from_their_patients(tables["patients"], sites, placed.get("areas"))


def _settle_far_rows(table: Loaded, centre: np.ndarray, usual: float, is_sites: bool, homes: Loaded) -> None:
    """`usual` is the distance from the centre within which most homes lie."""
    lat, lon = table.frame["lat"].to_numpy(float), table.frame["lon"].to_numpy(float)
    away = _km(_points(lat, lon), centre)
    zero = (lat == 0) & (lon == 0) & (away > 2 * usual + _FAR_KM)
    if zero.any() and is_sites:
        raise InputError(
            f"{table.rows(zero)}: lat and lon are both 0, which is in the Atlantic. Give the real coordinates."
        )
    if zero.any():
        table.findings.warnings.append(f"{table.rows(zero)}: lat and lon are both 0, which was read as missing.")
        table.frame.loc[zero, ["lat", "lon"]] = np.nan
    far = ~zero & (away > 3 * usual + 5 * _FAR_KM)
    for mistake, mended in _MISTAKES.items():
        wrong = far.copy()
        wrong[far] = _km(_points(*mended(lat[far], lon[far])), centre) < 2 * usual
        if wrong.any():
            other = "the other rows" if table is homes else homes.source
            raise InputError(
                f"{table.rows(wrong)}: the coordinates are {away[wrong][0]:,.0f} km from {other}, and would be among "
                f"them but that {mistake}. Correct them."
            )
    remote = ~zero & (away > _TIMES_THE_REST * usual + _FAR_KM)
    if remote.any() and (is_sites or remote.mean() < 0.02 or len(remote) < 100):
        table.findings.warnings.append(
            f"{table.rows(remote)}: the coordinates are {away[remote].min():,.0f} km or more from the centre of the "
            "rest. Check lat and lon."
        )


def _far_from_their_patients(patients: Loaded, sites: Loaded, areas: Loaded | None) -> list[str]:
    """In a large region a misplaced facility may be near other homes, but not near those of its own patients."""
    trips = patients.frame.iloc[:: len(patients.frame) // _MOST_TRIPS + 1]

    def places(table: Loaded, role: str) -> np.ndarray:
        unique = table.frame.drop_duplicates(role, keep="last")
        row = pd.Index(unique[role].astype(object)).get_indexer(trips[role].cat.categories)
        return np.vstack([on_sphere(unique), [np.nan] * 3])[np.append(row, -1)[trips[role].cat.codes]]

    if "lat" not in trips and (areas is None or "area" not in trips):
        return []
    homes = on_sphere(trips) if areas is None or "area" not in trips else places(areas, "area")
    km = pd.Series(_km(homes, places(sites, "facility")))
    nearest = km.groupby(trips["facility"].to_numpy(), observed=True).agg(["min", "count"]).query("count >= 5")["min"]
    far = nearest[nearest > max(_FAR_KM, _TIMES_THE_REST * nearest.quantile(0.75))] if len(nearest) else nearest
    if not len(far):
        return []
    return [
        f"{sites.source}: {listing(far.index)} is over {far.min():,.0f} km from all its patients. Check lat and lon."
    ]
