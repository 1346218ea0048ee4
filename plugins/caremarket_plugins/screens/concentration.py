"""Market shares and the Herfindahl–Hirschman index (HHI), from observed admissions plus the scenario's changes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm

# The 2023 US Merger Guidelines, Guideline 1.
_LARGE_RISE = 100
_HIGHLY_CONCENTRATED = 1800
_DOMINANT_SHARE = 0.3

_SERVICE_AREAS = (75, 90)  # the customary shares of the parties' admissions, in per cent
_ROUNDING = 1e-12  # so that a cumulative share of exactly 75% reaches the threshold


class _Structure(NamedTuple):
    """A market's HHI, and the largest share among the systems that own the parties' facilities."""

    hhi: float
    share: float

    @staticmethod
    def of(volumes: np.ndarray, systems: np.ndarray, parties: np.ndarray) -> _Structure:
        if not volumes.sum() > 0:
            raise cm.CannotAnswer("that market has no admissions")
        codes = pd.factorize(systems)[0]
        shares = np.bincount(codes, volumes) / volumes.sum()
        hhi = 100**2 * (shares**2).sum()
        if not parties.any():
            return _Structure(hhi, np.nan)
        return _Structure(hhi, shares[codes[parties]].max())


def _parties(contrast: cm.Contrast) -> np.ndarray:
    """A mask of the merging parties' facilities."""
    parties = np.zeros(contrast.after.choices.n_facilities, dtype=bool)
    for merger in contrast.mergers:
        for mask in merger.values():
            parties |= mask
    return parties


def _structures(contrast: cm.Contrast, observed: np.ndarray, moved: np.ndarray) -> tuple[_Structure, _Structure]:
    """The market's structure at the observed volumes, and after the scenario has changed them by `moved`."""
    parties, after = _parties(contrast), contrast.after.market
    volumes_after = np.maximum(contrast.pad(observed) + moved, 0) * after.is_open
    return (
        _Structure.of(observed, contrast.before.market.systems, parties[: len(observed)]),
        _Structure.of(volumes_after, after.systems, parties),
    )


def _moved(contrast: cm.Contrast, inside: np.ndarray) -> np.ndarray:
    """The predicted change in each facility's volume. `inside` is the share of each row that is in the market."""

    def volumes(state: cm.State) -> np.ndarray:
        return state.choices.volumes(state.probability * state.choices.spread(inside))

    return volumes(contrast.after) - contrast.pad(volumes(contrast.before))


def is_presumed_harmful(before: _Structure, after: _Structure) -> bool:
    """Whether the merger meets the Guidelines' structural presumption."""
    is_concentrated = after.hhi > _HIGHLY_CONCENTRATED or after.share > _DOMINANT_SHARE
    return bool(after.hhi - before.hhi > _LARGE_RISE and is_concentrated)


def market_hhi(contrast: cm.Contrast, definition: str) -> Iterator[cm.Measure]:
    """The HHI and the parties' share in a defined market.

    `definition` selects either facilities, with all their patients, or patients or areas, wherever they are admitted.
    """
    market, choices = contrast.before.market, contrast.before.choices
    variables = cm.Formula.parse(f"I({definition})").variables()
    levels = {market.level(name) for name in variables}
    if levels <= {"facility"}:
        after = contrast.after.market
        members = np.nan_to_num(after.facility_scope().values_or_missing(definition)) != 0
        members[: len(market.is_open)] = np.nan_to_num(market.facility_scope().values_or_missing(definition)) != 0
        observed = market.volumes * members[: len(market.is_open)]
        moved = _moved(contrast, np.ones(choices.n_rows)) * members
    elif levels == {"row"}:
        apart = market.choices(variables)
        observed = np.bincount(apart.facility, apart.chosen * (apart.values(definition) != 0), apart.n_facilities)
        moved = _moved(contrast, choices.row_means(f"({definition}) != 0"))
    else:
        raise cm.CannotAnswer(
            "a market is a set of facilities, or a set of patients or areas; use only one kind of variable"
        )

    old, new = _structures(contrast, observed, moved)
    yield cm.Measure.total(f"market_hhi({definition})", old.hhi, new.hhi)
    if contrast.mergers:
        presumed = is_presumed_harmful(old, new)
        yield cm.Measure.total(f"market_share({definition})", old.share, new.share)
        yield cm.Measure.total(f"presumed_harm({definition})", 0.0, float(presumed))
        verdict = "exceeds" if presumed else "does not exceed"
        contrast.notes.append(
            f"In the market where {definition}, the merger {verdict} the thresholds at which the 2023 US Merger "
            "Guidelines presume harm."
        )


def service_areas(contrast: cm.Contrast) -> Iterator[cm.Measure]:
    """Concentration in the parties' service areas: the fewest areas that supply 75% and 90% of their admissions."""
    choices = contrast.before.choices
    if not contrast.mergers:
        return
    names = contrast.before.market.areas["area"].to_numpy(object)
    if len(names) < 2:
        return
    to_parties = choices.sum_rows(choices.chosen * _parties(contrast)[choices.facility])
    admissions = np.bincount(choices.area, to_parties, len(names))
    if not admissions.any():
        return
    order = np.lexsort((names, -admissions))
    cumulative = np.cumsum(admissions[order]) / admissions.sum()
    for percent in _SERVICE_AREAS:
        areas = order[: np.searchsorted(cumulative, percent / 100 - _ROUNDING) + 1]
        inside = np.isin(choices.area, areas)
        observed = np.bincount(choices.facility, choices.chosen * choices.spread(inside), choices.n_facilities)
        old, new = _structures(contrast, observed, _moved(contrast, inside))
        yield cm.Measure.total(f"service_area_hhi({percent})", old.hhi, new.hhi)
        yield cm.Measure.total(f"service_area_share({percent})", old.share, new.share)
        yield cm.Measure.total(f"service_area_size({percent})", len(areas), len(areas))
        yield cm.Measure("service_areas", {"service_area": percent, "area": names[areas]}, cumulative[: len(areas)])
