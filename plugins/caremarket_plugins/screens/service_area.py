"""Concentration in the parties' service areas: the fewest areas that supply 75% and 90% of their admissions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

import caremarket as cm
from caremarket_plugins.screens.edge import edge_caveats
from caremarket_plugins.screens.structure import (
    DIGITS,
    LARGE_RISE,
    DefinedMarket,
    Merger,
    OwnEffect,
    Structure,
    moved,
    union,
)

_SERVICE_AREAS = (75, 90)  # the customary shares of the parties' admissions, in per cent

_SLIGHT_OVERLAP = 0.1
"""Two parties' service areas overlap slightly if their common areas supply less than this of each one's admissions.

One shared area on the border of two regions does not make them one market.
"""


class _ServiceArea(NamedTuple):
    """The service area of some of a merger's parties.

    Attributes
    ----------
    inside
        A mask of the areas.
    running_share
        For each area, the share of those parties' admissions from it and from all that send them as many or more.
    observed
        Each facility's admissions from the areas inside.
    rise
        How much the merger, before any sale, raises the HHI there.
    """

    merger: Merger
    parties: tuple[str, ...]
    inside: np.ndarray
    running_share: np.ndarray
    observed: np.ndarray
    rise: float


def _running_share(admissions: np.ndarray, percent: int) -> tuple[np.ndarray, np.ndarray]:
    """Each area's running share, and a mask of the service area. Areas that send equal numbers enter together."""
    shares = admissions / admissions.sum()
    rank = np.unique(-shares.round(DIGITS + 3), return_inverse=True)[1]
    cumulative = np.cumsum(np.bincount(rank, shares))
    last = np.searchsorted(cumulative.round(DIGITS), percent / 100)
    return cumulative[rank], rank <= last


def _largest_rise(service_areas: list[_ServiceArea]) -> float:
    return max(one.rise for one in service_areas)


def _under_review(contrast: cm.Contrast) -> list[Merger]:
    """The mergers that make a new system, if there are any. A sale to an existing system is then a remedy."""
    existing = set(contrast.before.market.systems)
    owners = contrast.after.market.systems
    new = [one for one in contrast.mergers if existing.isdisjoint(owners[union(one.values(), len(owners))])]
    return new or list(contrast.mergers)


def _before_any_sale(contrast: cm.Contrast, merger: Merger, under_review: list[Merger]) -> dict[str, np.ndarray]:
    """Each party with the facilities that its system sells, so that a remedy is measured in the merger's own market."""
    systems = contrast.before.market.systems
    merging = union((mask for one in under_review for mask in one.values()), len(systems))
    sold = (systems != contrast.after.market.systems[: len(systems)]) & ~merging
    parties = {}
    for name, mask in merger.items():
        own = mask[: len(systems)]
        sold_by_it = sold & np.isin(systems, systems[own])
        parties[systems[own][0] if sold_by_it.any() else name] = own | sold_by_it
    return parties


