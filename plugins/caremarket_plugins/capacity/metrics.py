"""Occupancy, waiting times, unserved patients and the capacity needed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

import caremarket as cm
from caremarket_plugins.capacity.equilibrium import FULL, Rationing, marginal_disutility
from caremarket_plugins.capacity.rationing import UNBOUNDED_WAIT, Queues, Rationed

if TYPE_CHECKING:
    from caremarket_plugins.capacity.response import Waiting

_SOLVER_ERROR = 1e-4  # in patients; fewer unserved than this is the solver's error, and is reported as none


def _rationing(state: cm.State) -> Rationing:
    assert isinstance(state.equilibrium, Rationing)
    return state.equilibrium


def _unserved(state: cm.State) -> float:
    """The number of patients who are not admitted, but would be if no wait grew."""
    rationing = _rationing(state)
    assert isinstance(rationing.demand, Rationed) and rationing.shift is not None
    unlimited = rationing.demand.inner
    shorter_only = -np.minimum(rationing.waits, 0)
    queues = Queues(unlimited.predict, unlimited.jacobian, state.choices, shorter_only)
    lost = queues.volumes(np.zeros(len(shorter_only))).sum() - state.volumes.sum()
    return lost if lost > _SOLVER_ERROR else 0.0


def _shortfall(state: cm.State) -> float:
    """The total capacity to add so that no wait grows."""
    rationing = _rationing(state)
    return np.maximum(rationing.needed - rationing.room, 0).sum().round(6)


def _occupancy(model: Waiting, state: cm.State) -> np.ndarray:
    capacity = model.declared(state.market)
    known = state.market.is_open & np.isfinite(capacity) & (capacity > 0)
    return np.divide(state.volumes, capacity, out=np.full(len(capacity), np.nan), where=known)


def _extra_wait(state: cm.State) -> np.ndarray:
    """Each facility's extra wait in utility; NaN where it is closed or the wait is unbounded."""
    waits = _rationing(state).waits
    return np.where(state.market.is_open & (waits < UNBOUNDED_WAIT), waits, np.nan)


def capacity_metrics(model: Waiting, contrast: cm.Contrast) -> Iterator[cm.Measure]:
    """All the metrics that `capacity` adds to a scenario."""
    before, after = contrast.before, contrast.after
    yield cm.Measure.total("unserved", _unserved(before), _unserved(after))
    yield cm.Measure.total("capacity_shortfall", _shortfall(before), _shortfall(after))
    occupancy = _occupancy(model, before), _occupancy(model, after)
    yield cm.Measure.total("full_facilities", (occupancy[0] >= FULL).sum(), (occupancy[1] >= FULL).sum())
    yield cm.Measure.by_facility("occupancy", contrast, *occupancy)
    yield cm.Measure.by_facility("capacity_needed", contrast, _rationing(before).needed, _rationing(after).needed, 0)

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
            continue
        old, new = _extra_wait(before) / cost, _extra_wait(after) / cost
        yield cm.Measure.by_facility(name, contrast, old, new, fill=0)
        by_pair = old[before.choices.facility], new[after.choices.facility]
        yield from cm.Measure.over_patients(name, contrast, *by_pair, mean=True)
