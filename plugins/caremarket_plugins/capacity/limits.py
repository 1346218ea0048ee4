"""The limits on each facility's volume and wait, over the segments that share it.

The facility fixed effects already include the baseline's waits. The limits are therefore scaled so that the baseline's
predicted volumes are an equilibrium with no extra wait.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket_plugins.capacity.equilibrium import FULL
from caremarket_plugins.capacity.pool import Sites


class Limits(NamedTuple):
    """For each facility: its stated `capacity`, its largest volume, and whether it is full at baseline."""

    capacity: np.ndarray
    room: np.ndarray
    is_full_at_baseline: np.ndarray


def stated_capacity(expression: str, markets: Sequence[cm.Market], sites: Sites) -> np.ndarray:
    """Each facility's capacity; infinite where it has none, or is closed."""
    by_segment = [market.facility_scope().values_or_missing(expression) for market in markets]
    capacity = sites.common(markets, by_segment, expression)
    if (negative := capacity < 0).any():
        raise cm.InputError(f"capacity is negative at {cm.listing(sites.ids[negative])}. Correct it.")
    return np.where(np.isnan(capacity), np.inf, capacity)


def limits_in(
    markets: Sequence[cm.Market],
    baselines: Sequence[cm.Market],
    predicted: Sequence[np.ndarray],
    expression: str,
    knows_waits: bool,
) -> Limits:
    """The limits in the segments' `markets`. `predicted` has each segment's volumes in its baseline."""
    before = Sites.of(baselines)
    capacity_before = stated_capacity(expression, baselines, before)
    observed = before.total([baseline.volumes for baseline in baselines])
    occupancy = np.divide(before.total(predicted), capacity_before, out=0 * observed, where=capacity_before > 0)
    is_full = (observed >= FULL * capacity_before) & (occupancy > 0)
    scale = np.where((is_full & knows_waits) | (occupancy > 1), occupancy, 1)

    # A copy has its original's fixed effect, and with it the original's wait at baseline.
    sites = Sites.of(markets)
    source = pd.Index(before.ids, dtype=object).get_indexer(_originals(markets, sites))
    capacity = stated_capacity(expression, markets, sites)
    return Limits(capacity, capacity * np.append(scale, 1)[source], np.append(is_full, False)[source])


def _originals(markets: Sequence[cm.Market], sites: Sites) -> np.ndarray:
    """For each facility, its own id or that of the facility that it copies."""
    originals = sites.ids.copy()
    for market, position in zip(markets, sites.positions, strict=True):
        originals[position] = market.like
    return originals


def days_of_waiting(variable: str, markets: Sequence[cm.Market], sites: Sites, wanted: np.ndarray) -> np.ndarray:
    """The wait at the open facilities in a mask, after any edit; 0 elsewhere.

    Where segments wait for different times, it is the shortest, since none can fall below zero.
    """
    days = np.full(len(sites.ids), np.inf)
    for market, position in zip(markets, sites.positions, strict=True):
        rows = wanted[position] & market.is_open
        if rows.any():
            np.minimum.at(days, position[rows], market.facility_scope(rows).values(f"`{variable}`"))
    return np.where(np.isfinite(days), days.clip(0), 0)