class _Finder:
    """Finds one merger's service areas in the observed admissions."""

    def __init__(self, contrast: cm.Contrast, merger: Merger, parties: dict[str, np.ndarray], n_areas: int) -> None:
        self.choices = choices = contrast.before.choices
        self.merger = merger
        self.parties = parties
        self.admissions = choices.matrix(choices.chosen)
        self.by_area = {}
        for name, members in parties.items():
            sent = np.bincount(choices.area, self.admissions @ members.astype(float), n_areas)
            if sent.any():
                self.by_area[name] = sent

    def of(self, names: tuple[str, ...], percent: int) -> _ServiceArea:
        """The service area of these parties' admissions together."""
        running_share, inside = _running_share(np.sum([self.by_area[name] for name in names], axis=0), percent)
        observed = inside[self.choices.area].astype(float) @ self.admissions
        rise = OwnEffect.of(self.parties.values(), Structure(observed, self.choices.market.systems)).rise
        return _ServiceArea(self.merger, names, inside, running_share, observed, rise)

    def _pooled(self, percent: int, least_overlap: float) -> list[_ServiceArea]:
        """One service area for each set of parties whose own service areas overlap by this much."""
        names = np.array(list(self.by_area), dtype=object)
        own = np.array([_running_share(self.by_area[name], percent)[1] for name in names])
        shares = np.array([self.by_area[name] / self.by_area[name].sum() for name in names])
        from_common_areas = ((shares * own) @ own.T).round(DIGITS)
        overlap = (from_common_areas > 0) & (from_common_areas >= least_overlap)
        count, component = connected_components(overlap, directed=False)
        return [self.of(tuple(names[component == number]), percent) for number in range(count)]

    def separate(self, percent: int) -> list[_ServiceArea]:
        """Service areas that overlap are pooled, unless a slight overlap alone would take the HHI's rise over 100."""
        if not self.by_area:
            return []
        pooled, apart = self._pooled(percent, 0.0), self._pooled(percent, _SLIGHT_OVERLAP)
        return apart if _largest_rise(apart) <= LARGE_RISE < _largest_rise(pooled) else pooled

    def caveats(self, found: _ServiceArea, percent: int) -> Iterator[cm.Caveat]:
        """Where the service area is not simply that of all the parties, or is no market."""
        if len(found.parties) < len(self.by_area):
            yield cm.Caveat(
                f"The {percent}% service areas of {cm.listing(self.by_area)} overlap too little to be one market, so "
                f"they are not pooled. This is that of {cm.listing(found.parties)}, where the merger raises the HHI "
                "most.",
                is_warning=False,
            )
        if found.rise <= LARGE_RISE:
            return
        largest_alone = _largest_rise([self.of((name,), percent) for name in found.parties])
        overlap_slightly = found.rise > _largest_rise(self._pooled(percent, _SLIGHT_OVERLAP))
        if largest_alone <= LARGE_RISE or overlap_slightly:
            yield cm.Caveat(
                f"The parties' {percent}% service areas overlap little, so together they may not be one market. In "
                f"each party's own, the merger raises the HHI by at most {largest_alone:,.0f} points."
            )


def _priority(found: _ServiceArea) -> tuple[float, float]:
    return found.rise, round(found.observed.sum(), DIGITS - 3)


def service_areas(contrast: cm.Contrast) -> Iterator[cm.Measure]:
    """Concentration in the service area where a merger raises it most."""
    if not contrast.mergers:
        return
    names = contrast.before.market.areas["area"].to_numpy(object)
    if len(names) < 2:
        return
    mergers = _under_review(contrast)
    finders = [_Finder(contrast, one, _before_any_sale(contrast, one, mergers), len(names)) for one in mergers]
    for percent in _SERVICE_AREAS:
        candidates = [(finder, found) for finder in finders for found in finder.separate(percent)]
        if not candidates:
            return
        finder, found = max(candidates, key=lambda candidate: _priority(candidate[1]))
        caveats = [*finder.caveats(found, percent), *edge_caveats(contrast.before.choices, found.inside, percent)]
        if len(mergers) > 1:
            text = (
                f"Each merger has its own {percent}% service area. This is that of {cm.listing(found.parties)}, whose "
                "merger raises the HHI most."
            )
            caveats.append(cm.Caveat(text, is_warning=False))
        yield from _measures(contrast, found, percent, names, caveats)


def _measures(
    contrast: cm.Contrast, found: _ServiceArea, percent: int, names: np.ndarray, caveats: list[cm.Caveat]
) -> Iterator[cm.Measure]:
    market = DefinedMarket(contrast, found.observed, moved(contrast, found.inside[contrast.before.choices.area]))
    hhi = market.hhi(f"service_area_hhi({percent})", [found.merger])
    share = market.parties_share(f"service_area_share({percent})", [found.merger])
    for measure in (hhi, share):
        for caveat in caveats:
            measure = measure.with_caveat(caveat)
        yield measure

    areas = np.flatnonzero(found.inside)
    areas = areas[np.lexsort((names[areas], found.running_share[areas]))]
    yield cm.Measure.total(f"service_area_size({percent})", len(areas), len(areas))
    yield cm.Measure("service_areas", {"service_area": percent, "area": names[areas]}, found.running_share[areas])
    yield market.shares(f"{percent}% service area")
