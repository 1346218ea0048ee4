"""Fitting `capacity`. Nothing is estimated: observed volumes are checked against the stated capacities."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

import caremarket as cm
from caremarket_plugins.capacity.equilibrium import FULL, marginal_disutility
from caremarket_plugins.capacity.response import Waiting

if TYPE_CHECKING:
    from caremarket_plugins.capacity.estimator import Capacity

_OVER_CAPACITY = 1.005  # a smaller excess would be reported as 0%
_OCCUPANCY_MISFIT = 0.1  # an error of this size is comparable to a typical hospital's spare capacity


def fit_capacity(options: Capacity, market: cm.Market) -> cm.Fit:
    """Build the Response, and report each facility's occupancy in the last period."""
    demand = options.demand.for_segment(market.segment).demand
    assert demand is not None
    response = Waiting(demand=demand, capacity=options.capacity, wait=options.wait, read=options.variables())
    latest = market.period()
    ids, capacity = latest.facility_ids, response.declared(latest)
    limited = latest.is_open & np.isfinite(capacity)
    if not limited.any():
        raise cm.InputError(f"capacity: '{options.capacity}' has no value for any open facility. Fill it in.")
    impossible = (capacity == 0) & (latest.volumes > 0)
    if impossible.any():
        raise cm.InputError(
            f"capacity is 0 at {cm.listing(ids[impossible])}, which admitted patients. Leave it blank if it is unknown."
        )
    choices = demand.choices(latest)
    if options.wait is not None and np.isnan(marginal_disutility(demand, choices, options.wait)):
        raise cm.InputError(
            f"wait: a longer '{options.wait}' does not lower utility in this demand model, so it cannot ration "
            "patients. Instrument it in `mean_utility`, or omit `wait`."
        )

    limited &= capacity > 0
    occupancy = latest.volumes[limited] / capacity[limited]
    predicted = demand.volumes(choices, np.zeros(len(ids)))[limited] / capacity[limited]
    notes = []
    unlimited = latest.is_open & np.isinf(capacity)
    if unlimited.any():
        notes.append(f"With no capacity given, {cm.listing(ids[unlimited])} can admit any number of patients.")
    if market.segment:
        notes.append("Each segment has the whole of this capacity. If segments share beds, give each its own part.")
    return cm.Fit(
        converged=True,
        facilities=cm.facility_table("occupancy", latest, limited, occupancy),
        diagnostics={"full_facilities": (occupancy >= FULL).sum(), "median_occupancy": np.median(occupancy)},
        warnings=tuple(_warnings(ids[limited], occupancy, predicted)),
        notes=tuple(notes),
        response=response,
    )


def _warnings(ids: np.ndarray, occupancy: np.ndarray, predicted: np.ndarray) -> Iterator[str]:
    """Warnings where observed occupancy exceeds 1, or differs from the Demand's prediction."""
    over = occupancy > _OVER_CAPACITY
    if over.any():
        yield (
            f"{cm.listing(ids[over])} admitted more than the capacity, by up to {occupancy.max() - 1:.0%}. The "
            "observed volume is used as the limit there. Check that `capacity` is in admissions per period."
        )
    misfit = np.abs(predicted - occupancy) > _OCCUPANCY_MISFIT
    if misfit.any():
        yield (
            f"The demand model misses the observed occupancy of {cm.listing(ids[misfit])} by over "
            f"{100 * _OCCUPANCY_MISFIT:.0f} percentage points, so it misstates spare capacity. Give it facility fixed "
            "effects."
        )
