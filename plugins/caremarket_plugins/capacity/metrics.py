"""Occupancy, waiting times, unserved patients and the capacity needed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

import caremarket as cm
from caremarket_plugins.capacity.equilibrium import FULL, Rationing, marginal_disutility
from caremarket_plugins.capacity.queues import Queues
from caremarket_plugins.capacity.rationing import Rationed

if TYPE_CHECKING:
    from caremarket_plugins.capacity.response import Waiting

_SOLVER_ERROR = 1e-4  # in patients; fewer unserved than this is the solver's error, and is reported as none

REPEATED = (
    "Each segment has the whole of a facility's capacity, so together they may exceed it with no wait or shortfall. If "
    "they share beds, set shared = true."
)
_WHO_GOES_WITHOUT = cm.Caveat(
    "The segments share too little capacity. How the unserved patients divide among them follows from one wait for "
    "all, with no triage.",
    is_warning=False,
)


def _rationing(state: cm.State) -> Rationing:
    assert isinstance(state.equilibrium, Rationing)
    return state.equilibrium


def _unserved(state: cm.State) -> float:
    """The number of patients who are not admitted, but would be if no wait grew."""
    rationing = _rationing(state)
    assert isinstance(rationing.demand, Rationed)
    unlimited = rationing.demand.inner
    shorter_only = -np.minimum(rationing.waits, 0)
    queues = Queues(unlimited.predict, unlimited.jacobian, state.choices, shorter_only)
    lost = queues.volumes(np.zeros(len(shorter_only))).sum() - state.volumes.sum()
    return lost if lost > _SOLVER_ERROR else 0.0


def _shortfall(state: cm.State) -> float:
    """The capacity to add so that no wait grows. Segments that share a facility bear its shortfall as they use it."""
    rationing = _rationing(state)
    load = rationing.load
    excess = np.maximum(load.needed - load.room, 0)
    per_patient = np.divide(excess, load.needed, out=np.zeros(len(excess)), where=excess > 0)
    return (per_patient[rationing.position] @ rationing.needed).round(6)


def _volume_and_capacity(state: cm.State) -> tuple[np.ndarray, np.ndarray]:
    """Each facility's volume and capacity. Segments that share it take equal parts, so that totals count it once."""
    rationing = _rationing(state)
    load, position = rationing.load, rationing.position
    known = state.market.is_open & load.is_limited[position]
    parts = np.where(known, load.segments[position], np.nan)
    return load.volumes[position] / parts, load.capacity[position] / parts


def _occupancy(contrast: cm.Contrast) -> cm.Measure:
    volume_before, capacity_before = _volume_and_capacity(contrast.before)
    volume, capacity = _volume_and_capacity(contrast.after)
    volumes = cm.Measure.by_facility("occupancy", contrast, volume_before, volume)
    occupancy = volumes.per(cm.Measure.by_facility("occupancy", contrast, capacity_before, capacity))
    market = contrast.after.market
    rationing = _rationing(contrast.after)
    unlimited = market.is_open & np.isinf(rationing.load.capacity[rationing.position])
    if not unlimited.any():
        return occupancy
    text = f"Occupancy leaves out {cm.listing(market.facility_ids[unlimited])}, for which no capacity is given."
    return occupancy.with_caveat(cm.Caveat(text, is_warning=False))


def _count_full(state: cm.State) -> int:
    load = _rationing(state).load
    return int(np.sum(load.is_limited & (load.volumes >= FULL * load.capacity)))


def _full_facilities(model: Waiting, contrast: cm.Contrast) -> cm.Measure:
    """A count of facilities is never added over segments. Those that share capacity have one count, their mean."""
    count = cm.Measure.total("full_facilities", _count_full(contrast.before), _count_full(contrast.after))
    return count.per(cm.Measure.total("full_facilities", 1, 1)) if model.links_segments else count


def _extra_wait(state: cm.State) -> np.ndarray:
    """Each facility's extra wait in utility; NaN where it is closed or the wait is unbounded."""
    rationing = _rationing(state)
    return np.where(state.market.is_open & ~rationing.is_unbounded, rationing.waits, np.nan)


def _extra_waits(name: str, contrast: cm.Contrast, cost: float) -> Iterator[cm.Measure]:
    """The extra waits in a unit that costs so much utility: at each facility, and as means over patients."""
    before, after = contrast.before, contrast.after
    old, new = _extra_wait(before) / cost, _extra_wait(after) / cost
    by_facility = cm.Measure.by_facility(name, contrast, old, new, fill=0)
    means = cm.Measure.over_patients(name, contrast, old[before.choices.facility], new[after.choices.facility], True)
    unbounded = after.market.facility_ids[_rationing(after).is_unbounded]
    if len(unbounded):
        text = f"The wait at {cm.listing(unbounded)} has no finite size, and is left out of any mean."
        by_facility = by_facility.with_caveat(cm.Caveat(text))
        means = [mean.with_caveat(cm.Caveat(text, bound="at least")) for mean in means]
    yield by_facility
    yield from means


def _measures(model: Waiting, contrast: cm.Contrast) -> Iterator[cm.Measure]:
    before, after = contrast.before, contrast.after
    unserved = cm.Measure.total("unserved", _unserved(before), _unserved(after))
    if model.links_segments and _rationing(after).is_unbounded.any():
        unserved = unserved.with_caveat(_WHO_GOES_WITHOUT)
    yield unserved
    yield cm.Measure.total("capacity_shortfall", _shortfall(before), _shortfall(after))
    yield _full_facilities(model, contrast)
    yield _occupancy(contrast)

    # Waits are in utility, and are converted to the units of each variable that has a marginal disutility.
    units = {}
    if before.market.has_distances:
        units["extra_wait_km"] = "distance"
    if model.wait is not None:
        units["extra_wait_days"] = model.wait
    for name, variable in units.items():
        cost = marginal_disutility(model.demand, before.choices, variable)
        if np.isnan(cost):
            contrast.notes.append(f"'{variable}' does not lower utility in this model, so {name} is not reported.")
        else:
            yield from _extra_waits(name, contrast, cost)


def capacity_metrics(model: Waiting, contrast: cm.Contrast) -> Iterator[cm.Measure]:
    """All the metrics that `capacity` adds to a scenario."""
    needed = _rationing(contrast.before).needed, _rationing(contrast.after).needed
    yield cm.Measure.by_facility("capacity_needed", contrast, *needed, fill=0)
    for measure in _measures(model, contrast):
        yield measure.with_caveat(cm.Caveat(REPEATED)) if model.is_repeated else measure
